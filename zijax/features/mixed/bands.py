"""Levels that are the whole times of series, where each depends on a few before it."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Inexact

from zijax.features.mixed.relation import Point, Precision, Relation
from zijax.formula.columns import ranks
from zijax.numerics.complex_step import slopes_along, with_differenced_step
from zijax.numerics.partial_autocorrelations import Regressions
from zijax.parallel.memory import require_memory

Lines = Inexact[np.ndarray, "lags depths"]
"""The weights of a state and of those before it in its standardized innovation."""


class Bands(Relation):
    """The last `order` parameters set a stationary autoregression.

    Every time from a series' first to its last is a level. Without those in the gaps, the matrix
    would not be banded.
    """

    def __init__(
        self,
        series: Float[np.ndarray, " rows"],
        time: Float[np.ndarray, " rows"],
        order: int,
        regressions: Callable[[Point], Regressions],
    ):
        self.order, self.regressions, self.varying = order, regressions, (*range(-order, 0),)
        owners = np.asarray(ranks(series))
        first, last = np.full((2, owners.max() + 1), [[np.inf], [-np.inf]])
        np.minimum.at(first, owners, time)
        np.maximum.at(last, owners, time)
        lengths = (last - first + 1).astype(np.int64)
        self.count, starts = int(lengths.sum()), np.cumsum(lengths) - lengths
        require_memory(
            100 * (order + 2) ** 2 * self.count,
            f"An AR({order}) state for each of {self.count:,} times, those in gaps included,",
            "Give each stretch between long gaps its own group=, or use AR1.",
        )
        self.codes = starts[owners] + (time - first[owners]).astype(np.intp)
        self.depths = np.minimum(np.arange(self.count) - np.repeat(starts, lengths), order)
        """How many earlier levels each is regressed on."""
        self.lags, self.rows = np.nonzero(np.arange(order + 1)[:, None] <= self.depths)
        self.columns = self.rows - self.lags

    def _lines(self, parameters: Point) -> Lines:
        found = self.regressions(parameters)
        lines = np.array([np.r_[1, -own, np.zeros(self.order - len(own))] for own in found.slopes])
        return lines.T / np.sqrt(np.array(found.variances))

    def _product(self, left: Lines, right: Lines) -> Inexact[np.ndarray, " entries"]:
        left, right, width = left[:, self.depths], right[:, self.depths], self.order + 1
        bands = np.zeros(left.shape, np.result_type(left, right))
        for ahead in range(min(width, self.count)):
            products = left[ahead, ahead:] * right[ahead:, ahead:]
            bands[: width - ahead, : self.count - ahead] += products
        return bands[self.lags, self.rows]

    def precision(self, parameters: Point) -> Precision:
        """It is A'A, where a line of A takes the states to one standardized innovation."""
        lines = self._lines(parameters)
        return Precision(self._product(lines, lines), 2 * np.log(lines[0])[self.depths])

    def slopes(self, parameters: Point) -> Precision:
        """It takes a complex step. Only the slopes of A are differenced for that: near a unit root
        the entries of A'A are large, and their errors would not cancel."""
        lines, axes = self._lines(parameters), np.eye(len(parameters))[[*self.varying]]
        moves = with_differenced_step(lambda at: slopes_along(self._lines, at, axes), parameters)
        values = [self._product(move, lines) + self._product(lines, move) for move in moves]
        return Precision(np.array(values), (2 * moves[:, 0] / lines[0])[:, self.depths])

    def slopes_at(self, parameters: Point) -> Precision:
        return self.slopes(parameters) if self._moves(parameters) else super().slopes_at(parameters)
