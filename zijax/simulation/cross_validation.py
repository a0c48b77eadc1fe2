"""The K-fold log score: each observation's log-likelihood under a fit that did not see it."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zijax.compilation.host import host
from zijax.diagnostics.groups import LabelledGroups, groups_to_leave_out
from zijax.errors import ModelError, check_integer, warn
from zijax.families import Family
from zijax.hypotheses.vuong import row_logliks
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted
from zijax.inference.row_groups import By
from zijax.models.rows import HOST_ROWS, Rows
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.parallel.batches import run_replicates
from zijax.parallel.padding import pad
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.simulation.schemes import one_row_a_copy, working_bytes
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.joint import ByPredictors, Joint
from zijax.solvers.status import Status, labels_of, reached_supremum


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """The result of `Fit.cross_validate`.

    Attributes:
        log_score: the mean held-out log-likelihood of an observation; higher is better.
        std_error: of that mean, over observations, clusters or groups.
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


class _JointPlan(NamedTuple):
    model: Joint
    rows: Rows
    folds: Int[np.ndarray, " rows"]
    solver: Solver
    groups: Int[np.ndarray, " rows"]
    are_independent: bool


def _joint_fold(plan: _JointPlan, index: Int[Array, ""]) -> tuple[Array, Array]:
    """Each group's log-likelihood given the other folds, shared evenly among its observations."""
    model, rows, folds, solver, groups, are_independent = plan
    held = (folds == index) & (rows.weights > 0)
    maximum = estimate(model, rows.replace(weights=np.where(held, 0, rows.weights)), None, solver)
    if not reached_supremum(maximum.status):
        return np.where(held, np.nan, 0), maximum.status
    ready, totals = rows.prepared_for(model), np.zeros(groups.max() + 1)
    if are_independent and model.runs_on_host:
        own = ByPredictors.of(model, ready, maximum.coef)
        units, firsts = np.unique(model.units(rows)[0][held], return_index=True)
        np.add.at(totals, groups[held][firsts], own.gradient_near(own.coef)[0][units])
    else:
        # Effects that a group shares with the other folds keep what those say of them.
        def with_group(group: int) -> Array:
            weights = np.where(held & (groups != group), 0, rows.weights)
            return model.log_likelihood(ready.replace(weights=weights), maximum.coef)

        chosen = np.unique(groups[held])
        totals[chosen] = np.array([with_group(group) for group in chosen]) - with_group(-1)
    sizes = np.bincount(groups[held], rows.weights[held], len(totals))
    return np.where(held, (totals / sizes)[groups], 0), maximum.status


def random_folds(units: int, count: int, seed: int, what: str) -> Int[np.ndarray, " units"]:
    if count > units:
        raise ModelError(f"folds={count} is more than the {units} {what}.")
    return np.random.default_rng(seed).permutation(units) % count


def assign_folds(
    problem: Problem, count: int, seed: int, groups: LabelledGroups | None = None
) -> tuple[Rows, np.ndarray, np.ndarray | None]:
    """The rows, each one's fold, and the clusters of the rows that have weight.

    `groups` take the place of the fit's clusters. Without either, a row of weight 3 becomes three
    rows. A row without weight has the fold -1.
    """
    rows, count = problem.rows, check_integer("folds", count, minimum=2)
    whole = problem.clusters if groups is None else groups
    if whole is None:
        rows = one_row_a_copy(problem, "cross-validation", fractions=True)
    counted = np.flatnonzero(rows.weights)
    clusters = None if whole is None else whole.codes[counted]
    units, members = np.unique(counted if clusters is None else clusters, return_inverse=True)
    folds, what = np.full(rows.size, -1), "observations" if clusters is None else "clusters"
    what = what if groups is None or problem.clusters is not None else "groups"
    folds[counted] = random_folds(len(units), count, seed, what)[members]
    return rows, folds, clusters


def shared_groups(all_fitted: list[Fitted], by: By | None) -> LabelledGroups | None:
    """Those that all of these fits are to hold out whole."""
    for fitted in all_fitted:
        fitted.require_converged("cross-validation")
        fitted.problem.features.require(Operation.CROSS_VALIDATION)
    problems = [fitted.problem for fitted in all_fitted]
    if by is not None:
        # A named column may be a variable of only some of the models.
        names = {own for own in (by if isinstance(by, list | tuple) else [by]) if type(own) is str}
        return groups_to_leave_out(max(problems, key=lambda p: len(names & {*p.columns})), by)
    found = [groups_to_leave_out(p, None) for p in problems if not p.dependence.is_independent]
    if any(not np.array_equal(found[0].codes, other.codes) for other in found):  # type: ignore[union-attr]
        raise ModelError("The fits have different groups. Say which to hold out, with by=.")
    return found[0] if found else None


def hold_out(
    fitted: Fitted, count: int, seed: int, progress: bool | None, groups: LabelledGroups | None
) -> HeldOut:
    problem, (rows, folds, clusters) = (
        fitted.problem,
        assign_folds(fitted.problem, count, seed, groups),
    )
    solver, counted = problem.solver().smoothing(errors=False), np.flatnonzero(rows.weights)
    run = partial(
        run_replicates,
        count=count,
        working_bytes=working_bytes(fitted, rows),
        output_bytes=8 * rows.size,
        progress=progress,
        label="folds",
    )
    with driving(problem, rows.size <= HOST_ROWS):  # weights may have become copies
        if isinstance(model := problem.model, Joint):
            assert groups is not None
            codes, apart = pad(groups.codes, rows.size).astype(int), groups.are_independent(problem)
            with host():
                scores, status = run(
                    _joint_fold, _JointPlan(model, rows, folds, solver, codes, apart)
                )
        else:
            scores, status = run(_fold, _FoldPlan(model, rows, pad(folds, rows.size), solver))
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


def cross_validate(
    fitted: Fitted, count: int, seed: int, progress: bool | None, by: By | None
) -> CrossValidation:
    held = hold_out(fitted, count, seed, progress, shared_groups([fitted], by))
    sizes = np.bincount(held.folds, held.weights)
    columns = {
        "size": sizes,
        "log_score": np.bincount(held.folds, held.weights * held.scores) / sizes,
        "status": labels_of(held.status),
    }
    mean, error = held.mean_and_error(held.scores)
    return CrossValidation(float(mean), float(error), pd.DataFrame(columns), seed)
