"""The likelihood-ratio test, with its null law simulated."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from zijax.errors import ModelError, warn
from zijax.families import Family
from zijax.hypotheses.likelihood_ratio import NAME, observed_ratio
from zijax.hypotheses.nesting import Nesting
from zijax.hypotheses.result import TIE, HypothesisTest
from zijax.inference.fitted import Fitted
from zijax.models.rows import Rows
from zijax.numerics.arrays import namespace
from zijax.parallel.batches import run_replicates
from zijax.simulation.resampling import Plan, refit
from zijax.simulation.schemes import make_plan, one_row_a_copy, working_bytes
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.maximum import Maximum
from zijax.solvers.newton import Scalar
from zijax.solvers.status import reached_supremum


def ratio_of(null: Maximum, full: Maximum) -> Scalar:
    """NaN if either fit failed. The full model's supremum is never below the null's."""
    valid = reached_supremum(null.status) & reached_supremum(full.status)
    return jnp.where(valid, jnp.maximum(2 * (full.loglik - null.loglik), 0), jnp.nan)


def ratio_replicate(plan: tuple[Plan, Family, Rows, Solver], index: Int[Array, ""]) -> Scalar:
    null_plan, model, rows, solver = plan
    drawn, null, _ = refit(null_plan, index)
    return ratio_of(null, estimate(model, rows.replace(response=drawn.response), None, solver))


def upper_share(draws: Any, observed: Any, tie: Any = TIE) -> Any:
    """The Monte Carlo p-value, which counts the observed data as one more draw."""
    xp = namespace(draws)
    usable = xp.sum(~xp.isnan(draws), axis=0)
    share = (1 + xp.sum(draws >= observed - tie, axis=0)) / (1 + usable)
    return xp.where((usable > 0) & ~xp.isnan(observed), share, xp.nan)


def bootstrap_test(
    null: Fitted, full: Fitted, nesting: Nesting, count: int, seed: int, progress: bool | None
) -> HypothesisTest:
    statistic = observed_ratio(null, full)
    if full.cov != "observed":
        raise ModelError(
            f"The bootstrap draws independent rows from the null model, which cov={full.cov!r} "
            "does not trust. Use score_test(), or fit both models with cov='observed'."
        )
    plan = make_plan(null, "parametric", None, seed, "newton")
    rows = one_row_a_copy(full, "parametric bootstrap")
    draws = run_replicates(
        ratio_replicate,
        (plan, full.problem.model, rows, Solver()),
        count,
        working_bytes=2 * working_bytes(full, rows),
        output_bytes=8,
        progress=progress,
        label="bootstrap",
    )
    notes = []
    if failed := np.isnan(draws).sum():
        notes.append(f"{failed} of {count} replicates failed, and take no part in the p-value.")
        warn(notes[0])
    p_value, reference = float(upper_share(draws, statistic)), f"{count} replicates of the null"
    return HypothesisTest(
        NAME, statistic, p_value, nesting.df, reference, (*notes,), draws=draws, seed=seed
    )
