"""Levels that are the whole times of series, where each depends on a few before it."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from zijax.features.mixed.relation import Point, Precision, Relation
from zijax.formula.columns import ranks
from zijax.numerics.partial_autocorrelations import Regressions
from zijax.parallel.memory import require_memory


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

    def precision(self, parameters: Point) -> Precision:
        """It is A'A, where a line of A takes the states to one standardized innovation."""
        found, width = self.regressions(parameters), self.order + 1
        lines = np.array([np.r_[1, -own, np.zeros(self.order - len(own))] for own in found.slopes])
        variances = np.array(found.variances)
        weights = (lines.T / np.sqrt(variances))[:, self.depths]
        bands = np.zeros_like(weights)
        for ahead in range(min(width, self.count)):
            products = weights[ahead, ahead:] * weights[ahead:, ahead:]
            bands[: width - ahead, : self.count - ahead] += products
        return Precision(bands[self.lags, self.rows], -np.log(variances)[self.depths])
