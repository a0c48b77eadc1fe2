"""Read SciPy's sparse matrices, in any format. The array core does that too, without pandas."""

import sys
from typing import TYPE_CHECKING

import numpy as np

from zijax.errors import DataError
from zijax.models.banded import Scattered
from zijax.parallel.memory import require_memory

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

FULLEST = 0.1
"""A sparse matrix with a greater share of entries is quicker as a dense one."""


def is_scipy_sparse(values: object) -> bool:
    """Whoever has such a matrix has imported SciPy, which is too slow to import for the others."""
    module = sys.modules.get("scipy.sparse")
    return module is not None and hasattr(module, "issparse") and module.issparse(values)


def by_columns(values: "sparray", what: str) -> "csr_array":
    """A copy of a matrix of rows by columns, in any format, as one of columns by rows."""
    from scipy.sparse import csr_array

    if values.dtype.kind not in "biuf":
        raise DataError(f"{what} must hold real numbers, but its type is {values.dtype}.")
    if values.ndim > 2:
        raise DataError(f"{what} must be rows × columns, but has the shape {values.shape}.")
    entries = values.tocoo(copy=True)
    matrix = csr_array(entries.reshape((1, -1)) if values.ndim == 1 else entries.T)
    matrix.sum_duplicates()  # in their own type, as toarray() does
    matrix.eliminate_zeros()
    return matrix


def as_scattered(matrix: "csr_array") -> Scattered:
    """Of columns by rows."""
    counts = np.bincount(matrix.indices, minlength=1)
    what = f"A sparse design with {counts.max():,} entries in its fullest row"
    remedy = f"Each of its {matrix.shape[1]:,} rows takes that room, so leave out the fullest rows."
    require_memory(48 * int(counts.max()) * matrix.shape[1], what, remedy)
    return Scattered.of(matrix)
