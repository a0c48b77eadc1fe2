"""The two kinds of column: numbers, and factors."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from unicodedata import normalize

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from zijax.errors import DataError, warn
from zijax.formula.contrasts import Contrast
from zijax.formula.sparse import SparseColumns
from zijax.models.wrapper import number_text
from zijax.numerics.arrays import namespace
from zijax.numerics.decimals import widened
from zijax.numerics.types import Array

Numbers = Float[np.ndarray, "*columns rows"]
Selection = slice | np.ndarray
"""Some rows: a range of them, their positions or a mask."""

_MANY_ROWS = 2**12
_NUMBER_LIKE = re.compile(r"[-+−(]?\s*[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£¥)]?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[ T]\d)")
_BYTES = re.compile(r"b'(.*)'")
_INTERVAL = re.compile(r"[(\[]\S+, \S+[)\]]")
_POINT_ZERO = re.compile(r"\.0\b")
TRUTHS = {"FALSE": 0, "False": 0, "false": 0, "TRUE": 1, "True": 1, "true": 1}
_NARROW = (np.float16, np.float32)
_MISSING_LIKE = {"", "-", "--", ".", "?", "#n/a", "missing", "n/a", "na", "nan", "none", "null"}


@dataclass(frozen=True)
class Factor:
    """Each row's position among the levels, or -1 where it is missing."""

    codes: Int[np.ndarray, " rows"]
    levels: tuple[str, ...]
    declared: bool = True
    """False for plain text, which might be numbers that were read badly."""
    contrast: Contrast | None = None
    dates: bool = False
    """Whether they are dates or durations, which a formula must declare as categories."""
    separator: str | None = None
    """If its levels join those of several columns, what stands between them."""

    def __getitem__(self, rows: Selection) -> "Factor":
        return replace(self, codes=self.codes[rows])

    def counts(self, weights: Numbers | None = None) -> Numbers:
        return np.bincount(self.codes + 1, weights, len(self.levels) + 1)[1:]

    def recoded(self, levels: tuple[str, ...]) -> "Factor":
        """The same rows over other levels; those not among them become missing."""
        position = {level: index for index, level in enumerate(levels)}
        table = np.array([*(position.get(level, -1) for level in self.levels), -1], np.int32)
        return replace(self, codes=table[self.codes], levels=levels)

    def matched(self, levels: tuple[str, ...]) -> "Factor":
        """The same, where a level that is not among those may be one of them in another type."""
        return replace(self, levels=spelled_as(self.levels, levels)).recoded(levels)

    def spelling_of(self, level: str) -> str:
        """Of a level that a formula names. In a joined one too, TRUE is 1 and FALSE is 0."""
        if self.separator is not None and level not in self.levels:
            between = re.escape(self.separator)
            truth = rf"(?:^|(?<={between}))({'|'.join(TRUTHS)})(?={between}|$)"
            joined = re.sub(truth, lambda match: str(TRUTHS[match[1]]), level)
            level = joined if joined in self.levels else level
        return spelled_as([level], self.levels)[0]

    def without_unused(self) -> "Factor":
        if (counts := self.counts()).all():
            return self
        used = zip(self.levels, counts, strict=True)
        return self.recoded(tuple(level for level, count in used if count))

    def first_number_like(self) -> int | None:
        """A row that looks like a number, if nearly all of this plain text does."""
        if self.declared or self.dates:
            return None
        texts, counts = [level.strip() for level in self.levels], self.counts()
        numeric = np.array([_NUMBER_LIKE.fullmatch(text) is not None for text in texts], bool)
        blank = np.array([text.lower() in _MISSING_LIKE for text in texts], bool)
        if not counts[numeric].sum() or counts[numeric].sum() < 0.8 * counts[~blank].sum():
            return None
        culprits = ~numeric if counts[~numeric].sum() else numeric
        return int(np.argmax(np.append(culprits, False)[self.codes]))


Column = Numbers | Factor
"""Among the variables that are terms by themselves, `SparseColumns` may stand for numbers."""


def level_text(value: object) -> str:
    """The name of a level. Equal numbers get one name, whatever their type."""
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    if isinstance(value, float | np.floating):
        return number_text(
            widened(np.array([value])).item() if type(value) in _NARROW else float(value)
        )
    return str(value)


def _identities(level: str, is_known: bool) -> list[Hashable]:
    """What the spellings of one date, or of one number in float32 and float64, have in common.

    Times with a zone are the same instant. A time without one is the same reading of the clock.
    """
    with suppress(ValueError), np.errstate(over="ignore"):
        if _DATE.match(level):
            clock = (moment := pd.Timestamp(level)).tz_localize(None)
            if moment.tz is None:
                return [("clock", clock), ("no zone", clock)]
            return [
                ("instant", moment.tz_convert(None)),
                ("clock" if is_known else "no zone", clock),
            ]
        if number_text(number := float(level)) == level and not number.is_integer():
            return [np.float32(number)]
    if level in TRUTHS:
        return [str(TRUTHS[level])]
    if quoted := _BYTES.fullmatch(level):
        return [quoted[1]]
    return [_POINT_ZERO.sub("", level) if _INTERVAL.fullmatch(level) else level]


def spelled_as(levels: Sequence[str], known: Sequence[str]) -> tuple[str, ...]:
    """Each level, or else the only known one that is the same value."""
    if not (others := set(levels) - set(known)):
        return tuple(levels)
    alike = defaultdict(set)
    for level in known:
        for identity in _identities(level, is_known=True):
            alike[identity].add(level)
    found = {
        v: set().union(*(alike[key] for key in _identities(v, is_known=False))) for v in others
    }
    return tuple(min(found[v]) if len(found.get(v, ())) == 1 else v for v in levels)


def alphabetically(level: str) -> tuple[str, str]:
    """Sorts text as R usually does, with little regard for case and accents."""
    return normalize("NFD", level).casefold(), level.swapcase()


def by_value(level: str) -> tuple[Decimal, str]:
    """Sorts the levels of numbers, intervals, dates and durations."""
    first = re.search(r"-?(inf|\d+\.?\d*(e[-+]?\d+)?)", level)
    return Decimal(first.group() if first else 0), level


def factor_of(codes: ArrayLike, values: Iterable[object], declared: bool) -> Factor:
    names = [level_text(value) for value in values]
    factor = Factor(np.array(codes, np.int32), tuple(names), declared)
    # The number 1 and the text "1" are one level.
    return factor if len(set(names)) == len(names) else factor.recoded(tuple(dict.fromkeys(names)))


def _factorized(values: np.ndarray) -> tuple[Int[np.ndarray, " rows"], np.ndarray]:
    """Codes, and the sorted distinct values. Whole numbers in a short range need no hashing."""
    if len(values) >= _MANY_ROWS and values.dtype.kind in "if":
        low, high = float(values.min()), float(values.max())
        if -(2**31) < low <= high < min(2**31, low + 2 * len(values)):
            places = values.astype(np.intp)
            if np.array_equal(places, values):
                places -= int(low)
                is_used = np.bincount(places) > 0
                distinct = (np.flatnonzero(is_used) + int(low)).astype(values.dtype)
                return places if is_used.all() else (np.cumsum(is_used) - 1)[places], distinct
    return pd.factorize(values, sort=True)


def as_factor(column: Column) -> Factor:
    if isinstance(column, Factor):
        return replace(column, declared=True)
    if np.ndim(column) != 1:
        raise DataError("Only a single column can be a factor.")
    codes, values = _factorized(column)
    require_exact(values, "A factor")
    return factor_of(codes, values, declared=True)


def has_rounded_labels(column: Column) -> bool:
    """Whether float64 cannot tell some of these numbers from the next whole ones."""
    return not isinstance(column, Factor) and bool(
        np.any(np.isfinite(column) & (np.abs(column) >= 2**53))
    )


def require_exact(labels: Column, what: str) -> None:
    if has_rounded_labels(labels):
        raise DataError(
            f"{what} has numbers beyond 2^53, which floats cannot tell apart as labels. Store them "
            "as integers or text, in a column that the model does not also use as a number."
        )


def is_missing(column: Column) -> Bool[np.ndarray, " rows"]:
    if isinstance(column, SparseColumns):
        return column.rows_with(np.isnan(column.matrix.data))
    return column.codes < 0 if isinstance(column, Factor) else np.isnan(column)


def _warn_of_respellings(levels: Sequence[str], known: Sequence[str]) -> None:
    """1.1 and 1.10 are two versions, but one price."""

    def trimmed(level: str) -> str:
        return level.rstrip("0").rstrip(".") if re.fullmatch(r"-?\d+\.\d+", level) else level

    others = set(levels) - set(known)
    alike = {trimmed(level): level for level in known} if others else {}
    if respelled := min((level for level in others if trimmed(level) in alike), default=None):
        warn(
            f"The label {respelled!r} is taken for another than {alike[trimmed(respelled)]!r}. If "
            "they are the same, store the column as it was stored for the fit."
        )


def joined(first: Column, second: Column) -> Column:
    """One after the other; a factor if either is."""
    if not (isinstance(first, Factor) or isinstance(second, Factor)):
        return np.concatenate([first, second])
    one, other = as_factor(first), as_factor(second)
    other = replace(other, levels=spelled_as(other.levels, one.levels))
    _warn_of_respellings(other.levels, one.levels)
    levels = tuple(dict.fromkeys(one.levels + other.levels))
    return Factor(np.concatenate([one.recoded(levels).codes, other.recoded(levels).codes]), levels)


def level_labels(columns: Sequence[Column], codes: Int[np.ndarray, " rows"]) -> list[str]:
    """For each code, in order, the values that its rows have in these columns."""
    factors = [as_factor(column[np.unique(codes, return_index=True)[1]]) for column in columns]
    return list(map(":".join, zip(*(np.array(f.levels)[f.codes] for f in factors), strict=True)))


def _ranks_by_hashing(arrays: list[Array]) -> Int[np.ndarray, " rows"]:
    """Only the distinct values are sorted, which is much quicker than to sort the rows."""
    found = _factorized(np.asarray(arrays[0]))[0]
    for array in arrays[1:]:
        codes, values = _factorized(np.asarray(array))
        found = _factorized(found * len(values) + codes)[0]
    return found.astype(np.int32)


def ranks(*columns: Column | Array) -> Int[Array, " rows"]:
    """Number the rows' distinct combinations of values, in their sorted order."""
    arrays = [column.codes if isinstance(column, Factor) else column for column in columns]
    if (xp := namespace(*arrays)) is np and all(np.isfinite(array).all() for array in arrays):
        return _ranks_by_hashing(arrays)
    order = xp.lexsort(tuple(arrays[::-1]))
    changes = xp.any(xp.stack([xp.diff(array[order]) != 0 for array in arrays]), axis=0)
    numbers = xp.concatenate([xp.zeros(1, np.int32), xp.cumsum(changes, dtype=np.int32)])
    return numbers[: len(order)][xp.argsort(order)]
