"""Factor sparse positive definite matrices of one pattern, and invert them at that pattern.

The factor L of the reordered matrix lies in one flat array. A list of steps covers its columns:
first batches of columns that do not touch each other, and then dense panels. The selected inverse
(Takahashi, Fagan and Chen, 1973) has the same layout, and takes the steps backwards.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from zijax.numerics.sparse.layout import FactorLayout
from zijax.numerics.sparse.ordering import eliminate

Entries = Int[np.ndarray, " entries"]
Vectors = Float[np.ndarray, "size *columns"]


def distinct_entries(
    size: int, rows: Int[np.ndarray, " given"], columns: Int[np.ndarray, " given"]
) -> tuple[Entries, Entries, Int[np.ndarray, " given"]]:
    """The distinct entries, moved to the lower triangle and sorted by row, and each one's slot."""
    keys = np.maximum(rows, columns).astype(np.int64) * size + np.minimum(rows, columns)
    if size**2 <= 8 * len(keys):
        seen = np.zeros(size**2, bool)
        seen[keys] = True
        distinct = np.flatnonzero(seen)
        table = np.empty(size**2, np.min_scalar_type(len(distinct)))
        table[distinct] = np.arange(len(distinct))
        return distinct // size, distinct % size, table[keys].astype(np.intp)
    bits = len(keys).bit_length()
    if size**2 << bits < 2**63:
        # Sorting numbers that carry their own index is several times as fast as `argsort`.
        packed = np.sort(keys << bits | np.arange(len(keys)))
        keys, order = packed >> bits, packed & (1 << bits) - 1
    else:
        order = np.argsort(keys)
        keys = keys[order]
    new = np.diff(keys, prepend=-1) > 0
    slots = np.empty(len(keys), np.intp)
    slots[order] = np.cumsum(new) - 1
    return keys[new] // size, keys[new] % size, slots


@dataclass(frozen=True, eq=False)
class Pattern:
    """The order of elimination and the place of every entry, which do not depend on the values."""

    rows: Entries
    columns: Entries
    layout: FactorLayout

    @classmethod
    def of(cls, size: int, rows: Entries, columns: Entries) -> Self:
        """From the distinct entries of the lower triangle, which include the whole diagonal."""
        rows, columns = np.asarray(rows, np.intp), np.asarray(columns, np.intp)
        if np.any((columns < 0) | (rows < columns) | (rows >= size)):
            raise ValueError("The entries must lie in the lower triangle; use distinct_entries.")
        if np.any(np.bincount(rows[rows == columns], minlength=size) != 1):
            raise ValueError("The entries must include each diagonal entry once.")
        return cls(rows, columns, FactorLayout(eliminate(size, rows, columns)))

    @property
    def working_bytes(self) -> int:
        """The memory of one factor, its inverse and their indices. None of it is allocated yet."""
        return 16 * self.layout.length + self.layout.index_bytes + 16 * len(self.rows)

    @cached_property
    def addresses(self) -> Entries:
        rows, columns = self.layout.position[self.rows], self.layout.position[self.columns]
        return self.layout.locate(np.maximum(rows, columns), np.minimum(rows, columns))

    def factor(self, values: Float[np.ndarray, " entries"]) -> "Cholesky | None":
        """None unless the matrix is finite and positive definite."""
        if np.shape(values) != self.rows.shape:
            raise ValueError(f"Give one value for each of the {len(self.rows)} entries.")
        if not np.isfinite(values).all():
            return None
        lower = np.zeros(self.layout.length)
        lower[self.addresses] = values
        with np.errstate(all="ignore"), self.layout.threads():
            if not all(step.factor(lower) for step in self.layout.steps):
                return None
            log_pivots = 2 * np.log(lower[self.layout.diagonal])
        return Cholesky(self, lower, log_pivots) if np.isfinite(log_pivots).all() else None


@dataclass(frozen=True, eq=False)
class Cholesky:
    pattern: Pattern
    lower: Float[np.ndarray, " stored"]
    log_pivots: Float[np.ndarray, " size"]
    """By original variable. Their sum over a connected component is its log-determinant."""

    def solve(self, rhs: Vectors) -> Vectors:
        """The inverse of the matrix times a vector, or times each column."""
        return self._substitute(rhs, forward=True)

    def spread(self, noise: Vectors) -> Vectors:
        """Turn standard normal noise into draws whose covariance is the inverse of the matrix."""
        return self._substitute(noise, forward=False)

    def inverse(self) -> Float[np.ndarray, " entries"]:
        """The inverse of the matrix at the pattern's entries."""
        inverse = np.zeros(len(self.lower))
        with self.pattern.layout.threads():
            for step in reversed(self.pattern.layout.steps):
                step.invert(self.lower, inverse)
        return inverse[self.pattern.addresses]

    def _substitute(self, given: Vectors, forward: bool) -> Vectors:
        layout, given = self.pattern.layout, np.asarray(given, np.float64)
        if len(given) != len(layout.order):
            raise ValueError(f"Give one row for each of the {len(layout.order)} variables.")
        if not given.size:
            return given.copy()
        x = np.ascontiguousarray(given.reshape(len(given), -1)[layout.order])
        with layout.threads():
            for step in layout.steps if forward else ():
                step.forward(self.lower, x)
            for step in reversed(layout.steps):
                step.backward(self.lower, x)
        return x[layout.position].reshape(given.shape)
