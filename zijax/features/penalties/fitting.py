"""A penalized fit: its path, the choice of a point on it, and that point as a fit."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Protocol, cast

import numpy as np
from jaxtyping import Bool, Int

from zijax.errors import ModelError, suggestion, warn
from zijax.families import Family
from zijax.features.penalties.groups import Concavity, GroupSizes, PenaltyGroups
from zijax.features.penalties.in_memory import FoldScores, InMemory
from zijax.features.penalties.options import (
    Penalty,
    Tuning,
    penalties_by_part,
    share_and_bend,
)
from zijax.features.penalties.path import Path, Schedule
from zijax.formula.parser import Terms, parse_terms
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table
from zijax.inference.fitted import Fitted, Selected
from zijax.inference.own_family import check_own_family
from zijax.models.rows import Coefficients, Rows
from zijax.models.stacked import some_columns
from zijax.numerics.types import Array
from zijax.problem.binding import parse_parts
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.problem.terms import Grouped, bind_unscaled, standardized
from zijax.solvers.derivatives import Slope
from zijax.solvers.estimate import Solver
from zijax.solvers.maximum import Maximum, classify_without_hessian
from zijax.solvers.solution import Solution
from zijax.solvers.status import Status

MAX_STEPS = 500
_STRAIGHT = 1e100
"""Where the slope of a lasso ends. An infinity would make NaN of a slope of zero."""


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
        if named and (absent := named.keys() - set(map(_spelling, terms))):
            name, known = named[min(absent)], [":".join(term) for term in terms if term]
            raise ModelError(f"exempt= names {name!r}, which is no term. {suggestion(name, known)}")
        exempt[part] = named
    owners = np.array([parts.index(part) for part, *_ in grouped.groups])
    applies = np.array(
        [
            part in penalties
            and bool(term)
            and not (exempt[part] and _spelling(term) in exempt[part])
            for part, term, _ in grouped.groups
        ]
    )
    by_part = [penalties.get(part, Penalty()) for part in parts]
    scales = applies * np.array([own.scale for own in by_part], float)[owners]
    adaptive = applies & np.array([own.kind == "adaptive_lasso" for own in by_part])[owners]
    mixes, starts, ends = np.array([share_and_bend(own) for own in by_part], float).T[:, owners]
    concavity = Concavity(1 / (ends - starts), starts, np.minimum(ends, _STRAIGHT))
    return PenaltyGroups(
        GroupSizes.of(np.array([len(places) for *_, places in grouped.groups])),
        owners,
        scales,
        mixes,
        adaptive,
        concavity if concavity.rates.any() else None,
    )


def _schedule(
    problem: Problem,
    groups: PenaltyGroups,
    penalties: Mapping[str, Penalty],
    tune: object,
    max_steps: int,
) -> tuple[Schedule, Tuning | None]:
    parts, count = problem.model.parts, int(np.sum(groups.penalized))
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


class PathRunner(Protocol):
    """What differs between rows in memory and streamed ones."""

    def driving(self) -> AbstractContextManager[Rows]: ...

    def paths(self, schedule: Schedule, cv: Tuning | None) -> tuple[Path, FoldScores | None]:
        """The path of all the rows; and with `cv`, the scores of its folds."""


def _table(
    problem: Problem, path: Path, groups: PenaltyGroups, candidates: int | None
) -> dict[str, np.ndarray]:
    penalized, kept = groups.penalized, path.coef != 0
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
    codes = groups.grouping.spread(np.arange(len(groups.scales)))
    chosen = [len(np.unique(codes[own & penalized])) for own in kept]
    df, candidates = np.sum(kept | ~penalized, axis=1), candidates or int(np.sum(groups.scales > 0))
    bic = np.log(problem.nobs) * df - 2 * path.loglik
    ways = np.array([math.log(math.comb(candidates, count)) for count in chosen])
    return table | {
        "df": df,
        "loglik": np.asarray(path.loglik),
        "bic": bic,
        "ebic": bic + 2 * ways,
        "converged": np.asarray(path.converged),
    }


def _at_places(rows: Rows, places: Mapping[str, Int[Array, " _"]]) -> Rows:
    designs = rows.designs.items()
    return rows.replace(
        designs={p: x if x is None else some_columns(x, places[p]) for p, x in designs}
    )


def _as_maximum(
    model: Family,
    rows: Rows,
    coef: Coefficients,
    steps: Int[Array, ""],
    status: Int[Array, ""],
    held: Bool[Array, " coefficients"],
) -> Maximum:
    likelihood, point, units = Solver().set_up(model, rows, coef)
    used = ~held | (coef != 0)
    places = {part: np.flatnonzero(used[span]) for part, span in rows.spans(model).items()}
    found = likelihood.replace(rows=likelihood.rows.mapped(_at_places, places)).slope(point[used])
    local = Slope(found.value, np.zeros(len(coef)), np.zeros(len(coef)))
    local.gradient[used], local.diagonal[used] = found.gradient, found.diagonal
    # A penalty determines what the likelihood alone may not.
    local.diagonal[held] = rows.weight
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
    schedule, tuning = _schedule(problem, groups, penalties, tune, max_steps)
    runner = runner or InMemory(problem)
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
    coef, penalized = path.coef[chosen], groups.penalized
    status = Status.CONVERGED if path.converged[chosen] else Status.MAX_STEPS
    status = status if np.isfinite(path.loglik[chosen]) else Status.NOT_FINITE
    with runner.driving() as rows:
        bends = groups.concavity is not None and groups.grouping.spread(groups.concavity.rates > 0)
        held = penalized & ~(bends & (coef != 0))
        maximum = _as_maximum(
            problem.model, rows, coef, path.steps[chosen], np.array(status, np.int32), held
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
    grouped = standardized(
        problem, {part: own.groups for part, own in penalties.items()}, sparse=True
    )
    return solve_penalized(grouped, penalties, tune, max_steps)
