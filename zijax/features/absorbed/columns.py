"""The formula's columns, less what the fixed effects explain of them.

That leaves the same model, in which the solver's steps and tolerances mean what they usually do.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from zijax.errors import DataError
from zijax.features.absorbed.design import EffectDesign
from zijax.features.absorbed.system import least_squares
from zijax.formula.columns import Numbers
from zijax.formula.scaling import Scaling, standardize
from zijax.parallel.padding import pad
from zijax.problem.problem import Problem

_EXPLAINED = 1e-8
"""A column with a smaller share left is redundant."""

Projection = Float[np.ndarray, "effects columns"]
"""The effects that were taken from each of the solver's columns."""


def _composed(first: Scaling, second: Scaling) -> Scaling:
    kept = np.delete(np.arange(len(first.transform)), first.redundant)
    redundant = np.r_[first.redundant, kept[list(second.redundant)]].astype(int)
    # New rows cannot be held to a relation that involves the effects.
    relations = np.hstack([first.relations, 0 * first.transform @ second.relations])
    order = np.argsort(redundant)
    transform = first.transform @ second.transform
    return Scaling(transform, relations[:, order], tuple(redundant[order].tolist()))


def within_levels(
    problem: Problem, design: EffectDesign, part: str, free: np.ndarray
) -> tuple[Problem, Projection]:
    """`free` marks the rows that say something about this part."""
    if not len(columns := np.array(np.asarray(problem.rows.designs[part])[:, : problem.size])):
        return problem, np.zeros((design.size, 0))
    weights: Numbers = 1.0 * free
    sums = np.stack([design.sums({part: weights * column}) for column in columns], axis=1)
    projection = least_squares(design, {part: weights}).solve(sums, 1e-11)
    if np.isnan(projection).any():
        raise DataError(
            "The absorbed factors are so weakly connected that their effects cannot be told apart. "
            "Keep the well-connected levels, or absorb fewer factors."
        )
    for column, own in zip(columns, projection.T, strict=True):
        before = np.linalg.norm(column[free])
        column -= design.combine(own)[part]
        if np.linalg.norm(column[free]) <= _EXPLAINED * before:
            column[:] = 0
    counted = slice(problem.size) if free.all() else np.flatnonzero(free)
    columns, scaling = standardize(columns, counted, intercept=False)
    rows = problem.rows.replace(
        designs=problem.rows.designs | {part: pad(columns, problem.rows.size)}
    )
    scalings = problem.scalings | {part: _composed(problem.scalings[part], scaling)}
    return replace(problem, rows=rows, scalings=scalings), projection @ scaling.transform
