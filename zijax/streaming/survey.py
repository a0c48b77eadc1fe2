"""The first pass: count the rows, sample them, and learn the model's designs from the sample."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from zijax.errors import DataError, ModelError
from zijax.formula.binding import bind, columns_used, parse_parts, read_weights
from zijax.formula.coded import designs_for
from zijax.formula.columns import Column, Factor, Numbers
from zijax.formula.expressions import Scope, evaluate, parse_expression, plain_parts
from zijax.formula.parser import Terms
from zijax.formula.problem import Problem, Streamed
from zijax.formula.recipe import Selection
from zijax.formula.response import read_response, response_texts
from zijax.formula.specification import Specification
from zijax.formula.table import Table
from zijax.parallel.devices import Devices
from zijax.streaming.ahead import ahead
from zijax.streaming.sample import SIZE, Sample, scattered
from zijax.streaming.sources import Batch, Source

_MOST_RELEARNINGS = 20


class Request(NamedTuple):
    specification: Specification
    source: Source
    weights: Any
    cluster: Any
    functions: Mapping[str, Callable]


class Piece(NamedTuple):
    """The rows of a batch that have every value and a positive weight."""

    batch: Batch
    complete: int
    selection: Selection
    weights: Numbers
    response: Numbers
    known: dict[str, Numbers]

    @property
    def sample(self) -> Sample:
        places = self.selection.take(self.batch.places)
        return Sample(self.selection.columns, self.weights, places, scattered(places))


@dataclass(frozen=True)
class Reader:
    request: Request
    devices: Devices
    parts: dict[str, Terms]
    names: list[str]
    """The columns that the formulas use."""

    @classmethod
    def of(cls, request: Request, devices: Devices) -> "Reader":
        specification, source, weights, cluster, functions = request
        if not all(given is None or isinstance(given, str) for given in (weights, cluster)):
            raise ModelError("With streamed data, weights= and cluster= are names of columns.")
        devices.require_same(
            "their model or their files",
            lambda: (repr(specification.formulas), specification.title, *map(str, source.paths)),
        )
        present = devices.together(lambda: source.names((devices.rank, devices.processes)))[0]
        header = Table.of_columns(dict.fromkeys(present, np.empty(0)), 0)
        parts = parse_parts(specification, header, [name for name in (weights, cluster) if name])
        responses, predictors = columns_used(specification, parts, header, functions)
        if any(
            set(parse_expression(t).calls) & {"center", "scale"} - set(functions)
            for t in response_texts(specification)
        ):
            raise ModelError("A streamed response cannot be centred or scaled. Give the numbers.")
        return cls(request, devices, parts, list(dict.fromkeys(responses + predictors)))

    def _piece(self, batch: Batch) -> Piece:
        specification, _, weight, cluster, functions = self.request
        beside = {name: batch.column(name) for name in (weight, cluster) if name is not None}
        selection = Selection.of(batch, self.names, beside.values())
        complete, weights = selection.size, np.empty(0)
        if (
            complete
            and not (weights := read_weights(selection, beside.get(weight), weight, False)).all()
        ):
            rows, weights = selection.take(np.arange(batch.size))[weights > 0], weights[weights > 0]
            selection = Selection(
                batch, {name: batch.column(name)[rows] for name in self.names}, rows
            )
        if not selection.size:
            return Piece(batch, complete, selection, weights, weights, {})
        scope = Scope(selection.columns, functions, {})
        y, known = read_response(specification, selection, scope, weights, whole=False)
        return Piece(batch, complete, selection, weights, y, known)

    def pieces(self) -> Iterator[Piece]:
        """This process's share."""
        _, source, weights, cluster, _ = self.request
        names = list(dict.fromkeys([*self.names, *filter(None, (weights, cluster))]))
        return map(self._piece, source.batches(names, (self.devices.rank, self.devices.processes)))

    def probes(self, columns: dict[str, Column]) -> Iterator[Column]:
        specification, functions = self.request.specification, self.request.functions
        left = list(map(parse_expression, response_texts(specification)))
        right = [
            parse_expression(text) for terms in self.parts.values() for text in terms.expressions
        ]
        plain = {one.key: one for whole in left + right for one in plain_parts(whole, functions)}
        values = {key: evaluate(one, Scope(columns, functions, {})) for key, one in plain.items()}
        yield from (
            value for value in values.values() if isinstance(value, Factor) or np.ndim(value)
        )
        yield from (column for column in columns.values() if isinstance(column, Factor))
        for value in specification.inflated + specification.hurdles:
            yield 1.0 * (values[left[0].key] == value)
        if left[1:]:
            yield values.get(left[0].key, 0) + values.get(left[1].key, 0)


@dataclass
class _Tally:
    counts: Any = field(default_factory=lambda: np.zeros(3, np.int64))
    """Of all rows, the complete ones, and those of them with weight."""
    sums: Any = 0
    """The weight, and then the checksums."""
    samples: list[Sample] = field(default_factory=list)
    kinds: dict[tuple[str, bool], int] = field(default_factory=dict)
    """A place at which each column is text, and one at which it is not."""
    orders: dict[str, dict[str, tuple[int, int]]] = field(default_factory=dict)
    """Where each declared level was first listed."""

    def require_one_kind(self, source: Source) -> None:
        for name, _ in self.kinds:
            if (name, True) in self.kinds and (name, False) in self.kinds:
                text, numbers = (source.name_of(self.kinds[name, kind]) for kind in (True, False))
                raise DataError(f"Column {name!r} is text in {text}, but numbers in {numbers}.")


def _tally(reader: Reader) -> _Tally:
    tally, cut = _Tally(), 1.0
    listed: dict[str, tuple[str, ...]] = {}
    with ahead(reader.pieces()) as pieces:
        for piece in pieces:
            tally.counts += (piece.batch.size, piece.complete, piece.selection.size)
            if not piece.selection.size:
                continue
            for name, column in piece.selection.columns.items():
                tally.kinds.setdefault((name, isinstance(column, Factor)), piece.batch.first)
                if (
                    isinstance(column, Factor)
                    and column.declared
                    and listed.get(name) != column.levels
                ):
                    listed[name], order = column.levels, tally.orders.setdefault(name, {})
                    for position, level in enumerate(column.levels):
                        order.setdefault(level, (piece.batch.first, position))
            tally.require_one_kind(reader.request.source)
            sample = piece.sample
            checked = (piece.weights, piece.response, *piece.known.values())
            tally.sums += np.array(
                [piece.weights.sum(), *(sample.ranks @ np.abs(v) for v in checked)]
            )
            tally.samples.append(sample.thinned(reader.probes, cut))
            if sum(len(one.places) for one in tally.samples[1:]) > SIZE or tally.samples[256:]:
                whole = Sample.join(tally.samples)
                tally.samples = [whole.thinned(reader.probes, cut := whole.cut)]
    return tally


class _Sampled(Table):
    """Its errors name the file and the row."""

    def __init__(self, sample: Sample, source: Source, tallies: list[_Tally]):
        columns = dict(sample.columns)
        for name, column in columns.items():
            if isinstance(column, Factor):
                orders = [one.orders.get(name, {}) for one in tallies if source.keeps_order(name)]
                listed = sorted((at, level) for order in orders for level, at in order.items())
                levels = [*(level for _, level in listed), *sorted(column.levels)]
                columns[name] = column.recoded(tuple(dict.fromkeys(levels)))
        super().__init__({})
        vars(self).update(vars(Table.of_columns(columns, len(sample.places))))
        self._places, self._source = sample.places, source

    def row_name(self, position: int) -> str:
        return self._source.row_name(int(self._places[position]))


def _counterexamples(reader: Reader, problem: Problem) -> dict[tuple[str, str], Sample]:
    """For each term that is redundant in the sample alone, the first row that shows it."""
    found: dict[tuple[str, str], Sample] = {}
    with ahead(reader.pieces()) as pieces:
        for piece in (piece for piece in pieces if piece.selection.size):
            for label, row in designs_for(problem, piece.selection)[2].items():
                found.setdefault(label, piece.sample[np.array([row])])
    return found


class Survey(NamedTuple):
    problem: Problem
    own_rows: int
    """With weight, in this process's share."""


def survey(reader: Reader) -> Survey:
    (specification, source, _, cluster, functions), devices = reader.request, reader.devices
    tallies = devices.together(lambda: _tally(reader))
    _Tally(kinds={k: v for one in tallies for k, v in one.kinds.items()}).require_one_kind(source)
    table_size, size, counted = np.sum([tally.counts for tally in tallies], axis=0).tolist()
    if not counted:
        cause = "each has a missing value or no weight" if table_size else "the data have none"
        raise DataError(f"There are no rows to fit: {cause}.")
    nobs, *checksum = np.sum([one.sums for one in tallies if one.samples], axis=0).tolist()
    whole = Sample.join([sample for tally in tallies for sample in tally.samples])
    sample = whole.thinned(reader.probes, cut := whole.cut)
    for _ in range(_MOST_RELEARNINGS):
        # A witness stands only for itself, and a row that is here by chance for many.
        weights = sample.weights * np.where(sample.ranks <= cut, 1, cut)
        table = _Sampled(sample, source, tallies)
        problem = bind(specification, table, weights, None, functions, reader.parts)
        if cut == 1 or not problem.redundant.any():
            break
        found = devices.together(lambda problem=problem: _counterexamples(reader, problem))  # type: ignore[misc]
        labels = dict.fromkeys(label for own in found for label in own)
        if not labels:
            break
        firsts = [
            min((own[k] for own in found if k in own), key=lambda s: s.places[0]) for k in labels
        ]
        sample = Sample.join([sample, *firsts])
    streamed = Streamed(size, table_size, nobs, None, checksum)
    problem = replace(problem, streamed=streamed, cluster_name=cluster)
    return Survey(problem, int(tallies[devices.rank].counts[2]))
