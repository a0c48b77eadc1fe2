"""Does the model reproduce the data's zeros, dispersion, outliers and autocorrelation?"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zijax.compilation.host import host
from zijax.compilation.jit import quick_jit
from zijax.diagnostics import autocorrelation
from zijax.diagnostics.groups import read_coordinate, read_groups
from zijax.errors import ModelError, check_flag, check_level, warn
from zijax.families import Family
from zijax.inference.driving import effort_for
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import LabelsOrName
from zijax.inference.prediction import quantity
from zijax.inference.probabilities import moments
from zijax.inference.row_groups import By
from zijax.inference.sampling import warn_if_not_independent
from zijax.inference.target import read_random
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.types import Array
from zijax.parallel.batches import run_replicates
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.problem.rows_used import copies_of
from zijax.simulation.data_sets import DataSets, freed_of_scores, usable_sets
from zijax.simulation.ratio_bootstrap import upper_share
from zijax.simulation.resampling import Plan, refit
from zijax.simulation.schemes import make_plan, working_bytes
from zijax.solvers.status import reached_supremum

_TWO_SIDED = ("zeros", "dispersion")
_TIES = {"zeros": 1e-4}
"""Some models fit their zeros or their variance exactly, and then only rounding differs."""

Space = Sequence[LabelsOrName] | pd.DataFrame | np.ndarray
"""A column for each coordinate."""
Compared = dict[str, Float[np.ndarray, " sets"]]
"""By check, the statistic of the data, and then the values to compare it with."""


class Extras(NamedTuple):
    """The checks that are made only on request."""

    outliers: bool
    by: By | None
    time: LabelsOrName | None
    space: Space | None

    def measures(self, problem: Problem) -> dict[str, autocorrelation.Measure]:
        if self.by is None and self.time is None and self.space is None:
            return {}
        copies, found = copies_of(problem, "check", 64), {}
        series = np.zeros(len(copies), int)
        if self.by is not None:
            series = read_groups(problem, self.by).codes[copies]
            found["groups"] = autocorrelation.within_groups(series)
        if self.time is not None:
            time = read_coordinate(problem, self.time, "time")[copies]
            found["time"] = autocorrelation.in_time(time, series)
        if self.space is not None:
            axes = [read_coordinate(problem, own, "space")[copies] for own in _axes(self.space)]
            found["space"] = autocorrelation.in_space(axes)
        return found


def _axes(space: Space) -> list[LabelsOrName]:
    if isinstance(space, pd.DataFrame):
        space = [column for _, column in space.items()]
    elif isinstance(space, np.ndarray) and space.ndim == 2:
        space = list(space.T)
    if not (isinstance(space, list | tuple) and space):
        raise ModelError("space= takes a column for each coordinate, as in space=['lon', 'lat'].")
    return list(space)


def _misfit(model: Family, rows: Rows, coef: Coefficients) -> Float[Array, " 2"]:
    """The zeros beyond those expected, and the mean square of the Pearson residuals."""

    def of_block(block: Rows) -> Array:
        eta = block.predictors(model, coef)
        eta = {name: jnp.broadcast_to(values, (block.size,)) for name, values in eta.items()}
        y, (mean, variance) = block.response, model.moments(eta)
        zeros = (y == 0) - quantity("prob_zero", None, model, eta)
        squares = jnp.where(y == mean, 0, (y - mean) ** 2 / variance)
        return jnp.sum(block.weigh(jnp.stack([zeros, squares])), axis=1)

    return rows.total(of_block) / jnp.array([1, jnp.sum(rows.weights)])


_observed_misfit = quick_jit(_misfit)


def _replicate(plan: Plan, index: Int[Array, ""]) -> Float[Array, " 2"]:
    # Without the refit the simulated misfit is too wide, and the check would seldom reject.
    rows, maximum, _ = refit(plan, index)
    misfit = _misfit(plan.model, rows, maximum.coef)
    return jnp.where(reached_supremum(maximum.status), misfit, jnp.nan)


def _by_refits(fitted: Fitted, count: int, seed: int, progress: bool | None) -> Compared:
    problem = fitted.problem
    plan = make_plan(fitted, "parametric", None, seed, "newton")
    plan = dataclasses.replace(plan, solver=plan.solver.smoothing(errors=False))
    draws = run_replicates(
        _replicate,
        plan,
        count,
        working_bytes=working_bytes(fitted, plan.rows),
        output_bytes=16,
        progress=progress,
        label="check",
        effort=effort_for(problem, count, plan.rows.size),
    )
    with jax.enable_x64(True):
        observed = np.asarray(_observed_misfit(problem.model, problem.rows, fitted.maximum.coef))
    if failed := np.isnan(draws).any(axis=1).sum():
        warn(f"{failed} of {count} replicates failed, and take no part in the check.")
    values = np.vstack([observed, draws])
    zeros = problem.weights @ (problem.response == 0)
    return {"zeros": zeros + (values[:, 0] - observed[0]), "dispersion": values[:, 1]}


def _zeros_and_dispersion(fitted: Fitted, sets: DataSets) -> Compared:
    if sets.eta is None:
        mean, variance = sets.responses.mean(axis=0), sets.responses.var(axis=0)
    else:
        with host():
            mean, variance = moments(fitted.problem.law, sets.eta)
    precision = 1 / np.where(variance > 0, variance, np.inf) / len(sets.copies)
    return {
        "zeros": np.sum(sets.responses == 0, axis=1),
        "dispersion": np.array([(y - mean) ** 2 @ precision for y in sets.responses]),
    }


def _outliers(responses: Float[np.ndarray, "sets observations"]) -> Int[np.ndarray, " sets"]:
    """How many of each data set's responses lie beyond those of all the others."""
    ends = (responses == end for end in (responses.min(axis=0), responses.max(axis=0)))
    return np.sum([np.sum(at_end & (at_end.sum(axis=0) == 1), axis=1) for at_end in ends], axis=0)


def _as_if_refitted(
    fitted: Fitted, sets: DataSets, found: Compared, progress: bool | None
) -> Compared:
    if sets.eta is None:
        scores = sets.scores(fitted, progress)
    else:
        scores = sets.scores_given_predictors(fitted)
    values = np.column_stack(list(found.values())).astype(float)
    usable = usable_sets(np.column_stack([values, scores]))
    left = freed_of_scores(values[usable], scores[usable], "replicates")
    return dict(zip(found, (values[0] + (left - left[0])).T, strict=True))


def _row(name: str, values: np.ndarray, tail: float) -> dict[str, float]:
    observed, draws, tie = values[0], values[1:], _TIES.get(name, 1e-6)
    p_value = upper_share(draws, observed, tie)
    if name in _TWO_SIDED:
        p_value = np.minimum(1, 2 * np.minimum(p_value, upper_share(-draws, -observed, tie)))
    low, median, high = pd.Series(draws).quantile([tail, 0.5, 1 - tail])
    return {
        "observed": float(observed),
        "expected": median,
        "low": low,
        "high": high,
        "p_value": float(p_value),
    }


def check(
    fitted: Fitted,
    count: int,
    seed: int,
    level: float,
    progress: bool | None,
    random: str | None,
    extras: Extras,
) -> pd.DataFrame:
    problem, tail = fitted.problem, (1 - check_level(level)) / 2
    check_flag("outliers", extras.outliers)
    problem.features.require(Operation.CHECK)
    problem.require_rows("Resampling")
    fitted.require_converged("a check")
    if (random := read_random(problem, random)) == "zero":
        raise ModelError(
            "random='zero' would check another model than the fitted one. Use 'conditional' or "
            "'population'."
        )
    warn_if_not_independent(
        problem, "check()", "Its p-values may be far too small: use score_test()."
    )
    measures, refits = extras.measures(problem), problem.dependence.is_independent
    found = _by_refits(fitted, count, seed, progress) if refits else {}
    if measures or extras.outliers or not refits:
        sets = DataSets.of(fitted, count, seed, random, "check")
        plain = {} if refits else _zeros_and_dispersion(fitted, sets)
        if measures:
            residuals = sets.normal_scores()
            plain |= {name: measure(residuals) for name, measure in measures.items()}
        if plain:
            found |= _as_if_refitted(fitted, sets, plain, progress)
        if extras.outliers:  # a small count, which a regression would only blur
            found["outliers"] = _outliers(sets.responses)
    if not problem.law.support.has_mass_at(0):
        del found["zeros"]
    rows = [_row(name, values, tail) for name, values in found.items()]
    return pd.DataFrame(rows, pd.Index(list(found), name="check"))
