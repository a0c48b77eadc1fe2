"""Effects, contrasts and margins over streamed rows, in one pass.

Their code asks for the same means, in the same order, whatever the rows are. So it runs on each
batch while those means are recorded and added up, and then once more with the totals as answers.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from zijax.errors import DataError, ModelError, NoUsableRows, held_warnings, warn
from zijax.formula.columns import Factor, Numbers
from zijax.formula.recipe import Cases
from zijax.inference.averaging import Compute, Predicted, PredictedSlope, RowFunction, same_point
from zijax.inference.counterfactual import Population, levels_of, regressors
from zijax.inference.delta import Request
from zijax.inference.effects import Averager, RawMeans
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import NumbersOrName
from zijax.inference.linear_target import Target
from zijax.inference.prediction import needs_trials
from zijax.inference.quantities import Quantities, Vectors
from zijax.inference.row_groups import By, RowGroups
from zijax.inference.row_weights import WEIGHTS
from zijax.problem.problem import Problem
from zijax.streaming.group_totals import GroupTotals
from zijax.streaming.new_rows import batches_of, columns_named, columns_to_read, has_trial_columns
from zijax.streaming.reader import Piece
from zijax.streaming.sources import Batch, Source
from zijax.streaming.stream import rows_in, sample_of, stream_of

_VALUES_AT_ONCE = 2**20  # of a dense design, of which a slope holds a dozen copies
_FEW_ROWS = 64
_MOST_LEVELS = 1000


@dataclass(frozen=True)
class _Recording(Averager):
    found: list[RawMeans] = field(default_factory=list)

    def means(
        self, *inputs: Predicted | PredictedSlope, function: RowFunction | None = None
    ) -> Vectors:
        self.found.append(self.raw_means(*inputs, function=function))
        return self.finished(self.found[-1])


@dataclass(frozen=True, kw_only=True)
class _Replaying(Averager):
    """Its population is a few rows, which only let the settings be checked and coded."""

    all_groups: RowGroups
    trials: Numbers | None
    answers: Iterator[RawMeans]

    @property
    def groups(self) -> RowGroups:
        return self.all_groups

    def mean_trials(self) -> Numbers | None:
        return self.trials

    def means(self, *_: Predicted | PredictedSlope, function: RowFunction | None = None) -> Vectors:
        return self.finished(next(self.answers))


def _some(averager: Averager, rows: slice) -> Averager:
    population, cases = averager.population, averager.population.cases
    columns = {name: column[rows] for name, column in cases.columns.items()}
    cases = Cases(cases.table, columns, cases.take(np.arange(cases.table.size))[rows])
    target = replace(population.target, rows=population.target.rows.select(rows), cases=cases)
    shares = population.shares[rows] / population.shares[rows].sum()
    population = replace(population, target=target, cases=cases, shares=shares)
    at = None if averager.at is None else averager.at[rows]
    return replace(averager, population=population, at=at)


def _fields(averager: Averager) -> tuple[Fitted, Population, list[Request], Numbers | None, float]:
    return averager.fitted, averager.population, averager.requests, averager.at, averager.level


@dataclass
class _Recorded:
    """The means that some batches gave, side by side after those of the trials."""

    totals: GroupTotals
    widths: list[int] = field(default_factory=list)

    def add(self, compute: Compute, batch: Batch, whole: Averager, weights: Numbers) -> None:
        self.totals.note_levels(batch)
        length = max(1024, _VALUES_AT_ONCE // whole.fitted.problem.rows.width)
        for rows in (slice(start, start + length) for start in range(0, len(weights), length)):
            own = _Recording(*_fields(_some(whole, rows)), by=[*self.totals.names] or None)
            with suppress(NoUsableRows):
                groups, trials = own.groups, own.mean_trials()
                compute(own)
                trials = np.zeros(len(groups.labels)) if trials is None else trials
                self.totals.add(groups, weights[rows], np.column_stack([trials, *own.found]))
                self.widths = [means.shape[1] for means in own.found]

    def merge(self, other: Self) -> None:
        self.totals.merge(other.totals)
        self.widths = self.widths or other.widths

    def replayed(self, compute: Compute, like: Averager) -> Quantities:
        if not self.totals.places:
            raise DataError("by= is missing in every row.")
        groups, means = self.totals.means(like.population)
        trials, *answers = np.split(means, np.cumsum([1, *self.widths[:-1]]), axis=1)
        averager = _Replaying(
            *_fields(_some(like, slice(_FEW_ROWS))),
            all_groups=groups,
            trials=None if like.population.trials is None else trials[:, 0],
            answers=iter(answers),
        )
        with held_warnings():  # the batches have given them
            return compute(averager)


def _numeric_levels(problem: Problem) -> dict[str, list[str | float]]:
    """Of the numeric variables whose effects are changes between the values in the sample."""
    numeric = (k for k in regressors(problem) if not isinstance(problem.columns[k], Factor))
    found = {name: levels_of(problem, name) for name in numeric}
    return {name: own for name, own in found.items() if own and len(own) < _MOST_LEVELS}


def _with_values(problem: Problem, name: str, values: list[float]) -> Problem:
    """With more rows in its sample, of which only this variable's values will be read."""
    rows = np.r_[np.arange(problem.size), np.zeros(len(values), int)]
    columns = {key: column[rows] for key, column in problem.columns.items()}
    columns[name] = np.r_[problem.columns[name], values]
    return replace(problem, rows=problem.rows.select(rows), size=len(rows), columns=columns)


class StreamedAverager(NamedTuple):
    """The arguments of an `Averager`, for the fit's own streamed rows or those of a source."""

    fitted: Fitted
    source: Source | None
    kind: str | None
    part: str | None
    at: float | None
    trials: NumbersOrName | None
    level: float
    weights: NumbersOrName | None
    by: By | None

    def run(self, compute: Compute) -> Quantities:
        if self.source is None:
            return self._over_own_rows(compute, self.fitted)
        return self._over_new_rows(compute, self.source)

    @property
    def _group_columns(self) -> list[str]:
        listed = list(self.by) if isinstance(self.by, list | tuple) else [self.by]
        names = [name for name in listed if isinstance(name, str)]
        if self.by is not None and not 0 < len(set(names)) == len(listed):
            raise ModelError(
                "With streamed data, by= names one column, or a list of different ones."
            )
        return names

    def _in_memory(self, fitted: Fitted, data: Batch | None) -> Averager:
        options = self.kind, self.part, self.at, self.trials, self.level, self.weights
        return Averager.of(fitted, data, *options)

    def _over_new_rows(self, compute: Compute, source: Source) -> Quantities:
        problem, recorded, like = (
            self.fitted.problem,
            _Recorded(GroupTotals(self._group_columns)),
            None,
        )
        names = columns_named("trials= and weights=", self.trials, self.weights)
        counts_trials = self.trials is None and needs_trials(problem, self.kind or "mean")
        names += columns_to_read(
            problem,
            source,
            responses=counts_trials and has_trial_columns(problem),
            # The response tells observed rows from a grid, in a warning about their weights.
            if_present=[problem.weights_name, problem.specification.response],
        )
        with batches_of(source, names + self._group_columns) as batches:
            for batch in batches:
                with suppress(NoUsableRows):
                    cases = (like := self._in_memory(self.fitted, batch)).population.cases
                    weights = np.asarray(cases.columns.get(WEIGHTS, np.ones(cases.size)))
                    recorded.add(compute, batch, like, weights)
        if like is None:
            raise DataError("No row of the data is complete and has weight.")
        return recorded.replayed(compute, like)

    def _of_piece(self, like: Averager, piece: Piece) -> Averager:
        problem, cases = like.population.problem, piece.cases
        target, shares = Target(rows_in(problem, piece), cases), piece.weights / piece.weights.sum()
        population = Population(problem, target, cases, shares, like.population.tied)
        return replace(like, population=population, at=same_point(self.at, cases.size))

    def _of_share(
        self, compute: Compute, like: Averager, pieces: Iterable[Piece]
    ) -> tuple[_Recorded, dict[str, set[float]]]:
        """And the values that the sample lacks, of variables that it shows as having levels."""
        recorded, levels = (
            _Recorded(GroupTotals(self._group_columns)),
            _numeric_levels(like.population.problem),
        )
        unseen: dict[str, set[float]] = {name: set() for name in levels}
        for piece in (piece for piece in pieces if piece.cases.size):
            recorded.add(compute, piece.batch, self._of_piece(like, piece), piece.weights)
            for name, known in levels.items():
                x = np.asarray(piece.cases.columns[name])
                unseen[name].update(x[~np.isin(x, known)].tolist())
        return recorded, unseen

    def _over_own_rows(self, compute: Compute, fitted: Fitted) -> Quantities:
        like = self._in_memory(
            replace(fitted, problem=(problem := sample_of(fitted.problem))), None
        )
        stream = stream_of(fitted, "An average over the rows used")
        with held_warnings() as held:
            shares = stream.read(partial(self._of_share, compute, like), self._group_columns)
        unseen = {k: sorted(set().union(*(own[k] for _, own in shares))) for k in shares[0][1]}
        if any(unseen.values()):  # a rare third value, for one, turns a change into a slope
            for name, values in unseen.items():
                problem = _with_values(problem, name, values)
            return self._over_own_rows(
                compute, replace(fitted, problem=replace(problem, streamed=fitted.problem.streamed))
            )
        for message in held:
            warn(message)
        recorded, *others = (own for own, _ in shares)
        for other in others:
            recorded.merge(other)
        return recorded.replayed(compute, like)
