"""Levels that lie along series, where each depends on the others only through its neighbours."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Inexact

from zijax.features.mixed.relation import ByLevel, Point, Precision, Relation
from zijax.formula.columns import ranks
from zijax.numerics.autoregression import Autoregression, recur
from zijax.numerics.complex_step import slopes_along, with_differenced_step
from zijax.numerics.groups import earlier, later, one_for_each

Gaps = Float[np.ndarray, " levels"]
BELOW_ONE = 1 - 1e-7
"""A factor of each correlation, which keeps the precision finite."""


def gaps_within(series: Float[np.ndarray, " rows"], time: Float[np.ndarray, " rows"]) -> Gaps:
    """Between the successive distinct times of each series."""
    order = np.lexsort((time, series))
    gaps = np.diff(time[order])
    return gaps[(np.diff(series[order]) == 0) & (gaps > 0)]


class Chains(Relation):
    """A level is a time of a series. The last parameter sets the correlations."""

    varying = (-1,)

    def __init__(
        self,
        series: Float[np.ndarray, " rows"],
        time: Float[np.ndarray, " rows"],
        correlations: Callable[[Point, Gaps], Inexact[np.ndarray, " levels"]],
    ):
        self.codes, self.correlations = np.asarray(ranks(series, time)), correlations
        self.count = int(self.codes.max()) + 1
        series, time = (np.asarray(one_for_each(v, self.codes, self.count)) for v in (series, time))
        self.follows = np.flatnonzero(np.diff(series) == 0) + 1
        self.gaps = (time - earlier(time))[self.follows]
        levels = np.arange(self.count)
        self.rows, self.columns = np.r_[levels, self.follows], np.r_[levels, self.follows - 1]

    def _chain(self, parameters: Point) -> Autoregression:
        links = np.zeros(self.count, parameters.dtype)
        links[self.follows] = self.correlations(parameters, self.gaps)
        return Autoregression(links)

    def precision(self, parameters: Point) -> Precision:
        diagonal, beside = (chain := self._chain(parameters)).precision()
        return Precision(np.r_[diagonal, beside[self.follows]], -np.log(chain.variances))

    def slopes(self, parameters: Point) -> Precision:
        """It takes a complex step. Only the links' slopes are differenced for that: near a
        correlation of 1 the matrix's entries are large, and their errors would not cancel."""

        def of_links(point: Point) -> Inexact[np.ndarray, "1 levels"]:
            return slopes_along(lambda at: self._chain(at).links, point, np.eye(len(point))[-1:])

        chain, moves = self._chain(parameters), with_differenced_step(of_links, parameters)
        logs = 2 * chain.links * moves / chain.variances
        inverses = logs / chain.variances
        beside = -(1 + chain.links**2) * moves / chain.variances**2
        return Precision(np.c_[inverses + later(inverses), beside[:, self.follows]], logs)

    def slopes_at(self, parameters: Point) -> Precision:
        return self.slopes(parameters) if self._moves(parameters) else super().slopes_at(parameters)

    def spread(self, parameters: Point, noise: Float[np.ndarray, "standardized levels"]) -> ByLevel:
        chain = self._chain(parameters)
        return np.asarray(recur(chain.links, np.sqrt(chain.variances) * noise))
