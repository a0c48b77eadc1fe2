"""The functions of a formula that make factors, recode them, or turn them into numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import DataError, FormulaError, check_choice, check_flag, check_integer, warn
from zijax.formula.columns import Column, Factor, Numbers, as_factor, level_text, spelled_as
from zijax.formula.memory import Memory
from zijax.numerics.arrays import is_traced, namespace

Level = str | float
"""A level, as a formula writes it."""


@dataclass(frozen=True)
class Contrast:
    """patsy's Treatment("b") and Sum("b"), which name the level that gets no column."""

    kind: str
    reference: Level | None = None


def _sum(omit: Level | None = None) -> Contrast:
    return Contrast("sum", omit)


def _of_r(kind: str, *arguments: object, **options: object) -> Contrast:
    if arguments or options:
        raise FormulaError(f"write contr.{kind} alone, and name a level with reference=.")
    return Contrast(kind)


CONTRASTS: dict[str, Callable[..., Contrast]] = {
    "Treatment": partial(Contrast, "treatment"),
    "Sum": _sum,
    "contr.treatment": partial(_of_r, "treatment"),
    "contr.sum": partial(_of_r, "sum"),
}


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
    reference: Level | list[Level] | Contrast | None = None,
    contrast: str | Contrast | None = None,
    *,
    levels: list[Level] | None = None,
    labels: list[Level] | None = None,
) -> Column:
    """Its second argument may also be R's levels or patsy's contrast."""
    if isinstance(reference, list) and levels is None:
        levels, reference = reference, None
    elif isinstance(reference, Contrast) and contrast is None:
        contrast, reference = reference, None
    if isinstance(contrast, Contrast):
        if None not in (reference, contrast.reference):
            raise FormulaError("it gives the reference level twice.")
        reference, contrast = contrast.reference if reference is None else reference, contrast.kind
    if contrast is not None:
        check_choice("contrast", contrast, ("treatment", "sum"))
    if levels is not None:
        x = _labelled(_with_levels(x, _texts("levels", levels)), labels)
    elif labels is not None:
        raise FormulaError("labels= needs levels=, so that other rows get the same ones.")
    if is_traced(x):  # the recipe knows the levels
        return x
    factor = as_factor(x)
    reference = factor.reference if reference is None else level_text(reference)
    return replace(factor, reference=reference, contrast=contrast or factor.contrast)


categorical.__qualname__ = "C"  # for error messages


def factor(x: Column, *arguments: Any, **options: Any) -> Column:
    """As in R, it drops the categories that no row has."""
    if isinstance(x, Factor) and not is_traced(x.codes):
        x = x.without_unused()
    return categorical(x, *arguments, **options)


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
    check_choice("ref", ref := spelled_as([ref], levels)[0], levels)
    return replace(factor, reference=None).recoded(tuple(dict.fromkeys((ref, *levels))))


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
    return Factor(np.where(missing, -1, codes.ravel()).astype(np.int32), tuple(names))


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


def as_days(dates: Factor) -> Numbers:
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
