"""The time of each row, from a column of numbers, numbered labels or ordered categories."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from jaxtyping import Float

from zijax.errors import DataError
from zijax.formula.columns import Column, Factor, alphabetically, as_factor, spelled_as
from zijax.numerics.arrays import namespace
from zijax.numerics.types import Array

_NUMBERED = re.compile(r"(\D*?)((?:(?<=\[)-)?\d+(?:\.\d+)?)(\D*)")
"""A hyphen is a minus only after a bracket, and not in "week-3"."""


def numbers_in(labels: Sequence[str]) -> Float[np.ndarray, " labels"] | None:
    """If they differ only in one number, as "week2" and "week10" do."""
    with suppress(ValueError):
        return np.array(labels, float)
    # The name of a column may hold digits of its own, as in "C(t2)[10]".
    stem = labels[0].rpartition("[")[0]
    found = [_NUMBERED.fullmatch(label.removeprefix(stem)) for label in labels]
    matches = [match for match in found if match]
    if len(matches) < len(labels) or len({(match[1], match[3]) for match in matches}) > 1:
        return None
    return np.array([match[2] for match in matches], float)


def is_alphabetical(levels: Sequence[str]) -> bool:
    return [*levels] in (sorted(levels), sorted(levels, key=alphabetically))


def categories_of(column: Column | Array) -> tuple[str, ...]:
    """The levels, if their declared order gives the times, and not any numbers in them."""
    if not (isinstance(column, Factor) and column.declared):
        return ()
    if (numbers := numbers_in(column.levels)) is None:
        return column.levels
    # Months from "11" to "2" were put in order on purpose, and "1", "10", "2" were not.
    is_sorted = np.all(np.diff(numbers) > 0) or is_alphabetical(column.levels)
    return () if is_sorted else column.levels


def _of_levels(factor: Factor, categories: tuple[str, ...], what: str) -> np.ndarray:
    if factor.dates:
        raise DataError(
            f"{what} holds dates or durations. Convert it to a unit, such as days since a start."
        )
    if categories:
        levels = spelled_as(factor.levels, categories)
        if unknown := [level for level in levels if level not in categories]:
            raise DataError(
                f"{what} has the level {unknown[0]!r}, which was not among the categories of the "
                "fitted data, so it has no place in time. Declare it before fitting, or number "
                "the times."
            )
        return np.array([categories.index(level) for level in levels], float)
    if (numbers := numbers_in(factor.levels)) is None:
        raise DataError(
            f"{what} is text, such as {factor.levels[0]!r} and {factor.levels[-1]!r}, whose order "
            "in time is unknown. Give numbers, or a Categorical with its categories in order."
        )
    return numbers


def times_of(
    column: Column | Array, categories: tuple[str, ...] | None, what: str
) -> Float[Array, " rows"]:
    """`categories` are those that a fit learned. A factor's codes may be on the device."""
    if not isinstance(column, Factor):
        # Rows whose times do not matter come with zeros.
        if not (categories and isinstance(column, np.ndarray) and column.any()):
            return column
        column = as_factor(column)
    categories = categories_of(column) if categories is None else categories
    if isinstance(column.codes, np.ndarray):
        column = column.without_unused()
    return namespace(column.codes).asarray(_of_levels(column, categories, what))[column.codes]
