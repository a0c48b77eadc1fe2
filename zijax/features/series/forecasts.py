"""The law of a series at later times, from paths that go on from the fitted rows."""

from numbers import Integral

import numpy as np
import pandas as pd

from zijax.errors import DataError, ModelError, check_integer, check_level
from zijax.features.series.feature import Lags
from zijax.formula.columns import Column, Factor, is_missing
from zijax.formula.table import Table, as_table
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import NumbersOrName
from zijax.inference.target import target_of
from zijax.parallel.memory import require_memory
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.problem.response import response_texts
from zijax.problem.structure import places_of
from zijax.simulation.responses import draw_for


def _next_times(problem: Problem, steps: int) -> Table:
    """After each series' last row."""
    problem.require_data(
        "A forecast from the end of the fitted series",
        "Pass a table of the future rows, with the first ones' lags in columns such as 'lag(y)'.",
    )
    structure, known = problem.specification.structure, problem.history or problem.columns
    lags = problem.features.find(Lags) or Lags(())
    drawn = {lag.name for own in lags.of_responses(problem.specification) for lag in own}
    settled = {lag.name for lag in lags.lags if lag.distance >= steps}
    if needed := [n for n in problem.columns if n not in {*structure.keys, *drawn, *settled}]:
        raise DataError(
            f"A forecast needs the future of {needed[0]!r}. In place of a number of steps, pass a "
            "table of the future rows."
        )
    assert structure.time is not None
    places = places_of(structure, known, len(is_missing(known[structure.time])))
    series, time = np.asarray(places.series), np.asarray(places.time)
    order = np.lexsort((time, series))
    count = steps * (int(series.max()) + 1)
    require_memory(100 * count, f"A forecast of {count:,} rows", "Look less far ahead.")
    rows = np.repeat(order[np.diff(series[order], append=-1) != 0], steps)
    columns: dict[str, Column] = {name: known[name][rows] for name in structure.keys}
    columns[structure.time] = time[rows] + np.resize(np.arange(1, steps + 1), len(rows))
    return Table.of_columns(columns, len(rows))


def _readable(column: Column) -> np.ndarray:
    if isinstance(column, Factor):
        return np.array(column.levels, object)[column.codes]
    return column.astype(np.int64) if np.all(column % 1 == 0) else column


def forecast(
    fitted: Fitted, ahead: object, level: float, paths: int, seed: int, trials: NumbersOrName | None
) -> pd.DataFrame:
    problem, tail = fitted.problem, (1 - check_level(level)) / 2
    structure, law = problem.specification.structure, problem.law
    if structure.time is None or not problem.features.allow(Operation.FORECAST):
        raise ModelError(
            "A forecast needs a model of a series: lag(), INGARCH, MarkovSwitching or AR1."
        )
    fitted.require_converged("a forecast")
    steps = isinstance(ahead, Integral | float)
    table = _next_times(problem, check_integer("ahead", ahead)) if steps else as_table(ahead)
    target = target_of(problem, table, trials, random="conditional", drawing=True)
    if target.rows.size < table.size:
        assert target.cases is not None
        used = target.cases.take(np.arange(table.size))
        row = table.row_name(int(np.setdiff1d(np.arange(table.size), used)[0]))
        raise DataError(
            f"Cannot forecast {row}: it has a missing value, or a lag that neither these rows nor "
            "the fitted ones give. The times must follow on from the fitted series."
        )
    draws = draw_for(fitted, target, check_integer("paths", paths, 2), seed, "conditional")
    keys, tables = {name: _readable(table.column(name)) for name in structure.keys}, []
    for own in draws.reshape(len(draws), -1, table.size).swapaxes(0, 1):
        low, median, high = np.quantile(own, [tail, 0.5, 1 - tail], 0, method="inverted_cdf")
        columns = {
            "estimate": own.mean(axis=0),
            "median": median,
            "conf_low": low,
            "conf_high": high,
        }
        if law.support.has_mass_at(0):
            columns["prob_zero"] = np.mean(own == 0, axis=0)
        if clash := set(keys) & set(columns):
            raise ModelError(f"The result has its own column {min(clash)!r}: rename that variable.")
        tables.append(pd.DataFrame(keys | columns, table.index))
    if len(tables) == 1:
        return tables[0]
    return pd.concat(tables, keys=response_texts(problem.specification), names=["response"])
