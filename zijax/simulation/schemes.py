"""Set up a parametric, case or cluster bootstrap of a fit, and run it."""

import dataclasses

import numpy as np

from zijax.compilation.host import host, on_host
from zijax.compilation.jit import Effort
from zijax.errors import DataError, ModelError, check_choice
from zijax.formula.columns import Factor, as_factor, is_missing
from zijax.formula.inputs import ColumnLike
from zijax.formula.reading import to_labels
from zijax.inference.driving import MOST_ROWS, driving_batch, effort_for
from zijax.inference.fitted import Fitted, cluster_codes
from zijax.models.rows import Rows
from zijax.models.wrapper import Wrapper
from zijax.parallel.batches import Shortcut, compile_ahead, run_replicates
from zijax.parallel.columns import ColumnPadding
from zijax.parallel.devices import Devices
from zijax.parallel.padding import pad, padded_size
from zijax.parallel.seeds import key_of
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.problem.rows_used import copies_of, on_rows_used, require_whole_units, weighted_copies
from zijax.problem.specification import first_answer
from zijax.simulation.redrawing import recursion_of
from zijax.simulation.resampling import (
    Plan,
    Replicates,
    Sampling,
    SamplingUnits,
    StaticFlag,
    draw_response,
    replicate,
)
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.second_starts import SecondStarts
from zijax.solvers.status import Status

SCHEMES = ("parametric", "case", "cluster")
_WEAK = 8
"""A gain in log-likelihood from the inflation, below which a few zeros may outweigh it."""
_SHORTCUT_DIVISOR = 25  # most replicates need less than this fraction of the steps allowed


def _own_sampling(problem: Problem) -> tuple[Sampling, Factor] | None:
    return first_answer(feature.sampling(problem) for feature in problem.features)


def choose_scheme(
    problem: Problem, resample: str | None, cluster: str | ColumnLike | None
) -> tuple[str, Factor | None]:
    if (own := _own_sampling(problem)) is not None:
        if cluster is not None or resample not in (None, "design"):
            raise ModelError("This bootstrap follows the design. Leave out resample= and cluster=.")
        return "design", own[1]
    clustered = cluster is not None or problem.clusters is not None
    usual = "parametric" if all(own.has_likelihood for own in problem.features) else "case"
    resample = ("cluster" if clustered else usual) if resample is None else resample
    check_choice("resample", resample, SCHEMES)
    require_scheme(problem, resample)
    if resample != "cluster":
        if cluster is not None:
            raise ModelError(f"cluster= cannot be combined with resample={resample!r}.")
        return resample, None
    if not clustered:
        raise ModelError("resample='cluster' needs cluster=, here or in the fit.")
    require_whole_units(problem, clusters := _clusters(problem, cluster))
    return resample, clusters


def require_scheme(problem: Problem, resample: str) -> None:
    if resample == "case":
        problem.features.require(Operation.CASE_BOOTSTRAP)
    elif resample == "parametric":
        problem.features.require(Operation.PARAMETRIC_BOOTSTRAP)


def _clusters(problem: Problem, cluster: str | ColumnLike | None) -> Factor | None:
    if cluster is None or (isinstance(cluster, str) and cluster == problem.cluster_name):
        return problem.clusters
    if isinstance(cluster, str):
        if cluster not in problem.columns:
            raise DataError(
                f"A fit keeps only the columns that it used, and {cluster!r} is not one of them. "
                f"Pass the labels themselves: cluster=data[{cluster!r}]."
            )
        return as_factor(problem.columns[cluster]).without_unused()
    labels = as_factor(on_rows_used(problem, cluster, "cluster", to_labels))
    if is_missing(labels).any():
        row = np.argmax(is_missing(labels))
        row = row if problem.positions is None else problem.positions[row]
        raise DataError(f"cluster has no label for row {row}, which the fit used. Give it one.")
    return labels.without_unused()


def working_bytes(fitted: Fitted, rows: Rows) -> int:
    """What one refit of these rows needs."""
    problem = fitted.problem
    own = problem.dependence.working_bytes(rows.size)
    return (
        own
        + rows.size * problem.rows.working_bytes
        + 160 * max(problem.parameters.transform.shape) ** 2
    )


def one_row_a_copy(problem: Problem, purpose: str, fractions: bool = False) -> Rows:
    """Copies of a row share their predictors, but each is drawn or held out on its own."""
    if np.all(problem.weights == 1):
        return problem.rows
    copies, weights = weighted_copies(problem, purpose, problem.rows.working_bytes, fractions)
    length = padded_size(len(copies))
    rows = problem.rows.select(pad(copies, length).astype(np.intp))
    return rows.replace(weights=pad(weights, length, 0))


def _is_weak(fitted: Fitted) -> bool:
    """Whether the inflation is so weak that a refit may need the fit's own second starts."""
    problem, rows = fitted.problem, fitted.problem.host_rows
    with host():
        if (
            problem.parameters.in_smooth.any()
            or problem.restriction
            or problem.estimator is not None
            or SecondStarts.of(problem.model, rows) is None
        ):
            return False
        assert isinstance(problem.model, Wrapper)
        family = problem.model.family
        designs = {part: rows.designs[part] for part in family.parts}
        plain = estimate(family, rows.replace(designs=designs), None, Solver())
    return bool(fitted.maximum.loglik - plain.loglik < _WEAK)


def make_plan(
    fitted: Fitted,
    resample: str,
    clusters: Factor | None,
    seed: int,
    method: str,
    hold: bool = True,
    precision: str = "float64",
) -> Plan:
    fitted.require_converged("a bootstrap")
    fitted.problem.require_rows("Resampling")
    problem, rows = fitted.problem, fitted.problem.rows
    sampling: Sampling | None = None
    if (own := _own_sampling(problem)) is not None:
        sampling = own[0]
    elif resample != "parametric":
        codes = None if clusters is None else cluster_codes(problem, clusters)
        units = (
            copies_of(problem, "case bootstrap", 64)
            if clusters is None
            else np.flatnonzero(clusters.counts(problem.weights))
        )
        sampling = SamplingUnits(
            pad(units, padded_size(len(units))).astype(np.int32), len(units), codes
        )
    else:
        rows = one_row_a_copy(problem, "parametric bootstrap")
    coef, transform = fitted.maximum.coef, problem.parameters.transform
    interior = fitted.status == Status.CONVERGED
    problem.specification.check_method(method)
    solver = Solver.of(method, near=bool(interior) and not _is_weak(fitted)).in_precision(precision)
    if solver.single:
        problem.features.require(Operation.FLOAT32)
    solver = problem.solver(solver)
    solver = solver.holding(fitted.maximum) if hold else solver
    plan = Plan(
        problem.model,
        rows,
        coef,
        StaticFlag(bool(interior)),
        transform,
        key_of(seed),
        solver,
        sampling,
    )
    if sampling is not None or not problem.specification.derived_columns:
        return plan
    context = rows.select(slice(problem.size)).context
    recursion = recursion_of(problem, problem.columns, context, rows.size)
    return dataclasses.replace(plan, recursion=recursion)


def _with_padded_columns(plan: Plan) -> Plan:
    padding = ColumnPadding.of(plan.model, plan.rows)
    transform = padding.coefficients(np.asarray(plan.transform))
    spare = max(0, len(padding.real) - len(transform))
    return dataclasses.replace(
        plan,
        rows=padding.rows(plan.rows),
        coef=padding.coefficients(np.asarray(plan.coef)),
        transform=np.pad(transform, ((0, spare), (0, 0))),
        solver=padding.solver(plan.solver),
    )


def _with_responses(plan: Plan, count: int, effort: Effort, working: int, output: int) -> Plan:
    """Samplers are half of the code and little of the work, so they get a program of their own.

    It is compiled with the least effort, and meanwhile the refits' compiles in another thread.
    """
    shape = np.shape(plan.rows.response)
    drawn = np.zeros((MOST_ROWS[effort] // plan.rows.size, *shape))
    ready = dataclasses.replace(plan, drawn=drawn.copy())
    compile_ahead(
        replicate, ready, count, working_bytes=working, output_bytes=output, effort=effort
    )
    drawn[:count] = run_replicates(
        draw_response,
        plan,
        count,
        working_bytes=working,
        output_bytes=drawn[0].nbytes,
        progress=False,
        effort=Effort.LEAST,
    )
    return dataclasses.replace(plan, drawn=drawn)


def run_plan(
    fitted: Fitted,
    plan: Plan,
    count: int,
    batch_size: int | None,
    progress: bool | None,
    devices: Devices,
) -> Replicates:
    is_newton = plan.solver.is_plain_newton
    with driving_batch([fitted.problem], count, plan.rows.size, batch_size, devices, is_newton):
        return _run_plan(fitted, plan, count, batch_size, progress, devices)


def _run_plan(
    fitted: Fitted,
    plan: Plan,
    count: int,
    batch_size: int | None,
    progress: bool | None,
    devices: Devices,
) -> Replicates:
    width, effort = len(plan.transform), Effort.FULL
    if plan.solver.is_plain_newton and not on_host():
        effort = effort_for(fitted.problem, count, plan.rows.size)
    # Padding slows each replicate, which a long run would feel more than a compilation.
    if is_short := effort < Effort.FULL and plan.recursion is None:
        plan = _with_padded_columns(plan)
    drawn = 0 if plan.sampling is None else plan.sampling.units.size
    working = working_bytes(fitted, plan.rows) + 32 * drawn
    output = 8 * (1 + width * (3 + plan.keep_covariance * width))
    if is_short and plan.sampling is None and batch_size is None and devices.is_single:
        plan = _with_responses(plan, count, effort, working, output)
    few_steps = dataclasses.replace(
        plan.solver, max_steps=plan.solver.max_steps // _SHORTCUT_DIVISOR
    )
    replicates = run_replicates(
        replicate,
        plan,
        count,
        working_bytes=working,
        output_bytes=output,
        width=batch_size,
        shortcut=Shortcut(
            dataclasses.replace(plan, solver=few_steps),
            lambda replicates: replicates.status == Status.MAX_STEPS,
        ),
        progress=progress,
        label="bootstrap",
        devices=devices,
        effort=effort,
    )
    return replicates.columns(slice(width))
