"""Fit many independent rows on a CPU: the host drives the solver, and every core takes sums."""

import dataclasses
from contextlib import nullcontext
from typing import cast

import jax
import numpy as np

from zijax.compilation.host import host
from zijax.families import Family
from zijax.formula.wide import has_sparse_variables
from zijax.inference.fitted import Square, Vector
from zijax.inference.own_family import check_own_family
from zijax.inference.samples import is_typical, sampled, suits_all_rows
from zijax.models.rows import HOST_ROWS, Coefficients, Rows
from zijax.numerics import blas
from zijax.numerics.hardware import power_of_two_below
from zijax.parallel.devices import Devices
from zijax.parallel.shares import Shares
from zijax.parallel.summed import StreamedRows
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.solvers.approach import Approached, approach
from zijax.solvers.estimate import Solver, estimate, maximum_near
from zijax.solvers.independent import dependence_of
from zijax.solvers.maximum import Maximum
from zijax.solvers.status import Status

_SMALL_SAMPLE = 2**13
_STAGED_ROWS = 2**19
"""With fewer rows of a narrow model, two more programs take longer to compile than they save."""
_SMALL_MATRIX = 512


def _suits(problem: Problem, solver: Solver, devices: Devices) -> bool:
    return (
        problem.size > HOST_ROWS
        and not any(map(has_sparse_variables, problem.scalings.values()))
        and devices.target.is_cpu
        and not devices.given
        and solver.method != "adam"  # it takes the rows themselves, and not only sums
        and solver.penalty is None
        and (solver.smoother is None or solver.smoother.clusters is None)
        and problem.dependence.is_independent
        and problem.features.allow(Operation.STREAMING)
        and not problem.specification.has_bounded_link  # a sample's start may not suit every row
    )


def _rounded(rows: Rows) -> Rows:
    return rows.replace(
        response=rows.response.astype(np.float32), weights=rows.weights.astype(np.float32)
    )


def _staged_start(
    problem: Problem, solver: Solver, rows: StreamedRows, start: Vector
) -> Approached:
    """From a fit of a sample, and some cheap steps on all the rows."""
    size = power_of_two_below(max(problem.size / 12, 200 * rows.width))
    cost = problem.size * max(1, rows.width / 16)
    is_plain = solver.method == "newton" and solver.smoother is None
    if not is_plain or cost < _STAGED_ROWS or problem.size < 4 * size:
        return Approached(start)
    sample = Shares(sampled(problem.rows, problem.size, size))
    likelihood, anchor, units = solver.set_up(problem.model, rows, start)
    of_sample = likelihood.replace(rows=likelihood.rows.replace(feed=sample))
    # By chance alone, the sample's maximum gains half a unit on the truth for each coefficient.
    found = maximum_near(of_sample, anchor, least_gain=0.05 * rows.width)
    information = found.local.information * (rows.weight / sample.weight)
    if problem.model._is_closed_form:  # float32 is enough for a start
        rounded = cast(StreamedRows, likelihood.rows).first_mapped(_rounded)
        likelihood = likelihood.replace(rows=rounded)
    near = approach(likelihood, found.coef, information, solver.max_steps // 2)
    return near._replace(point=units * likelihood.coef(near.point))


def maximum_and_covariance(
    rows: Rows, model: Family, origin: Coefficients, solver: Solver, cov: str
) -> tuple[Maximum, Square]:
    maximum = jax.device_get(estimate(model, rows, origin, solver))
    if cov == "robust":
        return maximum, np.asarray(dependence_of(model).sandwich(rows, maximum))
    return maximum, cast(Square, maximum.covariance)  # it may be None


def solve_on_cores(
    problem: Problem, start: Coefficients | None, solver: Solver, cov: str, devices: Devices
) -> tuple[Maximum, Square] | None:
    """None if this way does not suit the problem."""
    if not _suits(problem, solver, devices):
        return None
    size = max(_SMALL_SAMPLE, 20 * problem.rows.stored_columns)
    if not is_typical(sample := sampled(problem.rows, problem.size, size), problem.rows):
        return None
    with host(), blas.one_thread() if sample.width < _SMALL_MATRIX else nullcontext():
        rows = StreamedRows.of(sample, Shares(problem.rows))
        steps = 0
        if start is None:
            guess = np.asarray(solver.first_guess(problem.model, sample))
            start, steps, has_arrived = _staged_start(problem, solver, rows, guess)
            if not (steps or suits_all_rows(problem.model, start, sample, problem.rows)):
                start = solver.first_guess(problem.model, problem.host_rows)
            solver = dataclasses.replace(solver, max_steps=solver.max_steps - steps)
            if has_arrived:  # what is left is the last pass, which is always in float64
                solver = dataclasses.replace(solver, arrived=True, single=False)
        maximum, covariance = maximum_and_covariance(rows, problem.model, start, solver, cov)
        if maximum.status == Status.NOT_FINITE:  # a start from all the rows may do better
            return None
        check_own_family(problem, maximum.coef)
    return dataclasses.replace(maximum, steps=maximum.steps + steps), covariance
