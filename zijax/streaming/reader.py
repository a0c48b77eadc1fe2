"""A model's columns from a source, a checked piece at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from zijax.errors import ModelError
from zijax.formula.columns import Column, Factor, Numbers
from zijax.formula.expressions import Scope, evaluate, learns, plain_parts
from zijax.formula.parser import Terms
from zijax.formula.recipe import Cases
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table
from zijax.parallel.devices import Devices
from zijax.problem.binding import columns_used, label_columns, parse_parts, read_weights
from zijax.problem.response import read_response, response_texts, yes_as_one
from zijax.problem.specification import Specification
from zijax.streaming.ahead import in_order
from zijax.streaming.batches import Batch, Source
from zijax.streaming.sample import Sample, hashed_ranks

Result = TypeVar("Result")


class StreamRequest(NamedTuple):
    specification: Specification
    source: Source
    weights: Any
    cluster: Any
    functions: Mapping[str, Callable]


class Piece(NamedTuple):
    """The rows of a batch that have every value and a positive weight."""

    batch: Batch
    complete: int
    cases: Cases
    weights: Numbers
    response: Numbers
    known: dict[str, Numbers]

    @property
    def sample(self) -> Sample:
        places = self.cases.take(self.batch.places)
        return Sample(self.cases.columns, self.weights, places, hashed_ranks(places))


@dataclass(frozen=True)
class Reader:
    request: StreamRequest
    devices: Devices
    parts: dict[str, Terms]
    names: list[str]
    """The columns that the formulas use."""
    labels: list[str]
    """Those of them that only tell rows apart."""
    beside: tuple[str, ...] = ()
    """More columns for each batch to hold, whose missing values drop no row."""
    tags: Callable[[Piece], dict[str, Numbers]] | None = None
    """Gives more `known` values of each row, which reach the chunks exactly, among the offsets."""

    @property
    def columns(self) -> list[str]:
        """All that the fit rests on."""
        others = filter(None, (self.request.weights, self.request.cluster))
        return list(dict.fromkeys([*self.names, *others]))

    @classmethod
    def of(cls, request: StreamRequest, devices: Devices) -> "Reader":
        specification, source, weights, cluster, functions = request
        if not all(given is None or isinstance(given, str) for given in (weights, cluster)):
            raise ModelError("With streamed data, weights= and cluster= are names of columns.")
        devices.require_same(
            "their model or their files",
            lambda: (
                repr(specification.formulas),
                specification.title,
                weights,
                cluster,
                *map(str, source.paths),
            ),
        )
        source.expect_passes()
        present = devices.together(lambda: source.names((devices.rank, devices.processes)))[0]
        header = Table.of_columns(dict.fromkeys(present, np.empty(0)), 0)
        parts = parse_parts(specification, header, [name for name in (weights, cluster) if name])
        responses, predictors = columns_used(specification, parts, header, functions)
        if any(learns(parse_expression(t), functions) for t in response_texts(specification)):
            raise ModelError(
                "A streamed response cannot be centred or scaled, or learn in another way from all "
                "the rows. Give the numbers."
            )
        names = list(dict.fromkeys(responses + predictors))
        return cls(request, devices, parts, names, label_columns(specification, parts, functions))

    def _piece(self, batch: Batch) -> Piece:
        specification, _, weight, cluster, functions = self.request
        beside = {name: batch.column(name) for name in (weight, cluster) if name is not None}
        cases = Cases.of(table := batch.with_labels(self.labels), self.names, beside.values())
        complete, weights = cases.size, np.empty(0)
        if (
            complete
            and not (weights := read_weights(cases, beside.get(weight), weight, False)).all()
        ):
            rows, weights = cases.take(np.arange(batch.size))[weights > 0], weights[weights > 0]
            cases = Cases(table, {name: table.column(name)[rows] for name in self.names}, rows)
        if not cases.size:
            return Piece(batch, complete, cases, weights, weights, {})
        scope = Scope(cases.columns, functions, {})
        y, known = read_response(specification, cases, scope, weights, whole=False)
        piece = Piece(batch, complete, cases, weights, y, known)
        return piece if self.tags is None else piece._replace(known=known | self.tags(piece))

    def mapped(self, work: Callable[[Piece], Result], start: int = 0) -> Iterator[Result]:
        """The work on each piece of this process's share, from a place. Threads share it."""
        source, names = self.request.source, list(dict.fromkeys([*self.columns, *self.beside]))
        batches = source.batches(names, (self.devices.rank, self.devices.processes), start)
        # A user's function may keep a state.
        return in_order(lambda batch: work(self._piece(batch)), batches, not self.request.functions)

    def pieces(self) -> Iterator[Piece]:
        return self.mapped(lambda piece: piece)

    def covered_columns(self, columns: dict[str, Column]) -> Iterator[Column]:
        """Those whose every level, or both extremes, a sample of the rows must hold."""
        specification, functions = self.request.specification, self.request.functions
        left = list(map(parse_expression, response_texts(specification)))
        right = [
            parse_expression(text) for terms in self.parts.values() for text in terms.expressions
        ]
        plain = {one.key: one for whole in left + right for one in plain_parts(whole, functions)}
        values = {key: evaluate(one, Scope(columns, functions, {})) for key, one in plain.items()}
        yield from (
            value
            for value in values.values()
            if isinstance(value, Factor) or (isinstance(value, np.ndarray) and value.ndim)
        )
        yield from (column for column in columns.values() if isinstance(column, Factor))
        responses = [yes_as_one(values.get(one.key, 0)) for one in left]
        for margin, y in zip(specification.members or [specification], responses, strict=False):
            yield from (1.0 * (y == value) for value in margin.inflated + margin.hurdles)
        if left[1:]:  # the extremes of the trials, and a pair at (0, 0)
            yield responses[0] + responses[1]
        for feature in specification.features:
            yield from feature.marks_of_responses(specification, responses)
