"""Residuals of a streamed fit: those of a fit in memory, taken a batch at a time."""

import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Int

from zijax.diagnostics.residuals import check_kind, residuals
from zijax.errors import ModelError
from zijax.formula.columns import Numbers, as_factor, is_missing
from zijax.formula.expressions import Scope, evaluate
from zijax.formula.recipe import Cases
from zijax.formula.syntax import parse_expression
from zijax.inference.fitted import Fitted
from zijax.parallel.devices import Devices
from zijax.problem.binding import without_unusable
from zijax.problem.problem import Problem
from zijax.problem.response import read_response, response_texts
from zijax.streaming.reader import Piece, Reader
from zijax.streaming.stream import Stream, coded, holding, rows_in, stream_of
from zijax.streaming.writing import Computed, Output, collected

Positions = Int[np.ndarray, " rows"]
"""In a batch."""

_SUBJECT = "A residual"


def _positions(cases: Cases) -> Positions:
    return cases.take(np.arange(cases.table.size))


def _idle_cases(reader: Reader, piece: Piece) -> Cases:
    """The rows of weight zero, which a fit in memory counts among the rows used."""
    specification, _, _, _, functions = reader.request
    beside = [piece.batch.column(name) for name in reader.columns[len(reader.names) :]]
    cases = Cases.of(piece.batch.with_labels(reader.labels), reader.names, beside)
    cases = cases.without(np.isin(_positions(cases), _positions(piece.cases)))
    texts = [text for terms in reader.parts.values() for text in terms.expressions]
    texts += response_texts(specification)
    return without_unusable(cases, np.ones(cases.size, bool), texts, functions)


def _used(reader: Reader, piece: Piece) -> tuple[Positions, Cases | None]:
    """And those of them without weight, if there are any."""
    if piece.complete == piece.cases.size or not (idle := _idle_cases(reader, piece)).size:
        return _positions(piece.cases), None
    return np.union1d(_positions(piece.cases), _positions(idle)), idle


def _has_new_level(problem: Problem, cases: Cases) -> Bool[np.ndarray, " rows"]:
    """A level that never has weight is unknown to a streamed fit."""
    recipe, found = problem.recipe, np.zeros(cases.size, bool)
    scope = Scope(cases.columns, recipe.functions, recipe.learned)
    for text, coding in recipe.codings.items():
        if coding.levels:
            factor = as_factor(evaluate(parse_expression(text), scope))
            found |= is_missing(factor.matched(coding.levels))
    return found


def _as_fits(
    fitted: Fitted, piece: Piece, idle: Cases | None
) -> Iterator[tuple[Positions, Fitted]]:
    problem = fitted.problem
    if piece.cases.size:
        yield _positions(piece.cases), holding(fitted, rows_in(problem, piece))
    if idle is not None and (idle := idle.without(_has_new_level(problem, idle))).size:
        scope, weights = Scope(idle.columns, problem.recipe.functions, {}), np.zeros(idle.size)
        y, known = read_response(problem.specification, idle, scope, weights, whole=False)
        yield _positions(idle), holding(fitted, coded(problem, idle, y, weights, known))


def _computed(
    fitted: Fitted,
    reader: Reader,
    pieces: Iterator[Piece],
    kinds: list[str],
    seed: int,
    earlier: Mapping[int, int] | None = None,
) -> Iterator[tuple[Positions, Computed]]:
    """The rows used, and residuals that are NaN in the others.

    `earlier` counts the rows used before each batch, for a process that does not see them all.
    """
    count, shape = 0, fitted.problem.law._response_shape
    for piece in (piece for piece in pieces if piece.batch.size):
        used, idle = _used(reader, piece)
        count = count if earlier is None else earlier[piece.batch.first]
        found = [np.full((piece.batch.size, *shape), np.nan) for _ in kinds]
        for positions, own in _as_fits(fitted, piece, idle):
            numbers = count + np.searchsorted(used, positions)
            for values, kind in zip(found, kinds, strict=True):
                values[positions] = residuals(own, kind, seed, "conditional", numbers)
        count += len(used)
        yield used, (piece.batch, found)


def collect(fitted: Fitted, kind: str, seed: int) -> Numbers:
    """Every process gets the whole array, so each reads all the rows."""
    check_kind(fitted.problem, kind)
    stream = stream_of(fitted, _SUBJECT).on(Devices.of())

    def of_pieces(pieces: Iterator[Piece]) -> Numbers:
        batches = _computed(fitted, stream.reader, pieces, [kind], seed)
        return collected((values[used] for used, (_, (values,)) in batches), "residuals")

    return stream.read(of_pieces, in_order=True)[0]


def _rows_before(stream: Stream) -> dict[int, int]:
    def of_pieces(pieces: Iterator[Piece]) -> list[tuple[int, int]]:
        return [(p.batch.first, len(_used(stream.reader, p)[0])) for p in pieces if p.batch.size]

    firsts, counts = zip(*sorted(n for own in stream.read(of_pieces) for n in own), strict=True)
    return dict(zip(firsts, accumulate(counts, initial=0), strict=False))


def write(
    fitted: Fitted,
    path: str | os.PathLike,
    kind: str | Iterable[str],
    seed: int,
    keep: str | Iterable[str],
    devices: Devices,
) -> None:
    problem = fitted.problem
    problem.require_data(_SUBJECT)
    if not problem.is_streamed:
        raise ModelError("This fit holds its rows in memory: residuals() returns their residuals.")
    output = Output.of("residuals", problem.law, kind, keep)
    for one in output.kinds:
        check_kind(problem, one)
    stream = stream_of(fitted, _SUBJECT).on(devices)
    reader, source = stream.reader, stream.reader.request.source
    source.keep_spelling({}, [name for name in output.keep if name not in reader.columns])
    target = output.own_file(Path(path), source, devices)
    is_shared = devices.processes > 1 and "quantile" in output.kinds
    earlier = _rows_before(stream) if is_shared else None

    def of_pieces(pieces: Iterator[Piece]) -> int:
        batches = _computed(fitted, reader, pieces, output.kinds, seed, earlier)
        return output.write(target, (computed for _, computed in batches))

    try:
        stream.read(of_pieces, output.keep, in_order=True)
    except ValueError:
        if devices.given:  # a share is whole before the others can say that the data changed
            target.unlink(missing_ok=True)
        raise
