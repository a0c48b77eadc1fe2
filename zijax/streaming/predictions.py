"""Predictions of streamed rows, collected or written to Parquet."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from zijax.errors import DataError, ModelError
from zijax.inference.fitted import Fitted
from zijax.inference.prediction import AtEstimate, check_request, needs_trials, predict
from zijax.parallel.devices import Devices
from zijax.streaming.new_rows import (
    WHOLE,
    batches_of,
    columns_named,
    columns_to_read,
    has_trial_columns,
)
from zijax.streaming.sources import Source, source_of
from zijax.streaming.writing import Computed, Output, collected


@contextmanager
def _predicted(
    fitted: Fitted, source: Source, share: tuple[int, int], requests: list[dict], keep: list[str]
) -> Iterator[Iterator[Computed]]:
    problem, named, counts_trials = fitted.problem, [], False
    for request in requests:
        kind, at, trials = request["kind"], request["at"], request["trials"]
        check_request(problem.model, kind, at, request["part"], whole_pairs=True)
        points = at if isinstance(at, list | tuple | range) else [at]
        named += columns_named("at= and trials=", trials, *points)
        counts_trials |= trials is None and needs_trials(problem, kind)
    responses = counts_trials and has_trial_columns(problem)
    names = columns_to_read(problem, source, share, responses=responses, keep=keep)
    with batches_of(source, names + named, share) as batches:
        yield (
            (batch, [predict(AtEstimate(fitted), batch, **request) for request in requests])
            for batch in batches
        )


def collect(
    fitted: Fitted, source: Source, kind: str, at: object, part: str | None, trials: object
) -> np.ndarray:
    request = {"kind": kind, "at": at, "part": part, "trials": trials}
    with _predicted(fitted, source, WHOLE, [request], []) as batches:
        return collected((values for _, (values,) in batches), "predictions")


def write(
    fitted: Fitted,
    path: str | os.PathLike,
    data: object,
    kind: str | Iterable[str],
    keep: str | Iterable[str],
    at: object,
    part: str | None,
    trials: object,
    devices: Devices,
) -> None:
    if (source := source_of(data)) is None:
        raise ModelError("These data are in memory: predict() returns their predictions.")
    output = Output.of("predictions", law := fitted.problem.law, kind, keep)
    given = np.asarray(at).shape
    if given and not (isinstance(at, tuple) and given == law._response_shape):
        raise ModelError("A file has one column for each kind, so give at= one value.")
    target = output.own_file(Path(path), source, devices)
    requests = [{"kind": one, "at": at, "part": part, "trials": trials} for one in output.kinds]

    def write_share() -> int:
        share = devices.rank, devices.processes
        with _predicted(fitted, source, share, requests, output.keep) as batches:
            return output.write(target, batches)

    if not sum(devices.together(write_share)):
        raise DataError("The data have no rows.")
