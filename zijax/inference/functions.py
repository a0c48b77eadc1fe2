"""A user's function of some labelled numbers, written with NumPy, pandas or JAX."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.errors import ModelError
from zijax.formula.inputs import NumbersLike
from zijax.numerics.types import Array

Function = Callable[[pd.Series], NumbersLike | Mapping[str, float]]
"""It returns a number, an array, a Series or a dict of numbers."""


class _Numbers(pd.Series):
    """A Series that JAX accepts as an array, as it does the Series that are cut from it."""

    @property
    def _constructor(self) -> type["_Numbers"]:
        return _Numbers

    def __jax_array__(self) -> Array:
        return jax.numpy.asarray(self.to_numpy())


@dataclass(frozen=True)
class _Traced:
    """What such a Series becomes inside `jax.jit`, whose tracers pandas cannot hold."""

    labels: tuple[Hashable, ...]
    values: Array

    def __jax_array__(self) -> Array:
        return self.values

    def __iter__(self) -> Iterator[Array]:
        return iter(self.values)

    def __getitem__(self, key: str | tuple[str, str]) -> Array:
        places = pd.Series(range(len(self.labels)), pd.Index(self.labels))
        return self.values[np.asarray(places[key])]


def _from_leaves(labels: tuple[Hashable, ...], leaves: tuple[Array]) -> Array | _Traced:
    is_by_part = any(isinstance(label, tuple) for label in labels)
    return _Traced(labels, *leaves) if is_by_part else leaves[0]


def _to_leaves(series: _Numbers) -> tuple[tuple[Array], tuple[Hashable, ...]]:
    return (series.to_numpy(),), tuple(series.index)


jax.tree_util.register_pytree_node(_Numbers, _to_leaves, _from_leaves)  # type: ignore[arg-type]
jax.tree_util.register_dataclass(_Traced, data_fields=["values"], meta_fields=["labels"])


class LabelledFunction:
    """The function from a vector to a vector, computed in float64.

    Attributes:
        names: of its results.
    """

    def __init__(self, function: Function, values: Float[np.ndarray, " size"], index: pd.Index):
        if not callable(function):
            raise ModelError(
                "function must be callable, such as lambda coef: coef['main', 'x'] / 2."
            )
        self._function, self._index = function, index
        first = self._result(values)
        size = len(self._as_numbers(first))
        self.names: pd.Index = pd.RangeIndex(size)
        if isinstance(first, Mapping | pd.Series):
            self.names = first.index if isinstance(first, pd.Series) else pd.Index(list(first))
        if not 0 < size == len(self.names):
            raise ModelError("The function must return one or more numbers, and one for each name.")

    def _result(self, values: Float[np.ndarray, " size"]) -> NumbersLike | Mapping[str, float]:
        # Coefficients that ran off may overflow.
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return self._function(_Numbers(values, self._index, copy=True))

    @staticmethod
    def _as_numbers(result: NumbersLike | Mapping[str, float]) -> Float[np.ndarray, " results"]:
        try:
            numbers = np.ravel(list(result.values()) if isinstance(result, Mapping) else result)
            return numbers.astype(float, casting="same_kind" if result is None else "unsafe")
        except (TypeError, ValueError):
            raise ModelError(
                "The function must return a number, an array, a Series or a dict of numbers, not "
                f"{result!r}."
            ) from None

    def __call__(self, values: Float[np.ndarray, " size"]) -> Float[np.ndarray, " results"]:
        if len(found := self._as_numbers(self._result(values))) != len(self.names):
            raise ModelError("The function must always return the same count of numbers.")
        return found
