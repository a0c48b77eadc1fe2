"""New responses drawn from a fitted model."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from zijax.compilation.jit import quick_jit
from zijax.errors import ModelError
from zijax.families import Family
from zijax.features.gee.equations import Working
from zijax.features.mixed.components import working_correlation
from zijax.features.mixed.latent import Latent
from zijax.features.series.filtered import Filtered
from zijax.inference.driving import effort_for_rows
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.inference.target import read_random, target_of
from zijax.models.drawing import Given
from zijax.models.rows import Coefficients, Rows
from zijax.parallel.batches import run_replicates
from zijax.parallel.padding import pad_all, pad_rows, padded_size
from zijax.parallel.seeds import key_of, replicate_key
from zijax.problem.problem import Problem
from zijax.simulation.redrawing import Recursion, recursion_of, redraw


class _Plan(NamedTuple):
    model: Family
    rows: Rows
    coef: Coefficients
    key: PRNGKeyArray
    recursion: Recursion | None = None
    given: Given | None = None
    posterior: Any = None
    """The mode of the random effects, and the factor of their precision."""


def _replicate(plan: _Plan, index: Int[Array, ""]) -> Array:
    key, given = replicate_key(plan.key, index), plan.given
    if plan.posterior is not None:
        (mode, factor), (key, own) = plan.posterior, jax.random.split(key)
        field = plan.model.field(plan.rows, plan.coef)  # type: ignore[attr-defined]
        effects = jax.tree.map(jnp.add, mode, factor.spread(field.noise(own)))
        given = Given(field.shift(effects))
    return redraw(plan.model, plan.rows, plan.coef, key, plan.recursion, given).response


@quick_jit
def _posterior(model: Latent, rows: Rows, coef: Coefficients) -> Any:
    found = model.posterior_near(rows.prepared_for(model), coef)(coef)
    return found.mode, found.field.factor(found.curvatures)


@quick_jit
def _states(model: Filtered, rows: Rows, coef: Coefficients) -> Any:
    return model.states_near(rows.prepared_for(model), coef)(coef)[0]


def _plan(fitted: Fitted, target: Any, seed: int, random: str) -> _Plan:
    problem, coef, size = fitted.problem, fitted.maximum.coef, target.rows.size
    model, length = getattr(target, "model", problem.model), padded_size(size)
    rows = target.rows.replace(response=None, weights=np.ones(size))
    if not problem.specification.structure:  # the designs are not needed, and may be large
        bare = dict.fromkeys(model.parts, np.empty((0, size)))
        rows, coef = rows.replace(designs=bare, offsets=target.predictors(fitted)), coef[:0]
    columns = (target.cases or problem.cases).columns
    recursion = recursion_of(problem, columns, rows.context, length)
    plan = _Plan(model, pad_rows(rows, length), coef, key_of(seed), recursion)
    if isinstance(model, Working) and model.structure != "independence":
        correlation = working_correlation(fitted).iloc[0]
        return plan._replace(model=dataclasses.replace(model, correlation=correlation))
    if isinstance(model, Latent) and random == "zero":
        return plan._replace(given=Given(np.zeros((len(model.random_parts), length))))
    with jax.enable_x64(True):
        if isinstance(model, Latent) and random == "conditional":
            return plan._replace(posterior=_posterior(model, target.whole, coef))
        if isinstance(model, Filtered):
            states = jax.device_get(_states(model, target.whole, coef))
            states = pad_all(jax.tree.map(lambda a: a[target.chosen], states), length)
            return plan._replace(given=Given(states=states))
    return plan


def draw_for(fitted: Fitted, target: Target, count: int, seed: int, random: str) -> np.ndarray:
    """Replicates by the target's rows; for a pair, with an axis of two between those."""
    size, pair = target.rows.size, fitted.problem.specification.is_pair
    if size == 0:
        return np.empty((count, *[2] * pair, 0))
    length = padded_size(size)
    draws = run_replicates(
        _replicate,
        _plan(fitted, target, seed, random),
        count,
        working_bytes=200 * length,
        output_bytes=8 * length * (1 + pair),
        progress=False,
        effort=effort_for_rows(count * length / 8),  # a draw takes about an eighth of a fit
    )[..., :size]
    if not (finite := np.isfinite(draws)).all():
        raise ModelError(
            f"Cannot simulate row {np.argwhere(~finite)[0, -1]} of the rows used: its fitted "
            "distribution is too extreme, or its series explodes. Check the fit's status and the "
            "row's predictors."
        )
    return draws


def simulate(
    fitted: Fitted, count: int, seed: int, data: Any, trials: Any, random: str | None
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
