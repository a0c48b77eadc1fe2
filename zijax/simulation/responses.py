"""New responses drawn from a fitted model."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, PRNGKeyArray

from zijax.errors import ModelError
from zijax.families import Family
from zijax.formula.columns import Numbers
from zijax.formula.inputs import NumbersLike, TableLike
from zijax.inference.driving import effort_for_rows
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.inference.target import read_random, target_of
from zijax.models.drawing import Drawing
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.types import Array
from zijax.parallel.batches import run_replicates
from zijax.parallel.padding import pad_rows, padded_size
from zijax.parallel.seeds import key_of, replicate_key
from zijax.problem.problem import Problem
from zijax.simulation.redrawing import Recursion, recursion_of, redraw


class _Plan(NamedTuple):
    drawing: Drawing
    rows: Rows
    coef: Coefficients
    key: PRNGKeyArray
    recursion: Recursion | None


def _replicate(plan: _Plan, index: Int[Array, ""]) -> Array:
    (model, given), key = plan.drawing, replicate_key(plan.key, index)
    return redraw(model, plan.rows, plan.coef, key, plan.recursion, given).response


def _plan(fitted: Fitted, target: Target, seed: int, random: str) -> _Plan:
    problem, coef, size = fitted.problem, fitted.maximum.coef, target.rows.size
    drawing, length = Drawing(problem.model), padded_size(size)
    rows = target.rows.replace(response=None, weights=np.ones(size))
    if not problem.specification.structure:  # the designs are not needed, and may be large
        bare = dict.fromkeys(problem.model.parts, np.empty((0, size)))
        rows, coef = rows.replace(designs=bare, offsets=target.predictors(fitted)), coef[:0]
    columns = (target.cases or problem.cases).columns
    recursion = recursion_of(problem, columns, rows.context, length)
    for feature in problem.features:
        drawing = feature.drawing(fitted, target, random, drawing)
    return _Plan(drawing, pad_rows(rows, length), coef, key_of(seed), recursion)


def draw_for(fitted: Fitted, target: Target, count: int, seed: int, random: str) -> np.ndarray:
    """Replicates by the target's rows; for a pair, with an axis of two between those."""
    size, shape = target.rows.size, fitted.problem.model._response_shape
    if size == 0:
        return np.empty((count, *shape, 0))
    return _draw(_plan(fitted, target, seed, random), count, size)


def draw_at(law: Family, eta: Mapping[str, Numbers], count: int, seed: int) -> np.ndarray:
    """Replicates of independent rows that have these predictors."""
    size = len(eta[law.parts[0]])
    rows = Rows(None, np.ones(size), dict.fromkeys(law.parts, np.empty((0, size))), dict(eta))
    plan = _Plan(Drawing(law), pad_rows(rows, padded_size(size)), np.zeros(0), key_of(seed), None)
    return _draw(plan, count, size)


def _draw(plan: _Plan, count: int, size: int) -> np.ndarray:
    length = padded_size(size)
    draws = run_replicates(
        _replicate,
        plan,
        count,
        working_bytes=200 * length,
        output_bytes=8 * length * math.prod(plan.drawing.model._response_shape),
        progress=False,
        effort=effort_for_rows(count * length / 8),  # a draw takes about an eighth of a fit
    )[..., :size]
    if not (finite := np.isfinite(draws)).all():
        raise ModelError(
            f"Cannot simulate row {np.argwhere(~finite)[0, -1]} of the rows used: its fitted "
            "distribution is too extreme, or its series explodes. Check the fit's status and the "
            "row's predictors."
        )
    return np.asarray(draws)


def simulate(
    fitted: Fitted,
    count: int,
    seed: int,
    data: TableLike | None,
    trials: str | NumbersLike | None,
    random: str | None,
) -> np.ndarray:
    problem = fitted.problem
    random = read_random(problem, random, "population")
    target = target_of(problem, data, trials, random=random, drawing=True)
    return as_simulated(problem, target, draw_for(fitted, target, count, seed, random))


def as_simulated(problem: Problem, target: Target, draws: np.ndarray) -> np.ndarray:
    """As users get them: for every row of the data, with a pair's axis last."""
    draws = np.moveaxis(target.spread(draws), -1, 1)
    # NaN for a row with missing predictors fails this comparison too.
    whole = problem.law.support.discrete and np.all(draws < 2**63) and target.rows.size
    return draws.astype(np.int64) if whole else draws
