"""A proper conditional autoregression over areas."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Float, Inexact, Int

from zijax.features.mixed.in_time import correlation_of, correlation_slope
from zijax.features.mixed.labelled_matrix import LabelledMatrix
from zijax.features.mixed.relation import Point, Precision, Relation
from zijax.features.mixed.structures.base import Parameter, Parameters
from zijax.features.mixed.structures.labelled import OverLabels
from zijax.numerics.complex_step import with_differenced_step
from zijax.results.archive import Stored

if TYPE_CHECKING:
    from zijax.formula.adjacency import AdjacencyLike
    from zijax.numerics.sparse.cholesky import Cholesky, Pattern


class Neighbourhoods(Relation):
    """Its `matrix` holds D on the diagonal and W beside it. Parameter `index` is the atanh of ρ."""

    start = (1.0,)

    def __init__(self, matrix: LabelledMatrix, codes: Int[np.ndarray, " rows"], index: int):
        self.codes, self.count, self.varying, self._matrix = codes, matrix.size, (index,), matrix
        self.rows, self.columns = matrix.rows, matrix.columns
        self._weights = np.where(self.rows == self.columns, 0, matrix.values)

    @property
    def _pattern(self) -> "Pattern":
        return self._matrix.pattern

    def _values(self, parameters: Point) -> Float[np.ndarray, " entries"]:
        rho = correlation_of(parameters[self.varying[0]])
        return np.where(self.rows == self.columns, self._matrix.values, -rho * self._weights)

    def factor(self, parameters: Point) -> "Cholesky | None":
        return self._last("factor", parameters, lambda at: self._pattern.factor(self._values(at)))

    def covariances(self, parameters: Point) -> Float[np.ndarray, " entries"]:
        factor = self.factor(parameters)
        return np.nan * self._weights if factor is None else factor.inverse()

    def precision(self, parameters: Point) -> Precision:
        factor = self.factor(parameters)
        log_sizes = np.full(self.count, np.nan) if factor is None else factor.log_pivots
        return Precision(self._values(parameters), log_sizes)

    def slopes(self, parameters: Point) -> Precision:
        values = -correlation_slope(parameters[self.varying[0]]) * self._weights
        log_sizes = np.bincount(self.rows, 2 * values * self.covariances(parameters), self.count)
        return Precision(values[None], log_sizes[None])


def read_areas(adjacency: "AdjacencyLike", areas: Iterable[object] | None) -> LabelledMatrix:
    from scipy import sparse

    from zijax.formula.adjacency import read_adjacency

    read = read_adjacency(adjacency, areas)
    sums = read.matrix.sum(axis=1)
    return LabelledMatrix.of(read.areas, read.matrix + sparse.diags_array(sums + (sums == 0)))


@dataclass(frozen=True, kw_only=True)
class OverAreas(OverLabels):
    name = "car"
    public_name = "CAR"
    remedy = "List every area in areas=, islands included."

    @classmethod
    def restored(cls, stored: Stored) -> Self:
        matrix = LabelledMatrix.restored(stored["matrix"])
        return cls(matrix=matrix, time=stored["time"], tag=stored["tag"])

    @property
    def among_levels(self) -> list[Parameter]:
        return [Parameter("atanh_rho", "rho", (), -1, 1)]

    def reported_among_levels(self, own: Parameters) -> Parameters:
        return correlation_of(np.asarray(own))

    def over(self, places: Int[np.ndarray, " rows"]) -> Neighbourhoods:
        return Neighbourhoods(self.matrix, places, self._own_span[0])

    def level_variance(self, parameters: Parameters) -> Inexact[np.ndarray, ""]:
        areas = self.over(np.arange(0))
        return with_differenced_step(
            lambda at: areas.covariances(at)[: areas.count].mean(), np.asarray(parameters)
        )

    def remark(self, levels: int) -> str:
        return f"proper CAR over {self.matrix.size:,} areas"
