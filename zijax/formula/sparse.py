"""Numeric columns that are mostly zero: SciPy's sparse matrices, and pandas' sparse columns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import DTypeLike

from zijax.errors import DataError
from zijax.formula.matrices import by_columns, is_scipy_sparse
from zijax.numerics.decimals import widened
from zijax.parallel.memory import require_memory

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray


@dataclass(frozen=True, eq=False)
class SparseColumns:
    """One column or several. NumPy reads them as it would the dense ones."""

    matrix: "csr_array"
    """Columns by rows, in float64, with neither repeated entries nor stored zeros."""

    @property
    def width(self) -> int:
        return self.matrix.shape[0]

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.matrix.shape[1]

    def __getitem__(self, rows: slice | np.ndarray) -> "SparseColumns":
        return SparseColumns(self.matrix[:, rows])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        what = f"A dense copy of a sparse matrix of {self.size:,} rows and {self.width:,} columns"
        require_memory(8 * self.size * self.width, what, "Use it only as a term by itself.")
        found = np.asarray(self.matrix.toarray(), dtype)
        return found[0] if self.width == 1 else found

    def column(self, index: int) -> Float[np.ndarray, " rows"]:
        found, own = np.zeros(self.size), slice(*self.matrix.indptr[index : index + 2])
        found[self.matrix.indices[own]] = self.matrix.data[own]
        return found

    def rows_with(self, entries: Bool[np.ndarray, " entries"]) -> Bool[np.ndarray, " rows"]:
        """Those that hold any of these stored entries."""
        found = np.zeros(self.size, bool)
        found[self.matrix.indices[entries]] = True
        return found


def is_matrix(column: object) -> bool:
    return isinstance(column, SparseColumns) and column.width > 1


def is_sparse(values: object) -> bool:
    """A column of pandas counts only if it holds numbers, and leaves out zeros."""
    if isinstance(dtype := getattr(values, "dtype", None), pd.SparseDtype):
        return dtype.kind in "biuf" and pd.notna(dtype.fill_value) and dtype.fill_value == 0
    return isinstance(values, SparseColumns) or is_scipy_sparse(values)


def to_sparse(values: "SparseColumns | sparray | pd.Series", what: str) -> SparseColumns:
    """Of values for which `is_sparse` holds."""
    from scipy.sparse import csr_array

    if isinstance(values, SparseColumns):
        return values
    if is_scipy_sparse(values):
        matrix = by_columns(values, what)
        if not matrix.shape[0]:
            raise DataError(f"{what} is a matrix without columns.")
        parts, shape = (matrix.data, matrix.indices, matrix.indptr), matrix.shape
    else:
        array = pd.arrays.SparseArray(values, kind="integer")
        kept = array.sp_values != 0
        rows = array.sp_index.to_int_index().indices[kept]  # type: ignore[attr-defined]
        parts, shape = (array.sp_values[kept], rows, [0, len(rows)]), (1, len(array))
    return SparseColumns(csr_array((widened(parts[0]), *parts[1:]), shape))


def each_column(values: "sparray", what: str) -> list[SparseColumns]:
    matrix = to_sparse(values, what).matrix
    return [SparseColumns(matrix[j : j + 1]) for j in range(matrix.shape[0])]
