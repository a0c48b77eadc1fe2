"""The arithmetic of some consecutive columns of a factor L.

Each kind of step factors its columns in place and updates the later ones, substitutes through
them in both directions, and fills in their part of the inverse from the later columns' part.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Stored = Float[np.ndarray, " stored"]
Columns = Float[np.ndarray, "size columns"]


class Triangle(NamedTuple):
    """The pairs (row, column) of a lower triangle, and the number of each pair in either order."""

    rows: Int[np.ndarray, " pairs"]
    columns: Int[np.ndarray, " pairs"]
    square: Int[np.ndarray, "size size"]

    @classmethod
    def of(cls, size: int) -> "Triangle":
        rows, columns = np.nonzero(np.tri(size, dtype=bool))
        square = np.empty((size, size), np.intp)
        square[rows, columns] = square[columns, rows] = np.arange(len(rows))
        return cls(rows, columns, square)

    def top(self, size: int) -> "Triangle":
        pairs = size * (size + 1) // 2
        return Triangle(self.rows[:pairs], self.columns[:pairs], self.square[:size, :size])


@dataclass(frozen=True)
class ColumnBatch:
    """Columns with equally many entries, none in another's row. They are stored side by side."""

    own: slice
    stored: slice
    below: Int[np.ndarray, "degree count"]
    triangle: Triangle
    targets: Int[np.ndarray, "pairs count"]
    """Where each pair of a column's rows meets."""

    def split(self, stored: Stored) -> tuple[np.ndarray, np.ndarray]:
        block = stored[self.stored].reshape(len(self.below) + 1, -1)
        return block[0], block[1:]

    def factor(self, lower: Stored) -> bool:
        root, side = self.split(lower)
        side /= np.sqrt(root, out=root)
        products = side.take(self.triangle.rows, 0)
        products *= side.take(self.triangle.columns, 0)
        np.subtract.at(lower, self.targets.ravel(), products.ravel())
        return True  # A bad pivot has no finite logarithm, and those are checked all at once.

    def forward(self, lower: Stored, x: Columns) -> None:
        (root, side), width = self.split(lower), x.shape[1]
        x[self.own] /= root[:, None]
        # `at` is fast only in one dimension.
        places = self.below if width == 1 else self.below[..., None] * width + np.arange(width)
        np.subtract.at(x.ravel(), places.ravel(), (side[..., None] * x[self.own]).ravel())

    def backward(self, lower: Stored, x: Columns) -> None:
        root, side = self.split(lower)
        x[self.own] -= np.einsum("dc,dck->ck", side, x.take(self.below, 0))
        x[self.own] /= root[:, None]

    def invert(self, lower: Stored, inverse: Stored) -> None:
        (root, side), (variance, covariance) = self.split(lower), self.split(inverse)
        slopes = side / -root
        later = inverse.take(self.targets).take(self.triangle.square, 0)
        np.einsum("ijc,jc->ic", later, slopes, out=covariance)
        variance[:] = root**-2 + np.einsum("ic,ic->c", covariance, slopes)


class Overlap(NamedTuple):
    """A panel's rows `first:last` are the columns of a later panel, which has all from `first`."""

    first: int
    last: int
    heads: Int[np.ndarray, "rows 1"]
    """Where those rows start in the later panel."""
    columns: Int[np.ndarray, " columns"]
    whole: slice | None
    """The same block as one stretch of the storage, if it is one."""


@dataclass(frozen=True)
class Panel:
    """Columns with the same rows, stored row by row.

    So any range of rows is, transposed, a Fortran array, on which LAPACK works in place. All the
    products use SciPy's BLAS, since NumPy's has threads of its own that would compete with it.
    """

    own: slice
    stored: slice
    below: Int[np.ndarray, " rows"]
    overlaps: list[Overlap]

    def split(self, stored: Stored) -> tuple[np.ndarray, np.ndarray]:
        width = self.own.stop - self.own.start
        block = stored[self.stored].reshape(-1, width).T
        return block[:, :width], block[:, width:]

    def factor(self, lower: Stored) -> bool:
        from scipy.linalg import blas, lapack

        root, side = self.split(lower)
        if lapack.dpotrf(root, overwrite_a=1)[1]:
            return False
        if self.overlaps:
            blas.dtrsm(1.0, root, side, trans_a=1, overwrite_b=1)
        for first, last, heads, columns, whole in self.overlaps:
            left, right = side[:, first:last], side[:, first:]
            if whole:
                block = lower[whole].reshape(-1, last - first).T
                blas.dgemm(-1.0, left, right, 1.0, block, trans_a=1, overwrite_c=1)
            else:
                update = blas.dgemm(1.0, left, right, trans_a=1)
                np.subtract.at(lower, (heads + columns).ravel(), update.T.ravel())
        return True

    def forward(self, lower: Stored, x: Columns) -> None:
        from scipy.linalg import blas

        (root, side), own = self.split(lower), x[self.own].T
        blas.dtrsm(1.0, root, own, side=1, overwrite_b=1)
        if self.overlaps:
            x[self.below] -= blas.dgemm(1.0, own, side).T

    def backward(self, lower: Stored, x: Columns) -> None:
        from scipy.linalg import blas

        (root, side), own = self.split(lower), x[self.own].T
        if self.overlaps:
            blas.dgemm(-1.0, x.take(self.below, 0).T, side, 1.0, own, trans_b=1, overwrite_c=1)
        blas.dtrsm(1.0, root, own, side=1, trans_a=1, overwrite_b=1)

    def invert(self, lower: Stored, inverse: Stored) -> None:
        from scipy.linalg import blas, lapack

        (root, side), (variance, covariance) = self.split(lower), self.split(inverse)
        reciprocal = lapack.dtrtri(root)[0]
        # Earlier panels read both triangles of this block.
        blas.dgemm(1.0, reciprocal, reciprocal, 0.0, variance, trans_b=1, overwrite_c=1)
        if not self.overlaps:
            return
        slopes = blas.dtrmm(-1.0, reciprocal, side)
        for first, last, heads, columns, whole in self.overlaps:
            block = inverse[whole] if whole else inverse.take(heads + columns)
            block = block.reshape(-1, last - first).T
            blas.dgemm(1.0, slopes[:, first:last], block, 1.0, covariance[:, first:], overwrite_c=1)
            if last < len(self.below):
                mirror, into = block[:, last - first :], covariance[:, first:last]
                blas.dgemm(1.0, slopes[:, last:], mirror, 1.0, into, trans_b=1, overwrite_c=1)
        blas.dgemm(1.0, slopes, covariance, 1.0, variance, trans_b=1, overwrite_c=1)


@dataclass(frozen=True)
class Corner:
    """A small panel that is the only one, and does not repay importing SciPy's LAPACK.

    NumPy has no triangular solver, so the factor gives way to its inverse, except on the diagonal.
    """

    own: slice
    stored: slice

    def block(self, stored: Stored) -> Float[np.ndarray, "width width"]:
        return stored[self.stored].reshape(self.own.stop - self.own.start, -1)

    def factor(self, lower: Stored) -> bool:
        block = self.block(lower)
        try:
            root = np.linalg.cholesky(block)
            # An upper triangle is not pivoted, so its inverse keeps its zeros.
            block[:] = np.linalg.inv(root.T).T
        except np.linalg.LinAlgError:
            return False
        np.fill_diagonal(block, root.diagonal())
        return True

    def reciprocal(self, lower: Stored) -> Float[np.ndarray, "width width"]:
        block = self.block(lower).copy()
        np.fill_diagonal(block, 1 / block.diagonal())
        return block

    def forward(self, lower: Stored, x: Columns) -> None:
        x[self.own] = self.reciprocal(lower) @ x[self.own]

    def backward(self, lower: Stored, x: Columns) -> None:
        x[self.own] = self.reciprocal(lower).T @ x[self.own]

    def invert(self, lower: Stored, inverse: Stored) -> None:
        reciprocal = self.reciprocal(lower)
        self.block(inverse)[:] = reciprocal.T @ reciprocal
