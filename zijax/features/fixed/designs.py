"""A fixed coefficient's column leaves the design, and its share of the predictor joins the offset.

So the solver, and all that works on the rows, meets an ordinary model with fewer columns.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from zijax.errors import DataError
from zijax.formula.columns import Column, Numbers
from zijax.formula.scaling import Scaling, standardize_beside
from zijax.parallel.padding import pad
from zijax.problem.parameters import fixed_in, with_fixed_offset
from zijax.problem.problem import Problem


def without_fixed_columns(
    problem: Problem, part: str, values: Mapping[str, Column], written: Mapping[str, Numbers]
) -> Problem:
    """From the `values` and offsets of the formulas, so that it may be applied more than once."""
    rows, layout = problem.rows, problem.recipe.layouts[part]
    design = np.empty((layout.width, problem.size))
    layout.fill(design, values)
    with np.errstate(over="ignore", invalid="ignore"):
        offset = with_fixed_offset(written, problem.features, part, layout, design)[part]
    if not np.isfinite(offset).all():
        raise DataError(f"fixed= makes the {part} predictor too large for a float.")
    fixed = fixed_in(problem.features, part)
    free = np.flatnonzero([name not in fixed for name in layout.names])
    penalized = [j for own in problem.features for j in own.penalized_columns(problem.recipe, part)]
    # The columns are scaled anew: only a free intercept can absorb their centres, and a column
    # that was redundant beside a fixed one no longer is.
    has_intercept = len(free) > 0 and layout.owners[free[0]] == ()
    counted = np.flatnonzero(problem.counted)
    kept, scaling = standardize_beside(
        pad(design[free], rows.size),
        counted,
        has_intercept,
        np.searchsorted(free, penalized).tolist(),
    )
    places = np.eye(layout.width)[:, free]
    redundant = tuple(free[list(scaling.redundant)].tolist())
    scaling = Scaling(places @ scaling.transform, places @ scaling.relations, redundant)
    offsets = rows.offsets | {part: pad(offset, rows.size)}
    rows = rows.replace(designs=rows.designs | {part: kept}, offsets=offsets)
    return replace(problem, rows=rows, scalings=problem.scalings | {part: scaling})
