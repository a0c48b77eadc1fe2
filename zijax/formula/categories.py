"""The functions of a formula that make factors, recode them, or turn them into numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import DataError, FormulaError, check_choice, check_flag, check_integer, warn
from zijax.formula.columns import (
    Column,
    Factor,
    Numbers,
    alphabetically,
    as_factor,
    level_text,
    spelled_as,
)
from zijax.formula.contrasts import ORDERED, Contrast, Level, as_contrast, is_name
from zijax.formula.memory import Memory
from zijax.numerics.arrays import is_traced, namespace

_WRITTEN_DATE = re.compile(r"(\d+|[^\W\d]{3,9})[-/., ]+(\d+|[^\W\d]{3,9})[-/., ]+\d{2,4}\b")


def _texts(argument: str, given: object) -> tuple[str, ...]:
    if not isinstance(given, list):
        raise FormulaError(f"{argument} must be a list, such as c('a', 'b').")
    texts = tuple(
        level_text(np.asarray(value)[()] if hasattr(value, "ndim") else value) for value in given
    )
    if argument == "levels" and len(set(texts)) < len(texts):
        raise FormulaError(f"{argument} has a value twice.")
    return texts


def _labelled(factor: Factor, labels: object) -> Factor:
    if labels is None:
        return factor
    if len(names := _texts("labels", labels)) != len(factor.levels):
        raise FormulaError(f"labels must have one value for each of {len(factor.levels)} levels.")
    named, distinct = replace(factor, levels=names), tuple(dict.fromkeys(names))
    return named if distinct == names else named.recoded(distinct)  # a label given twice merges


def _with_levels(x: Column, levels: tuple[str, ...]) -> Factor:
    if not is_traced(x):
        return as_factor(x).matched(levels)
    xp = namespace(x)
    matches = xp.equal(x, np.array(levels, float)[:, None])
    return Factor(xp.where(matches.any(axis=0), xp.argmax(matches, axis=0), -1), levels)


def categorical(
    x: Column,
    second: Level | list[Level] | Contrast | None = None,
    contrast: str | Contrast | None = None,
    *,
    reference: Level | None = None,
    contr: str | Contrast | None = None,
    scores: list[float] | None = None,
    levels: list[Level] | None = None,
    labels: list[Level] | None = None,
) -> Column:
    """Its second argument is the reference level, R's levels, or a contrast."""
    if isinstance(contrast, int):
        raise FormulaError("every contrast gets a column. For fewer, write poly(as.numeric(g), 1).")
    if isinstance(second, list):
        if levels is not None:
            raise FormulaError("it gives the levels twice.")
        levels, second = second, None
    if levels is not None:
        x = _labelled(_with_levels(x, _texts("levels", levels)), labels)
    elif labels is not None:
        raise FormulaError("labels= needs levels= here. Or give the contrast as contrast=.")
    named = [given for given in (contrast, contr) if given is not None]
    own_levels = x.levels if isinstance(x, Factor) else ()
    # A level that has a contrast's name is taken as the reference.
    if isinstance(second, Contrast) or (
        isinstance(second, str) and is_name(second) and not named and second not in own_levels
    ):
        named, second = [*named, second], None
    if named[1:]:
        raise FormulaError("it gives the contrast twice.")
    earlier = getattr(x, "contrast", None) or Contrast()
    chosen = as_contrast(named[0]) if named else replace(earlier, reference=None)
    chosen = chosen.with_options(second, None).with_options(reference, scores)
    if chosen.reference is None and chosen.kind not in ORDERED:
        chosen = replace(chosen, reference=earlier.reference)
    if is_traced(x):  # the recipe knows the levels
        return x
    return replace(as_factor(x), contrast=chosen)


categorical.__qualname__ = "C"  # for error messages


def factor(x: Column, *arguments: Any, **options: Any) -> Column:
    """As in R, it drops the categories that no row has."""
    if isinstance(x, Factor) and not is_traced(x.codes):
        x = x.without_unused()
    return categorical(x, *arguments, **options)


def levels_to_label(x: Column) -> tuple[str, ...]:
    """Those that labels= renames if levels= is not given."""
    levels = as_factor(x).without_unused().levels
    is_text = isinstance(x, Factor) and not x.declared
    if is_text and list(levels) != sorted(levels, key=alphabetically):
        raise FormulaError("R would sort these levels in another order, so labels= needs levels=.")
    return levels


def ordered(x: Column, *arguments: Any, **options: Any) -> Column:
    """R gives an ordered factor polynomial contrasts."""
    return factor(x, *arguments, contrast="poly", **options)


def relevel(memory: Memory, x: Column, ref: str | int) -> Column:
    """With that level first. As in R, a number is the level's position."""
    if is_traced(getattr(x, "codes", x)) or memory.weights is None:  # the order is learned already
        return categorical(x)
    levels = (factor := as_factor(x)).levels
    if not isinstance(ref, str):
        if check_integer("ref", ref) > len(levels):
            raise FormulaError(
                f"ref={ref} counts the levels, of which there are {len(levels)}. Quote it."
            )
        ref = levels[ref - 1]
    check_choice("ref", ref := factor.spelling_of(ref), levels)
    contrast = factor.contrast and replace(factor.contrast, reference=None)
    return replace(factor, contrast=contrast).recoded(tuple(dict.fromkeys((ref, *levels))))


def choice(condition: Numbers, yes: Factor | str, no: Factor | str) -> Factor:
    """ifelse() of text."""
    sides = [
        side if isinstance(side, Factor) else Factor(np.zeros(1, int), (side,))
        for side in (yes, no)
    ]
    levels, xp = tuple(sorted({*sides[0].levels, *sides[1].levels})), namespace(condition)
    codes = xp.where(condition, *(side.recoded(levels).codes for side in sides))
    return Factor(xp.where(xp.isnan(condition), -1, codes), levels)


def interaction(*columns: Column, sep: str = ".", drop: bool = True) -> Factor:
    """The combinations that occur, with the first column's levels running fastest."""
    check_flag("drop", drop)  # a level without rows never gets a column
    if any(is_traced(getattr(column, "codes", column)) for column in columns):
        raise FormulaError("covariates that are drawn have no named levels. Write C(a):C(b).")
    factors = [as_factor(column) for column in columns]
    cells, codes = np.unique([f.codes for f in factors[::-1]], axis=1, return_inverse=True)
    names = [
        sep.join(f.levels[k] for f, k in zip(factors, cell, strict=True)) for cell in cells[::-1].T
    ]
    if len(set(names)) < len(names):
        raise DataError("two combinations would have one name. Give another sep=.")
    missing = np.any([factor.codes < 0 for factor in factors], axis=0)
    return Factor(
        np.where(missing, -1, codes.ravel()).astype(np.int32), tuple(names), separator=sep
    )


def _equal_breaks(x: Numbers, count: int) -> Numbers:
    """As in R, the outer ones lie a thousandth of the range beyond the data."""
    if not (margin := np.ptp(x) / 1000):
        raise DataError("its values are all the same.")
    return np.linspace(x.min(), x.max(), count + 1) + margin * np.r_[-1, np.zeros(count - 1), 1]


def _interval_names(breaks: Numbers, right: bool, closed: bool, digits: int) -> tuple[str, ...]:
    for shown in range(digits, 18):
        if len(
            set(ends := [f"{value + 0:.{shown}g}".replace("inf", "Inf") for value in breaks])
        ) == len(ends):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
    if closed:
        outer = 0 if right else -1
        names[outer] = f"[{names[outer][1:-1]}]"
    return tuple(names)


def cut(
    memory: Memory,
    x: Numbers,
    breaks: int | Sequence[float] | Numbers,
    labels: list[Level] | bool | None = None,
    *,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
) -> Column:
    """The interval that holds each value. `breaks` are their ends, or how many there are."""
    check_flag("right", right)
    check_flag("include.lowest", include_lowest)
    if isinstance(x, Factor):
        raise FormulaError("it cuts text or categories. Convert them to numbers first.")
    if not np.ndim(breaks):
        count = check_integer("breaks", breaks, 2)
        breaks = memory.recall("breaks", lambda w: _equal_breaks(x[w != 0], count))
    if len(breaks := np.sort(np.array(breaks, float))) < 2 or not np.all(np.diff(breaks) > 0):
        raise FormulaError("breaks must be two or more distinct numbers.")
    xp, count = namespace(x), len(breaks) - 1
    codes = xp.searchsorted(breaks, x, side="left" if right else "right") - 1
    if include_lowest:
        codes = xp.where(x == breaks[0 if right else -1], 0 if right else count - 1, codes)
    if labels is False:
        return xp.where((codes >= 0) & (codes < count), codes + 1.0, np.nan)
    names = _interval_names(breaks, right, include_lowest, check_integer("dig.lab", dig_lab))
    return _labelled(Factor(xp.where(codes < count, codes, -1).astype(np.int32), names), labels)


def as_text(x: Column) -> Column:
    if is_traced(x):
        return x
    factor = as_factor(x)
    return replace(factor.recoded(tuple(sorted(factor.levels))), declared=False)


def _parsed(levels: Sequence[str]) -> Numbers:
    return np.array(pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce"), float)


def _days(levels: Sequence[str]) -> Numbers:
    if any("days" in level for level in levels):
        spans = pd.to_timedelta(list(levels))
    else:
        spans = pd.to_datetime(list(levels), utc=True, format="ISO8601") - pd.Timestamp(0, tz="UTC")
    return np.asarray(spans / pd.Timedelta(days=1))


@dataclass(frozen=True)
class Date:
    """One date or duration that sums up a column, as its min() does."""

    days: float


def as_days(dates: Factor | Date) -> Numbers:
    if isinstance(dates, Date):
        return np.array(dates.days)
    return np.append(_days(dates.levels), np.nan)[dates.codes]


def in_days(text: str, like: Factor) -> float:
    """A date or a duration that is compared with these. Without a zone, it is on their clock."""
    if "days" in like.levels[0]:
        return pd.Timedelta(text) / pd.Timedelta(days=1)
    moment = pd.Timestamp(text)
    if moment.tz is None:  # the nearest of them tells whether it is summer time
        known = [pd.Timestamp(level) for level in like.levels]
        moment = moment.tz_localize(min(known, key=lambda t: abs(t.tz_localize(None) - moment)).tz)
    return _days([str(moment)])[0]


def _numbering(factor: Factor) -> str:
    """Text is parsed and dates count days. As in R, categories give their positions."""
    if factor.dates:
        return "positions" if factor.declared else "days"
    parsed = _parsed(factor.levels)
    if not factor.declared and (
        factor.first_number_like() is not None or np.isfinite(parsed).any()
    ):
        return "values"
    if not factor.declared and all(map(_WRITTEN_DATE.match, factor.levels)):
        warn(
            f"as.numeric() of text such as {factor.levels[0]!r} gives its position in the "
            "alphabet, and not a number of days. Store it as dates, or as 2020-12-31 in a CSV file."
        )
    if np.isfinite(parsed).all() and not np.array_equal(parsed, 1 + np.arange(len(parsed))):
        warn(
            "As in R, as.numeric() of categories gives their positions, and not the numbers that "
            "name them. For those, write as.numeric(as.character(...))."
        )
    return "positions"


def as_numeric(memory: Memory, x: Column) -> Numbers:
    if not isinstance(x, Factor):
        return x
    numbering = memory.recall("numbering", lambda _: _numbering(x))
    if numbering == "positions":
        known = memory.recall("levels", lambda _: x.levels)
        places = {level: k + 1.0 for k, level in enumerate(known)}
        values = np.array([places.get(level, np.nan) for level in spelled_as(x.levels, known)])
    else:
        values = _days(x.levels) if numbering == "days" else _parsed(x.levels)
    return namespace(x.codes).asarray(np.append(values, np.nan))[x.codes]


def as_integer(memory: Memory, x: Column) -> Numbers:
    return namespace(numbers := as_numeric(memory, x)).trunc(numbers)
