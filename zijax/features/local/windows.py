"""What each knot sees of the others: kernel weights, polynomial terms and a weak prior.

Every kernel is 1 at its centre, so the weights in a window add up to a number of observations.
"""

import itertools
import math
from typing import NamedTuple

from jaxtyping import Float

from zijax.features.local.grid import Grid
from zijax.numerics.arrays import crossed
from zijax.numerics.library import xp
from zijax.numerics.types import Array

KERNELS = {"gaussian": 1.0, "epanechnikov": 5**-0.5, "uniform": 3**-0.5}
"""Each kernel's standard deviation at a bandwidth of 1."""

# The prior, in observations: those that follow the neighbourhood, those of each outcome, and the
# precision of the slopes and curvatures.
_BORROWED, _EACH_OUTCOME, _RIDGE = 0.5, 0.25, 0.1
_FARTHEST = 40

Bandwidth = Float[Array, " covariates"]
Pairs = Float[Array, "knots knots"]
Knots = Float[Array, " knots"]


class KnotPrior(NamedTuple):
    """Observations added at each knot, which keep its estimate finite whatever its window holds."""

    borrowed: Pairs
    """Times each knot's inflated observations: successes that follow a much wider window."""
    successes: Knots
    trials: Knots
    ridge: Float[Array, " terms"]


class KernelWindow(NamedTuple):
    kernel: Pairs
    reach: Pairs
    """Weights with heavy tails, under which no window is empty."""
    terms: Float[Array, "terms knots knots"]
    """The monomials of each knot's distance from the centre; the first is 1."""
    strength: Float[Array, ""]
    """The weight of one observation of the prior."""

    def prior(self, counts: Knots) -> KnotPrior:
        strength, seen = self.strength, self.kernel @ counts
        borrowed = _BORROWED * strength * self.reach / (self.reach @ counts)[:, None]
        # An empty window follows its neighbours, and is not pulled towards a half.
        successes = strength * (1e-4 + _EACH_OUTCOME * seen / (seen + 2 * strength))
        ridge = _RIDGE * strength * (xp.arange(len(self.terms)) > 0)
        return KnotPrior(borrowed, successes, _BORROWED * strength + 2 * successes, ridge)


def _weights(kernel: str, distances: Array, cells: Array) -> Array:
    """`distances`, and the widths of the knots' `cells`, are in bandwidths."""
    if kernel == "uniform":  # the share of each cell that lies inside
        return xp.clip((1 - xp.abs(distances)) / cells + 0.5, 0, 1)
    if kernel == "epanechnikov":
        return xp.maximum(1 - distances**2, 0)
    return xp.exp(-0.5 * xp.minimum(distances**2, 200))


def window_of(
    grid: Grid,
    kernel: str,
    bandwidth: Bandwidth,
    degree: int,
    strength: Float[Array, ""] | float,
    room: int = 0,
) -> KernelWindow:
    """With `room` for a higher degree, its terms are zero, so that windows have one shape."""
    points, bandwidth = grid.points, bandwidth[:, None, None]
    gaps = points[:, None] - points[:, :, None]
    cells = crossed([xp.gradient(axis) for axis in grid.axes])[:, None]
    # However wide the window, the ridge must leave a slope across the data alone.
    distances = gaps / xp.minimum(KERNELS[kernel] * bandwidth, grid.spreads[:, None, None])
    near, ones = xp.clip(distances, -_FARTHEST, _FARTHEST), xp.ones_like(gaps[0])
    if degree:  # far outliers in a wide window keep their place on the polynomial
        near = xp.where(xp.abs(gaps) < _FARTHEST * bandwidth, distances, near)
    terms = [
        math.prod(factors, start=ones * (order <= degree))
        for order in range(max(degree, room) + 1)
        for factors in itertools.combinations_with_replacement(near, order)
    ]
    return KernelWindow(
        xp.prod(_weights(kernel, gaps / bandwidth, cells / bandwidth), axis=0),
        (1 + xp.sum(xp.minimum(distances**2, 1e50), axis=0)) ** -2,
        xp.stack(terms),
        xp.asarray(strength, ones.dtype),
    )
