"""Weighted means within the groups of `by=`, added up over batches that each see some groups."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from zijax.errors import DataError
from zijax.formula.columns import Column, Factor, by_value, is_missing, level_text
from zijax.formula.recipe import Cases
from zijax.formula.table import Table
from zijax.inference.counterfactual import Population
from zijax.inference.row_groups import RowGroups
from zijax.parallel.memory import require_memory
from zijax.streaming.batches import one_kind_advice
from zijax.streaming.sources import Batch

ByGroup = Float[np.ndarray, "groups entries"]


@dataclass
class GroupTotals:
    names: list[str]
    """The columns of `by`."""
    places: dict[tuple[Hashable, ...], int] = field(default_factory=dict)
    """For each group's labels, its row of `sums`."""
    sums: ByGroup = field(default_factory=lambda: np.zeros((0, 0)))
    """The first entry is the weight."""
    listed: dict[tuple[str, str], tuple[int, int]] = field(default_factory=dict)
    """Where a column first declared each level."""
    numbered: set[str] = field(default_factory=set)
    kinds: dict[tuple[str, bool], str] = field(default_factory=dict)
    """A row where a column is text, and one where it is not."""

    def note_levels(self, batch: Batch) -> None:
        for name in self.names:
            column = batch.labels(name, "by")
            if not is_missing(column).all():
                is_text = isinstance(batch.column(name), Factor)
                self.kinds.setdefault((name, is_text), batch.row_name(0))
            if isinstance(column, Factor) and column.declared and batch.keeps_order(name):
                for position, level in enumerate(column.levels):
                    self.listed.setdefault((name, level), (batch.first, position))
        self.numbered |= batch.numbered

    def _add(self, labels: list[tuple[Hashable, ...]], sums: ByGroup) -> None:
        rows = [self.places.setdefault(own, len(self.places)) for own in labels]
        if (count := len(self.places)) > len(self.sums):
            what = f"The averages of {count:,} groups"
            require_memory(16 * count * sums.shape[1], what, "Give by= fewer groups.")
            new = np.zeros((count - len(self.sums), sums.shape[1]))
            self.sums = np.vstack([self.sums.reshape(-1, sums.shape[1]), new])
        self.sums[rows] += sums

    def add(self, groups: RowGroups, weights: Float[np.ndarray, " rows"], means: ByGroup) -> None:
        sizes = np.bincount(groups.codes, weights * (groups.shares > 0))[:, None]
        self._add([(*own.values(),) for own in groups.labels], np.hstack([sizes, sizes * means]))

    def merge(self, other: "GroupTotals") -> None:
        if other.places:
            self._add(list(other.places), other.sums)
        for key, place in other.listed.items():
            self.listed[key] = min(place, self.listed.get(key, place))
        self.numbered |= other.numbered
        self.kinds = other.kinds | self.kinds

    def _column(self, name: str, values: tuple[Hashable, ...]) -> Column:
        if (text := self.kinds.get((name, True))) and (numbers := self.kinds.get((name, False))):
            raise DataError(
                f"Column {name!r} is text or dates in {text}, but numbers in {numbers}. "
                + one_kind_advice(name)
            )
        if not any(isinstance(value, str) for value in values):
            return np.array(values, float)
        texts = list(map(level_text, values))
        rest = sorted(set(texts), key=by_value if name in self.numbered else str)
        levels = sorted(rest, key=lambda level: self.listed.get((name, level), (np.inf,)))
        return Factor(np.arange(len(texts)), (*texts,)).recoded((*levels,))

    def means(self, like: Population) -> tuple[RowGroups, ByGroup]:
        """In the order, and with the labels, that the groups would have in memory."""
        count, by_column = len(self.places), zip(*self.places, strict=True)
        columns = {k: self._column(k, own) for k, own in zip(self.names, by_column, strict=True)}
        target = replace(like.target, cases=Cases(Table.of_columns(columns, count), {}, None))
        one_each = replace(like, target=target, shares=np.full(count, 1 / count))
        groups = RowGroups.of(one_each, [*self.names] or None)
        sums = np.zeros((len(groups.labels), self.sums.shape[1]))
        np.add.at(sums, groups.codes, self.sums)
        return groups, sums[:, 1:] / sums[:, :1]
