"""The groups, times and places of the rows used, as a check is given them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zijax.errors import DataError, ModelError
from zijax.formula.columns import Column, Factor, is_missing, ranks
from zijax.formula.reading import to_column, to_labels
from zijax.formula.table import Reader
from zijax.inference.inputs import LabelsOrName
from zijax.inference.points import axis_count
from zijax.inference.row_groups import By
from zijax.problem.problem import Problem
from zijax.problem.rows_used import on_rows_used
from zijax.problem.structure import lies_within


def _column(problem: Problem, given: LabelsOrName, what: str, read: Reader) -> Column:
    if not isinstance(given, str):
        if axis_count(given) != 1:
            raise ModelError(
                f"{what}= takes the name of a column, or an array or Series with a value for each "
                f"row, not {given!r}."
            )
        column = on_rows_used(problem, given, what, read)
    elif given in problem.columns:
        column = problem.columns[given]
    elif given == problem.cluster_name and problem.clusters is not None:
        column = problem.clusters
    else:
        raise DataError(
            f"A fit keeps only the columns that it used, and {given!r} is not one of them. Give "
            f"{what}= the column itself, as data[{given!r}]."
        )
    if (missing := is_missing(column) & problem.counted).any():
        row = problem.row_index[int(np.argmax(missing))]
        raise DataError(f"{what}= has no value for row {row}, which the fit used. Give it one.")
    return column


def read_coordinate(problem: Problem, given: LabelsOrName, what: str) -> Float[np.ndarray, " rows"]:
    column = _column(problem, given, what, to_column)
    if isinstance(column, Factor) or not np.isfinite(column[problem.counted]).all():
        raise DataError(f"{what}= must hold finite numbers. Convert dates or labels to numbers.")
    return np.asarray(column, float)


def _labels(column: Column) -> np.ndarray:
    if isinstance(column, Factor):
        return np.array(column.levels, object)[column.codes]
    is_whole = np.all(np.abs(column) < 2**53) and not np.any(column % 1)
    return column.astype(np.int64) if is_whole else column


class LabelledGroups(NamedTuple):
    codes: Int[np.ndarray, " rows"]
    """Each row's group; -1 for a row without weight."""
    labels: pd.Index

    @classmethod
    def of(cls, problem: Problem, columns: dict[str, Column]) -> "LabelledGroups":
        rows, codes = np.flatnonzero(problem.weights), np.full(problem.size, -1)
        codes[rows] = ranks(*(column[rows] for column in columns.values()))
        firsts = rows[np.unique(codes[rows], return_index=True)[1]]
        labels = pd.MultiIndex.from_arrays(
            [_labels(column[firsts]) for column in columns.values()], names=list(columns)
        )
        return cls(codes, labels if len(columns) > 1 else labels.get_level_values(0))

    def sizes(self, problem: Problem) -> Float[np.ndarray, " groups"]:
        return np.bincount(self.codes + 1, problem.weights)[1:]

    def are_independent(self, problem: Problem) -> bool:
        """Whether the model links no rows of different groups."""
        units, counted = problem.linked_groups, problem.counted
        return units is None or lies_within(units[counted], self.codes[counted])


def read_groups(problem: Problem, by: By) -> LabelledGroups:
    problem.require_rows("Work on groups of rows")
    listed = list(by) if isinstance(by, list | tuple) else [by]
    names = [
        own if isinstance(own, str) else str(getattr(own, "name", "") or "by") for own in listed
    ]
    columns = [_column(problem, own, "by", to_labels) for own in listed]
    if not listed or len(set(names)) < len(names):
        raise ModelError("by= needs one or more columns, each with a name of its own.")
    return LabelledGroups.of(problem, dict(zip(names, columns, strict=True)))


def _own_groups(problem: Problem) -> LabelledGroups | None:
    """The fit's clusters, or else the groups that its model takes as independent."""
    if problem.clusters is not None:
        return LabelledGroups.of(problem, {problem.cluster_name or "cluster": problem.clusters})
    if (units := problem.linked_groups) is None:
        return None
    structure, count = problem.specification.structure, len(np.unique(units[problem.counted]))
    for factor in [*structure.factors, *[(name,) for name in [structure.group] if name]]:
        groups = LabelledGroups.of(problem, {name: problem.columns[name] for name in factor})
        if len(groups.labels) == count > 1 and groups.are_independent(problem):
            return groups
    raise ModelError(
        "No grouping factor splits these rows into independent groups, as with crossed effects or "
        "a single series. Say which groups to leave out, with by=."
    )


def groups_to_leave_out(problem: Problem, by: By | None) -> LabelledGroups | None:
    """None if the rows are independent and can be left out one by one."""
    problem.require_rows("Leaving out rows")
    groups = _own_groups(problem) if by is None else read_groups(problem, by)
    if groups is not None and len(groups.labels) < 2:
        raise DataError("There is only one group to leave out; at least two are needed.")
    return groups
