"""How the solver's columns follow from the user's, in a design that is partly sparse."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from zijax.formula.coding import Layout
from zijax.formula.columns import Column, Numbers
from zijax.formula.indicators import Gathered, Indexed, Places, places_in, plain_values, without
from zijax.formula.scaling import Scaling
from zijax.models.banded import Banded
from zijax.models.stacked import Stacked
from zijax.parallel.memory import require_memory

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

Maker = Indexed | Gathered


def unscaled_makers(layout: Layout, blocks: list[int]) -> list[tuple[Maker, Places, int | None]]:
    """For these blocks. Each has the places of its columns, and its block if it has only one."""
    places, found = places_in(layout), list[tuple[Maker, Places, int | None]]()
    gathered: dict[str, Places] = {}
    for place in blocks:
        block = layout.blocks[place][1]
        if any(layout.codings[text].levels for text in block):
            found += [(own, places[place][k], place) for own, k in Indexed.each_of(layout, block)]
        else:
            gathered |= dict.fromkeys(block, places[place])
    if gathered:
        columns = np.concatenate([*gathered.values()])
        found.append((Gathered((*gathered,), np.ones(len(columns))), columns, None))
    return found


def narrow_places(layout: Layout, blocks: list[int]) -> Places:
    places = places_in(layout)
    return np.delete(np.arange(layout.width), [j for k in blocks for j in places[k].tolist()])


def made(maker: Maker, values: Mapping[str, Column]) -> Banded:
    if isinstance(maker, Gathered):
        return maker(values)
    return maker(plain_values({text: values[text] for text, _ in maker.factors + maker.numbers}))


def side_by_side(
    layout: Layout, blocks: list[int], values: Mapping[str, Column], narrow: Numbers
) -> "csr_array":
    """Columns by rows: the `narrow` ones, and those of these blocks, unscaled and as indicators."""
    from scipy.sparse import csr_array, vstack

    makers = unscaled_makers(layout, blocks)
    matrices = (
        own.matrix(values) if isinstance(own, Gathered) else made(own, values).sparse().tocsr()
        for own, *_ in makers
    )
    order = np.concatenate([narrow_places(layout, blocks), *(places for _, places, _ in makers)])
    return vstack([csr_array(narrow), *matrices], "csr")[np.argsort(order)]


def unscaled(
    layout: Layout, blocks: list[int], values: Mapping[str, Column], size: int
) -> "csr_array":
    rest = without(layout, blocks)
    rest.fill(narrow := np.empty((rest.width, size)), values)
    return side_by_side(layout, blocks, values, narrow)


@dataclass(frozen=True)
class Wide:
    blocks: list[int]
    """Those of the layout that are not dense."""
    narrow: Numbers
    """The transform of the others' columns. The solver has those first."""
    makers: tuple[Maker, ...]
    """Of the rest."""
    transform: "csc_array"
    relations: "csc_array"
    """Both as in `Scaling`. No column with contrasts is in a relation."""

    @property
    def factors(self) -> tuple[int, ...]:
        """As in `Stacked`."""
        return tuple(
            place
            for place, own in enumerate(self.makers)
            if isinstance(own, Indexed) and not own.numbers and not own.scales.all()
        )

    def design(self, narrow: Numbers, values: Mapping[str, Column]) -> Stacked:
        """`narrow` are the other columns, unscaled."""
        wide = tuple(made(own, values) for own in self.makers)
        return Stacked(self.narrow.T @ narrow, wide, self.factors)


def _dense(matrix: "csc_array") -> Numbers:
    what = f"A matrix of {matrix.shape[0]:,} by {matrix.shape[1]:,} coefficients"
    remedy = "Merge some levels, or give the factor to absorb=."
    require_memory(8 * matrix.shape[0] * matrix.shape[1], what, remedy)
    return matrix.toarray()


class WideScaling(Scaling):
    """It makes its matrices only when they are used, which a fit without a Hessian avoids."""

    wide: Wide

    def __init__(self, wide: Wide, redundant: tuple[int, ...]):
        vars(self).update(wide=wide, redundant=redundant, grid=None)

    @cached_property
    def transform(self) -> Numbers:
        return _dense(self.wide.transform)

    @cached_property
    def relations(self) -> Numbers:
        return _dense(self.wide.relations)


def wide_of(scaling: Scaling) -> Wide | None:
    return scaling.wide if isinstance(scaling, WideScaling) else None


def has_sparse_variables(scaling: Scaling) -> bool:
    wide = wide_of(scaling)
    return wide is not None and any(isinstance(own, Gathered) for own in wide.makers)


def transform_of(scaling: Scaling) -> "Numbers | csc_array":
    """Sparse if the design is."""
    return (wide_of(scaling) or scaling).transform


def narrow_transform(scaling: Scaling) -> Numbers:
    """That of the dense columns."""
    return wide.narrow if (wide := wide_of(scaling)) else scaling.transform


def in_solvers_columns(scaling: Scaling, coef: Numbers) -> Numbers:
    """The solver's coefficients that give the same predictor as these of the user's."""
    if wide := wide_of(scaling):
        from scipy.sparse import hstack
        from scipy.sparse.linalg import spsolve

        solved = spsolve(hstack([wide.transform, wide.relations], "csc"), coef)
    else:
        basis = np.hstack([scaling.transform, scaling.relations])
        has_column = basis.any(axis=1)  # a fixed coefficient has none
        solved = np.linalg.solve(basis[has_column], coef[has_column])
    return solved[: transform_of(scaling).shape[1]]
