"""The log-density of `CMPMean` for many rows on the host, from polynomials in its predictors.

Each row would otherwise solve for its rate, by several sums of up to 128 terms, and an integral
over random effects does so some thirty times a step. But the log-density is linear in y and log y!,
so its values at two counts give those at all others. Those two are smooth in the log mean and in
log ν. On each small square of a lattice, Chebyshev's polynomials interpolate them to rounding.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebpts1, chebvander

from zijax.numerics.arrays import AnyValues

Column = Float[np.ndarray, " rows"]
Lines = Float[np.ndarray, "6 rows"]
"""The value; its derivatives by the log mean and by log ν; and the three second derivatives."""
Exact = Callable[[Column, Column, Column], Lines]
"""Of the counts, the log means and log ν."""

LEAST_ROWS = 2048
"""Fewer take less time than the table would."""
_LEAST_IN_SQUARE = 8
_SIDE = 0.25
_ORDERS = 14, 12
_LOWEST, _SQUARES = (-24.0, -24.0), (128, 112)
"""So the means go up to e⁸. Beyond, the step from two counts to all others would lose digits."""
_TOLERANCES = np.array([1e-12, 1e-11, 1e-11, 1e-10, 1e-9, 1e-9])
"""For each line, somewhat more than the rounding of the sums themselves."""
_BY_LOG_FACTORIAL = np.array([1.0, 0, 1, 0, 0, 1])[:, None]
"""The lines that hold the term -ν log y!."""


class _Square(NamedTuple):
    origin: int
    """A likely count. The polynomials give the lines there, and their change up to the next."""
    coefficients: Float[np.ndarray, "12 by_mean by_power"]


@lru_cache(maxsize=1024)
def _square(exact: Exact, place: int) -> _Square | None:
    """None if the polynomials have not converged, as where the law is nearly on two counts."""
    corner = _LOWEST + _SIDE * np.array(divmod(place, _SQUARES[1]))
    count, points = int(math.exp(corner[0] + _SIDE / 2)), [chebpts1(n) for n in _ORDERS]
    axes = (low + _SIDE * (own + 1) / 2 for low, own in zip(corner, points, strict=True))
    grid = np.meshgrid([count, count + 1.0], *axes, indexing="ij")
    at_count, at_next = exact(*map(np.ravel, grid)).reshape(6, 2, *_ORDERS).swapaxes(0, 1)
    left, right = (np.linalg.inv(chebvander(own, len(own) - 1)) for own in points)
    found = left @ np.concatenate([at_count, at_next - at_count]) @ right.T
    last = np.maximum(*(np.abs(ends).max(axis=1) for ends in (found[:, -1], found[..., -1])))
    allowed = _TOLERANCES * (1 + np.abs([at_count, at_next]).max(axis=(0, 2, 3)))
    return _Square(count, found) if np.all(last.reshape(2, 6) <= allowed) else None


def _remainders(count: int, y: Column) -> Column:
    """log y!, less the line through its values at `count` and the next."""
    steps = np.log1p((np.arange(max(count, y.max())) - count) / (count + 1))
    below, above = -np.cumsum(steps[:count][::-1])[::-1], np.cumsum(steps[count:])
    return np.concatenate([below, [0], above])[y.astype(int)]


def _interpolated(square: _Square, y: Column, by_mean: np.ndarray, by_power: np.ndarray) -> Lines:
    """Without the term in `_remainders`. The polynomials of log ν may be those of a single row."""
    if by_power.shape[1] == 1:
        found = square.coefficients @ by_power[:, 0] @ by_mean
    else:
        found = np.einsum("kmr,mr->kr", square.coefficients @ by_power, by_mean)
    return found[:6] + (y - square.origin) * found[6:]


def suits(y: AnyValues, *eta: AnyValues) -> bool:
    """Whether these are many rows along one axis."""
    return np.size(y) >= LEAST_ROWS and max(map(np.ndim, (y, *eta))) == 1


def tabulated(exact: Exact, y: Column, log_mean: Column, log_power: Column) -> Lines:
    """What `exact` gives, to about its own rounding. It is left the rows that no square serves."""
    is_constant = np.ptp(log_power) == 0
    y, log_mean, log_power = np.broadcast_arrays(y, log_mean, log_power)
    predictors = np.array([log_mean, log_power])
    lowest, squares = np.array([_LOWEST, _SQUARES])[..., None]
    index = np.floor(predictors / _SIDE) - lowest / _SIDE
    inside = np.all((index >= 0) & (index < squares), axis=0)
    inside &= (y >= 0) & (y == np.floor(y)) & (y < 64 * (1 + np.exp(log_mean)))
    places = np.where(inside, index[0] * _SQUARES[1] + index[1], -1).astype(np.int16)
    order = np.argsort(places, kind="stable")
    places, counts, predictors = places[order], y[order], predictors.take(order, axis=1)
    within = 2 * (predictors / _SIDE - np.floor(predictors / _SIDE)) - 1
    by_mean = chebvander(within[0], _ORDERS[0] - 1).T
    by_power = chebvander(within[1, : 1 if is_constant else None], _ORDERS[1] - 1).T
    lines, is_left = np.empty((6, len(y))), np.ones(len(y), bool)
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    for run in map(slice, starts, [*starts[1:], len(y)]):
        is_worthwhile = run.stop - run.start >= _LEAST_IN_SQUARE
        if is_worthwhile and (square := _square(exact, int(places[run.start]))):
            own = by_mean[:, run], by_power if is_constant else by_power[:, run]
            bend = np.exp(predictors[1, run]) * _remainders(square.origin, counts[run])
            lines[:, run] = _interpolated(square, counts[run], *own) - _BY_LOG_FACTORIAL * bend
            is_left[run] = False
    if is_left.any():
        lines[:, is_left] = exact(counts[is_left], *predictors[:, is_left])
    back = np.empty_like(order)
    back[order] = np.arange(len(y))
    return lines.take(back, axis=1)
