"""A sample that has every level and every extreme, and does not depend on who read which rows.

Each row's place is hashed. The sample is the rows of least hash, with one row for each level
and each end of a range. Thinning the union of samples gives the sample of the union.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.formula.columns import Column, Factor, Numbers

SIZE = 2**17

Places = Int[np.ndarray, " rows"]
CoveredColumns = Callable[[dict[str, Column]], Iterable[Column]]
"""Gives the columns whose levels or extremes the sample must hold."""


def hashed_ranks(places: Places) -> Float[np.ndarray, " rows"]:
    """Uniform from 0 to 1, by the finalizer of SplitMix64."""
    bits = places.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)).astype(np.int64) / 2**53


def _representatives(column: Column, ranks: Numbers) -> np.ndarray:
    """For each level, or each end of the range, the row of least rank that has it."""
    if isinstance(column, Factor):
        least = np.full(len(column.levels) + 1, np.inf)
        np.minimum.at(least, column.codes, ranks)
        return np.flatnonzero(ranks == least[column.codes])
    found = []
    for values in np.atleast_2d(column):
        for end in (values.min(), values.max()):
            rows = np.flatnonzero(np.isnan(values) if np.isnan(end) else values == end)
            found.append(rows[np.argmin(ranks[rows])])
    return np.array(found)


def _joined(columns: list[Column]) -> Column:
    if not isinstance(first := columns[0], Factor):
        numbers = [column for column in columns if not isinstance(column, Factor)]
        assert len(numbers) == len(columns)
        return np.concatenate(numbers)
    factors = [column.without_unused() for column in columns if isinstance(column, Factor)]
    assert len(factors) == len(columns)
    levels = tuple(dict.fromkeys(level for factor in factors for level in factor.levels))
    codes = np.concatenate([factor.recoded(levels).codes for factor in factors])
    return replace(first, codes=codes, levels=levels)


@dataclass(frozen=True)
class Sample:
    columns: dict[str, Column]
    weights: Numbers
    places: Places
    ranks: Numbers

    def __getitem__(self, rows: np.ndarray) -> "Sample":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Sample(columns, self.weights[rows], self.places[rows], self.ranks[rows])

    @classmethod
    def join(cls, samples: list["Sample"]) -> "Sample":
        """In the order of the data, without repeats."""
        columns = {k: _joined([one.columns[k] for one in samples]) for k in samples[0].columns}
        arrays = zip(*((one.weights, one.places, one.ranks) for one in samples), strict=True)
        whole = cls(columns, *map(np.concatenate, arrays))
        return whole[np.unique(whole.places, return_index=True)[1]]

    @property
    def cut(self) -> float:
        """The greatest rank of a row that is here by chance."""
        return np.partition(self.ranks, SIZE - 1)[SIZE - 1] if len(self.ranks) >= SIZE else 1.0

    def needed(self, covered: CoveredColumns) -> Bool[np.ndarray, " rows"]:
        """The rows that stand for a level or an extreme."""
        found = np.zeros(len(self.ranks), bool)
        for column in (self.weights, *covered(self.columns)):
            found[_representatives(column, self.ranks)] = True
        return found

    def thinned(self, needed: Bool[np.ndarray, " rows"], cut: float) -> "Sample":
        return self[np.flatnonzero(needed | (self.ranks <= cut))]
