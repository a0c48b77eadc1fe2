"""A penalized fit: its path, the choice of a point on it, and that point as a fit."""

import dataclasses
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.compilation.jit import quick_jit
from zijax.errors import ModelError, suggestion, warn
from zijax.families import Family
from zijax.features.penalties.groups import LINEAR, MCP, SCAD, PenaltyGroups
from zijax.features.penalties.options import (
    Penalty,
    Tuning,
    fold_count,
    penalties_by_part,
    share_and_concavity,
)
from zijax.features.penalties.path import Path, Schedule, follow
from zijax.formula.parser import Terms, parse_terms
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted, Selected
from zijax.inference.own_family import check_own_family
from zijax.models.rows import HOST_ROWS, Coefficients, Rows
from zijax.numerics import loops
from zijax.numerics.groups import Codes
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.parallel.batches import run_replicates
from zijax.parallel.memory import require_memory
from zijax.parallel.seeds import resolve_seed
from zijax.problem.binding import parse_parts
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.problem.terms import Grouped, bind_unscaled, standardized
from zijax.simulation.cross_validation import assign_folds
from zijax.solvers.derivatives import log_likelihood
from zijax.solvers.estimate import Solver
from zijax.solvers.maximum import Maximum, classify_without_hessian
from zijax.solvers.solution import Solution
from zijax.solvers.status import Status

MAX_STEPS = 500
_HOST_COLUMNS = 32
_follow = quick_jit(follow)


def _spelling(term: tuple[str, ...]) -> frozenset[str]:
    return frozenset(parse_expression(text).key for text in term)


def _groups_of(grouped: Grouped, penalties: Mapping[str, Penalty]) -> PenaltyGroups:
    parts, exempt = grouped.problem.model.parts, {}
    for part, penalty in penalties.items():
        named = {
            _spelling(t): text for text in penalty.exempt for t in parse_terms(text).terms if t
        }
        # One penalty for several parts may exempt a term that only some of them have.
        terms = [term for own, term, _ in grouped.groups if penalties.get(own) is penalty]
        if absent := named.keys() - set(map(_spelling, terms)):
            name, known = named[min(absent)], [":".join(term) for term in terms if term]
            raise ModelError(f"exempt= names {name!r}, which is no term. {suggestion(name, known)}")
        exempt[part] = named
    codes, lines = np.zeros(grouped.problem.rows.width, np.int32), []
    for code, (part, term, places) in enumerate(grouped.groups):
        penalty, codes[places] = penalties.get(part, Penalty()), code
        applies = part in penalties and bool(term) and _spelling(term) not in exempt[part]
        shape, (mix, gamma) = (
            {"scad": SCAD, "mcp": MCP}.get(penalty.kind, LINEAR),
            share_and_concavity(penalty),
        )
        adaptive = applies and penalty.kind == "adaptive_lasso"
        lines.append(
            (
                parts.index(part),
                applies * float(penalty.scale),
                shape,
                float(gamma),
                float(mix),
                adaptive,
            )
        )
    return PenaltyGroups(codes, *map(np.array, zip(*lines, strict=True)))


def _schedule(
    problem: Problem,
    groups: PenaltyGroups,
    penalties: Mapping[str, Penalty],
    tune: object,
    max_steps: int,
) -> tuple[Schedule, Tuning | None]:
    parts, count = problem.model.parts, int(np.sum(groups.scales[groups.codes] > 0))
    used = {parts[k] for k in groups.parts[groups.scales > 0]}
    if not used:
        raise ModelError("The penalty has no term to apply to.")
    fixed = np.array([(penalties[p].strength or np.nan) if p in used else 0 for p in parts], float)
    if not np.isnan(fixed).any():
        if tune is not None:
            raise ModelError("Every strength is given, so tune= has nothing to choose.")
        boosts = np.geomspace(100, 1, 10)
        return Schedule(groups, fixed, boosts, 0 * boosts, 0.0, np.inf, max_steps), None
    if not isinstance(tune, Tuning):
        tune = Tuning("bic" if tune is None else cast(str, tune))  # which checks it
    tuning = tune
    depth = tuning.depth or (0.001 if problem.nobs >= 5 * count else 0.02)
    ratios = np.geomspace(1, depth, tuning.points)
    return Schedule(
        groups, fixed, 1 + 0 * ratios, ratios, np.nan, problem.nobs / 3, max_steps
    ), tuning


class _PathFolds(NamedTuple):
    model: Family
    rows: Rows
    folds: Codes
    schedule: Schedule


def _fold(plan: _PathFolds, index: Int[Array, ""]) -> Array:
    model, rows, folds, schedule = plan
    path = follow(model, rows.replace(weights=xp.where(folds == index, 0, rows.weights)), schedule)
    held = rows.replace(weights=xp.where(folds == index, rows.weights, 0)).prepared_for(model)
    scores = loops.each(lambda coef: log_likelihood(model, held, coef), path.coef)
    return xp.where(path.converged & ~xp.isnan(path.loglik), scores, xp.nan)


class FoldScores(NamedTuple):
    """The log-likelihood of each fold, along the path of the others."""

    scores: Float[np.ndarray, "folds points"]
    sizes: Float[np.ndarray, " folds"]

    def columns(self) -> dict[str, np.ndarray]:
        scores, sizes = self
        mean = scores.sum(axis=0) / sizes.sum()
        variance = sizes @ (scores / sizes[:, None] - mean) ** 2 / sizes.sum() / (len(sizes) - 1)
        return {"log_score": mean, "log_score_se": np.sqrt(variance)}


def _held_out(problem: Problem, schedule: Schedule, tuning: Tuning) -> FoldScores:
    count = fold_count(tuning)
    rows, folds, _ = assign_folds(problem, count, resolve_seed(tuning.seed))
    # Weights may have become copies. And the many steps of wide paths repay a compilation.
    with driving(problem, rows.size <= HOST_ROWS and rows.width <= _HOST_COLUMNS):
        scores = run_replicates(
            _fold,
            _PathFolds(problem.model, rows, folds, schedule),
            count,
            working_bytes=rows.size * rows.working_bytes + 64 * rows.width**2,
            output_bytes=8 * tuning.points,
            label="folds",
        )
    sizes = np.bincount(folds[folds >= 0], np.asarray(rows.weights)[folds >= 0])
    return FoldScores(np.asarray(scores), sizes)


class PathRunner(Protocol):
    """What differs between rows in memory and streamed ones."""

    def driving(self) -> AbstractContextManager[Rows]: ...

    def paths(self, schedule: Schedule, cv: Tuning | None) -> tuple[Path, FoldScores | None]:
        """The path of all the rows; and with `cv`, the scores of its folds."""


class _InMemory(NamedTuple):
    problem: Problem

    def driving(self) -> AbstractContextManager[Rows]:
        return driving(self.problem)

    def paths(self, schedule: Schedule, cv: Tuning | None) -> tuple[Path, FoldScores | None]:
        with self.driving() as rows:
            path = jax.device_get(_follow.if_fused(self.problem.model, rows, schedule))
        if cv is None:
            return path, None
        return path, _held_out(self.problem, dataclasses.replace(schedule, top=path.top[0]), cv)


def _table(
    problem: Problem, path: Path, groups: PenaltyGroups, candidates: int | None
) -> dict[str, np.ndarray]:
    from scipy.special import gammaln

    penalized, kept = groups.scales[groups.codes] > 0, path.coef != 0
    table = {
        f"strength_{p}": np.asarray(path.strengths[:, k] * groups.scales[groups.parts == k].max())
        for k, p in enumerate(problem.model.parts)
        if k in groups.parts[groups.scales > 0]
    }
    informations = np.asarray(path.informations)
    table |= {
        f"information_{name[9:]}": informations[:, problem.model.parts.index(name[9:])]
        for name in table
    }
    chosen = np.array([len(np.unique(groups.codes[own & penalized])) for own in kept])
    df, candidates = np.sum(kept | ~penalized, axis=1), candidates or int(np.sum(groups.scales > 0))
    bic = np.log(problem.nobs) * df - 2 * path.loglik
    ways = gammaln(candidates + 1) - gammaln(chosen + 1) - gammaln(candidates - chosen + 1)
    return table | {
        "df": df,
        "loglik": np.asarray(path.loglik),
        "bic": bic,
        "ebic": bic + 2 * ways,
        "converged": np.asarray(path.converged),
    }


@quick_jit
def _as_maximum(
    model: Family,
    rows: Rows,
    coef: Coefficients,
    steps: Int[Array, ""],
    status: Int[Array, ""],
    held: Bool[Array, " coefficients"],
) -> Maximum:
    likelihood, point, units = Solver().set_up(model, rows, coef)
    local = likelihood.slope(point)
    # A penalty determines what the likelihood alone may not.
    local = local._replace(diagonal=xp.where(held, rows.weight, local.diagonal))
    return classify_without_hessian(likelihood, Solution(point, local, steps, status)).in_units(
        units
    )


def solve_penalized(
    grouped: Grouped,
    penalties: Mapping[str, Penalty],
    tune: object,
    max_steps: int = MAX_STEPS,
    candidates: int | None = None,
    runner: PathRunner | None = None,
) -> Fitted:
    """`candidates` is for extended BIC, if these terms are the best of more."""
    problem, groups = grouped.problem, _groups_of(grouped, penalties)
    require_memory(
        96 * problem.rows.width**2,
        f"The Hessian of {problem.rows.width:,} columns",
        "Use screen().",
    )
    schedule, tuning = _schedule(problem, groups, penalties, tune, max_steps)
    runner = runner or _InMemory(problem)
    path, folds = runner.paths(schedule, tuning if tuning and tuning.criterion == "cv" else None)
    table, chosen, how = _table(problem, path, groups, candidates), len(path.loglik) - 1, "given"
    shown = np.arange(chosen + 1) == chosen
    if tuning is not None:
        table |= {} if folds is None else folds.columns()
        costs = -table["log_score"] if tuning.criterion == "cv" else table[tuning.criterion]
        costs, shown = (
            np.where(path.converged & ~np.isnan(costs), costs, np.inf),
            ~np.isnan(path.loglik),
        )
        # Of fits that differ by rounding, the most penalized.
        chosen = int(np.argmax(costs <= costs.min() + 1e-9 * abs(costs.min())))
        shown[chosen], how = True, f"chosen by {tuning.criterion.upper()}"
        if lost := np.sum(shown & ~path.converged):
            warn(
                f"{lost} of the path's {shown.sum()} points did not converge, and could not be "
                "chosen."
            )
        if chosen == np.flatnonzero(shown)[-1] and table["df"][chosen] < problem.rows.width:
            warn("The last point of the path was chosen, so a weaker penalty may be better still.")
    coef, penalized = path.coef[chosen], groups.scales[groups.codes] > 0
    status = Status.CONVERGED if path.converged[chosen] else Status.MAX_STEPS
    status = status if np.isfinite(path.loglik[chosen]) else Status.NOT_FINITE
    with runner.driving() as rows:
        held = penalized & ((groups.shapes[groups.codes] == LINEAR) | (coef == 0))
        maximum = jax.device_get(
            _as_maximum.if_fused(
                problem.model, rows, coef, path.steps[chosen], np.int32(status), held
            )
        )
        check_own_family(problem, maximum.coef)
    maximum = dataclasses.replace(maximum, products=int(len(coef) - table["df"][chosen]))
    kinds = ", ".join(
        f"{penalties[n[9:]].kind} of {v[chosen]:.4g} on {n[9:]}"
        for n, v in table.items()
        if n.startswith("strength_")
    )
    selected = Selected(
        f"Penalty: {kinds}; {how}",
        {name: values[shown] for name, values in table.items()},
        np.asarray(path.coef[shown]),
        int(shown[:chosen].sum()),
    )
    return Fitted(problem, maximum, "none", None, "newton", None, selected)  # type: ignore[arg-type]


def read_penalties(
    penalty: object, specification: Specification, parts: Mapping[str, Terms]
) -> dict[str, Penalty]:
    penalties = penalties_by_part(penalty, specification.model.parts)
    if isinstance(penalty, Mapping) and (
        idle := [part for part in penalties if not any(parts[part].terms)]
    ):
        raise ModelError(f"The {idle[0]} part has no term for its penalty to apply to.")
    return penalties


def fit_penalized(
    specification: Specification,
    table: Table,
    weights: object,
    cluster: object,
    functions: Mapping[str, Callable],
    penalty: object,
    tune: object,
    max_steps: int,
) -> Fitted:
    parts = parse_parts(
        specification, table, [name for name in (weights, cluster) if isinstance(name, str)]
    )
    penalties = read_penalties(penalty, specification, parts)
    problem = bind_unscaled(specification, table, weights, cluster, functions, parts)
    grouped = standardized(problem, {part: own.groups for part, own in penalties.items()})
    return solve_penalized(grouped, penalties, tune, max_steps)
