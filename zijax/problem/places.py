"""Rows in time: their checks, and the columns that lag() gives them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from zijax.errors import DataError
from zijax.formula.columns import Column, Factor, as_factor, is_missing, joined, level_text
from zijax.formula.recipe import Cases
from zijax.formula.table import Table
from zijax.numerics.arrays import namespace
from zijax.problem.dependence import Structure


def ranks(*columns: Any) -> Any:
    """Number the rows' distinct combinations of values, in their sorted order."""
    arrays = [column.codes if isinstance(column, Factor) else column for column in columns]
    xp = namespace(*arrays)
    order = xp.lexsort(tuple(arrays[::-1]))
    changes = xp.any(xp.stack([xp.diff(array[order]) != 0 for array in arrays]), axis=0)
    numbers = xp.concatenate([xp.zeros(1, np.int32), xp.cumsum(changes, dtype=np.int32)])
    return numbers[: len(order)][xp.argsort(order)]


def places_of(structure: Structure, columns: Mapping[str, Any], size: int) -> dict[str, Any]:
    """Each row's "series" and "time", as far as the structure has them."""
    if not structure.keys:
        return {}
    xp = namespace(*(columns[name] for name in structure.keys))
    series = (
        xp.zeros(size, np.int32) if structure.group is None else ranks(columns[structure.group])
    )
    return {"series": series} | ({"time": columns[structure.time]} if structure.time else {})


def earlier_rows(places: Mapping[str, Any], distance: int, among: Any = None) -> Any:
    """For each row, the first of its series that is `distance` times before it, or else -1."""
    series, time = places["series"], places["time"]
    xp, size = namespace(series, time), len(time)
    keys = ranks(xp.concatenate([series, series]), xp.concatenate([time, time - distance]))
    own = keys[:size] if among is None else xp.where(among, keys[:size], -1)
    order = xp.argsort(own, stable=True)
    found = order[xp.minimum(xp.searchsorted(own[order], keys[size:]), size - 1)]
    return xp.where(own[found] == keys[size:], found, -1)


def where_in_series(structure: Structure, columns: Mapping[str, Column], row: Any) -> str:
    if structure.group is None:
        return ""
    group = as_factor(columns[structure.group])
    return f" in the group {group.levels[group.codes[row]]!r} of {structure.group!r}"


def check_times(structure: Structure, cases: Cases) -> None:
    if structure.time is not None:
        what = f"The time {structure.time!r}"
        time = cases.numbers(cases.columns[structure.time], what)
        why = "Times must be whole numbers: count the periods from a start."
        cases.refuse((time % 1 != 0) | (np.abs(time) >= 2**52), time, what, why)


def refuse_repeats(structure: Structure, cases: Cases) -> None:
    places = places_of(structure, cases.columns, cases.size)
    first = earlier_rows(places, 0)
    if (again := first != np.arange(cases.size)).any():
        row = np.argmax(again)
        remedy = "Merge or drop such rows" + ", or name the series with group=" * (
            not structure.group
        )
        raise DataError(
            f"The time {structure.time!r} is {level_text(places['time'][row])} twice"
            f"{where_in_series(structure, cases.columns, row)}, in "
            f"{cases.row_name(first[row])} and {cases.row_name(row)}. {remedy}."
        )


def refuse_gaps(structure: Structure, columns: Mapping[str, Column], size: int) -> None:
    places = places_of(structure, columns, size)
    order = np.lexsort((places["time"], places["series"]))
    skips = (np.diff(places["series"][order]) == 0) & (np.diff(places["time"][order]) > 1)
    if skips.any():
        before, after = places["time"][order[np.argmax(skips) :][:2]]
        raise DataError(
            f"The time {structure.time!r} jumps from {level_text(before)} to {level_text(after)}"
            f"{where_in_series(structure, columns, order[np.argmax(skips)])}, as rows are absent "
            f"or have missing values. {type(structure.dependence).__name__} needs unbroken series: "
            "fill the gap, or give each stretch its own group=. lag() and AR1 allow gaps."
        )


def with_lags(
    structure: Structure, table: Table, history: Mapping[str, Column] | None = None
) -> tuple[Table, dict[str, Column] | None]:
    """The table with a column for each lag, and the columns that those were read from.

    What new data do not say comes from the fit's `history`. They may also give a lag by its name.
    """
    lags = [lag for lag in structure.lags if history is None or lag.name not in table.names]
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
    places, added = places_of(structure, both, len(both[structure.time])), {}  # type: ignore[arg-type,index]
    for lag in lags:
        column, rows = both[lag.column], np.full(table.size, -1)
        found = earlier_rows(places, lag.distance, ~is_missing(column))[: placed.size]
        rows[placed.take(np.arange(table.size))] = found
        if isinstance(column, Factor):
            added[lag.name] = replace(column, codes=np.append(column.codes, -1)[rows])
        else:
            added[lag.name] = np.append(column, np.nan)[rows]  # type: ignore[assignment]
    return table.with_columns(added), own
