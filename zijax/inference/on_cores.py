"""Fit many independent rows on a CPU: the host drives the solver, and every core takes sums."""

import dataclasses
from contextlib import nullcontext
from typing import cast

import jax
import numpy as np
from jaxtyping import Int

from zijax.compilation.host import host
from zijax.families import Family
from zijax.inference.fitted import Square, Vector
from zijax.inference.own_family import check_own_family
from zijax.models.rows import HOST_ROWS, Coefficients, Rows
from zijax.numerics import blas
from zijax.numerics.arrays import spread_rows
from zijax.numerics.hardware import power_of_two_below
from zijax.numerics.threads import on_cores
from zijax.parallel.devices import Devices
from zijax.parallel.padding import aligned_empty
from zijax.parallel.shares import Shares
from zijax.parallel.summed import StreamedRows
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.solvers.approach import approach
from zijax.solvers.estimate import Solver, estimate, maximum_near
from zijax.solvers.independent import dependence_of
from zijax.solvers.maximum import Maximum
from zijax.solvers.status import Status

_SMALL_SAMPLE = 2**13
_RUN = 8
"""A sample takes runs of so many rows, which share a line of the cache."""
_FEWEST_TELLING = 64
_STAGED_ROWS = 2**19
"""With fewer rows of a narrow model, two more programs take longer to compile than they save."""
_SMALL_MATRIX = 512


def _sampled(rows: Rows, size: int, count: int) -> Rows:
    """`count` of the first `size` rows."""
    starts = _RUN * np.arange(size // _RUN)[spread_rows(size // _RUN, count // _RUN)]
    places: Int[np.ndarray, " count"] = (starts[:, None] + np.arange(_RUN)).ravel()

    def taken(array: np.ndarray) -> np.ndarray:
        sample = aligned_empty(*array.shape[:-1], len(places), dtype=array.dtype)
        pairs = zip(array.reshape(-1, rows.size), sample.reshape(-1, len(places)), strict=True)
        on_cores(
            lambda pair: np.take(pair[0], places, out=pair[1], mode="clip"), pairs, count > 2**15
        )
        return sample

    return jax.tree.map(taken, rows)


def _is_typical(sample: Rows, rows: Rows) -> bool:
    """Whether it shows the scales of the weights and of the response, which set the tolerances."""
    counted = np.atleast_2d(sample.response)[0][sample.weights > 0]
    if len(counted) < _FEWEST_TELLING:
        return False
    is_heavy = (most := np.max(sample.weights)) >= 1 or 4 * most >= min(1, np.max(rows.weights))
    return bool(is_heavy and np.sum(counted != np.median(counted)) >= _FEWEST_TELLING)


def _suits(problem: Problem, solver: Solver, devices: Devices) -> bool:
    return (
        problem.size > HOST_ROWS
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
) -> tuple[Vector, bool]:
    """From a fit of a sample and some cheap steps; and whether those have converged."""
    size = power_of_two_below(max(problem.size / 12, 200 * rows.width))
    cost = problem.size * max(1, rows.width / 16) * (1 if problem.model._is_closed_form else 8)
    is_plain = solver.method == "newton" and solver.smoother is None
    if not is_plain or cost < _STAGED_ROWS or problem.size < 4 * size:
        return start, False
    sample = Shares(_sampled(problem.rows, problem.size, size))
    likelihood, anchor, units = solver.set_up(problem.model, rows, start)
    of_sample = likelihood.replace(rows=likelihood.rows.replace(feed=sample))
    found = maximum_near(of_sample, anchor, least_gain=1e-2)
    information = found.local.information * (rows.weight / sample.weight)
    if problem.model._is_closed_form:  # float32 is enough for a start
        likelihood = likelihood.replace(rows=likelihood.rows.first_mapped(_rounded))
    point, has_arrived = approach(likelihood, found.coef, information)
    return np.asarray(units * likelihood.coef(point)), has_arrived


def maximum_and_covariance(
    rows: Rows, model: Family, origin: Coefficients, solver: Solver, cov: str
) -> tuple[Maximum, Square]:
    maximum = jax.device_get(estimate(model, rows, origin, solver))
    if cov == "robust":
        return maximum, np.asarray(dependence_of(model).sandwich(rows, maximum))
    return maximum, cast(Square, maximum.covariance)  # it may be None


def solve_on_cores(
    problem: Problem, start: Vector | None, solver: Solver, cov: str, devices: Devices
) -> tuple[Maximum, Square] | None:
    """None if this way does not suit the problem."""
    if not _suits(problem, solver, devices):
        return None
    size = max(_SMALL_SAMPLE, 20 * problem.rows.stored_columns)
    if not _is_typical(sample := _sampled(problem.rows, problem.size, size), problem.rows):
        return None
    with host(), blas.one_thread() if sample.width < _SMALL_MATRIX else nullcontext():
        rows = StreamedRows.of(sample, Shares(problem.rows))
        if start is None:
            guess = np.asarray(solver.first_guess(problem.model, sample))
            start, has_arrived = _staged_start(problem, solver, rows, guess)
            solver = dataclasses.replace(solver, arrived=has_arrived)
        maximum, covariance = maximum_and_covariance(rows, problem.model, start, solver, cov)
        if maximum.status == Status.NOT_FINITE:  # a start from all the rows may do better
            return None
        check_own_family(problem, maximum.coef)
    return maximum, covariance
