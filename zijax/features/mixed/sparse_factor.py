"""A general sparse factorization of the effects' precision, on the host."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Inexact

from zijax.features.mixed.layout import SparseLayout
from zijax.features.mixed.precision import Effects
from zijax.numerics.groups import look_up, sum_by

if TYPE_CHECKING:
    from zijax.numerics.sparse.cholesky import Cholesky

ByEntry = Inexact[np.ndarray, " entries"]


@dataclass(frozen=True)
class RealFactor:
    """Shared by all the complex steps from one point. It gives NaN if there is no factorization."""

    layout: SparseLayout
    values: ByEntry

    @cached_property
    def cholesky(self) -> "Cholesky | None":
        return self.layout.pattern.factor(self.values)

    @cached_property
    def inverse(self) -> ByEntry:
        return np.nan * self.values if self.cholesky is None else self.cholesky.inverse()

    @cached_property
    def scales(self) -> ByEntry:
        """The geometric mean of each entry's two diagonal ones."""
        rows, columns, *_ = self.layout.entries
        diagonal = np.sqrt(np.abs(np.bincount(rows, self.values * (rows == columns))))
        return diagonal[rows] * diagonal[columns]

    def solve(self, right: Float[np.ndarray, "size *each"]) -> Float[np.ndarray, "size *each"]:
        return np.nan * right if self.cholesky is None else self.cholesky.solve(right)

    def _radius(self, change: ByEntry) -> float:
        """Roughly the largest eigenvalue of the inverse times the change, by two power steps.

        The entries of a smooth field's precision are huge, and say nothing of that.
        """
        if self.cholesky is None:
            return np.nan
        (rows, columns, *_), size = self.layout.entries, self.layout.starts[-1]
        vector, norms = self.cholesky.spread(np.random.default_rng(0).normal(size=size)), []
        halved = change / (scale := np.abs(change).max()) / (1 + (rows == columns))
        for _ in range(2):
            pushed = np.bincount(rows, halved * vector[columns], size)
            pushed += np.bincount(columns, halved * vector[rows], size)
            norms.append(pushed @ (vector := self.solve(pushed)))
        return scale * np.sqrt(norms[1] / norms[0])

    def inverse_slope(self, change: ByEntry) -> ByEntry:
        """By a difference, which is good to six digits, or to nine if it is central.

        Where levels are related, this derivative nearly cancels that of their prior.
        """
        if not (size := np.max(np.abs(change) / self.scales)):
            return change
        step = 1e-4 / self._radius(change) if self.layout.relations else 1e-7 / size
        ahead = replace(self, values=self.values + step * change).inverse
        if not self.layout.relations:
            return (ahead - self.inverse) / step
        return (ahead - replace(self, values=self.values - step * change).inverse) / (2 * step)


@dataclass(frozen=True)
class SparseFactor:
    real: RealFactor
    change: ByEntry | None = None
    """The imaginary part of the precision, under a complex step."""

    @property
    def is_positive(self) -> bool:
        return self.real.cholesky is not None

    def _split(self, flat: Inexact[np.ndarray, " size"]) -> Effects:
        layout = self.real.layout
        pieces = zip(np.split(flat, layout.starts[1:-1]), layout.ranks, strict=True)
        return [piece.reshape(rank, -1) for piece, rank in pieces]

    def _by_line(self, lower: ByEntry, upper: ByEntry) -> Inexact[np.ndarray, " size"]:
        """The sum of each row of a matrix, from the terms in both its triangles."""
        (rows, columns, *_), size = self.real.layout.entries, self.real.layout.starts[-1]
        return np.asarray(
            sum_by(lower, rows, size) + sum_by(upper * (rows != columns), columns, size)
        )

    @property
    def log_sizes(self) -> list[Inexact[np.ndarray, " levels"]]:
        """Each level's share of the log-determinant."""
        cholesky, size = self.real.cholesky, self.real.layout.starts[-1]
        found = np.full(size, np.nan) if cholesky is None else cholesky.log_pivots
        if self.change is not None:
            found = found + 1j * self._by_line(*[self.change * self.real.inverse] * 2)
        return [np.asarray(own).sum(axis=0) for own in self._split(found)]

    def solve(self, vector: Effects) -> Effects:
        right = np.concatenate([np.ravel(own) for own in vector])
        found = self.real.solve(right.real)
        if self.change is None and not np.iscomplexobj(right):
            return self._split(found)
        left = right.imag
        if self.change is not None:
            rows, columns, *_ = self.real.layout.entries
            left = left - self._by_line(self.change * found[columns], self.change * found[rows])
        return self._split(found + 1j * self.real.solve(left))

    def products(self, vectors: list[Effects]) -> Float[np.ndarray, "vectors vectors"]:
        """Of each two real vectors, with the inverse between them."""
        lines = np.array([np.concatenate(own, axis=None) for own in vectors])
        return lines @ self.real.solve(lines.T)

    def spread(self, noise: Effects) -> Effects:
        """From standard normal noise to a vector of this precision."""
        flat, cholesky = np.concatenate([np.ravel(own) for own in noise]), self.real.cholesky
        return self._split(np.nan * flat if cholesky is None else cholesky.spread(flat))

    @cached_property
    def inverse(self) -> ByEntry:
        if self.change is None:
            return self.real.inverse
        return self.real.inverse + 1j * self.real.inverse_slope(self.change)

    def by_row(self) -> Inexact[np.ndarray, "standardized standardized rows"]:
        """The covariances between all the effects of each row."""
        layout, blocks = self.real.layout, range(len(self.real.layout.ranks))
        found = {
            pair: look_up(self.inverse[slots], layout.cells[pair].codes)
            for pair, slots in layout.entries.of_cells.items()
        }
        found |= {(b, a): own.swapaxes(0, 1) for (a, b), own in found.items()}
        return np.concatenate([np.concatenate([found[a, b] for b in blocks], 1) for a in blocks])
