"""Give each replicate's frame to the analyses that cannot join the compiled batch."""

from collections import deque
from collections.abc import Collection, Generator
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from zijax.compilation.places import place_of
from zijax.solvers.status import Status
from zijax.studies.estimators import PythonEstimator, stream_of
from zijax.studies.grid import Point
from zijax.studies.preparation import PreparedStudy
from zijax.studies.record import Indices, Results, as_objects
from zijax.studies.refits import Refit
from zijax.studies.reported import FIELDS
from zijax.studies.truth import levels_at
from zijax.studies.worker import Outcome, Task
from zijax.studies.workers import Workers

_WAITING_BYTES = 2**28


class _Waiting(NamedTuple):
    number: int
    piece: Results
    tasks: dict[str, tuple[Task, Future[Outcome]]]


def on_frames(
    stage: PreparedStudy, units: Collection[str]
) -> tuple[dict[str, PythonEstimator], list[Refit]]:
    """Those that give any of these units."""
    python = stage.plan.of_kind(PythonEstimator)
    refits = [
        refit
        for name, refit in stage.refits.items()
        if not {f"analysis/{name}", *(f"test/{test}" for test in refit.tests)}.isdisjoint(units)
    ]
    return {name: own for name, own in python.items() if f"analysis/{name}" in units}, refits


def _results(name: str, outcome: Outcome, count: int) -> Results:
    status = Status.CONVERGED if outcome.converged else Status.MAX_STEPS
    lines = np.full((count, len(FIELDS)), np.nan) if outcome.lines is None else outcome.lines
    return {
        f"estimands/{name}": np.array([lines], float),
        f"status/{name}": np.array(
            [Status.NOT_FINITE if outcome.lines is None else status], np.int8
        ),
        f"messages/{name}": as_objects([outcome.messages]),
    }


def stream_frames(
    stage: PreparedStudy, changes: Point, indices: Indices, units: Collection[str], workers: Workers
) -> Generator[tuple[Indices, Results], None, None]:
    """One replicate after the other, while the workers run ahead."""
    (python, refits), setting = on_frames(stage, units), stage.setting
    seed, levels = setting.request.seed, levels_at(setting.request.parameters, changes)
    words = {k: f"The estimator {k!r} ({place_of(own.function)})" for k, own in python.items()}
    files = {k: place_of(own.function).partition(", line ")[0] for k, own in python.items()}
    packed = {name: workers.packed(own.function, words[name]) for name, own in python.items()}
    arguments, estimands = (
        {k: own._arguments for k, own in python.items()},
        (*stage.plan.estimands,),
    )
    each = 8 * setting.size * len(setting.like) * max(1, len(python))
    window = max(workers.count, min(workers.window, _WAITING_BYTES // each))
    waiting: deque[_Waiting] = deque()

    def finished() -> tuple[Indices, Results]:
        index, piece, tasks = waiting[0]
        for name, (task, future) in tasks.items():
            piece |= _results(name, workers.outcome(task, future), len(estimands))
        waiting.popleft()
        return np.array([index]), piece

    try:
        for index, columns in zip(
            indices.tolist(), setting.rows_of(changes, seed, indices), strict=True
        ):
            waiting.append(new := _Waiting(index, {}, {}))
            for name, own in python.items():
                stream = np.random.SeedSequence(seed, spawn_key=(1, index, stream_of(name)))
                offered = {"rng": np.random.default_rng(stream), "parameters": dict(levels)}
                further = {key: offered[key] for key in arguments[name]}
                frame = setting.frame_of(columns)
                given = frame, further, stream, estimands, own.timeout, files[name]
                task = Task(packed[name], words[name], *given)
                new.tasks[name] = task, workers.submit(task)
            for refit in refits:
                new.piece.update(refit(columns, index))
            while waiting and (
                len(waiting) > window or all(own.done() for _, own in waiting[0].tasks.values())
            ):
                yield finished()
        while waiting:
            yield finished()
    finally:
        for _, future in (task for own in waiting for task in own.tasks.values()):
            future.cancel()
