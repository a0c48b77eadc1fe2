"""The first pass: count the rows, sample them, and learn the model's designs from the sample."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from zijax.errors import DataError, FormulaError
from zijax.formula.columns import Factor, Numbers, by_value
from zijax.formula.table import Table
from zijax.problem.binding import bind
from zijax.problem.coded import designs_for
from zijax.problem.problem import Problem, RowIdentity, Streamed
from zijax.streaming.ahead import ahead
from zijax.streaming.batches import Source, one_kind_advice
from zijax.streaming.digests import Digest, digest_of
from zijax.streaming.moments import Moments, warn_of_sampled_quantiles
from zijax.streaming.reader import Piece, Reader
from zijax.streaming.sample import SIZE, Sample

_MOST_RELEARNINGS = 20


@dataclass
class _Tally:
    counts: np.ndarray = field(default_factory=lambda: np.zeros(3, np.int64))
    """Of all rows, the complete ones, and those of them with weight."""
    sums: Numbers | float = 0
    """The weight, and then the checksums."""
    digest: Digest = field(default_factory=lambda: np.zeros(2, np.uint64))
    samples: list[Sample] = field(default_factory=list)
    kinds: dict[tuple[str, bool], int] = field(default_factory=dict)
    """A place at which each column is text, and one at which it is not."""
    orders: dict[str, dict[str, tuple[int, int]]] = field(default_factory=dict)
    """Where each declared level was first listed."""
    numbered: set[str] = field(default_factory=set)
    """The factors whose levels are numbers."""

    def require_one_kind(self, source: Source) -> None:
        for name, _ in self.kinds:
            if (name, True) in self.kinds and (name, False) in self.kinds:
                text, numbers = (source.row_name(self.kinds[name, kind]) for kind in (True, False))
                raise DataError(
                    f"Column {name!r} is text or dates in {text}, but numbers in {numbers}. "
                    + one_kind_advice(name)
                )


class _Examined(NamedTuple):
    """What can be learned of a piece without the others."""

    piece: Piece
    digest: Digest
    sample: Sample
    sums: Numbers
    needed: np.ndarray | FormulaError
    """The error waits, since a column of the wrong type is a better message."""


def _examined(reader: Reader, piece: Piece) -> _Examined:
    sample = piece.sample
    checked = (piece.weights, *np.atleast_2d(piece.response), *piece.known.values())
    sums = [piece.weights.sum(), *(np.einsum("i,i", sample.ranks, np.abs(v)) for v in checked)]
    needed: np.ndarray | FormulaError
    try:
        needed = sample.needed(reader.covered_columns) if piece.cases.size else np.empty(0, bool)
    except FormulaError as error:
        needed = error
    return _Examined(piece, digest_of(piece.batch, reader.columns), sample, np.array(sums), needed)


def _thinned(reader: Reader, samples: list[Sample]) -> tuple[Sample, float]:
    """With the greatest rank that chance has kept."""
    whole = Sample.join(samples)
    return whole.thinned(whole.needed(reader.covered_columns), cut := whole.cut), cut


def _tally(reader: Reader) -> _Tally:
    tally, cut = _Tally(), 1.0
    listed: dict[str, tuple[str, ...]] = {}
    with ahead(reader.mapped(partial(_examined, reader))) as pieces:
        for piece, digest, sample, sums, needed in pieces:
            tally.counts += (piece.batch.size, piece.complete, piece.cases.size)
            tally.digest += digest
            if not piece.cases.size:
                continue
            for name, column in piece.cases.columns.items():
                tally.kinds.setdefault((name, isinstance(column, Factor)), int(sample.places[0]))
                if (
                    isinstance(column, Factor)
                    and column.declared
                    and piece.batch.keeps_order(name)
                    and listed.get(name) != column.levels
                ):
                    listed[name], order = column.levels, tally.orders.setdefault(name, {})
                    for position, level in enumerate(column.levels):
                        order.setdefault(level, (piece.batch.first, position))
            tally.numbered |= piece.batch.numbered
            tally.require_one_kind(reader.request.source)
            if isinstance(needed, FormulaError):
                raise needed
            tally.sums += sums
            tally.samples.append(sample.thinned(needed, cut))
            if sum(len(one.places) for one in tally.samples[1:]) > SIZE or tally.samples[256:]:
                whole, cut = _thinned(reader, tally.samples)
                tally.samples = [whole]
    return tally


class _SampleTable(Table):
    """Its errors name the file and the row."""

    def __init__(self, sample: Sample, source: Source, tallies: list[_Tally]):
        columns, numbered = dict(sample.columns), set().union(*(one.numbered for one in tallies))
        for name, column in columns.items():
            if isinstance(column, Factor):
                orders = [one.orders.get(name, {}) for one in tallies]
                listed = sorted((at, level) for order in orders for level, at in order.items())
                levels = [
                    *(level for _, level in listed),
                    *sorted(column.levels, key=by_value if name in numbered else str),
                ]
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
        for piece in (piece for piece in pieces if piece.cases.size):
            for label, row in designs_for(problem, piece.cases)[2].items():
                found.setdefault(label, piece.sample[np.array([row])])
    return found


def _totals(reader: Reader, moments: list[Moments]) -> tuple[list[Numbers | float], bool]:
    """And whether all weights are whole numbers."""
    totals: list[Numbers | float] = [0.0] * len(moments)
    whole = True
    with ahead(reader.pieces()) as pieces:
        for piece in (piece for piece in pieces if piece.cases.size):
            new = (one.powers(piece.cases.columns) @ piece.weights for one in moments)
            totals = [old + more for old, more in zip(totals, new, strict=True)]
            whole &= bool(np.all(piece.weights % 1 == 0))
    return totals, whole


def _relearn(reader: Reader, moments: list[Moments], count: int) -> None:
    shares, wholes = zip(*reader.devices.together(lambda: _totals(reader, moments)), strict=True)
    for one, by_process in zip(moments, zip(*shares, strict=True), strict=True):
        totals = np.asarray(sum(by_process))
        # As in memory, fractions count only in proportion.
        one.relearn(totals if all(wholes) else totals * count / totals[0])


class FirstPass(NamedTuple):
    problem: Problem
    own_rows: int
    """With weight, in this process's share."""


def read_problem(reader: Reader) -> FirstPass:
    (specification, source, weights_name, cluster, functions), devices = (
        reader.request,
        reader.devices,
    )
    tallies = devices.together(lambda: _tally(reader))
    _Tally(kinds={k: v for one in tallies for k, v in one.kinds.items()}).require_one_kind(source)
    table_size, size, counted = np.sum([tally.counts for tally in tallies], axis=0).tolist()
    if not counted:
        cause = "each has a missing value or no weight" if table_size else "the data have none"
        raise DataError(f"There are no rows to fit: {cause}.")
    nobs, *checksum = np.sum(
        [np.asarray(one.sums) for one in tallies if one.samples], axis=0
    ).tolist()
    sample, cut = _thinned(reader, [sample for tally in tallies for sample in tally.samples])
    for _ in range(_MOST_RELEARNINGS):
        # A row kept for a level or an extreme stands for itself, and a random one for many.
        weights = sample.weights * np.where(sample.ranks <= cut, 1, cut)
        table = _SampleTable(sample, source, tallies)
        problem = bind(specification, table, weights, None, functions, reader.parts)
        if cut == 1 or not problem.parameters.redundant.any():
            break
        found = devices.together(partial(_counterexamples, reader, problem))
        labels = dict.fromkeys(label for own in found for label in own)
        if not labels:
            break
        firsts = [
            min((own[k] for own in found if k in own), key=lambda s: s.places[0]) for k in labels
        ]
        sample = Sample.join([sample, *firsts])
    if cut < 1 and (moments := Moments.needed(problem)):
        _relearn(reader, moments, counted)
        problem = bind(
            specification, table, weights, None, functions, reader.parts, True, problem.recipe
        )
    if cut < 1:
        warn_of_sampled_quantiles(problem)
    digest = np.sum([tally.digest for tally in tallies], axis=0).tolist()
    identity = RowIdentity(reader.names, reader.labels, *digest)
    streamed = Streamed(size, table_size, nobs, None, checksum, identity)
    problem = replace(problem, streamed=streamed, cluster_name=cluster, weights_name=weights_name)
    return FirstPass(problem, int(tallies[devices.rank].counts[2]))
