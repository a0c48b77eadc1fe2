"""Predictions of streamed rows, collected or written to Parquet."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from numbers import Real
from pathlib import Path

import numpy as np

from zijax.errors import DataError, ModelError, held_warnings, warn
from zijax.formula.recipe import variables_of
from zijax.formula.table import Table
from zijax.inference.fitted import Fitted
from zijax.inference.prediction import AtEstimate, check_request, needs_trials, predict
from zijax.parallel.devices import Devices
from zijax.parallel.memory import require_memory
from zijax.problem.operations import Operation
from zijax.problem.prior_weights import optional_column
from zijax.problem.response import response_texts
from zijax.streaming.ahead import ahead
from zijax.streaming.files import replacing
from zijax.streaming.sources import Batch, Source, source_of

_MOST_WARNINGS = 3
_MARK = {b"zijax": b"predictions"}


def _predicted(
    fitted: Fitted, source: Source, share: tuple[int, int], requests: list[dict], keep: list[str]
) -> Iterator[tuple[Batch, list[np.ndarray]]]:
    problem, names = fitted.problem, [*fitted.problem.recipe.kinds, *keep]
    problem.features.require(Operation.STREAMED_PREDICTION)
    source.keep_spelling({k: getattr(v, "levels", ()) for k, v in problem.columns.items()}, keep)
    header = Table.of_columns(dict.fromkeys(source.names(share), np.empty(0)), 0)
    names = [name for name in names if name in header.names or name != optional_column(problem)]
    for request in requests:
        check_request(
            problem.model, request["kind"], request["at"], request["part"], whole_pairs=True
        )
        at, trials = request["at"], request["trials"]
        if not all(
            v is None or isinstance(v, str | Real)
            for v in (trials, *(at if isinstance(at, list | tuple | range) else [at]))
        ):
            raise ModelError("With streamed data, at= and trials= are numbers or column names.")
        names += [value for value in (at, trials) if isinstance(value, str)]
        texts = response_texts(problem.specification)
        if (
            problem.law.has_trials
            and texts[1:]
            and trials is None
            and needs_trials(problem, request["kind"])
        ):
            names += variables_of(texts, header)
    messages: dict[str, None] = {}
    with ahead(source.batches(list(dict.fromkeys(names)), share)) as batches:
        for batch in (batch for batch in batches if batch.size):
            with held_warnings() as held:
                values = [predict(AtEstimate(fitted), batch, **request) for request in requests]
            messages |= dict.fromkeys(held)
            yield batch, values
    for message in list(messages)[:_MOST_WARNINGS]:
        warn(message)


def collect(
    fitted: Fitted, source: Source, kind: str, at: object, part: str | None, trials: object
) -> np.ndarray:
    request = {"kind": kind, "at": at, "part": part, "trials": trials}
    found, size = [], 0
    for _, (values,) in _predicted(fitted, source, (0, 1), [request], []):
        found.append(values)
        size += values.nbytes  # joining them will take as much again
        require_memory(size, "The predictions so far", "Use write_predictions().")
    if not found:
        raise DataError("The data have no rows.")
    return np.concatenate(found)


def _numbered(kind: str, count: int) -> list[str]:
    return [f"{kind}_{j + 1}" for j in range(count)]


def _write_share(path: Path, batches: Iterator, kinds: list[str], keep: list[str]) -> int:
    import pyarrow as pa
    from pyarrow import parquet

    count, writer = 0, None
    with ExitStack() as stack:
        for batch, values in batches:
            columns = {name: batch.arrow.column(name) for name in keep}
            for kind, found in zip(kinds, values, strict=True):
                names = [kind] if found.ndim == 1 else _numbered(kind, found.shape[1])
                named = zip(names, np.atleast_2d(found.T), strict=True)
                columns |= {name: pa.array(v, from_pandas=True) for name, v in named}
            table = pa.table(columns, metadata=_MARK)
            if writer is None:
                file = stack.enter_context(replacing(path))
                writer = stack.enter_context(
                    parquet.ParquetWriter(file, table.schema, use_dictionary=keep)
                )
            try:
                writer.write_table(table.cast(writer.schema))
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
                name = next(k for k in keep if table[k].type != writer.schema.field(k).type)
                raise DataError(
                    f"The kept column {name!r} is {table[name].type} from {batch.row_name(0)}, but "
                    f"{writer.schema.field(name).type} before. Give it one type, or do not keep it."
                ) from error
            count += batch.size
    return count


def _holds_predictions(path: Path) -> bool:
    from pyarrow import ArrowException, parquet

    try:
        return _MARK.items() <= (parquet.read_schema(path).metadata or {}).items()
    except (OSError, ArrowException):
        return False


def _own_file(path: Path, source: Source, devices: Devices) -> Path:
    """Nothing but earlier predictions is overwritten: a lazy frame does not tell what it reads."""
    target = path / f"part-{devices.rank:05d}.parquet" if devices.given else path
    if source.would_read(target):
        raise ModelError(f"{str(path)!r} is among the data. Write the predictions elsewhere.")
    if devices.given:
        if any(devices.gather(path.exists() and (path.is_file() or any(path.iterdir())))):
            raise ModelError(f"With mesh=, {str(path)!r} must be a new or empty folder.")
        path.mkdir(exist_ok=True)
    elif path.exists() and not _holds_predictions(path):
        raise ModelError(f"{str(path)!r} exists, and is no file of predictions. It is untouched.")
    return target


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
    kinds, kept = ([given] if isinstance(given, str) else list(given) for given in (kind, keep))
    names = [*kinds, *kept]
    shape = fitted.problem.law._response_shape
    names += [name for kind in kinds for count in shape for name in _numbered(kind, count)]
    given = np.asarray(at).shape
    one_value = given == () or (isinstance(at, tuple) and given == shape)
    if not kinds or len(set(names)) < len(names) or not one_value:
        raise ModelError(
            "Each kind and kept column must have a name of its own, and at= one value."
        )
    target = _own_file(Path(path), source, devices)
    requests = [{"kind": one, "at": at, "part": part, "trials": trials} for one in kinds]
    batches = _predicted(fitted, source, (devices.rank, devices.processes), requests, kept)
    if not sum(devices.together(lambda: _write_share(target, batches, kinds, kept))):
        raise DataError("The data have no rows.")
