"""Does the model reproduce the data's zeros and their dispersion?"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zijax.compilation.jit import quick_jit
from zijax.errors import check_level, warn
from zijax.families import Family
from zijax.inference.driving import effort_for
from zijax.inference.fitted import Fitted
from zijax.inference.prediction import quantity
from zijax.inference.sampling import warn_if_not_independent
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.types import Array
from zijax.parallel.batches import run_replicates
from zijax.problem.operations import Operation
from zijax.simulation.ratio_bootstrap import upper_share
from zijax.simulation.resampling import Plan, refit
from zijax.simulation.schemes import make_plan, working_bytes
from zijax.solvers.status import reached_supremum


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


def check(
    fitted: Fitted, count: int, seed: int, level: float, progress: bool | None
) -> pd.DataFrame:
    problem, tail = fitted.problem, (1 - check_level(level)) / 2
    problem.features.require(Operation.CHECK)
    warn_if_not_independent(
        problem, "check()", "Its p-values may be far too small: use score_test()."
    )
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
    # Some models fit their zeros or their variance exactly, and then only rounding differs.
    tie = np.array([1e-4, 1e-6])
    above, below = upper_share(draws, observed, tie), upper_share(-draws, -observed, tie)
    zeros = problem.weights @ (problem.response == 0)
    centre = np.array([zeros - observed[0], 0])
    low, median, high = pd.DataFrame(draws).quantile([tail, 0.5, 1 - tail]).to_numpy() + centre
    columns = {
        "observed": [zeros, observed[1]],
        "expected": median,
        "low": low,
        "high": high,
        "p_value": np.minimum(1, 2 * np.minimum(above, below)),
    }
    table = pd.DataFrame(columns, pd.Index(["zeros", "dispersion"], name="check"))
    return table if problem.model.support.has_mass_at(0) else table[1:]
