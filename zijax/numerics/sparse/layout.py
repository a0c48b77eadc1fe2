"""Where each entry of a factor is stored, and the steps that work on that storage."""

from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from importlib import import_module
from itertools import pairwise

import numpy as np
from jaxtyping import Int

from zijax.numerics import blas
from zijax.numerics.sparse.ordering import SMALL, Elimination
from zijax.numerics.sparse.steps import ColumnBatch, Corner, Overlap, Panel, Triangle


class FactorLayout:
    """Rows and columns are numbered in the order of elimination. What is large is made on use."""

    def __init__(self, elimination: Elimination) -> None:
        self.order, self.batches, self.panels = elimination
        self.position = np.argsort(self.order)
        self.spans: list[tuple[slice, slice]] = []
        """Each step's columns, and its stretch of the storage."""
        shapes = [(below.shape[1], len(below) + 1) for below in self.batches]
        shapes += [(width, width + len(below)) for width, below in self.panels]
        column = self.length = 0
        for width, height in shapes:
            stored = slice(self.length, self.length + width * height)
            self.spans.append((slice(column, column + width), stored))
            column, self.length = column + width, stored.stop

        # The columns of a panel share one list of rows, which is filed under the first of them.
        size = len(self.order)
        widths, heights = np.array(shapes, np.intp).reshape(-1, 2).T
        starts = np.array([stored.start for _, stored in self.spans], np.intp)
        step = np.repeat(np.arange(len(widths)), widths)
        offset = np.arange(size) - (np.cumsum(widths) - widths)[step]
        self._leader = np.arange(size) - np.where(step < len(self.batches), 0, offset)
        self._top, self._stride = starts[step] + offset, widths[step]
        self._gapless = self._leader + heights[step] == size
        self.diagonal = self._address(np.arange(size) - self._leader, np.arange(size))
        self.diagonal = self.diagonal[self.position]

    @property
    def index_bytes(self) -> int:
        pairs = sum(below.size * (len(below) + 1) // 2 for below in self.batches)
        rows = sum(below.size for below in self.batches) + 4 * sum(len(b) for _, b in self.panels)
        return pairs * self._index.itemsize + 16 * rows + 64 * len(self.order)

    @property
    def _index(self) -> np.dtype:
        return np.dtype(np.int32 if self.length < 2**31 else np.int64)

    @property
    def _needs_lapack(self) -> bool:
        return len(self.panels) > 1 or any(width > SMALL for width, _ in self.panels)

    @cached_property
    def _repays_threads(self) -> bool:
        flops = sum(width * len(below) ** 2 for width, below in self.panels)
        return flops > 2**27 * len(self.panels)

    def threads(self) -> AbstractContextManager[None]:
        """Small panels run on one thread, for the reasons in `numerics/blas.py`."""
        if not self._needs_lapack:
            return nullcontext()
        import_module("scipy.linalg")  # A library can be limited only once it is loaded.
        return nullcontext() if self._repays_threads else blas.one_thread()

    def locate(self, rows: Int[np.ndarray, "*n"], columns: Int[np.ndarray, "*n"]) -> np.ndarray:
        """The addresses of entries of the factor."""
        leaders = self._leader[columns]
        ranks, gaps = rows - leaders, ~self._gapless[columns]
        if gaps.any():
            keys, firsts = self._keys
            leaders = leaders[gaps]
            ranks[gaps] = (
                keys.searchsorted(leaders * len(self.order) + rows[gaps]) - firsts[leaders]
            )
        return self._address(ranks, columns)

    def _address(self, ranks: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._top[columns] + ranks * self._stride[columns]

    @cached_property
    def _keys(self) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " size"]]:
        """Every list of rows in one sorted array, and where each leading column's list starts."""
        size, lists = len(self.order), []
        for (own, _), below in zip(self.spans, self.batches, strict=False):
            columns = np.arange(own.start, own.stop)
            lists.append((columns * size + np.vstack([columns, below])).T.ravel())
        for (own, _), (_, below) in zip(self.spans[len(self.batches) :], self.panels, strict=True):
            lists += [own.start * size + np.arange(own.start, own.stop), own.start * size + below]
        keys = np.concatenate(lists)
        return keys, keys.searchsorted(np.arange(size) * size)

    @cached_property
    def steps(self) -> list[ColumnBatch | Panel | Corner]:
        steps: list[ColumnBatch | Panel | Corner] = []
        triangle = Triangle.of(max(map(len, self.batches), default=0))
        for span, below in zip(self.spans, self.batches, strict=False):
            pairs = triangle.top(len(below))
            targets = self.locate(below[pairs.rows], below[pairs.columns])
            steps.append(ColumnBatch(*span, below, pairs, targets.astype(self._index)))
        if not self._needs_lapack:
            return [*steps, *(Corner(*span) for span in self.spans[len(steps) :])]
        spans = self.spans[len(self.batches) :]
        rows = {
            own.start: np.concatenate([np.arange(own.start, own.stop), below])
            for (own, _), (_, below) in zip(spans, self.panels, strict=True)
        }
        for span, (_, below) in zip(spans, self.panels, strict=True):
            steps.append(Panel(*span, below, self._overlaps(below, rows)))
        return steps

    def _overlaps(
        self, below: Int[np.ndarray, " rows"], rows: dict[int, np.ndarray]
    ) -> list[Overlap]:
        if not len(below):
            return []
        leaders, overlaps = self._leader[below], []
        cuts = (leaders[1:] != leaders[:-1]).nonzero()[0] + 1
        for first, last in pairwise([0, *cuts.tolist(), len(below)]):
            leader = int(leaders[first])
            width, ranks = int(self._stride[leader]), rows[leader].searchsorted(below[first:])
            heads = self._top[leader] + ranks * width
            is_whole = last - first == width and ranks[-1] == len(ranks) - 1
            whole = slice(heads[0], heads[-1] + width) if is_whole else None
            overlaps.append(Overlap(first, last, heads[:, None], below[first:last] - leader, whole))
        return overlaps
