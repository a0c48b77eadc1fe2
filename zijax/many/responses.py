"""Many response columns, read a slab at a time so that a sparse matrix is never dense."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.errors import DataError
from zijax.formula.columns import Factor
from zijax.formula.inputs import ArrayInterface, TableLike
from zijax.formula.table import Table, require_index
from zijax.numerics.decimals import widened
from zijax.problem.response import yes_as_one

if TYPE_CHECKING:
    from scipy.sparse import csc_array

Slab = Float[np.ndarray, "responses rows"]


class SparseMatrix(Protocol):
    """That of SciPy."""

    def tocsc(self) -> object: ...


ResponsesLike = np.ndarray | ArrayInterface | SparseMatrix | TableLike | Sequence[str] | pd.Index
"""Rows × responses, or the names of columns of the data."""


@dataclass(frozen=True)
class Responses:
    names: Sequence[Hashable]
    slab: Callable[[slice], Slab]
    in_data: list[str]
    """Those that are columns of the data, which `.` must leave out."""

    @classmethod
    def of(cls, given: ResponsesLike, data: Table, names: Sequence[Hashable] | None) -> "Responses":
        from scipy import sparse

        own: Sequence[Hashable]
        in_data = list(given) if isinstance(given, list | tuple | pd.Index) else []
        if sparse.issparse(given) or hasattr(given, "__array_namespace__"):
            matrix = _as_matrix(given)
            size, own = matrix.shape[0], list(range(matrix.shape[1]))

            def slab(chosen: slice) -> Slab:
                some = matrix[:, chosen]
                some = some if isinstance(some, np.ndarray) else some.toarray()
                return np.where(np.ma.getmaskarray(some), np.nan, widened(np.asarray(some))).T
        else:
            if not all(isinstance(name, str) for name in in_data) or isinstance(given, str):
                raise DataError("responses must be a matrix, a frame or a list of column names.")
            table = data if isinstance(given, list | tuple | pd.Index) else Table(given)
            size, own = table.size, in_data if table is data else table.names
            if table.index is not None:
                require_index(pd.Series(0, table.index), data.index, "responses")

            def slab(chosen: slice) -> Slab:
                return np.array([_numbers(table, str(name)) for name in own[chosen]])

        if size != data.size or not own:
            raise DataError(
                f"responses has {size} rows and {len(own)} columns. It needs a column for each "
                f"response, and the {data.size} rows of the data."
            )
        labels = own if names is None else list(names)
        if len(labels) != len(own) or len(set(labels)) < len(own):
            raise DataError(f"The {len(own)} responses need as many different names.")
        return cls(labels, slab, in_data)


def _as_matrix(given: Any) -> "np.ndarray | csc_array":
    """An array of any library that follows the array API, or a sparse matrix."""
    from scipy import sparse

    if given.ndim != 2 or given.dtype.kind not in "biuf":
        raise DataError("responses must be a numeric matrix of rows × responses.")
    return sparse.csc_array(given) if sparse.issparse(given) else np.asanyarray(given)


def _numbers(table: Table, name: str) -> np.ndarray:
    if isinstance(column := yes_as_one(table.column(name)), Factor):
        raise DataError(f"The response {name!r} holds text or categories. Convert it to numbers.")
    return column
