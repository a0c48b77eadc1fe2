"""The covariance of plain terms: any within a set of effects, and none between sets."""

from dataclasses import dataclass

from zijax.features.mixed.relation import Relation
from zijax.features.mixed.structures.base import Covariance, Parameter, Parameters, Root, deviation
from zijax.numerics.library import xp


@dataclass(frozen=True)
class Unstructured(Covariance):
    """Its parameters are the log standard deviations, and then the atanh of each of `pairs`'
    partial correlation given the earlier effects. It ignores any parameters after those."""

    sets: tuple[int, ...] = ()
    """Effects are correlated if they are of one set."""

    name = "us"

    @classmethod
    def of_size(cls, size: int) -> "Unstructured":
        return cls((0,) * size)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        sets = self.sets
        return [(i, j) for j in range(len(sets)) for i in range(j) if sets[i] == sets[j]]

    def parameters(self, size: int) -> list[Parameter]:
        found = [deviation(k) for k in range(size)]
        for i, j in self.pairs:
            is_first = i == self.sets.index(self.sets[i])
            name = "atanh_cor" if is_first else "atanh_partial"
            found.append(Parameter(name, "cor", (i, j), -1, 1, is_first))
        return found

    def root(self, parameters: Parameters, size: int) -> Root:
        """The lower Cholesky factor."""
        angles = dict(zip(self.pairs, parameters[size:], strict=False))
        zero, lines = xp.zeros((), parameters.dtype), []
        for j in range(size):
            left, line = xp.exp(parameters[j]), [zero] * size
            for i in (i for i in range(j) if (i, j) in angles):
                line[i], left = left * xp.tanh(angles[i, j]), left / xp.cosh(angles[i, j])
            lines.append([*line[:j], left, *line[j + 1 :]])
        return xp.array(lines)

    def correlation_root(self, parameters: Parameters) -> Root:
        size = len(self.sets)
        return self.root(xp.set_at(parameters, slice(size), 0), size)

    def by_parameters(self, parameters: Parameters, by_root: Root) -> Parameters:
        size = len(by_root)
        angles = dict(zip(self.pairs, parameters[size:], strict=False))
        terms, by_angles = by_root * self.root(parameters, size), []
        for (i, j), angle in angles.items():
            left = xp.exp(parameters[j])
            for earlier in (angles[k, j] for k in range(i) if (k, j) in angles):
                left = left / xp.cosh(earlier)
            own = by_root[j, i] * left / xp.cosh(angle) ** 2
            by_angles.append(own - xp.tanh(angle) * terms[j, i + 1 :].sum())
        others = [0] * (len(parameters) - size - len(angles))
        return xp.array([*terms.sum(axis=1), *by_angles, *others])

    def start(self, root: Root, relation: Relation | None) -> Parameters:
        angles = [xp.arcsinh(root[j, i] / xp.linalg.norm(root[j, i + 1 :])) for i, j in self.pairs]
        sizes = xp.log(xp.linalg.norm(root, axis=1))
        return xp.concatenate([sizes, xp.array(angles, root.dtype)])

    def reported(self, parameters: Parameters, size: int) -> Parameters:
        """With plain correlations in place of partial ones."""
        root = self.correlation_root(parameters)
        return xp.array([*xp.exp(parameters[:size]), *(root[i] @ root[j] for i, j in self.pairs)])
