"""Observed and expected frequencies of a streamed fit, in two passes.

The first tallies the responses, which decide the cells. The second takes the sums for those cells.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Float

from zijax.compilation.jit import quick_jit
from zijax.diagnostics import frequencies as held
from zijax.diagnostics.frequencies import Expected, Frequencies
from zijax.families import Family
from zijax.formula.columns import Numbers
from zijax.formula.inputs import NumbersLike
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.inference.prediction import quantity
from zijax.models.rows import Rows
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.types import Array
from zijax.parallel.padding import pad
from zijax.problem.problem import Problem
from zijax.streaming.reader import Piece
from zijax.streaming.stream import Stream, holding, rows_in, stream_of

Lumping = Callable[[pd.Series], pd.Series]
"""Shortens a tally of the responses, and keeps what is needed of it."""

_SUBJECT = "A table of frequencies"
_ROWS, _POINTS = 2**13, 8  # of a block, so that one program serves all tables


def _tally(problem: Problem, piece: Piece) -> pd.Series:
    y = piece.response if problem.member is None else piece.response[problem.member]
    return pd.Series(piece.weights).groupby(y).sum()


def _added(tallies: Iterable[pd.Series], lump: Lumping) -> pd.Series:
    total = pd.Series([], pd.Index([], float), float)
    for tally in tallies:
        total = lump(pd.concat([total, tally]).groupby(level=0).sum())
    return total


def _in_cells(problem: Problem, edges: Callable[[pd.Series], Numbers]) -> Lumping:
    """Each cell's weight goes to its least value. Those that may get a cell to themselves stay."""
    specification = problem.specification
    special = [0, *specification.inflated, *specification.hurdles, *problem.law.support.added]

    def lump(tally: pd.Series) -> pd.Series:
        is_special = tally.index.isin(special)
        others = tally[~is_special]
        _, firsts, cells = np.unique(np.searchsorted(edges(others), others.index), True, True)
        lumped = pd.Series(np.bincount(cells, others), others.index[firsts], float)
        return pd.concat([tally[is_special], lumped]).sort_index()

    return lump


def _keeping_the_tail(problem: Problem) -> Lumping:
    """The default cells depend only on the least value and on the far upper tail."""
    enough = held.weight_of_tail(problem.law.support, problem.nobs)

    def edges(tally: pd.Series) -> Numbers:
        # One more, against rounding, and one for the end of the cell below.
        count = np.searchsorted(tally.to_numpy()[::-1].cumsum(), enough) + 3
        return tally.index.to_numpy()[-count:]

    return _in_cells(problem, edges)


def _as_problem(fitted: Fitted, tally: pd.Series) -> Problem:
    """With a row for each value, which is all that a table asks of the rows."""
    problem = fitted.problem
    y = np.resize(tally.index, (*problem.specification.law._response_shape, len(tally)))
    return holding(fitted, Rows(y, tally.to_numpy(), {}, {})).problem


def _tallied(fitted: Fitted, stream: Stream, lump: Lumping) -> pd.Series:
    def of_pieces(pieces: Iterator[Piece]) -> pd.Series:
        return _added((_tally(fitted.problem, p) for p in pieces if p.cases.size), lump)

    return _added(stream.read(of_pieces), lump)


@partial(quick_jit, static_argnums=0)
def _of_block(
    kind: str, law: Family, eta: Predictors, weights: Values, points: Float[Array, " points"]
) -> Float[Array, " points"]:
    """So many rows repay a program that is some ten times as fast as the host's kernels."""

    def total(point: Values) -> Values:
        return jnp.sum(jnp.where(weights > 0, weights * quantity(kind, None, law, eta, point), 0))

    return lax.map(total, points)


def _expected(fitted: Fitted, rows: Rows, kind: str, points: tuple[float, ...]) -> Numbers:
    eta, length = Target(rows).predictors(fitted), _POINTS * -(-len(points) // _POINTS)
    groups, found = (
        np.resize(np.array(points, float), length).reshape(-1, _POINTS),
        np.zeros(length),
    )
    for block in (slice(start, start + _ROWS) for start in range(0, rows.size, _ROWS)):
        own = {name: pad(values[block], _ROWS) for name, values in eta.items()}
        given = fitted.problem.law, own, pad(rows.weights[block], _ROWS, 0)
        with jax.enable_x64(True):
            found += np.ravel([_of_block(kind, *given, group) for group in groups])
    return found[: len(points)]


def _second_pass(
    fitted: Fitted, stream: Stream, table: Callable[[Expected], object], lump: Lumping
) -> tuple[Expected, pd.Series]:
    """All that `table` asks for, which a trial with zeros shows; and a tally of the responses."""
    asked: list[tuple[str, tuple[float, ...]]] = []

    def note(kind: str, points: Iterable[float]) -> Numbers:
        asked.append((kind, (*points,)))
        return np.zeros(len(asked[-1][1]))

    def of_pieces(pieces: Iterator[Piece]) -> tuple[list[Numbers], pd.Series]:
        sums, tally = [np.zeros(len(points)) for _, points in asked], _added([], lump)
        for piece in (piece for piece in pieces if piece.cases.size):
            expected = partial(_expected, fitted, rows_in(fitted.problem, piece))
            sums = [old + expected(*own) for old, own in zip(sums, asked, strict=True)]
            tally = _added([tally, _tally(fitted.problem, piece)], lump)
        return sums, tally

    with np.errstate(all="ignore"):
        table(note)
    shares, tallies = zip(*stream.read(of_pieces), strict=True)
    found = dict(
        zip(asked, (np.sum(own, axis=0) for own in zip(*shares, strict=True)), strict=True)
    )
    return lambda kind, points: found[kind, (*points,)], _added(tallies, lump)


def frequencies(
    fitted: Fitted, top: int | None, edges: NumbersLike | None, pool: bool
) -> Frequencies:
    problem, stream = fitted.problem, stream_of(fitted, _SUBJECT)
    problem.law._require_one_response(_SUBJECT)
    outline = _as_problem(fitted, _tallied(fitted, stream, _keeping_the_tail(problem)))
    cuts = held.cuts_for(outline, top, edges, pool)

    def table(tallied: Problem, expected: Expected) -> Frequencies:
        return held.tabulate(tallied, cuts, pool, expected)

    lump = _in_cells(problem, lambda _: cuts)
    expected, tally = _second_pass(fitted, stream, lambda note: table(outline, note), lump)
    return table(_as_problem(fitted, tally), expected)


def inflated_values(fitted: Fitted, level: float) -> pd.DataFrame:
    """It keeps a total for each distinct count."""
    fitted.problem.law._require_one_response(_SUBJECT)
    stream = stream_of(fitted, _SUBJECT)
    tallied = _as_problem(fitted, _tallied(fitted, stream, lambda tally: tally))

    def table(expected: Expected) -> pd.DataFrame:
        return held.spikes(tallied, expected, level)

    return table(_second_pass(fitted, stream, table, lambda tally: tally.iloc[:0])[0])
