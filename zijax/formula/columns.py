"""The two kinds of column: numbers, and factors."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from zijax.errors import DataError
from zijax.models.wrapper import number_text

Numbers = Float[np.ndarray, "*columns rows"]

_NUMBER_LIKE = re.compile(r"[-+−(]?\s*[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£¥)]?")
_MISSING_LIKE = {"", "-", "--", ".", "?", "#n/a", "missing", "n/a", "na", "nan", "none", "null"}


@dataclass(frozen=True)
class Factor:
    """Each row's position among the levels, or -1 where it is missing."""

    codes: Int[np.ndarray, " rows"]
    levels: tuple[str, ...]
    declared: bool = True
    """False for plain text, which might be numbers that were read badly."""
    reference: str | None = None
    contrast: str = "treatment"

    def __getitem__(self, rows: Any) -> "Factor":
        return replace(self, codes=self.codes[rows])

    def counts(self, weights: Numbers | None = None) -> Numbers:
        return np.bincount(self.codes + 1, weights, len(self.levels) + 1)[1:]

    def recoded(self, levels: tuple[str, ...]) -> "Factor":
        """The same rows over other levels; those not among them become missing."""
        position = {level: index for index, level in enumerate(levels)}
        table = np.array([*(position.get(level, -1) for level in self.levels), -1], np.int32)
        return replace(self, codes=table[self.codes], levels=levels)

    def without_unused(self) -> "Factor":
        used = zip(self.levels, self.counts(), strict=True)
        return self.recoded(tuple(level for level, count in used if count))

    def first_number_like(self) -> int | None:
        """A row that looks like a number, if nearly all of this plain text does."""
        if self.declared:
            return None
        texts, counts = [level.strip() for level in self.levels], self.counts()
        numeric = np.array([_NUMBER_LIKE.fullmatch(text) is not None for text in texts], bool)
        blank = np.array([text.lower() in _MISSING_LIKE for text in texts], bool)
        if not counts[numeric].sum() or counts[numeric].sum() < 0.8 * counts[~blank].sum():
            return None
        culprits = ~numeric if counts[~numeric].sum() else numeric
        return int(np.argmax(np.append(culprits, False)[self.codes]))


Column = Numbers | Factor


def level_text(value: Any) -> str:
    """The name of a level. Equal numbers get one name, whatever their type."""
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    return number_text(float(value)) if isinstance(value, float | np.floating) else str(value)


def factor_of(codes: Any, values: Any, declared: bool) -> Factor:
    names = [level_text(value) for value in values]
    factor = Factor(np.array(codes, np.int32), tuple(names), declared)
    # The number 1 and the text "1" are one level.
    return factor if len(set(names)) == len(names) else factor.recoded(tuple(dict.fromkeys(names)))


def as_factor(column: Column) -> Factor:
    if isinstance(column, Factor):
        return replace(column, declared=True)
    if np.ndim(column) != 1:
        raise DataError("Only a single column can be a factor.")
    codes, values = pd.factorize(column, sort=True)
    if np.any(np.isfinite(values) & (np.abs(values) >= 2**53)):
        raise DataError("Numbers beyond 2^53 cannot be told apart as levels. Store them as text.")
    return factor_of(codes, values, declared=True)


def is_missing(column: Column) -> Bool[np.ndarray, " rows"]:
    return column.codes < 0 if isinstance(column, Factor) else np.isnan(column)


def joined(first: Column, second: Column) -> Column:
    """One after the other; a factor if either is."""
    if not (isinstance(first, Factor) or isinstance(second, Factor)):
        return np.concatenate([first, second])
    one, other = as_factor(first), as_factor(second)
    levels = tuple(dict.fromkeys(one.levels + other.levels))
    return Factor(np.concatenate([one.recoded(levels).codes, other.recoded(levels).codes]), levels)


def level_labels(columns: Sequence[Column], codes: Int[np.ndarray, " rows"]) -> list[str]:
    """For each code, in order, the values that its rows have in these columns."""
    factors = [as_factor(column[np.unique(codes, return_index=True)[1]]) for column in columns]
    return list(map(":".join, zip(*(np.array(f.levels)[f.codes] for f in factors), strict=True)))
