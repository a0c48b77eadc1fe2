"""Rows that are read again for each sum, in chunks of one shape."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self, cast

import jax
import numpy as np
from jaxtyping import PyTree

from zijax.compilation.jit import fast_jit
from zijax.errors import DataError
from zijax.formula.columns import Factor, Numbers
from zijax.models.rows import BLOCK_ROWS, Rows, Tree
from zijax.numerics import hardware
from zijax.numerics.module import static
from zijax.numerics.types import Array
from zijax.parallel.padding import aligned_empty, pad_rows, padded_size
from zijax.problem.coded import designs_for
from zijax.problem.problem import Problem
from zijax.streaming.ahead import ahead
from zijax.streaming.reader import Piece, Reader

CPU_CHUNK_BYTES = 2**24
CPU_KEPT_BYTES = 2**26


def rows_of(problem: Problem, piece: Piece) -> Rows:
    """On the host, and unpadded."""
    for name, kind in problem.recipe.kinds.items():
        if isinstance(piece.cases.columns[name], Factor) != (kind == "factor"):
            raise DataError(f"Column {name!r} changed its type at {piece.cases.row_name(0)}.")
    designs, offsets, broken = designs_for(problem, piece.cases)
    for (part, term), row in broken.items():
        raise DataError(
            f"The {part} term {term!r} is redundant in all but a few rows, such as "
            f"{piece.cases.row_name(row)}. Remove it from the formula."
        )
    return Rows(piece.response, piece.weights, designs, {**offsets, **piece.known})


def _packed(pieces: Iterator[Rows], size: int) -> Iterator[Rows]:
    chunk, filled = None, 0
    for rows in pieces:
        while rows.size:
            if chunk is None:
                chunk = jax.tree.map(
                    lambda a: aligned_empty(*a.shape[:-1], size, dtype=a.dtype), rows
                )
            count = min(rows.size, size - filled)
            for whole, part in zip(*map(jax.tree.leaves, (chunk, rows)), strict=True):
                whole[..., filled : filled + count] = part[..., :count]
            rows, filled = rows.select(slice(count, None)), filled + count
            if filled == size:
                yield chunk
                chunk, filled = None, 0
    if chunk is not None:
        yield pad_rows(chunk.select(slice(filled)), size)


class RowSum(NamedTuple):
    """`of_block(block, *arguments)`, added over all the rows after some changes to them."""

    of_block: Callable[..., PyTree]
    changes: tuple
    change_arguments: tuple
    arguments: tuple


@dataclass(eq=False)
class Feed:
    reader: Reader
    problem: Problem
    own_rows: int
    stored: Callable[[Rows], Rows]
    """To the types that the devices hold."""
    _kept: list[Rows] | None = None
    _signature: Numbers | float | None = None
    """Sums over the rows of the first pass, which every later pass must give again."""

    @property
    def _sizes(self) -> tuple[int, bool]:
        """The rows of a chunk, and whether all chunks can stay on the devices."""
        rows, count = (
            self.stored(self.problem.rows.select(slice(1))),
            self.reader.devices.local.size,
        )
        each, memory = (
            sum(a.nbytes for a in jax.tree.leaves(rows)),
            self.reader.devices.target.memory,
        )
        chunk, kept = (memory // 32, memory // 2) if memory else (CPU_CHUNK_BYTES, CPU_KEPT_BYTES)
        size = max(BLOCK_ROWS, hardware.power_of_two_below(chunk / each))
        size = count * min(size, padded_size(-(-self.own_rows // count)))
        return size, (self.own_rows + size) * each <= count * kept

    def pieces(self) -> Iterator[tuple[Piece, Rows]]:
        """One pass, which must see the rows that the others saw."""
        count, size, signature = 0, 0.0, 0.0
        for piece in (piece for piece in self.reader.pieces() if piece.cases.size):
            rows = rows_of(self.problem, piece)
            marks = 1 + np.log1p(np.abs(np.atleast_2d(piece.response)).sum(axis=0))
            sums = np.hstack([leaf @ marks for leaf in jax.tree.leaves(rows)])
            count, size, signature = count + rows.size, size + np.abs(sums), signature + sums
            yield piece, rows
        self._signature = signature if self._signature is None else self._signature
        if count != self.own_rows or np.any(
            np.abs(signature - self._signature) > 1e-10 * (size + count)
        ):
            raise DataError("The data gave other rows when they were read again. Save them first.")

    def chunks(self) -> Iterator[Rows]:
        if self._kept is not None:
            yield from self._kept
            return
        (size, keep), kept = self._sizes, []
        with ahead(_packed((self.stored(rows) for _, rows in self.pieces()), size)) as chunks:
            for chunk in map(self.reader.devices.local.share, chunks):
                kept += [chunk] * keep
                yield chunk
        self._kept = kept if keep else None

    def totals(self, sums: Sequence[RowSum]) -> list[PyTree]:
        """All in one pass. Each has the same bits, whichever others it is taken with."""

        def of_share() -> list[PyTree] | None:
            total: list[PyTree] | None = None
            for chunk in self.chunks():
                # Fetching the sums keeps the reader from running far ahead of the devices.
                new = jax.device_get([_of_chunk(*one[:2], chunk, *one[2:]) for one in sums])
                total = new if total is None else jax.tree.map(np.add, total, new)
            return total

        with jax.disable_jit(False):  # as it is inside L-BFGS
            totals = [one for one in self.reader.devices.together(of_share) if one is not None]
            return jax.tree.map(lambda *leaves: sum(leaves), *totals)


def _after(changes: tuple, rows: Rows, arguments: tuple) -> Rows:
    for change, own in zip(changes, arguments, strict=True):
        rows = change(rows, *own)
    return rows


@partial(fast_jit, static_argnums=(0, 1))
def _of_chunk(
    of_block: Callable[..., Tree], changes: tuple, chunk: Rows, own: tuple, arguments: tuple
) -> Tree:
    return _after(changes, chunk, own).total(of_block, *arguments)


class StreamedRows(Rows):
    """Its arrays are the sample's, which serve for starts and scales. Its sums are the data's.

    The host drives the solver's loops around it.
    """

    feed: Feed = static(kw_only=True)
    changes: tuple = static(default=())
    change_arguments: tuple = ()

    @classmethod
    def of(
        cls, sample: Rows, feed: Feed, changes: tuple = (), change_arguments: tuple = ()
    ) -> Self:
        return cls(
            sample.response,
            sample.weights,
            sample.designs,
            sample.offsets,
            feed=feed,
            changes=changes,
            change_arguments=change_arguments,
        )

    @property
    def sample(self) -> Rows:
        return Rows(self.response, self.weights, self.designs, self.offsets)

    @property
    def weight(self) -> Array:
        return cast(Array, self.feed.problem.nobs)  # a Python float leaves float32 sums as they are

    def mapped(self, change: Callable[..., Rows], *arguments: object) -> Rows:
        sample = change(self.sample, *arguments)
        changes, own = (*self.changes, change), (*self.change_arguments, arguments)
        return self.of(sample, self.feed, changes=changes, change_arguments=own)

    def total(self, of_block: Callable[..., Tree], *arguments: object) -> Tree:
        own, arguments = jax.device_get((self.change_arguments, arguments))
        return self.feed.totals([RowSum(of_block, self.changes, own, arguments)])[0]
