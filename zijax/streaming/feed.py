"""Rows that are read again for each sum, in chunks of one shape."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, groupby, pairwise
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import PyTree

from zijax.compilation.jit import fast_jit, quick_jit
from zijax.compilation.target import DeviceKind
from zijax.errors import DataError
from zijax.formula.columns import Factor, Numbers
from zijax.models.rows import BLOCK_ROWS, Design, Rows, Tree
from zijax.numerics import hardware
from zijax.numerics.arrays import aligned_empty
from zijax.numerics.arrays import cast as cast_to
from zijax.parallel.device_memory import exhaustion_named, free_bytes, start_if_it_fits
from zijax.parallel.devices import Devices
from zijax.parallel.padding import pad_rows, padded_size
from zijax.parallel.summed import RowSum, changed
from zijax.problem.coded import designs_from
from zijax.problem.coder import Coder, uncoded
from zijax.problem.problem import Problem
from zijax.streaming.ahead import ahead
from zijax.streaming.reader import Piece, Reader

CPU_CHUNK_BYTES = 2**24
CPU_KEPT_BYTES = 2**26


class _Signature(NamedTuple):
    """Sums over some rows, in whatever order, which every pass must give again."""

    rows: int = 0
    sums: Numbers | float = 0.0
    sizes: Numbers | float = 0.0

    @classmethod
    def of(cls, rows: Rows) -> Self:
        marks = 1 + np.log1p(np.abs(np.atleast_2d(rows.response)).sum(axis=0))
        # BLAS would start threads of its own beside the reader's.
        sums = np.hstack([np.einsum("...i,i", leaf, marks) for leaf in jax.tree.leaves(rows)])
        return cls(rows.size, sums, np.abs(sums))

    def differs_from(self, other: "_Signature") -> bool:
        return bool(np.any(np.abs(self.sums - other.sums) > 1e-10 * (self.sizes + self.rows)))


class _Read(NamedTuple):
    piece: Piece
    rows: Rows
    signature: _Signature


class _Kept(NamedTuple):
    """The first chunks, which stay on the devices."""

    chunks: list[Rows]
    end: int = 0
    """The place from which the other rows must be read."""
    signature: _Signature = _Signature()


def _read(problem: Problem, is_coded: bool, piece: Piece) -> _Read | None:
    """Its rows are on the host, and unpadded."""
    if not (cases := piece.cases).size:
        return None
    for name, kind in problem.recipe.kinds.items():
        if isinstance(cases.columns[name], Factor) != (kind == "factor"):
            raise DataError(f"Column {name!r} changed its type at {cases.row_name(0)}.")
    values, offsets = problem.recipe.compute(cases)
    rows = uncoded(piece.response, piece.weights, values, {**offsets, **piece.known})
    signature = _Signature.of(rows)
    if is_coded:
        designs, offsets, broken = designs_from(problem, values, offsets, cases.size)
        for (part, term), row in broken.items():
            raise DataError(
                f"The {part} term {term!r} is redundant in all but a few rows, such as "
                f"{cases.row_name(row)}. Remove it from the formula."
            )
        rows = rows.replace(designs=designs, offsets={**offsets, **piece.known})
    return _Read(piece, rows, signature)


def chunk_rows(bytes_a_row: int, target: DeviceKind) -> int:
    """The most that one device gets at a time."""
    room = target.memory // 32 if target.memory else CPU_CHUNK_BYTES
    return max(BLOCK_ROWS, hardware.power_of_two_below(room / bytes_a_row))


def row_bytes(rows: Rows) -> int:
    return sum(array.nbytes for array in jax.tree.leaves(rows)) // rows.size


@partial(quick_jit, static_argnums=2)
def _designs(coder: Coder, rows: Rows, is_single: bool) -> dict[str, Design | None]:
    return cast_to(coder(rows).designs, np.float32 if is_single else np.float64)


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


def totals_over(
    chunks: Iterator[Rows], sums: Sequence[RowSum], devices: Devices
) -> list[PyTree] | None:
    """In the order of the chunks, on devices of this process. None if there are no chunks."""
    start = partial(start_if_it_fits, _of_chunk, devices)
    started = ([start(*one[:2], chunk, *one[2:]) for one in sums] for chunk in chunks)
    total: list[PyTree] | None = None
    # The next chunk is on its way while this one's sums are fetched, and no further one.
    for pending, _ in pairwise(chain(started, [None])):
        new = jax.device_get(pending)
        total = new if total is None else jax.tree.map(np.add, total, new)
    return total


@dataclass(eq=False)
class Feed:
    reader: Reader
    problem: Problem
    own_rows: int
    stored: Callable[[Rows], Rows]
    """To the types that the devices hold."""
    _kept: _Kept | None = None
    _signature: _Signature | None = None
    """Of the first pass."""

    @property
    def weight(self) -> float:
        return self.problem.nobs

    @cached_property
    def _example(self) -> Rows:
        return self.stored(self.problem.rows.select(slice(1)))

    @cached_property
    def _coder(self) -> Coder | None:
        return Coder.of(self.problem)

    def __post_init__(self) -> None:
        self._sizes = self._chosen_sizes()  # here, since the reading thread has another context

    def _chosen_sizes(self) -> tuple[int, int]:
        """The rows of a chunk, and the most rows that can stay on the devices."""
        devices, each = self.reader.devices.local, row_bytes(self._example)
        count, memory = devices.size, devices.target.memory
        size = count * min(
            chunk_rows(each, devices.target), padded_size(-(-self.own_rows // count))
        )
        kept, free = memory // 2 if memory else CPU_KEPT_BYTES, free_bytes(devices)
        while kept and kept > 0.75 * free:  # by halves, so that most runs have the same chunks
            kept //= 2
        room = count * kept // (each * size) * size
        # To read only the other rows, one must be sure which they are.
        return size, room if room >= self.own_rows or self.reader.request.source.is_ordered else 0

    def _pass(self, is_coded: bool, kept: _Kept) -> Iterator[_Read]:
        """The rows after those kept, each with the signature of all so far."""
        so_far = kept.signature
        for read in self.reader.mapped(partial(_read, self.problem, is_coded), kept.end):
            if read is not None:
                so_far = _Signature(*map(operator.add, so_far, read.signature))
                yield read._replace(signature=so_far)
        self._signature = self._signature or so_far
        if so_far.rows != self.own_rows or so_far.differs_from(self._signature):
            raise DataError("The data gave other rows when they were read again. Save them first.")

    def pieces(self) -> Iterator[tuple[Piece, Rows]]:
        """One pass, which must see the rows that the others saw. It codes them on the host."""
        return (read[:2] for read in self._pass(True, _Kept([])))

    def _host_chunks(self, kept: _Kept) -> Iterator[tuple[Rows, _Kept | None]]:
        """Each with how far the kept rows reach, if it is to be kept.

        The kept chunks end where a batch does. So every pass has the same chunks.
        """
        (size, room), reach = self._sizes, kept

        def rows(reads: Iterator[_Read], are_kept: bool) -> Iterator[Rows]:
            nonlocal reach
            for piece, own, signature in reads:
                if are_kept:
                    reach = _Kept([], piece.batch.first + piece.batch.size, signature)
                yield own if self._coder else self.stored(own)

        reads = self._pass(self._coder is None, kept)
        for are_kept, run in groupby(reads, lambda read: read.signature.rows <= room):
            for chunk in _packed(rows(run, are_kept), size):
                yield chunk, reach if are_kept else None

    def _placed(self, chunk: Rows) -> Rows:
        chunk = self.reader.devices.local.share(chunk)
        if self._coder is None:
            return chunk
        is_single = any(array.dtype == np.float32 for array in jax.tree.leaves(self._example))
        return chunk.replace(designs=_designs(self._coder, chunk, is_single))

    def chunks(self) -> Iterator[Rows]:
        """Coded, and on the devices."""
        kept = self._kept or _Kept([])
        yield from kept.chunks
        if self._kept is not None and kept.signature.rows == self.own_rows:
            return
        with ahead(self._host_chunks(kept)) as chunks:
            for chunk, reach in chunks:
                chunk = self._placed(chunk)
                if reach is not None:
                    kept = reach._replace(chunks=[*kept.chunks, chunk])
                yield chunk
        self._kept = kept

    def totals(self, sums: Sequence[RowSum]) -> list[PyTree]:
        """All in one pass. Each has the same bits, whichever others it is taken with."""
        with jax.disable_jit(False):  # as it is inside L-BFGS
            devices, own = self.reader.devices, exhaustion_named()(totals_over)
            shares = devices.together(lambda: own(self.chunks(), sums, devices.local))
            totals = [one for one in shares if one is not None]
            return jax.tree.map(lambda *leaves: sum(leaves), *totals)


@partial(fast_jit, static_argnums=(0, 1))
def _of_chunk(
    of_block: Callable[..., Tree], changes: tuple, chunk: Rows, own: tuple, arguments: tuple
) -> Tree:
    return changed(changes, chunk, own).total(of_block, *arguments)
