"""Terms with many columns, kept as each row's place among them."""

import itertools
import math
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from zijax.compilation.target import current_target
from zijax.formula.coding import Block, Layout
from zijax.formula.columns import Column, Factor, Numbers
from zijax.formula.matrices import as_scattered, stays_sparse
from zijax.formula.sparse import SparseColumns
from zijax.models.banded import Banded, Scattered
from zijax.models.rows import HOST_ROWS
from zijax.numerics.arrays import namespace
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LEAST_LEVELS = 64
"""From so many levels, or combinations of them, indices pay in any number of rows."""
FEWEST_LEVELS = 12
"""And from so many in a large fit on a CPU. benchmarks/sparse_designs.py measures both."""

Places = Int[np.ndarray, " columns"]


def least_levels(size: int) -> int:
    is_large = size > HOST_ROWS and current_target().is_cpu
    return FEWEST_LEVELS if is_large else LEAST_LEVELS


def factors_in(layout: Layout, block: Block) -> Block:
    return {text: reduced for text, reduced in block.items() if layout.codings[text].levels}


def has_contrasts(layout: Layout, block: Block) -> bool:
    """Whether its columns are other than indicators, or products with them."""
    return any(
        reduced and layout.codings[t].contrast != "treatment" for t, reduced in block.items()
    )


def wide_blocks(
    layout: Layout, values: Mapping[str, Column | SparseColumns], size: int
) -> list[int]:
    """The places of those blocks that are better not made dense."""
    found, matrices = [], {}
    count = size * sum(own.width for own in values.values() if isinstance(own, SparseColumns))
    for place, (_, block) in enumerate(layout.blocks):
        cells = math.prod(len(layout.codings[text].levels) for text in factors_in(layout, block))
        given = [own for own in map(values.get, block) if isinstance(own, SparseColumns)]
        if cells >= least_levels(size) and all(own.width == 1 for own in given):
            found.append(place)
        elif len(block) == len(given) == 1 and stays_sparse(given[0].share, count):
            matrices[place] = given[0].width
    return sorted([*found, *matrices]) if sum(matrices.values()) >= LEAST_LEVELS else found


def plain_blocks(layout: Layout, values: Mapping[str, Column], size: int) -> list[int]:
    """Those of them that have no contrasts."""
    found = wide_blocks(layout, values, size)
    return [place for place in found if not has_contrasts(layout, layout.blocks[place][1])]


def only(layout: Layout, blocks: list[int]) -> Layout:
    return Layout([layout.blocks[place] for place in blocks], layout.codings)


def without(layout: Layout, blocks: list[int]) -> Layout:
    return only(layout, sorted(set(range(len(layout.blocks))) - set(blocks))) if blocks else layout


def places_in(layout: Layout) -> list[Places]:
    """Of each block's columns."""
    widths = (only(layout, [place]).width for place in range(len(layout.blocks)))
    ends = itertools.accumulate(widths, initial=0)
    return list(itertools.starmap(np.arange, itertools.pairwise(ends)))


def plain_values(values: Mapping[str, Column]) -> dict[str, Numbers]:
    """With each factor's codes in its place."""
    return {text: own.codes if isinstance(own, Factor) else own for text, own in values.items()}


class Indexed(Module):
    """A column for each cell of some factors: its indicator, times a product of numbers.

    It makes them from `plain_values`, on the host or on a device.
    """

    factors: tuple[tuple[str, int], ...] = static()
    """Each with its number of levels. The first runs fastest through the cells."""
    numbers: tuple[tuple[str, int], ...] = static()
    """Each with which of its columns."""
    columns: Int[Array, " cells"]
    scales: Float[Array, " cells"]
    """0 for a cell without a column."""
    centres: Float[Array, " cells"]
    width: int = static()

    @classmethod
    def each_of(cls, layout: Layout, block: Block) -> Iterator[tuple["Indexed", Places]]:
        """Unscaled, and with the places of its columns among the block's."""
        codings, factors = layout.codings, factors_in(layout, block)
        indices = {text: codings[text].indices(reduced) for text, reduced in block.items()}
        counts = {text: len(codings[text].levels) for text in factors}
        grid = np.arange(math.prod(counts.values())).reshape([*counts.values()], order="F")
        cells = grid[np.ix_(*(indices[text] for text in factors))].ravel(order="F")
        columns, scales = np.zeros(grid.size, np.int32), np.zeros(grid.size)
        columns[cells], scales[cells] = np.arange(len(cells)), 1
        shape = [len(own) for own in indices.values()]
        places = np.arange(math.prod(shape)).reshape(shape, order="F")
        numeric = [text for text in block if text not in factors]
        for chosen in itertools.product(*(indices[text] for text in numeric)):
            numbers = dict(zip(numeric, chosen, strict=True))
            own = cls(
                (*counts.items(),), (*numbers.items(),), columns, scales, 0 * scales, len(cells)
            )
            yield own, places[*(numbers.get(text, slice(None)) for text in block)].ravel(order="F")

    def cells(self, values: Mapping[str, Array]) -> Int[Array, " rows"]:
        (last, _), *others = self.factors[::-1]
        return reduce(lambda cells, own: cells * own[1] + values[own[0]], others, values[last])

    def product(self, values: Mapping[str, Array]) -> Float[Array, " rows"]:
        own = namespace(*values.values())
        return reduce(operator.mul, (own.atleast_2d(values[t])[k] for t, k in self.numbers))

    def __call__(self, values: Mapping[str, Array]) -> Banded:
        cells = self.cells(values)

        def by_row(table: Array) -> Array:
            return namespace(table, cells).take(table, cells, mode="clip")

        found = by_row(self.scales)
        if self.numbers:
            found = found * (self.product(values) - by_row(self.centres))
        return Banded(by_row(self.columns), found[None], (0,), self.width)

    def keeping(self, kept: np.ndarray) -> "Indexed":
        """Only the columns that this mask marks."""
        columns = np.maximum(np.cumsum(kept) - 1, 0).astype(np.int32)[self.columns]
        scales = self.scales * kept[self.columns]
        return replace(self, columns=columns, scales=scales, width=int(kept.sum()))


@dataclass(frozen=True)
class Gathered:
    """The columns of some sparse variables, side by side."""

    texts: tuple[str, ...]
    scales: Float[np.ndarray, " columns"]
    """0 for a column that is left out."""

    @property
    def width(self) -> int:
        return int(np.count_nonzero(self.scales))

    def matrix(self, values: Mapping[str, Column]) -> "csr_array":
        """Of all the columns by the rows, unscaled. New rows may have them dense."""
        from scipy.sparse import csr_array, vstack

        def of(own: Column | SparseColumns) -> csr_array:
            if isinstance(own, SparseColumns):
                return own.matrix
            return csr_array(np.atleast_2d(np.asarray(own)))

        return vstack([of(values[text]) for text in self.texts], "csr")

    def __call__(self, values: Mapping[str, Column]) -> Scattered:
        matrix = self.matrix(values)[kept := np.flatnonzero(self.scales)]
        matrix.data *= np.repeat(self.scales[kept], np.diff(matrix.indptr))
        return as_scattered(matrix)

    def keeping(self, kept: np.ndarray) -> "Gathered":
        return replace(self, scales=self.scales * kept)
