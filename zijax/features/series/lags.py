"""lag() in a formula: how it is read, and the columns that it gives a table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from zijax.errors import DataError, FormulaError, ModelError, warn
from zijax.formula.columns import Column, Factor, is_missing, joined
from zijax.formula.recipe import Cases
from zijax.formula.syntax import NAME, STRING, parse_expression
from zijax.formula.table import Table
from zijax.models.rows import Context
from zijax.problem.places import check_times, earlier_rows, refuse_repeats
from zijax.problem.problem import Problem
from zijax.problem.response import response_texts
from zijax.problem.specification import Specification
from zijax.problem.structure import Structure, places_of
from zijax.problem.withheld import WITHOUT_DATA


class Lag(NamedTuple):
    column: str
    distance: int

    @property
    def name(self) -> str:
        return f"lag({self.column}{f', {self.distance}' * (self.distance > 1)})"


_LAG = re.compile(
    rf"(?P<call>lag\s*\()(?:\s*(?P<column>{NAME})\s*(?:,\s*(?:k\s*=\s*)?(?P<distance>\d+)\s*)?\))?"
    rf"|{STRING}|{NAME}"
)


def take_lags(text: str, lags: list[Lag]) -> str:
    """Each call becomes the name of a column that the data will be given."""

    def as_column(match: re.Match) -> str:
        if not match["call"]:
            return match.group()
        if not match["column"] or not int(match["distance"] or 1):
            raise FormulaError(
                f"In {text!r}, lag takes a column and a positive whole number, as in lag(y) or "
                "lag(y, 2). Transform it outside: log1p(lag(y))."
            )
        lags.append(Lag(match["column"].strip("`"), int(match["distance"] or 1)))
        return f"``{lags[-1].name}``"

    return _LAG.sub(as_column, text)


def _warn_of_no_history(lags: Sequence[Lag], places: Context) -> None:
    if count := np.any([earlier_rows(places, lag.distance) < 0 for lag in lags], axis=0).sum():
        warn(
            f"{count:,} row(s) count as missing, since they look back beyond these data and "
            f"{WITHOUT_DATA}. Add the earlier rows, or a column such as {lags[0].name!r}."
        )


def with_lags(
    lags: Sequence[Lag], structure: Structure, table: Table, history: Mapping[str, Column] | None
) -> tuple[Table, dict[str, Column] | None]:
    """The table with a column for each lag, and the columns that those were read from.

    What new data do not say comes from the fit's `history`. They may also give a lag by its name.
    """
    lags = [lag for lag in lags if history is None or lag.name not in table.names]
    if not lags:
        return table, None
    placed = Cases.of(table, structure.keys)
    if placed.size == 0:
        raise DataError(f"No row has a value in each of {structure.keys}.")
    check_times(structure, placed)
    refuse_repeats(structure, placed)
    own = dict(placed.columns)
    for name in dict.fromkeys(lag.column for lag in lags):
        unknown = history is not None and name not in table.names
        own[name] = np.full(placed.size, np.nan) if unknown else placed.take(table.column(name))
    both = own if history is None else {name: joined(own[name], history[name]) for name in own}
    assert structure.time is not None
    places = places_of(structure, both, len(is_missing(both[structure.time])))
    if history is not None and not len(is_missing(history[structure.time])):
        _warn_of_no_history(lags, places)
    added: dict[str, Column] = {}
    for lag in lags:
        column, rows = both[lag.column], np.full(table.size, -1)
        found = earlier_rows(places, lag.distance, ~is_missing(column))[: placed.size]
        rows[placed.take(np.arange(table.size))] = found
        if isinstance(column, Factor):
            added[lag.name] = replace(column, codes=np.append(column.codes, -1)[rows])
        else:
            added[lag.name] = np.append(column, np.nan)[rows]
    return table.with_columns(added), own


def lags_of_responses(lags: Sequence[Lag], specification: Specification) -> list[list[Lag]]:
    """For each column of the left side, the lags that a simulation must fill with its draws."""
    found = []
    for expression in map(parse_expression, response_texts(specification)):
        found.append([g for g in lags if g.column in expression.variables])
        if found[-1] and expression.variables != (expression.label,):
            raise ModelError(
                f"Draws of {expression.label!r} do not give {found[-1][0].name}. Store the "
                "response as a column, and lag that."
            )
    return found


def with_drawn_lags(problem: Problem, table: Table, lags: list[Lag]) -> Table:
    """A lagged response that is missing gets a placeholder, if a simulation will have drawn it."""
    structure = problem.specification.structure
    given: Any = {lag.name: table.column(lag.name) for lag in lags}
    cases = Cases.of(table, [n for n in problem.columns if n not in given])
    if not (lags and cases.size):
        return table
    places, drawn = (
        places_of(structure, cases.columns, cases.size),
        np.ones(cases.size, bool),
    )
    needs = [(earlier_rows(places, g.distance), cases.take(given[g.name])) for g in lags]
    while True:
        met = np.all([~np.isnan(known) | ((row >= 0) & drawn[row]) for row, known in needs], axis=0)
        if np.array_equal(met, drawn):
            break
        drawn = met
    filled = np.isin(np.arange(table.size), cases.take(np.arange(table.size))[drawn])
    example = problem.law.support.example
    return table.with_columns(
        {name: np.where(filled & np.isnan(v), example, v) for name, v in given.items()}
    )
