"""The K-fold log score: each observation's log-likelihood under a fit that did not see it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zijax.errors import ModelError, check_integer, warn
from zijax.families import Family
from zijax.hypotheses.vuong import row_logliks
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted
from zijax.models.rows import HOST_ROWS, Rows
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.parallel.batches import run_replicates
from zijax.parallel.padding import pad
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.simulation.schemes import one_row_a_copy, working_bytes
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.status import Status, labels_of, reached_supremum


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """The result of `Fit.cross_validate`.

    Attributes:
        log_score: the mean held-out log-likelihood of an observation; higher is better.
        std_error: of that mean, over observations or clusters.
        folds: each fold's `size`, `log_score` and the `status` of the fit without it.
        seed: gives these folds again.
    """

    log_score: float
    std_error: float
    folds: pd.DataFrame
    seed: int

    def __repr__(self) -> str:
        return (
            f"<CrossValidation: {len(self.folds)} folds, log score {self.log_score:.5g} "
            f"(standard error {self.std_error:.2g}); seed {self.seed}>"
        )


class HeldOut(NamedTuple):
    scores: Float[np.ndarray, " observations"]
    weights: Float[np.ndarray, " observations"]
    clusters: Int[np.ndarray, " observations"] | None
    folds: Int[np.ndarray, " observations"]
    status: Int[np.ndarray, " folds"]

    def mean_and_error(self, values: np.ndarray) -> tuple[float, float]:
        total = self.weights.sum()
        if not np.isfinite(mean := self.weights @ values / total):
            return mean, np.nan
        if self.clusters is None:
            return mean, np.sqrt(self.weights @ (values - mean) ** 2) / total
        sums = np.bincount(self.clusters, self.weights * (values - mean))
        return mean, np.sqrt(sums @ sums) / total


class _FoldPlan(NamedTuple):
    model: Family
    rows: Rows
    folds: Int[Array, " rows"]
    solver: Solver


def _fold(plan: _FoldPlan, index: Int[Array, ""]) -> tuple[Array, Array]:
    model, rows, folds, solver = plan
    # Starting at the whole fit would leak the held-out rows into what the others leave free.
    training = rows.replace(weights=xp.where(folds == index, 0, rows.weights))
    maximum = estimate(model, training, None, solver)
    scores = row_logliks(model, rows, maximum.coef)
    scores = xp.where(reached_supremum(maximum.status), scores, xp.nan)
    return xp.where(folds == index, scores, 0), maximum.status


def random_folds(units: int, count: int, seed: int, what: str) -> Int[np.ndarray, " units"]:
    if count > units:
        raise ModelError(f"folds={count} is more than the {units} {what}.")
    return np.random.default_rng(seed).permutation(units) % count


def assign_folds(
    problem: Problem, count: int, seed: int
) -> tuple[Rows, np.ndarray, np.ndarray | None]:
    """The rows, each one's fold, and the clusters of the rows that have weight.

    Without clusters, a row of weight 3 becomes three rows. A row without weight has the fold -1.
    """
    rows, count = problem.rows, check_integer("folds", count, minimum=2)
    if problem.clusters is None:
        rows = one_row_a_copy(problem, "cross-validation", fractions=True)
    counted = np.flatnonzero(rows.weights)
    clusters = None if problem.clusters is None else problem.clusters.codes[counted]
    units, members = np.unique(counted if clusters is None else clusters, return_inverse=True)
    folds, what = np.full(rows.size, -1), "observations" if clusters is None else "clusters"
    folds[counted] = random_folds(len(units), count, seed, what)[members]
    return rows, folds, clusters


def hold_out(fitted: Fitted, count: int, seed: int, progress: bool | None) -> HeldOut:
    fitted.require_converged("cross-validation")
    fitted.problem.features.require(Operation.CROSS_VALIDATION)
    problem, (rows, folds, clusters) = fitted.problem, assign_folds(fitted.problem, count, seed)
    solver, counted = problem.solver().smoothing(errors=False), np.flatnonzero(rows.weights)
    with driving(problem, rows.size <= HOST_ROWS):  # weights may have become copies
        scores, status = run_replicates(
            _fold,
            _FoldPlan(problem.model, rows, pad(folds, rows.size), solver),
            count,
            working_bytes=working_bytes(fitted, rows),
            output_bytes=8 * rows.size,
            progress=progress,
            label="folds",
        )
    if failed := np.sum(~reached_supremum(status)):
        warn(f"The fits of {failed} of {count} folds did not converge, so the log score is NaN.")
    elif odd := np.sum((status > Status.BOUNDARY) & (status != fitted.status)):
        warn(
            f"In {odd} of {count} folds the fit was separated or unidentified, as when a rare "
            "level is held out. Such folds can dominate the log score."
        )
    weights = np.asarray(rows.weights)[counted]
    held_out = np.asarray(scores).sum(axis=0)[counted]
    return HeldOut(held_out, weights, clusters, folds[counted], np.asarray(status))


def cross_validate(fitted: Fitted, count: int, seed: int, progress: bool | None) -> CrossValidation:
    held = hold_out(fitted, count, seed, progress)
    sizes = np.bincount(held.folds, held.weights)
    columns = {
        "size": sizes,
        "log_score": np.bincount(held.folds, held.weights * held.scores) / sizes,
        "status": labels_of(held.status),
    }
    mean, error = held.mean_and_error(held.scores)
    return CrossValidation(float(mean), float(error), pd.DataFrame(columns), seed)
