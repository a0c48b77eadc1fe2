"""The ranked probability score of counts, and its continuous form (CRPS), from a law's tails.

Both add up F(t)² below the response and (1 - F(t))² above it. Each row has two rays that lead away
from its response. A ray is covered by panels of nine points, and a panel is halved until its
trapezoid sums agree. Those sums are extrapolated to a step of 0 for an integral (Romberg's method),
and to a step of 1 for a sum, so that counts in the millions cost little more than small ones.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.compilation.host import host
from zijax.families.support import Support
from zijax.formula.columns import Numbers

Places = Int[np.ndarray, " points"]
Tails = Callable[[Numbers, Places], tuple[Numbers, Numbers]]
"""P(Y <= t) and P(Y > t), for some points t and the row of each."""
Heights = Float[np.ndarray, "panels points"]

_PANEL_TOLERANCE = 1e-6
"""For the gap between two rules of the next lower order, as a share of the row's score."""
_REST_TOLERANCE = 1e-8
_MOST_ROUNDS = 300
_NODES = np.arange(9.0)


class _Rays(NamedTuple):
    row: Places
    origin: Numbers
    """For amounts, on the line to which the support is stretched."""
    direction: Numbers
    below: Bool[np.ndarray, " rays"]
    """Whether it lies below the response."""
    end: Numbers
    """From here on, the tail that it follows is zero or lies outside the family's range."""


class _Panels(NamedTuple):
    ray: Places
    start: Numbers
    """Its distance from the ray's origin."""
    step: Numbers
    heights: Heights

    def select(self, chosen: Bool[np.ndarray, " panels"]) -> "_Panels":
        return _Panels(*(values[chosen] for values in self))


def _extrapolated(heights: Heights, step: Numbers, unit: float) -> tuple[Numbers, Numbers]:
    """The trapezoid sum at a step of `unit`, by Neville's scheme, and a cautious error."""
    ends = (heights[:, 0] + heights[:, -1]) / 2
    sums = [step * 2**k * (heights[:, :: 2**k].sum(axis=1) - ends) for k in range(4)]
    target = (unit / step) ** 2
    for order in range(1, 4):
        gap = np.abs(sums[0] - sums[1])
        sums = [
            fine + (coarse - fine) * (target - 4**k) / (4 ** (k + order) - 4**k)
            for k, (fine, coarse) in enumerate(itertools.pairwise(sums))
        ]
    return sums[0], gap


class _Integrand(NamedTuple):
    tails: Tails
    support: Support
    rays: _Rays

    def points(self, ray: Places, distance: Numbers) -> tuple[Numbers, Numbers]:
        """With the slope of the points along the ray."""
        place = self.rays.origin[ray] + self.rays.direction[ray] * distance
        if self.support.discrete:
            return place, np.ones_like(place)
        with host():
            points, log_slope = self.support.from_line(place)
        return np.asarray(points), np.exp(log_slope)

    def squares(self, ray: Places, points: Numbers) -> Numbers:
        lower, upper = self.tails(points, self.rays.row[ray])
        return np.where(self.rays.below[ray], lower, upper) ** 2

    def heights(self, ray: Places, start: Numbers, step: Numbers, nodes: Numbers) -> Heights:
        each = np.repeat(ray, len(nodes))
        points, slopes = self.points(each, (start[:, None] + step[:, None] * nodes).ravel())
        squares = self.squares(each, points)
        return np.where(squares == 0, 0, squares * slopes).reshape(-1, len(nodes))

    def halves(self, panels: _Panels) -> list[_Panels]:
        ray, start, step, old = panels
        heights = np.empty((len(ray), 17))
        heights[:, ::2], heights[:, 1::2] = old, self.heights(ray, start, step, _NODES[1:] - 0.5)
        return [
            _Panels(ray, start, step / 2, heights[:, :9]),
            _Panels(ray, start + 4 * step, step / 2, heights[:, 8:]),
        ]

    def following(self, panels: _Panels) -> _Panels:
        ray, start, step, old = panels
        grows: Bool[np.ndarray, " panels"] | bool = True
        if not (self.support.discrete or self.support.is_line):
            # On a log scale a long step lands far out in the tail, where a cdf can be slow.
            grows = np.isfinite(self.rays.end[ray]) | (old[:, -1] > old[:, -2])
        start, step = start + 8 * step, np.where(grows, 2 * step, step)
        heights = np.hstack([old[:, -1:], self.heights(ray, start, step, _NODES[1:])])
        return _Panels(ray, start, step, heights)

    def beyond(self, panels: _Panels, limits: Numbers, scales: Numbers) -> tuple[Numbers, Numbers]:
        """The least that the rays hold after these panels, and how much more they may hold."""
        ray, rays = panels.ray, self.rays
        point, slope = self.points(ray, panels.start + 8 * panels.step)
        square = np.where(panels.heights[:, -1] == 0, 0, panels.heights[:, -1] / slope)
        # An endless tail is taken to last as long again, or for its row's scale, and to reach
        # every inflated value.
        reach = np.abs(point - self.points(ray, np.zeros(len(ray)))[0])
        reach = np.maximum(reach, scales[rays.row[ray]])
        for value in self.support.added:
            reach = np.maximum(reach, rays.direction[ray] * (value - point))
        left = np.maximum(rays.direction[ray] * (rays.end[ray] - point), 0)
        length = np.where(np.isfinite(left), left, reach)
        return length * np.minimum(square, limits[ray]), length * np.abs(square - limits[ray])


def _rays(support: Support, y: Numbers, mean: Numbers) -> _Rays:
    row, direction = np.tile(np.arange(len(y)), 2), np.repeat([-1.0, 1.0], len(y))
    if support.discrete:
        ends = min([support.lower, *support.added]) - 1, max([support.upper, *support.added])
        return _Rays(row, np.r_[y - 1, y], direction, direction < 0, np.repeat(ends, len(y)))

    def is_inside(values: Numbers) -> Bool[np.ndarray, " rows"]:
        return (values > support.lower) & (values < support.upper)

    # A response at an end has no place on the line. Then both rays lie on one side of it.
    centre = np.where(is_inside(y), y, np.where(is_inside(mean), mean, support.example))
    below = np.where(is_inside(y)[row], direction < 0, y[row] >= support.upper)
    with host():
        origin = np.asarray(support.to_line(centre))[row]
    return _Rays(row, origin, direction, below, np.repeat([support.lower, support.upper], len(y)))


def _in_gaps(tails: Tails, support: Support, y: Numbers) -> Numbers:
    """Between the family's range and the inflated values outside it, where the cdf is flat."""
    total = np.zeros(len(y))
    before = sorted({support.lower, *(v for v in support.added if v < support.lower)})
    after = sorted({support.upper, *(v for v in support.added if v > support.upper)})
    for start, end in (*itertools.pairwise(before), *itertools.pairwise(after)):
        lower, upper = tails(np.full(len(y), float(start)), np.arange(len(y)))
        total += (end - start) * np.where(start < y, lower, upper) ** 2
    return total


def _first_step(support: Support, y: Numbers, mean: Numbers) -> float:
    if not (support.discrete or support.is_line):
        return 0.25
    gaps = np.abs(y - mean)
    gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
    step = float(np.median(gaps)) / 4 if len(gaps) else 1.0
    return 2.0 ** round(math.log2(max(step, 1))) if support.discrete else step


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def ranked_scores(tails: Tails, support: Support, y: Numbers, mean: Numbers) -> Numbers:
    """For each row; NaN if its tail is too heavy. The `mean` only guides the search."""
    rays, size = _rays(support, y, mean), len(y)
    integrand, every = _Integrand(tails, support, rays), np.arange(2 * size)
    start, step = np.zeros(2 * size), np.full(2 * size, _first_step(support, y, mean))
    panels = last = _Panels(every, start, step, integrand.heights(every, start, step, _NODES))
    limits = np.zeros(2 * size)

    def by_row(ray: Places, values: Numbers) -> Numbers:
        return np.bincount(rays.row[ray], values, size)

    if support.discrete:  # a trapezoid sum counts its first point by half
        done = by_row(every, panels.heights[:, 0] / 2)
    else:
        done, bounded = _in_gaps(tails, support, y), every[np.isfinite(rays.end)]
        ends = np.where(rays.direction < 0, rays.end, np.nextafter(rays.end, -np.inf))
        limits[bounded] = integrand.squares(bounded, ends[bounded])
    for _ in range(_MOST_ROUNDS):
        sums, errors = _extrapolated(panels.heights, panels.step, float(support.discrete))
        total = done + by_row(panels.ray, sums)
        rests, doubts = integrand.beyond(last, limits, total)
        total += by_row(last.ray, rests)
        is_rough = errors > _PANEL_TOLERANCE * np.abs(total)[rays.row[panels.ray]]
        if support.discrete:
            is_rough &= panels.step > 1
        goes_on = doubts > _REST_TOLERANCE * np.abs(total)[rays.row[last.ray]]
        done += by_row(panels.ray, np.where(is_rough, 0, sums))
        done += by_row(last.ray, np.where(goes_on, 0, rests))
        if not (is_rough.any() or goes_on.any()):
            return done
        last = integrand.following(last.select(goes_on))
        pieces = [*integrand.halves(panels.select(is_rough)), last]
        panels = _Panels(*map(np.concatenate, zip(*pieces, strict=True)))
    done[rays.row[panels.ray]] = np.nan
    return done
