"""Where the effects of some rows stand in their sparse precision matrix. It is found once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from zijax.features.mixed.effects import Block
from zijax.features.mixed.relation import Relation
from zijax.models.rows import Context
from zijax.numerics.groups import connected_sets
from zijax.parallel.memory import require_memory

if TYPE_CHECKING:
    from zijax.numerics.sparse.cholesky import Pattern

Numbers = Int[np.ndarray, " each"]
Seen = Bool[np.ndarray, " rows"]


class Cells(NamedTuple):
    """The pairs of two blocks' levels that meet in a row. A block meets itself in each level."""

    codes: Numbers
    """Each row's."""
    left: Numbers
    right: Numbers


class Entries(NamedTuple):
    """Of the lower triangle, and the one that each term of the precision falls in."""

    rows: Numbers
    columns: Numbers
    of_cells: dict[tuple[int, int], Int[np.ndarray, "left right cells"]]
    of_relations: dict[int, Int[np.ndarray, "standardized entries"]]


def positions_of(context: Context, index: int, block: Block) -> np.ndarray:
    if block.serial:
        return np.stack([context.series, context.time])
    return np.asarray(context.positions[index])


class SparseLayout:
    """The effects lie block after block, and within a block each one's levels together."""

    def __init__(self, blocks: Sequence[Block], context: Context, seen: Seen):
        self.relations: dict[int, Relation] = {
            k: block.covariance.relation(positions_of(context, k, block), seen)
            for k, block in enumerate(blocks)
            if block.covariance.relates_levels
        }
        self.codes = [np.asarray(codes, np.intp) for codes in context.codes]
        self.counts = [block.count for block in blocks]
        for k, relation in self.relations.items():
            self.codes[k], self.counts[k] = relation.codes, relation.count
        self.ranks = [block.rank for block in blocks]
        self.starts = np.cumsum([0, *np.multiply(self.ranks, self.counts)])

    def _cells(self, a: int, b: int) -> Cells:
        if a == b:
            return Cells(self.codes[a], *[np.arange(self.counts[a])] * 2)
        keys = self.codes[a].astype(np.int64) * self.counts[b] + self.codes[b]
        distinct, codes = np.unique(keys, return_inverse=True)
        return Cells(codes, *np.divmod(distinct, self.counts[b]))

    @cached_property
    def cells(self) -> dict[tuple[int, int], Cells]:
        pairs = combinations_with_replacement(range(len(self.counts)), 2)
        return {pair: self._cells(*pair) for pair in pairs}

    def _places(self, block: int, levels: Numbers) -> Int[np.ndarray, "standardized each"]:
        firsts = self.starts[block] + self.counts[block] * np.arange(self.ranks[block])
        return firsts[:, None] + levels

    @cached_property
    def entries(self) -> Entries:
        from zijax.numerics.sparse.cholesky import distinct_entries

        ends = [
            np.broadcast_arrays(self._places(a, cells.left)[:, None], self._places(b, cells.right))
            for (a, b), cells in self.cells.items()
        ]
        ends += [
            (self._places(k, own.rows), self._places(k, own.columns))
            for k, own in self.relations.items()
        ]
        rows, columns, slots = distinct_entries(
            int(self.starts[-1]), *(np.concatenate([e[i].ravel() for e in ends]) for i in (0, 1))
        )
        pieces = np.split(slots, np.cumsum([own[0].size for own in ends])[:-1])
        shaped = iter(
            [piece.reshape(own[0].shape) for piece, own in zip(pieces, ends, strict=True)]
        )
        of_cells = {pair: next(shaped) for pair in self.cells}
        return Entries(rows, columns, of_cells, {k: next(shaped) for k in self.relations})

    @cached_property
    def pattern(self) -> "Pattern":
        from zijax.numerics.sparse.cholesky import Pattern

        found = Pattern.of(int(self.starts[-1]), self.entries.rows, self.entries.columns)
        require_memory(
            found.working_bytes,
            f"The factorization of {int(self.starts[-1]):,} random effects",
            "Merge levels of the smaller crossed factors, or use a sparser field.",
        )
        return found

    @cached_property
    def owners(self) -> list[Numbers]:
        """Each level's independent unit. Levels that no row bears on count with the first."""
        firsts = np.cumsum([0, *self.counts])
        edges = [
            np.stack([firsts[a] + c.left, firsts[b] + c.right]) for (a, b), c in self.cells.items()
        ]
        edges += [firsts[k] + np.stack([r.rows, r.columns]) for k, r in self.relations.items()]
        left, right = np.concatenate(edges, axis=1)
        labels = connected_sets(left, right, firsts[-1])
        used = np.bincount(labels[self.codes[0]], minlength=len(labels)) > 0
        return np.split(np.where(used, np.cumsum(used) - 1, 0)[labels], firsts[1:-1])

    @cached_property
    def units(self) -> tuple[Numbers, int]:
        codes = self.owners[0][self.codes[0]]
        return codes, int(codes.max()) + 1


@dataclass(frozen=True)
class LastLayout:
    """A model's layout for the rows that it last saw. It is no part of the model's identity."""

    _kept: list = field(default_factory=list, compare=False, repr=False)

    def of(self, blocks: tuple[Block, ...], context: Context, seen: Seen) -> SparseLayout:
        needs_seen = any(block.covariance.relates_levels for block in blocks)
        arrays = context.codes, context.positions, context.given_series, context.given_time
        key = [np.asarray(own) for own in jax.tree.leaves((arrays, seen if needs_seen else None))]
        for known, known_key, layout in self._kept:
            if known == blocks and all(map(np.array_equal, known_key, key)):
                return layout
        self._kept[:] = [(blocks, key, layout := SparseLayout(blocks, context, seen))]
        return layout

    def __reduce__(self) -> tuple[type, tuple]:
        return LastLayout, ()
