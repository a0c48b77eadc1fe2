"""The random effects of one grouping factor, and the parameters of their covariance."""

from dataclasses import dataclass

from jaxtyping import Float

from zijax.numerics.library import xp
from zijax.numerics.types import Array

_BELOW_ONE = 1 - 1e-7
"""Keeps the precision of an AR(1) finite."""


@dataclass(frozen=True)
class Block:
    """Its parameters are the log standard deviations, then the atanh of each of `pairs`' partial
    correlation given the earlier effects, and last the atanh of a serial block's ρ."""

    parts: tuple[str, ...]
    """The part that each effect enters."""
    sets: tuple[int, ...]
    """Effects are correlated if they are of one set."""
    count: int
    """A bound on the number of levels."""
    serial: bool = False
    """Whether the levels are the times of series, in order, along which the effect is an AR(1)."""

    @property
    def size(self) -> int:
        return len(self.parts)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        sets = self.sets
        return [(i, j) for j in range(self.size) for i in range(j) if sets[i] == sets[j]]

    @property
    def width(self) -> int:
        return self.size + len(self.pairs) + self.serial

    def root(self, parameters: Float[Array, " parameters"]) -> Float[Array, "effects effects"]:
        """The lower Cholesky factor of the covariance."""
        angles = dict(zip(self.pairs, parameters[self.size :], strict=False))
        zero, lines = xp.zeros((), parameters.dtype), []
        for j in range(self.size):
            left, line = xp.exp(parameters[j]), [zero] * self.size
            for i in (i for i in range(j) if (i, j) in angles):
                line[i], left = left * xp.tanh(angles[i, j]), left / xp.cosh(angles[i, j])
            lines.append([*line[:j], left, *line[j + 1 :]])
        return xp.array(lines)

    def by_parameters(self, parameters: Array, by_root: Array, by_correlation: Array) -> Array:
        """A function's gradient, from its derivatives by `root` and by `correlation`."""
        angles = dict(zip(self.pairs, parameters[self.size :], strict=False))
        terms, by_angles = by_root * self.root(parameters), []
        for (i, j), angle in angles.items():
            left = xp.exp(parameters[j])
            for earlier in (angles[k, j] for k in range(i) if (k, j) in angles):
                left = left / xp.cosh(earlier)
            own = by_root[j, i] * left / xp.cosh(angle) ** 2
            by_angles.append(own - xp.tanh(angle) * terms[j, i + 1 :].sum())
        serial = [by_correlation * _BELOW_ONE / xp.cosh(parameters[-1]) ** 2] if self.serial else []
        return xp.array([*terms.sum(axis=1), *by_angles, *serial])

    def parameters_of(self, root: Float[Array, "effects effects"]) -> Float[Array, " parameters"]:
        """The inverse of `root`, with a serial correlation of about a third."""
        angles = [xp.arcsinh(root[j, i] / xp.linalg.norm(root[j, i + 1 :])) for i, j in self.pairs]
        sizes = xp.log(xp.linalg.norm(root, axis=1))
        return xp.concatenate([sizes, xp.array(angles + [0.35] * self.serial, root.dtype)])

    def correlation(self, parameters: Float[Array, " parameters"]) -> Float[Array, ""]:
        return _BELOW_ONE * xp.tanh(parameters[-1])
