"""Nodes and weights that turn a mean over a row's possible responses into a short sum.

The nodes of a row are numbered by whole numbers, and a sum walks outwards from a central one.
Both rules are trapezoidal rules, which converge geometrically for a smooth density. Newton's
method needs that: it compares values of the penalty that differ by 1e-9.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.families.support import Support

ByRow = Float[np.ndarray, " rows"]
Places = Int[np.ndarray, " chosen"]
Grid = Float[np.ndarray, "chosen nodes"]

_OCTAVE = 22
"""So many nodes lie between two doublings of the stride."""
_BLUR = 1.35
"""In strides, the width over which one stride takes over from the last."""
_DEPTH = 6
_STEP = 0.1
_LARGEST_COUNT = 1e12


class Nodes(NamedTuple):
    y: Grid
    weights: Grid
    """What multiplies the density there."""
    spacing: Grid
    is_past_end: Bool[np.ndarray, "chosen nodes"]


@cache
def _blended_weights() -> Float[np.ndarray, "doublings places"]:
    """Of a node, in strides, by the doublings still to come and its distance in strides.

    Smooth windows that add up to 1 split the pmf into pieces, each summed with its own stride.
    """
    table = np.ones((_DEPTH + 1, 2 * _OCTAVE + 1))
    for place in range(2 * _OCTAVE):
        for level in range(1, _DEPTH + 1):
            stride = 2**level
            share = math.erfc((_OCTAVE / 2 - place / stride) / (_BLUR * math.sqrt(2))) / 2
            change = stride * (place % stride == 0) - stride // 2 * (place % (stride // 2) == 0)
            table[level, place] = table[level - 1, place] + share * change
    return table


class CountRule(NamedTuple):
    """Every count up to 44 beyond `origin`. Then the stride doubles, as far as the spread lets."""

    lower: float
    origin: float
    top: ByRow
    doublings: Int[np.ndarray, " rows"]
    centre: ByRow
    """The number of the node at the mean; NaN if floats cannot count so far."""

    @classmethod
    def of(
        cls, support: Support, origin: float, top: ByRow, mean: ByRow, variance: ByRow
    ) -> "CountRule":
        scale = np.fmax(np.sqrt(variance), 2 * variance / mean)  # a skewed law has a smooth tail
        is_countable = (mean < _LARGEST_COUNT) & (scale < _LARGEST_COUNT)
        # A pmf need not be smooth near its greatest count.
        stride = np.where(is_countable & (top - mean > 40 * scale), scale / 2, 1)
        doublings = np.log2(np.maximum(stride, 1)).astype(int)
        distance = np.where(is_countable, mean - origin, np.nan)
        level = np.minimum(np.floor(np.log2(np.fmax(distance / _OCTAVE, 1))), doublings)
        centre = np.floor(distance / 2**level) + _OCTAVE * level
        return cls(support.lower, origin, top, doublings, centre)

    @property
    def first(self) -> float:
        return self.lower - self.origin

    def nodes(self, rows: Places, numbers: Int[np.ndarray, "chosen nodes"]) -> Nodes:
        doublings = self.doublings[rows, None]
        level = np.clip(numbers // _OCTAVE - 1, 0, doublings)
        place, stride = numbers - _OCTAVE * level, np.ldexp(1.0, level)
        y = self.origin + place * stride
        blend = _blended_weights()[
            np.minimum(doublings - level, _DEPTH), np.clip(place, 0, 2 * _OCTAVE)
        ]
        return Nodes(y, stride * blend, stride, (y < self.lower) | (y > self.top[rows, None]))


class LineRule(NamedTuple):
    """For a density. On its support stretched to a line, node k is at middle + scale sinh(k/10)."""

    support: Support
    middle: ByRow
    scale: ByRow

    @classmethod
    def of(cls, support: Support, mean: ByRow, variance: ByRow) -> "LineRule":
        slope = 1 / (mean - support.lower) + 1 / (support.upper - mean)
        squared = variance if support.is_line else np.log1p(variance * slope**2)
        return cls(support, np.asarray(support.to_line(mean)), np.sqrt(squared))

    @property
    def centre(self) -> ByRow:
        return 0 * (self.middle + self.scale)

    @property
    def first(self) -> float:
        return -math.inf

    def nodes(self, rows: Places, numbers: Int[np.ndarray, "chosen nodes"]) -> Nodes:
        # No node is at the mean itself, where an inflated value may well be.
        steps, scale = _STEP * (numbers + 0.5), self.scale[rows, None]
        y, log_slope = self.support.from_line(self.middle[rows, None] + scale * np.sinh(steps))
        weights = _STEP * scale * np.cosh(steps) * np.exp(log_slope)
        # A kernel takes a subnormal number for zero.
        is_inside = (
            (y - self.support.lower > 1e-300) & (y < self.support.upper) & (weights < np.inf)
        )
        return Nodes(np.asarray(y), weights, weights, ~is_inside)
