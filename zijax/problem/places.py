"""Rows in time: which comes before which, and the checks of their times."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Int

from zijax.errors import DataError, ModelError
from zijax.formula.columns import Column, as_factor, level_text, ranks
from zijax.formula.recipe import Cases
from zijax.models.rows import Context
from zijax.numerics.arrays import namespace
from zijax.numerics.types import Array
from zijax.problem.structure import Structure, places_of

NO_COPIES = "Weights are copies of a row, and a series cannot repeat a time."


def earlier_rows(
    places: Context, distance: int, among: Bool[Array, " rows"] | None = None
) -> Int[Array, " rows"]:
    """For each row, the first of its series that is `distance` times before it, or else -1."""
    series, time = places.series, places.time
    xp, size = namespace(series, time), len(time)
    keys = ranks(xp.concatenate([series, series]), xp.concatenate([time, time - distance]))
    own = keys[:size] if among is None else xp.where(among, keys[:size], -1)
    order = xp.argsort(own, stable=True)
    found = order[xp.minimum(xp.searchsorted(own[order], keys[size:]), size - 1)]
    return xp.where(own[found] == keys[size:], found, -1)


def where_in_series(
    structure: Structure, columns: Mapping[str, Column], row: int | np.integer
) -> str:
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
            f"The time {structure.time!r} is {level_text(places.time[row])} twice"
            f"{where_in_series(structure, cases.columns, row)}, in "
            f"{cases.row_name(int(first[row]))} and {cases.row_name(row)}. {remedy}."
        )


def require_neighbours(structure: Structure, cases: Cases) -> None:
    if np.all(earlier_rows(places_of(structure, cases.columns, cases.size), 1) < 0):
        raise DataError(
            f"No two rows of a series are one apart in {structure.time!r}, so they show nothing of "
            "how one time follows another. Count the times in steps of 1."
        )


def require_time(structure: Structure, dependence: object) -> None:
    if structure.time is None:
        name = type(dependence).__name__
        raise ModelError(f"This {name} needs time=, the column of each row's time.")
