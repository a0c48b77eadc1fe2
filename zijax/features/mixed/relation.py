"""A precision matrix over the levels of a block, as a function of the block's parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Inexact, Int

from zijax.numerics.complex_step import slopes_along, with_differenced_step
from zijax.numerics.types import Array

if TYPE_CHECKING:
    from scipy import sparse

    from zijax.numerics.sparse.cholesky import Cholesky, Pattern

Point = Inexact[np.ndarray, " parameters"]
ByLevel = Inexact[np.ndarray, "standardized levels"]
Result = TypeVar("Result")
_MOST_DENSE = 128
"""So few levels do not repay importing SciPy's sparse matrices."""


class Precision(NamedTuple):
    """NaN where the parameters give no positive definite matrix."""

    values: Inexact[np.ndarray, "*each entries"]
    log_sizes: Inexact[np.ndarray, "*each levels"]
    """Their sum over a set of levels that is independent of the rest is its log-determinant."""


class Relation(ABC):
    """It lives on the host, and is built once for the rows of a fit or a prediction."""

    codes: Int[np.ndarray, " rows"]
    """Each row's level. There may also be levels without rows."""
    count: int
    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    """Of the entries that can differ from zero: each once, in either triangle, and the diagonal."""
    varying: tuple[int, ...] = ()
    """The parameters that the matrix depends on. A negative one counts from the end."""
    start: tuple[float, ...] = ()
    """A first guess of them, for a structure that asks for one."""

    @abstractmethod
    def precision(self, parameters: Point) -> Precision:
        """It must take a complex step, unless `slopes` is overridden."""

    def slopes(self, parameters: Point) -> Precision:
        """By each of the `varying` parameters, on a first axis."""
        return slopes_along(self.precision, parameters, np.eye(len(parameters))[[*self.varying]])

    def spread(self, parameters: Point, noise: Float[np.ndarray, "standardized levels"]) -> ByLevel:
        """From standard normal noise to effects of this precision."""
        factor = self.factor(parameters)
        return np.nan * noise if factor is None else factor.spread(noise.T).T

    def solve(self, parameters: Point, effects: ByLevel) -> ByLevel:
        """The covariance times these."""
        factor = self.factor(parameters)
        return np.nan * effects if factor is None else factor.solve(effects.T).T

    def factor(self, parameters: Point) -> "Cholesky | None":
        values = self.at(parameters).values
        return self._last("factor", parameters, lambda _: self._pattern.factor(values))

    @cached_property
    def _pattern(self) -> "Pattern":
        from zijax.numerics.sparse.cholesky import Pattern

        ends = self.rows, self.columns
        return Pattern.of(self.count, np.maximum(*ends), np.minimum(*ends))

    @cached_property
    def _results(self) -> dict:
        return {}

    def _last(self, name: str, point: Point, function: Callable[[Point], Result]) -> Result:
        """A Hessian asks for the same point once for each coefficient."""
        key, result = self._results.get(name, (None, None))
        if key != (new := point.real[[*self.varying]].tobytes()):
            self._results[name] = new, (result := function(point.real))
        return result

    def _moves(self, parameters: Point) -> bool:
        return bool(parameters.imag[[*self.varying]].any())

    def at(self, parameters: Point) -> Precision:
        """`precision`, with the derivative along a complex step."""
        found = self._last("precision", parameters, self.precision)
        if not self._moves(parameters):
            return found
        step, slopes = parameters.imag[[*self.varying]], self.slopes_at(parameters.real)
        return Precision(*(a + 1j * (step @ b) for a, b in zip(found, slopes, strict=True)))

    def slopes_at(self, parameters: Point) -> Precision:
        """`slopes`, in the same way."""
        found = self._last("slopes", parameters, self.slopes)
        if not self._moves(parameters):
            return found
        return with_differenced_step(self.slopes, parameters, found)

    @cached_property
    def _order(self) -> "sparse.csr_array":
        """The symmetric matrix of each entry's number, counted from 1."""
        from scipy import sparse

        numbers, off = np.arange(1, len(self.rows) + 1), self.rows != self.columns
        ends = np.r_[self.rows, self.columns[off]], np.r_[self.columns, self.rows[off]]
        return sparse.csr_array((np.r_[numbers, numbers[off]], ends), shape=2 * (self.count,))

    def matrix(self, values: Inexact[np.ndarray, " entries"]) -> "sparse.csr_array | np.ndarray":
        if self.count <= _MOST_DENSE:
            whole = np.zeros((self.count, self.count), values.dtype)
            whole[self.rows, self.columns] = whole[self.columns, self.rows] = values
            return whole
        order = self._order
        return type(order)((values[order.data - 1], order.indices, order.indptr), order.shape)


class RelatedLevels:
    """The prior of a block's standardized effects, at one value of its parameters."""

    def __init__(self, relation: Relation, parameters: Point):
        self.relation, self.parameters = relation, parameters
        self.values, self.log_sizes = relation.at(parameters)

    @cached_property
    def _matrix(self) -> "sparse.csr_array | np.ndarray":
        return self.relation.matrix(self.values)

    def precision_times(self, effects: Array) -> ByLevel:
        return (self._matrix @ effects.T).T

    def log_density(self, effects: Array) -> Array:
        """Each one's share, less the normal constant."""
        return (self.log_sizes - effects * self.precision_times(effects)) / 2

    def changes(self, effects: ByLevel) -> dict[int, ByLevel]:
        """By parameter: the derivative of the covariance, times the precision, times these."""
        if not (relation := self.relation).varying:
            return {}
        at = self.parameters
        return {
            k % len(at): -relation.solve(at, (relation.matrix(slope) @ effects.T).T)
            for k, slope in zip(relation.varying, relation.slopes_at(at).values, strict=True)
        }

    def by_parameters(
        self,
        products: Inexact[np.ndarray, "standardized entries"],
        copies: Float[np.ndarray, " levels"],
    ) -> Point:
        """The gradient of the expected log-density, from the means of the effects' products."""
        relation, found = self.relation, np.zeros(len(self.parameters), products.dtype)
        if relation.varying:
            slopes, halves = (
                relation.slopes_at(self.parameters),
                np.where(relation.rows == relation.columns, 0.5, 1),
            )
            found[[*relation.varying]] = len(products) / 2 * (slopes.log_sizes @ copies) - (
                slopes.values @ (halves * copies[relation.rows] * products.sum(axis=0))
            )
        return found
