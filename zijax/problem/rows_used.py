"""The rows that a fit used: values given for them later, their copies and their units."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from zijax.errors import DataError, ModelError
from zijax.formula.columns import Column, Factor, Numbers, as_factor, is_missing
from zijax.formula.reading import to_column
from zijax.formula.sparse import is_matrix
from zijax.formula.table import Reader, Table, require_index
from zijax.parallel.memory import require_memory
from zijax.problem.problem import Problem
from zijax.problem.structure import lies_within


def on_rows_used(problem: Problem, values: object, what: str, read: Reader = to_column) -> Column:
    """Values given after the fit, for each row of the table or each row used."""
    require_index(values, problem.table_index, what)
    column = read(values, what)
    length = len(is_missing(column))
    if problem.positions is not None and length == problem.table_size:
        return column[problem.positions]
    if length != problem.size:
        raise DataError(f"{what} has {length} values, but the data had {problem.table_size} rows.")
    if problem.positions is not None and problem.table_index is not None:
        require_index(values, problem.table_index[problem.positions], what)
    return column


def rows_used_of(problem: Problem, table: Table, names: list[str]) -> Table:
    """Columns of the fit's data that it did not keep, from that table given again."""
    if problem.table_index is not None and table.index is not None:
        require_index(pd.Series(0, table.index), problem.table_index, "data")
    shared = [name for name in problem.columns if name in table.names]
    shared = [name for name in shared if not is_matrix(problem.columns[name])]
    table = table.with_labels(problem.label_columns)
    columns = {name: on_rows_used(problem, table.column(name), "data") for name in names + shared}
    for name in shared:
        kept, given = problem.columns[name], columns[name]
        if isinstance(kept, Factor):
            is_same = np.array_equal(kept.codes, as_factor(given).recoded(kept.levels).codes)
        else:
            is_same = not isinstance(given, Factor) and np.array_equal(kept, given)
        if not is_same:
            raise DataError(f"Column {name!r} of data= is not the one that was fitted.")
    return Table.of_columns(columns, problem.size)


def copies_of(
    problem: Problem, purpose: str, bytes_a_copy: int, fractions: bool = False
) -> Int[np.ndarray, " observations"]:
    """The row of each observation that the frequency weights stand for."""
    weights = np.ceil(problem.weights) if fractions else problem.weights
    if np.any(weights != weights.round()):
        raise DataError(
            f"The {purpose} treats weights as numbers of copies, and these are not whole "
            "numbers. A bootstrap with resample='cluster' allows any weights."
        )
    require_memory(
        weights.sum() * bytes_a_copy,
        f"The {purpose} of the {weights.sum():,.0f} observations that the weights stand for",
        "With so many, Wald intervals and limiting laws will do.",
    )
    return np.repeat(np.arange(problem.size), weights.astype(np.intp))


def weighted_copies(
    problem: Problem, purpose: str, bytes_a_copy: int, fractions: bool = True
) -> tuple[Int[np.ndarray, " observations"], Numbers]:
    """With their weights. What is left of one that is not whole is a last, lighter, copy."""
    copies = copies_of(problem, purpose, bytes_a_copy, fractions)
    earlier = np.arange(len(copies)) - np.searchsorted(copies, copies)
    return copies, np.minimum(problem.weights[copies] - earlier, 1)


def require_whole_units(problem: Problem, clusters: Factor | None) -> None:
    if clusters is None or (units := problem.linked_groups) is None:
        return
    if not lies_within(units, clusters.codes):
        raise ModelError(
            f"With {problem.dependence.name}, each cluster must hold whole groups of dependent "
            "rows, and these split some. Crossed effects leave no independent groups at all."
        )
