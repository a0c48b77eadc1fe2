"""The likelihood-ratio test, with its null law simulated."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zijax.errors import ModelError, warn
from zijax.families import Family
from zijax.hypotheses.likelihood_ratio import NAME, observed_ratio
from zijax.hypotheses.nesting import Nesting
from zijax.hypotheses.result import TIE, HypothesisTest
from zijax.inference.driving import driving_batch, effort_for
from zijax.inference.fitted import Fitted
from zijax.models.rows import Rows
from zijax.numerics.arrays import namespace
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.parallel.batches import run_replicates
from zijax.simulation.redrawing import Recursion
from zijax.simulation.resampling import Plan, refit
from zijax.simulation.schemes import make_plan, working_bytes
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.maximum import Maximum
from zijax.solvers.newton import Scalar
from zijax.solvers.status import reached_supremum

SMOOTH_REPLICATES = 499
"""For a test of a smoothed fit, which has no limiting law to fall back on."""


class RatioPlan(NamedTuple):
    """The bootstrap of the null model, and what is needed to fit the full one to its draws."""

    null: Plan
    model: Family
    rows: Rows
    solver: Solver
    recursion: Recursion | None


def ratio_of(null: Maximum, full: Maximum) -> Scalar:
    """NaN if either fit failed. A supremum is never below the null's; a smoothed fit can be."""
    valid = reached_supremum(null.status) & reached_supremum(full.status)
    least = -np.inf if null.smoothing or full.smoothing else 0
    return xp.where(valid, xp.maximum(2 * (full.loglik - null.loglik), least), np.nan)


def ratio_plan(
    null: Plan, solvers: list[Solver], model: Family, rows: Rows, recursion: Recursion | None
) -> RatioPlan:
    """The observed statistic had its smoothness chosen, so each replicate must choose again."""
    small, large = (solver.smoothing(errors=False, clusters=None) for solver in solvers)
    return RatioPlan(dataclasses.replace(null, solver=small), model, rows, large, recursion)


def ratio_replicate(plan: RatioPlan, index: Int[Array, ""]) -> Scalar:
    null_plan, model, rows, solver, recursion = plan
    drawn, null, _ = refit(null_plan, index)
    rows = rows.replace(response=drawn.response)
    return ratio_of(
        null, estimate(model, recursion.following(rows) if recursion else rows, None, solver)
    )


def upper_share(
    draws: Float[Array, "replicates *statistics"], observed: Array | float, tie: Array | float = TIE
) -> Float[Array, "*statistics"]:
    """The Monte Carlo p-value, which counts the observed data as one more draw."""
    own = namespace(draws)
    usable = own.sum(~own.isnan(draws), axis=0)
    share = (1 + own.sum(draws >= observed - tie, axis=0)) / (1 + usable)
    return own.where((usable > 0) & ~own.isnan(observed), share, np.nan)


def bootstrap_test(
    null: Fitted, full: Fitted, nesting: Nesting, count: int, seed: int, progress: bool | None
) -> HypothesisTest:
    if full.problem.likelihood_penalty is not None:
        raise ModelError("A penalized ratio test has no bootstrap. Leave out bootstrap=.")
    statistic = observed_ratio(null, full)
    if full.cov != "observed":
        raise ModelError(
            f"The bootstrap draws independent rows from the null model, which cov={full.cov!r} "
            "does not trust. Use a Wald or score test, or fit both models with cov='observed'."
        )
    plan = make_plan(null, "parametric", None, seed, "newton")
    larger = make_plan(full, "parametric", None, seed, "newton")
    rows = larger.rows
    solvers = [
        null.problem.solver(plan.solver),
        full.problem.solver(),
    ]
    with driving_batch([null.problem, full.problem], 2 * count, rows.size):
        draws = run_replicates(
            ratio_replicate,
            ratio_plan(plan, solvers, full.problem.model, rows, larger.recursion),
            count,
            working_bytes=2 * working_bytes(full, rows),
            output_bytes=8,
            progress=progress,
            label="bootstrap",
            effort=max(effort_for(fit.problem, 2 * count, rows.size) for fit in (null, full)),
        )
    notes = []
    if failed := np.isnan(draws).sum():
        notes.append(f"{failed} of {count} replicates failed, and take no part in the p-value.")
        warn(notes[0])
    df: float | None
    name, df = NAME, nesting.df
    if nesting.smoothed:
        name, df = f"Generalized {NAME.lower()}", float(full.maximum.df - null.maximum.df)
    if (negative := np.sum(draws < 0)) or statistic < 0:
        notes.append(
            f"{negative} replicates have a negative statistic, since a smoothed fit maximizes no "
            "single likelihood. They are ranked as they are, which keeps the test's size."
        )
    p_value, reference = float(upper_share(draws, statistic)), f"{count} replicates of the null"
    return HypothesisTest(
        name, statistic, p_value, df, reference, (*notes,), draws=np.asarray(draws), seed=seed
    )
