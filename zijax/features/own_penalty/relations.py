"""Bring back the redundant columns whose coefficients the penalty determines.

Leaving one out holds its coefficient at zero. The likelihood does not notice that, but a penalty
does, and its maximum would be missed.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from zijax.compilation.host import host
from zijax.features.own_penalty.function import UsersPenalty
from zijax.formula.columns import Numbers
from zijax.formula.scaling import Scaling
from zijax.models.stacked import dense
from zijax.problem.problem import Problem

_ROUNDING = 1e-11


def _curvatures(problem: Problem, function: Callable, part: str) -> list[Numbers]:
    """By the part's coefficients, at several points: at some it may be flat or have no value."""
    parameters = problem.parameters
    free = np.diag(~parameters.fixed).astype(float)
    penalty = UsersPenalty.of(function, (*parameters.labels,), free, parameters.fixed_values)
    own = np.flatnonzero([name == part for name, _ in parameters.labels])
    waves = np.cos(np.arange(len(free)))
    with host(), np.errstate(invalid="ignore"):
        found = [penalty.expansion(point)[2] for point in (0 * waves, 0.15 + 0.1 * waves, waves)]
    return [np.nan_to_num(one[np.ix_(own, own)], posinf=0, neginf=0) for one in found]


def _bends(directions: Numbers, curvatures: list[Numbers]) -> Numbers:
    """The size of the first curvature along each direction that is more than rounding, or 0."""
    sizes = np.abs(directions)
    sizes = np.where(sizes > _ROUNDING * sizes.max(axis=0), sizes, 0)
    directions, found = np.sign(directions) * sizes, np.zeros(directions.shape[1])
    for curvature in curvatures:
        bends = np.abs(np.sum(directions * (curvature @ directions), axis=0))
        noise = _ROUNDING * np.sum(sizes * (np.abs(curvature) @ sizes), axis=0)
        found = np.where((found == 0) & (bends > noise), bends, found)
    return found


def _widened(scaling: Scaling, curvatures: list[Numbers]) -> Scaling:
    kept = _bends(scaling.relations, curvatures) > 0
    if not kept.any():
        return scaling
    # With more columns than rows the relations can be nearly parallel, which the solver would take
    # for a flat direction. Unlike Q itself, this product keeps the zeros of fixed coefficients.
    axes = scaling.relations[:, kept]
    axes = axes @ np.linalg.inv(np.linalg.qr(axes, mode="r"))
    others = scaling.transform - axes @ (axes.T @ scaling.transform)
    bends = _bends(axes, curvatures)
    return Scaling(
        np.hstack([others, axes / np.sqrt(np.where(bends > 0, bends, 1))]),
        scaling.relations[:, ~kept],
        tuple(np.array(scaling.redundant)[~kept].tolist()),
    )


def with_penalized_relations(problem: Problem, function: Callable) -> Problem:
    """Each such relation becomes a coefficient of the solver, with a column of zeros."""
    designs, scalings = dict(problem.rows.designs), dict(problem.scalings)
    for part, scaling in problem.scalings.items():
        if scaling.redundant and (design := designs[part]) is not None:
            scalings[part] = _widened(scaling, _curvatures(problem, function, part))
            added = len(scaling.redundant) - len(scalings[part].redundant)
            designs[part] = np.pad(dense(design), ((0, added), (0, 0)))
    return replace(problem, rows=problem.rows.replace(designs=designs), scalings=scalings)
