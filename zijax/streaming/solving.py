"""Solve a problem whose rows are streamed."""

import dataclasses
from functools import partial

import numpy as np

from zijax.compilation.host import host
from zijax.errors import ModelError
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import StartLike
from zijax.inference.on_cores import maximum_and_covariance
from zijax.inference.own_family import check_own_family
from zijax.inference.solving import (
    in_precision,
    sample_start,
    scaled_start,
    solver_for,
)
from zijax.models.rows import Coefficients
from zijax.parallel.device_memory import halving
from zijax.parallel.devices import Devices
from zijax.parallel.summed import StreamedRows
from zijax.problem.operations import Operation
from zijax.problem.specification import first_answer
from zijax.solvers.estimate import Solver
from zijax.solvers.independent import around
from zijax.streaming.clusters import streamed_cluster_scores
from zijax.streaming.feed import Feed
from zijax.streaming.first_pass import FirstPass, read_problem
from zijax.streaming.lockstep import LaneRows, Lockstep, Resuming
from zijax.streaming.reader import Reader, StreamRequest
from zijax.streaming.stream import Stream


def solve_streamed(
    request: StreamRequest,
    cov: str,
    start: StartLike | None,
    solver: Solver,
    starts: int,
    devices: Devices,
    checkpoint: Resuming | None = None,
    max_steps: int | None = None,
) -> Fitted:
    request.specification.features.require(Operation.STREAMING)
    if solver.method not in ("newton", "lbfgs") or starts > 1:
        raise ModelError(
            "Each step reads streamed data again, so they take one start, and the method 'newton' "
            "or 'lbfgs'."
        )
    devices.require_same(
        "their arguments",
        lambda: (cov, solver.method, solver.max_steps, solver.single, checkpoint is None),
    )
    reader = Reader.of(request, devices)
    problem = (first_pass := read_problem(reader)).problem
    stream = Stream.of(reader, problem)

    def solve() -> Fitted:
        given = first_pass, stream, checkpoint, max_steps
        fitted = first_answer(own.fit_streamed(*given) for own in problem.features)
        return fitted or solve_stream(first_pass, stream, cov, start, solver, checkpoint)

    return halving(solve, devices, "The streamed fit", "Use fewer columns, or method='lbfgs'.")


def solve_stream(
    first_pass: FirstPass,
    stream: Stream,
    cov: str,
    start: StartLike | None = None,
    solver: Solver | None = None,
    checkpoint: Resuming | None = None,
) -> Fitted:
    problem, own_rows = first_pass
    solver = dataclasses.replace(solver or Solver(), searches=start is None)
    solver, model = solver_for(problem, solver, cov, start, 1), problem.model
    feed = Feed(stream.reader, problem, own_rows, partial(in_precision, solver=solver))
    job = {"job": "fit", "method": solver.method, "float32": solver.single}
    log = None if checkpoint is None else checkpoint.open(problem, job)[0]
    with host():
        sample = problem.rows
        origin: Coefficients | None = (
            sample_start(problem, solver, sample) if start is None else scaled_start(problem, start)
        )
        origin = solver.first_guess(model, sample) if origin is None else origin
        run = partial(maximum_and_covariance, model=model, origin=origin, solver=solver, cov=cov)
        if log is None:
            maximum, covariance = run(StreamedRows.of(sample, feed))
        else:
            ((maximum, covariance),) = Lockstep(feed, log).run(
                lambda _: run(LaneRows.of(sample, feed))
            )
        check_own_family(problem, maximum.coef)
    if cov == "cluster":
        scores = streamed_cluster_scores(feed, maximum.coef)
        covariance = np.asarray(around(maximum, scores @ scores.T, count := scores.shape[1]))
        assert problem.streamed is not None
        problem = dataclasses.replace(problem, streamed=problem.streamed._replace(clusters=count))
    return Fitted(problem, maximum, cov, covariance, solver.method, None, stream=stream)
