"""Random effects, and beside them the main part's coefficients under a flat prior. On the host.

The coefficients enter as one more link, whose levels are the rows and whose effect is what they add
to each row's main predictor. So a row has one more effect, however many columns there are. Only the
factorization knows the columns, and it keeps that link's effects within their span.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Inexact

from zijax.features.mixed.field import Factorization, Field, LevelPrior
from zijax.features.mixed.precision import BlockDesign, Curvatures, Effects
from zijax.models.dependent import ByUnit
from zijax.numerics.groups import Codes, look_up
from zijax.numerics.types import Array
from zijax.solvers.taylor import contract

Square = Inexact[np.ndarray, "columns columns"]

_LEAST_CURVATURE = 1e-9
"""Below it, a coefficient has run off, and its integral does not exist."""


class _FlatPrior:
    def log_density(self, effects: Array) -> Array:
        return 0 * effects

    def precision_times(self, effects: Array) -> Array:
        return 0 * effects


def _inverted(matrix: Square, repair: bool) -> tuple[Square, complex]:
    """With the log of its determinant. It takes a complex step, and is NaN unless positive."""
    if not np.isfinite(matrix).all():
        return np.nan * matrix, np.nan
    sizes, axes = np.linalg.eigh(matrix.real)
    if repair:
        sizes = np.maximum(np.abs(sizes), 1e-3 * _LEAST_CURVATURE)
    elif sizes[0] < _LEAST_CURVATURE:
        return np.nan * matrix, np.nan
    inverse, log_size = axes / sizes @ axes.T, np.log(sizes).sum()
    if not np.iscomplexobj(matrix):
        return inverse, log_size
    step = matrix.imag
    return inverse - 1j * (inverse @ step @ inverse), log_size + 1j * np.sum(inverse * step)


@dataclass(frozen=True)
class SchurFactor:
    """The effects are eliminated first, which leaves a dense matrix for the coefficients."""

    field: "FlatField"
    inner: Factorization
    curvatures: Curvatures
    repair: bool = False

    def _felt(self, effects: Effects) -> Array:
        """How far they lower each row's score of the main predictor."""
        return contract(self.curvatures[0], self.field.inner.shift(effects))

    @cached_property
    def answers(self) -> list[Inexact[np.ndarray, "columns standardized levels"]]:
        """For each link, how far its modes fall as each coefficient rises."""
        inner, zeros = self.field.inner, self.field.inner.zeros()
        pulls = (
            inner.gradient(zeros, [own * column for own in self.curvatures[0]])
            for column in self.field.design
        )
        return [np.array(own) for own in zip(*map(self.inner.solve, pulls), strict=True)]

    @cached_property
    def _complement(self) -> tuple[Square, complex]:
        pairs = zip(self.field.design, zip(*self.answers, strict=True), strict=True)
        left = np.array([self.curvatures[0][0] * x - self._felt([*own]) for x, own in pairs])
        matrix = self.field.counted_design @ left.T
        return _inverted((matrix + matrix.T) / 2, self.repair)

    @property
    def covariance(self) -> Square:
        """Of the coefficients."""
        return self._complement[0]

    @cached_property
    def shared(self) -> list[Inexact[np.ndarray, "columns standardized levels"]]:
        """For each link, minus the covariances of its effects with the coefficients."""
        return [np.tensordot(self.covariance, own, 1) for own in self.answers]

    @property
    def log_sizes(self) -> Sequence[Array]:
        """The first link's levels share the coefficients', and their normal constant."""
        whole = self._complement[1] - len(self.field.design) * np.log(2 * np.pi)
        first, *others = self.inner.log_sizes
        return [first + whole / self.field.copies[self.field.inner.owners()[0]].sum(), *others]

    def solve(self, vector: Effects) -> Effects:
        alone = self.inner.solve(vector[:-1])
        coef = self.covariance @ (self.field.counted_design @ (vector[-1][0] - self._felt(alone)))
        pairs = zip(alone, self.answers, strict=True)
        return [*(u - np.tensordot(coef, a, 1) for u, a in pairs), (coef @ self.field.design)[None]]

    def spread(self, noise: Effects) -> Effects:
        raise NotImplementedError  # draws take the coefficients as known, and so the plain field


@dataclass(frozen=True)
class FlatField(Field[SchurFactor]):
    """Its units are those of the effects, though the coefficients join them all."""

    inner: Field
    design: Float[np.ndarray, "columns rows"]
    copies: ByUnit

    @classmethod
    def beside(cls, inner: Field, design: np.ndarray, copies: ByUnit) -> "FlatField":
        """The main part must be the first of the random parts that `inner` counts."""
        size = design.shape[1]
        own = BlockDesign(
            np.eye(1), np.ones((1, size)), [0], np.arange(size), np.zeros((1, 1, size))
        )
        return cls([*inner.links, own], inner.units, inner, design, copies)

    @cached_property
    def counted_design(self) -> Float[np.ndarray, "columns rows"]:
        return (
            self.design
            if np.all(self.copies == 1)
            else self.design * self.copies[self.inner.units[0]]
        )

    @property
    def priors(self) -> Mapping[int, LevelPrior]:
        return {**self.inner.priors, len(self.inner.links): _FlatPrior()}

    def owners(self) -> list[Codes]:
        return [*self.inner.owners(), self.units[0]]

    def factor(self, curvatures: Curvatures, repair: bool = False) -> SchurFactor:
        return SchurFactor(self, self.inner.factor(curvatures, repair), curvatures, repair)

    def factor_near(self, known: SchurFactor, curvatures: Curvatures) -> SchurFactor:
        if not np.iscomplexobj(curvatures[0][0]):
            return known
        return SchurFactor(self, self.inner.factor_near(known.inner, curvatures), curvatures)

    def covariances_by_row(self, factor: SchurFactor) -> Array:
        def of_rows(by_link: list[np.ndarray], last: np.ndarray) -> np.ndarray:
            pairs = zip(by_link, self.inner.links, strict=True)
            return np.concatenate(
                [*(look_up(a, link.codes) for a, link in pairs), last[:, None]], 1
            )

        found = np.einsum(
            "cer,cfr->efr",
            of_rows(factor.answers, -self.design),
            of_rows(factor.shared, -factor.covariance @ self.design),
        )
        found[:-1, :-1] += self.inner.covariances_by_row(factor.inner)
        return found

    def by_priors(
        self, factor: SchurFactor, mode: Effects, adjoint: Effects, copies: Array
    ) -> dict[int, Array]:
        """The inner field's is linear in uu' + uv' + vu', for the mode u and the adjoint v.

        Each column adds a term of that form to the covariance of the effects.
        """
        found = self.inner.by_priors(factor.inner, mode[:-1], adjoint[:-1], copies)
        if not found:
            return found
        zeros = self.inner.zeros()
        bare = self.inner.by_priors(factor.inner, zeros, zeros, copies)
        for column in range(len(self.design)):
            left = [own[column] for own in factor.answers]
            right = [(own[column] - a) / 2 for own, a in zip(factor.shared, left, strict=True)]
            more = self.inner.by_priors(factor.inner, left, right, copies)
            found = {k: found[k] + (more[k] - bare[k]) for k in found}
        return found

    def as_one_unit(self) -> "JoinedField":
        units = np.zeros_like(self.units[0]), 1
        return JoinedField(self.links, units, self.inner, self.design, self.copies)


@dataclass(frozen=True)
class JoinedField(FlatField):
    """For the search for the mode, in which no unit can step without the others."""

    @cached_property
    def apart(self) -> FlatField:
        return FlatField(self.links, self.inner.units, self.inner, self.design, self.copies)

    def owners(self) -> list[Codes]:
        return [np.zeros(link.shape[1], np.intp) for link in self.links]

    def log_posterior(self, effects: Effects, by_row: Array) -> ByUnit:
        return np.atleast_1d(self.copies @ self.apart.log_posterior(effects, by_row))


def with_main_first(field: Field) -> Field:
    """For effects that are all in later parts."""
    links = [link._replace(places=[1 + k for k in link.places]) for link in field.links]
    return replace(field, links=links)
