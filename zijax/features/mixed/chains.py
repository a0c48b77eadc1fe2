"""Levels that lie along series, where each depends on the others only through its neighbours."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Inexact

from zijax.features.mixed.relation import ByLevel, Point, Precision, Relation
from zijax.formula.columns import ranks
from zijax.numerics.autoregression import Autoregression, recur
from zijax.numerics.groups import earlier, one_for_each

Gaps = Float[np.ndarray, " levels"]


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

    def spread(self, parameters: Point, noise: Float[np.ndarray, "standardized levels"]) -> ByLevel:
        chain = self._chain(parameters)
        return np.asarray(recur(chain.links, np.sqrt(chain.variances) * noise))
