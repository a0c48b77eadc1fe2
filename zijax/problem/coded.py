"""Other rows, coded and scaled as the fitted ones were."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from zijax.formula.blockwise import Blockwise
from zijax.formula.coding import Layout
from zijax.formula.columns import Column, Numbers
from zijax.formula.indicators import plain_blocks, without
from zijax.formula.matrices import as_scattered
from zijax.formula.recipe import Cases
from zijax.formula.scaling import Scaling, scaled
from zijax.formula.wide import side_by_side, unscaled, wide_of
from zijax.models.banded import Scattered
from zijax.models.rows import Design
from zijax.problem.designs import require_room, slope_designs
from zijax.problem.parameters import with_fixed_offset
from zijax.problem.problem import Problem
from zijax.solvers.restriction import all_designs

_ROUNDING = 1e-9

Coded = tuple[dict[str, Design | None], dict[str, Numbers], dict[tuple[str, str], int]]


def _narrow(layout: Layout, scaling: Scaling) -> Layout:
    return without(layout, wide.blocks) if (wide := wide_of(scaling)) else layout


def _loadings(relations: Numbers, design: Numbers) -> tuple[Numbers, Numbers]:
    return relations.T @ design, 1e-6 * (abs(relations.T) @ abs(design))


def loadings_of(
    layout: Layout, scaling: Scaling, values: Mapping[str, Column], size: int
) -> tuple[Numbers, Numbers]:
    """How far the rows break each relation among the fitted columns, and how far rounding may."""
    if wide := wide_of(scaling):
        found = _loadings(wide.relations, unscaled(layout, wide.blocks, values, size))
        loadings, slack = (own.toarray() for own in found)  # type: ignore[attr-defined]
    else:
        layout.fill(design := np.empty((layout.width, size)), values)
        loadings, slack = _loadings(scaling.relations, design)
    return loadings, slack + _ROUNDING


def _broken(
    layout: Layout, scaling: Scaling, values: Mapping[str, Column], narrow: Numbers
) -> dict[str, int]:
    """For each column that is no longer redundant, the first row that shows it."""
    if wide := wide_of(scaling):
        loadings, slack = _loadings(
            wide.relations, side_by_side(layout, wide.blocks, values, narrow)
        )
    else:
        loadings, slack = _loadings(scaling.relations, narrow)
    relations, rows = (abs(loadings) - slack > _ROUNDING).nonzero()
    firsts = np.full(len(scaling.redundant), narrow.shape[1])
    np.minimum.at(firsts, relations, rows)
    names = layout.names if len(rows) else []
    return {names[scaling.redundant[k]]: int(firsts[k]) for k in np.unique(relations)}


def designs_for(problem: Problem, cases: Cases) -> Coded:
    """The designs and offsets, and for each term that is no longer redundant, a row to show it.

    The random terms' designs are among them.
    """
    return designs_from(problem, *problem.recipe.compute(cases), cases.size)


def designs_from(
    problem: Problem, values: Mapping[str, Column], offsets: dict[str, Numbers], size: int
) -> Coded:
    """The same, from what the recipe has computed."""
    scalings = problem.scalings
    layouts, like = problem.recipe.layouts, problem.typical.rows.designs
    sparse = [part for part in scalings if isinstance(like[part], Scattered)]
    narrow = {p: _narrow(layouts[p], own) for p, own in scalings.items() if p not in sparse}
    require_room(narrow, 2 * size, bare=[p for p in narrow if scalings[p].is_blockwise])
    broken: dict[tuple[str, str], int] = {}
    designs: dict[str, Design | None] = dict.fromkeys(problem.model.parts)
    for part in sparse:  # of a penalized fit
        raw = unscaled(layouts[part], plain_blocks(layouts[part], values, size), values, size)
        transform = cast(Blockwise, scalings[part].transform).sparse()
        designs[part] = as_scattered((transform.T @ raw).tocsr())
    for part, layout in narrow.items():
        if like[part] is None:
            continue
        design, scaling = np.empty((layout.width, size)), scalings[part]
        layout.fill(design, values)
        offsets = with_fixed_offset(offsets, problem.features, part, layout, design)
        if scaling.grid is not None:
            scaling.grid.warn_outside(design, layout.names)
        elif scaling.redundant:
            found = _broken(layouts[part], scaling, values, design)
            broken |= {(part, name): row for name, row in found.items()}
        wide = wide_of(scaling)
        designs[part] = wide.design(design, values) if wide else scaled(scaling.coder, design)
    designs |= slope_designs(problem.recipe, values, size)
    designs = all_designs(problem.model, problem.restriction, designs, offsets, size)
    return designs, offsets, broken
