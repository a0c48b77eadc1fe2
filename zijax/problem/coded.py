"""Other rows, coded and scaled as the fitted ones were."""

from collections.abc import Mapping

import numpy as np

from zijax.formula.columns import Column, Numbers
from zijax.formula.indicators import indicators, without
from zijax.formula.recipe import Cases
from zijax.formula.scaling import scaled
from zijax.models.banded import Banded
from zijax.models.rows import Design
from zijax.models.stacked import Stacked
from zijax.problem.designs import require_room, slope_designs
from zijax.problem.parameters import with_fixed_offset
from zijax.problem.problem import Problem
from zijax.solvers.restriction import all_designs

Coded = tuple[dict[str, Design | None], dict[str, Numbers], dict[tuple[str, str], int]]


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
    narrow = {
        p: without(problem.recipe.layouts[p], scaling.wide) for p, scaling in scalings.items()
    }
    require_room(narrow, 2 * size)
    broken = {}
    designs: dict[str, Design | None] = dict.fromkeys(problem.model.parts)
    for part, layout in narrow.items():
        if problem.typical.rows.designs[part] is None:
            continue
        design, scaling = np.empty((layout.width, size)), scalings[part]
        layout.fill(design, values)
        offsets = with_fixed_offset(offsets, problem.features, part, layout, design)
        if scaling.grid is not None:
            scaling.grid.warn_outside(design, layout.names)
        elif scaling.redundant:
            sizes = np.abs(scaling.relations.T) @ np.abs(design)
            apart = np.abs(scaling.relations.T @ design) > 1e-6 * sizes + 1e-9
            for column, rows in zip(scaling.redundant, apart, strict=True):
                if rows.any():
                    broken[part, layout.names[column]] = int(np.argmax(rows))
        designs[part] = dense = scaled(scaling.coder, design)
        if scaling.wide:
            wide = indicators(problem.recipe.layouts[part], scaling.wide, values)
            assert not (dense is None or isinstance(dense, Banded | Stacked))
            designs[part] = Stacked(dense, wide)
    designs |= slope_designs(problem.recipe, values, size)
    designs = all_designs(problem.model, problem.restriction, designs, offsets, size)
    return designs, offsets, broken
