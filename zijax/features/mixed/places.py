"""A Matérn field over places, which may move in time: its levels and their correlations."""

import math

import numpy as np
from jaxtyping import Bool, Float

from zijax.features.mixed.in_time import (
    correlation_of,
    correlation_slope,
    first_memory,
    whole_times,
)
from zijax.features.mixed.neighbours import Points, coarse_to_fine, nearest, nearest_earlier
from zijax.features.mixed.relation import Point
from zijax.features.mixed.vecchia import Correlations, Vecchia
from zijax.formula.columns import ranks

Distances = Float[np.ndarray, " pairs"]

NUGGET = 1e-6
"""The share of the variance that is each level's own. Without it, the matrix of a smooth field or
of two places that differ by rounding is singular in float64."""
_NEW_NEIGHBOURS = 40
_MOST_NEW_EXACT = 500


def matern(distances: Distances, nu: float) -> tuple[Distances, Distances]:
    """The correlation at distances in units of the range, and its derivative by the log range.

    From an order of at most 1, a recurrence of positive terms leads up to `nu`.
    """
    x, order = np.clip(distances, 1e-150, 1e4), nu - (steps := math.ceil(nu) - 1)
    if order == 0.5:
        slopes = x * (values := np.exp(-x))
    else:
        from scipy import special

        if order == 1:
            values, slopes = x * special.k1(x), x**2 * special.k0(x)
        else:
            scale = x**order * 2 ** (1 - order) / math.gamma(order)
            values, slopes = scale * special.kv(order, x), scale * x * special.kv(1 - order, x)
    for twice in 2 * (order + np.arange(steps)):
        values, slopes = values + slopes / twice, x**2 * values / twice
    return np.where(distances == 0, 1, values), np.where(distances == 0, 0, slopes)


def _extent(places: Points) -> float:
    """About their diameter, but for a few that lie far out."""
    low, high = np.quantile(places, [0.05, 0.95], axis=0)
    return float(np.linalg.norm(high - low) or np.linalg.norm(np.ptp(places, axis=0)) or 1)


def _speed(places: Points, times: Float[np.ndarray, " places"]) -> float:
    """The distance that a unit of time counts for in the choice of neighbours.

    A usual step counts as a usual spacing of the places: between that of all, and that at a time.
    """
    count, moments = int(ranks(*places.T).max()) + 1, np.unique(times)
    spacing = _extent(places) / (count * len(times) / len(moments)) ** (0.5 / places.shape[1])
    return spacing / (np.median(np.diff(moments)) if len(moments) > 1 else 1)


class MaternPlaces(Vecchia):
    """A level is a place, or a place at a time. Its parameters are the log range and the memory."""

    def __init__(
        self,
        positions: Float[np.ndarray, "axes rows"],
        seen: Bool[np.ndarray, " rows"],
        nu: float,
        moves: bool,
        neighbours: int | None,
        links_new_places: bool,
    ):
        """With `moves`, the last axis is time. Without `neighbours`, the field is exact."""
        _, firsts, codes = np.unique(ranks(*positions), return_index=True, return_inverse=True)
        points, axes = positions.T[firsts].astype(float), len(positions) - moves
        is_seen = np.bincount(codes, seen if seen.any() else ~seen) > 0
        old, new = np.flatnonzero(is_seen), np.flatnonzero(~is_seen)
        places, scaled = points[:, :axes], points.copy()
        self.nu, self.varying = nu, (-2, -1) if moves else (-1,)
        reach = _extent(places[old]) / (ranks(*places[old].T).max() + 1) ** (0.5 / axes)
        self.start = (math.log(reach / math.sqrt(8 * nu)),)
        if moves:
            times = whole_times(points[:, -1])
            scaled[:, -1] *= _speed(places[old], times[old])
            self.start += (first_memory(times[old]),)

        joint, later = len(old), []
        if neighbours is not None and neighbours + 1 < len(old):
            old, joint = old[coarse_to_fine(scaled[old], scaled[:0])], neighbours + 1
            later.append(nearest_earlier(scaled[old], joint, neighbours))
        count = min(len(old), max(_NEW_NEIGHBOURS, neighbours or 0))
        if not later and len(new) <= _MOST_NEW_EXACT:
            joint += len(new)
        elif len(new) and links_new_places:
            new = new[coarse_to_fine(scaled[new], scaled[old])]
            later.append(nearest_earlier(scaled[np.r_[old, new]], len(old), count))
        elif len(new):  # They are independent given the others, so they add no fill.
            later.append(nearest(scaled[new], scaled[old], count))
        super().__init__(joint, later)

        self.codes = np.argsort(order := np.r_[old, new])[codes]
        gaps = [axis[self.rows] - axis[self.columns] for axis in points[order].T]
        self.distances = np.sqrt(sum(gap**2 for gap in gaps[:axes]))
        self.lags = np.unique(np.abs(gaps[-1]), return_inverse=True) if moves else None

    def correlations(self, parameters: Point) -> Correlations:
        found = np.array(matern(self.distances * np.exp(-parameters[self.varying[0]]), self.nu))
        if self.lags is not None:
            (lags, codes), memory = self.lags, correlation_of(parameters[-1])
            slopes = lags * memory ** np.maximum(lags - 1, 0) * correlation_slope(parameters[-1])
            found = np.vstack([found * (memory**lags)[codes], found[0] * slopes[codes]])
        found *= 1 - NUGGET
        found[0, self.rows == self.columns] = 1
        return found
