"""The groups of rows that `by=` asks to average apart."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zijax.errors import DataError, ModelError, NoUsableRows
from zijax.formula.columns import Column, Factor, Numbers, is_missing, ranks
from zijax.formula.inputs import ColumnLike
from zijax.formula.reading import to_labels
from zijax.inference.counterfactual import Population
from zijax.inference.inputs import LabelsOrName
from zijax.inference.points import axis_count
from zijax.problem.rows_used import on_rows_used

By = LabelsOrName | list[LabelsOrName] | tuple[LabelsOrName, ...]
"""The name of a column, a label for each row, or several of those."""


def _name_of(given: LabelsOrName) -> str:
    if isinstance(given, str):
        return given
    if axis_count(given) != 1:
        raise ModelError(
            "by= takes the name of a column, an array or Series with a label for each row, or a "
            f"list of those, not {given!r}."
        )
    return str(getattr(given, "name", None) or "by")


def _column_of(population: Population, given: str | ColumnLike) -> Column:
    problem, cases = population.problem, population.target.cases
    if cases is not None:
        return cases.take(cases.table.labels(given, "by"))
    if not isinstance(given, str):
        return on_rows_used(problem, given, "by", to_labels)
    if given in problem.columns:
        return problem.columns[given]
    if given == problem.cluster_name and problem.clusters is not None:
        return problem.clusters
    raise DataError(
        f"by={given!r} is no variable of the model, and a fit keeps no other columns. Pass the "
        f"column itself, as in by=data[{given!r}], or pass data=."
    )


def _labels_of(column: Column) -> list[Hashable]:
    if isinstance(column, Factor):
        return [column.levels[code] for code in column.codes]
    is_whole = np.all(np.abs(column) < 2**53) and not np.any(column % 1)
    return column.astype(int if is_whole else float).tolist()


@dataclass(frozen=True)
class RowGroups:
    labels: list[dict[str, Hashable]]
    """For each group, its value of each column."""
    codes: Int[np.ndarray, " rows"]
    """Each row's group."""
    shares: Numbers
    """Each row's share of its group's weight; 0 if it is in none."""

    @classmethod
    def whole(cls, population: Population) -> "RowGroups":
        return cls([{}], np.zeros(len(population.shares), int), population.shares)

    @classmethod
    def of(cls, population: Population, by: By | None) -> "RowGroups":
        """The combinations that occur with some weight. A row without a label is left out."""
        if by is None:
            return cls.whole(population)
        listed = list(by) if isinstance(by, list | tuple) else [by]
        columns = {_name_of(given): _column_of(population, given) for given in listed}
        if not listed or len(columns) < len(listed):
            raise ModelError("by= needs one or more columns, each with a name of its own.")
        missing = np.any([is_missing(column) for column in columns.values()], axis=0)
        if not len(rows := np.flatnonzero((population.shares > 0) & ~missing)):
            raise NoUsableRows("by= is missing in every row.")
        codes, shares = np.zeros(len(missing), int), np.zeros(len(missing))
        codes[rows] = ranks(*(column[rows] for column in columns.values()))
        weights = population.shares[rows]
        shares[rows] = weights / np.bincount(codes[rows], weights)[codes[rows]]
        firsts = rows[np.unique(codes[rows], return_index=True)[1]]
        labels = pd.DataFrame({name: _labels_of(own[firsts]) for name, own in columns.items()})
        return cls(labels.to_dict("records"), codes, shares)  # type: ignore[arg-type]

    @property
    def names(self) -> list[str]:
        return list(self.labels[0])

    @cached_property
    def _in_order(self) -> tuple[Int[np.ndarray, " counted"], Int[np.ndarray, " groups"]]:
        """The rows that count, group by group, and where each group starts among them."""
        rows = np.flatnonzero(self.shares > 0)
        rows = rows[np.argsort(self.codes[rows], kind="stable")]
        return rows, np.searchsorted(self.codes[rows], np.arange(len(self.labels)))

    def means(self, values: Float[np.ndarray, "*batch rows"]) -> Float[np.ndarray, "*batch groups"]:
        """A row that does not count may hold any value."""
        if len(self.labels) == 1:
            return (np.where(self.shares > 0, values, 0) @ self.shares)[..., None]
        rows, starts = self._in_order
        return np.add.reduceat(values[..., rows] * self.shares[rows], starts, axis=-1)
