"""Solve a problem whose rows are streamed."""

import dataclasses
from functools import partial

import jax

from zijax.compilation.host import host
from zijax.errors import ModelError
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import StartLike
from zijax.inference.own_family import check_own_family
from zijax.inference.solving import (
    in_precision,
    sample_start,
    scaled_start,
    solver_for,
)
from zijax.models.rows import Coefficients
from zijax.parallel.devices import Devices
from zijax.problem.operations import Operation
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.independent import around, dependence_of
from zijax.streaming.clusters import streamed_cluster_scores
from zijax.streaming.feed import Feed, StreamedRows
from zijax.streaming.first_pass import read_problem
from zijax.streaming.reader import Reader, StreamRequest


def solve_streamed(
    request: StreamRequest,
    cov: str,
    start: StartLike | None,
    solver: Solver,
    starts: int,
    devices: Devices,
) -> Fitted:
    request.specification.features.require(Operation.STREAMING)
    if solver.method not in ("newton", "lbfgs") or starts > 1:
        raise ModelError(
            "Each step reads streamed data again, so they take one start, and the method 'newton' "
            "or 'lbfgs'."
        )
    devices.require_same(
        "their arguments", lambda: (cov, solver.method, solver.max_steps, solver.single)
    )
    problem, own_rows = read_problem(reader := Reader.of(request, devices))
    solver = dataclasses.replace(solver, searches=start is None)
    solver = solver_for(problem, solver, cov, start, starts)
    feed, model = (
        Feed(reader, problem, own_rows, partial(in_precision, solver=solver)),
        problem.model,
    )
    with host():
        sample = problem.rows
        origin: Coefficients | None = (
            sample_start(problem, solver, sample) if start is None else scaled_start(problem, start)
        )
        rows = StreamedRows.of(sample, feed)
        origin = solver.first_guess(model, sample) if origin is None else origin
        maximum = jax.device_get(estimate(model, rows, origin, solver))
        check_own_family(problem, maximum.coef)
        covariance = maximum.covariance
        if cov == "robust":
            covariance = dependence_of(model).sandwich(rows, maximum)
    if cov == "cluster":
        scores = streamed_cluster_scores(feed, maximum.coef)
        covariance = around(maximum, scores @ scores.T, count := scores.shape[1])
        assert problem.streamed is not None
        problem = dataclasses.replace(problem, streamed=problem.streamed._replace(clusters=count))
    return Fitted(problem, maximum, cov, covariance, solver.method, None)
