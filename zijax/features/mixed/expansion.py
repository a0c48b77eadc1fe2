"""What the integral over random effects needs of the family, near one value of the coefficients."""

from typing import NamedTuple

from zijax.features.mixed.field import Factorization, Field
from zijax.features.mixed.precision import Curvatures, Effects
from zijax.numerics.arrays import Predictors, Values, moved
from zijax.solvers.taylor import Taylor


class NormalApproximation(NamedTuple):
    """The normal approximation of the effects, given the data."""

    field: Field
    mode: Effects
    eta: Predictors
    """Without the effects."""
    by_row: Values
    """The weighted log-densities at the mode."""
    curvatures: Curvatures

    def laplace(self, factor: Factorization) -> Values:
        """Each unit's log-likelihood by Laplace's method, with the `factor` of the curvatures."""
        field = self.field
        return field.log_posterior(self.mode, self.by_row) - field.by_unit(factor.log_sizes) / 2


class Expansion(NamedTuple):
    """The rows' log-densities and their derivatives at the mode, each expanded to second order."""

    parts: tuple[str, ...]
    random: tuple[str, ...]
    """The parts that have effects."""
    mode: Effects
    factor: Factorization
    """Of the precision there."""
    local: Taylor
    scores: list[Taylor]
    """For each random part."""
    bends: dict[tuple[int, int], Taylor]
    """For each pair of them."""

    def posterior(self, field: Field, eta: Predictors, order: int = 2) -> NormalApproximation:
        """At coefficients nearby, which give this `field` and `eta`: exact up to that order."""
        effects = self.mode
        for _ in range(order):  # each step makes one more derivative of the mode right
            shifted = moved(eta, self.random, field.shift(effects))
            scores = [score.at(self.parts, shifted) for score in self.scores]
            step = self.factor.solve(field.gradient(effects, scores))
            effects = [u + d for u, d in zip(effects, step, strict=True)]
        shifted = moved(eta, self.random, field.shift(effects))
        bends = {pair: -bend.at(self.parts, shifted) for pair, bend in self.bends.items()}
        return NormalApproximation(
            field, effects, eta, self.local.at(self.parts, shifted), symmetric(bends)
        )


def symmetric(upper: dict[tuple[int, int], Values]) -> Curvatures:
    places = range(1 + max(upper)[0])
    return [[upper[min(a, b), max(a, b)] for b in places] for a in places]
