"""Adaptive Gauss-Hermite quadrature over the effects of one grouping factor."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zijax.features.mixed.expansion import NormalApproximation
from zijax.features.mixed.precision import Effects, Nested, own_matrices
from zijax.numerics import linear
from zijax.numerics.types import Array
from zijax.solvers.taylor import contract

Matrices = Float[Array, "effects effects groups"]


def hermite_rule(nodes: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The product rule for the integral of a function, over the normal constant."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    log_weights = np.log(weights / weights.sum()) + points**2 / 2
    chosen = np.array(list(itertools.product(range(nodes), repeat=size)))
    return points[chosen], log_weights[chosen].sum(axis=1)


def times(left: Matrices, right: Matrices) -> Matrices:
    return contract(left.swapaxes(0, 1)[:, :, None], right)


class Placement(NamedTuple):
    """The nodes lie around the mode, and the precision there spreads them.

    Where a mixture's mode is about to split, that precision vanishes, and the rule would reward
    that. So it has a floor, which fades to fourth order at the prior's precision.
    """

    mode: Float[Array, "effects groups"]
    factor: Nested
    inverse: Matrices
    gap: Matrices
    half: Matrices
    """The floor's square root, which is made of the last two."""

    @classmethod
    def of(cls, posterior: NormalApproximation) -> "Placement":
        (link,) = posterior.field.links
        matrices = own_matrices([link], posterior.curvatures)
        inverse = linear.invert_each(matrices + 2 * link.prior)
        gap = 2 * inverse - link.prior
        half = times(times(gap, gap), inverse)
        factor = Nested.of([link], matrices + times(half, half))
        return cls(posterior.mode[0], factor, inverse, gap, half)

    def at(self, point: Float[Array, " effects"]) -> Effects:
        return [self.mode + self.factor.spread([point[:, None]])[0]]

    def by_precision(self, by_floored: Matrices) -> Matrices:
        """From a function's derivative by the floored precision, that by the plain one."""
        inverse, gap, half = self.inverse, self.gap, self.half
        by_half = times(by_floored, half) + times(half, by_floored)
        by_gap = times(times(by_half, gap) + times(gap, by_half), inverse)
        by_inverse = times(times(gap, gap), by_half) + 2 * by_gap
        found = by_floored - times(times(inverse, by_inverse), inverse)
        return (found + found.swapaxes(0, 1)) / 2
