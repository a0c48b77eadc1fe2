"""Cut a bound problem into groups of rows, and condition each group's designs by its own rows.

The terms keep the coding of the whole table, so that a coefficient means the same in every group.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from zijax.errors import DataError, ModelError
from zijax.formula.coding import INTERCEPT
from zijax.formula.columns import Column, Numbers, is_missing, ranks
from zijax.formula.inputs import ColumnLike
from zijax.formula.scaling import standardize
from zijax.formula.table import Table
from zijax.models.rows import Rows
from zijax.numerics.groups import Codes
from zijax.parallel.memory import require_memory
from zijax.problem.problem import Problem

ByLike = str | Sequence[str] | ColumnLike

_ROUNDING = 1e-7


class Membership(NamedTuple):
    codes: Float[np.ndarray, " rows"]
    """Of each row of the table; NaN if its group is missing."""
    labels: pd.Index
    names: list[str]
    """Of the columns that give them."""


def _own_values(given: object, rows: Int[np.ndarray, " groups"]) -> pd.Index:
    """In the user's type, which reading a column does not keep."""
    if isinstance(given, pd.Series | pd.Index | pd.Categorical):
        return pd.Index(given)[rows]
    return pd.Index(
        np.asarray(given, object if isinstance(given, list) else None)[rows]
    ).infer_objects()


def membership(by: ByLike, table: Table) -> Membership:
    """A list of texts names columns, unless it has a label for each row."""
    listed = [by] if isinstance(by, str) else by if isinstance(by, list | tuple) else [None]
    is_text = bool(listed) and all(isinstance(name, str) for name in listed)
    are_names = is_text and (
        isinstance(by, str) or len(listed) != table.size or set(listed) <= set(table.names)
    )
    if by is None or not (are_names or np.ndim(by) == 1):  # type: ignore[arg-type]
        raise ModelError("by must be a column's name, a list of names, or a label for each row.")
    names = [str(name) for name in listed] if are_names else []
    given: list[object] = [*names] or [by]
    columns: list[Column] = [table.labels(own, "by") for own in given]
    known = np.flatnonzero(~np.any([is_missing(column) for column in columns], axis=0))
    if not len(known):
        raise DataError("No row has a group: by= is missing in all of them.")
    codes = np.full(table.size, np.nan)
    codes[known] = ranks(*(column[known] for column in columns))
    first = known[np.unique(codes[known], return_index=True)[1]]
    values = [_own_values(own, first) for own in [table._stored(name) for name in names] or [by]]
    labels = values[0] if len(values) == 1 else pd.MultiIndex.from_arrays(values).to_flat_index()
    return Membership(codes, labels, names)


class GroupedRows(NamedTuple):
    rows: Rows
    """Those that have weight, group after group. Their levels are numbered within each group."""
    clusters: Codes | None
    starts: Int[np.ndarray, " groups"]
    sizes: Int[np.ndarray, " groups"]
    transforms: Float[np.ndarray, "groups coefficients coefficients"]
    """From a group's coefficients to those of the whole table's designs."""
    free: Float[np.ndarray, "groups coefficients"]
    """0 for each column that is left empty, because the group has a redundant one."""

    @property
    def owners(self) -> Int[np.ndarray, " rows"]:
        """Each row's group."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)


def _renumbered(codes: Codes, groups: Codes, starts: np.ndarray) -> Codes:
    whole = np.asarray(ranks(groups, codes))
    least = np.full(len(starts), whole.max())
    np.minimum.at(least, groups, whole)
    return (whole - least[groups]).astype(np.int32)


def _conditioned(design: Numbers, has_intercept: bool) -> tuple[Numbers, Numbers]:
    """In place, with zeros after the kept columns. It gives their transform, and the relations."""
    try:
        with np.errstate(over="raise", invalid="raise"):
            kept, scaling = standardize(design.copy(), slice(None), has_intercept)
    except ArithmeticError:  # the whole table's scale passed, and is better than none
        return np.eye(len(design)), np.zeros((len(design), 0))
    design[: len(kept)], design[len(kept) :] = kept, 0
    return scaling.transform, scaling.relations


def grouped_rows(
    problem: Problem, codes: Numbers, count: int, clusters: Codes | None
) -> tuple[GroupedRows, dict[int, Float[np.ndarray, "coefficients redundant"]]]:
    """With, by group, the combinations of the whole table's columns that are zero in its rows."""
    model, width = problem.model, problem.rows.width
    require_memory(
        16 * count * width**2, f"The designs of {count:,} groups", "Fit fewer groups at once."
    )
    order = np.flatnonzero(problem.counted)
    order = order[np.argsort(codes[order], kind="stable")]
    groups = codes[order].astype(np.intp)
    sizes = np.bincount(groups, minlength=count)
    starts = np.cumsum(sizes) - sizes
    rows = jax.tree.map(lambda array: np.take(array, order, axis=-1), problem.rows)
    transforms, free = np.tile(np.eye(width), (count, 1, 1)), np.ones((count, width))
    relations: dict[int, np.ndarray] = {}
    in_part = np.array([part for part, _ in problem.parameters.labels])
    for part, span in rows.spans(model).items():
        if rows.designs[part] is None or part in problem.dependence.constant_parts:
            continue
        # A smooth's penalized columns stand last, and must stay as they are.
        own = slice(span.start, span.stop - problem.parameters.penalized[in_part == part].sum())
        design = rows.designs[part][: own.stop - own.start]
        has_intercept = problem.names[part][:1] == [INTERCEPT]
        for group in np.flatnonzero(sizes).tolist() if len(design) else ():
            transform, zeros = _conditioned(
                design[:, starts[group] : starts[group] + sizes[group]], has_intercept
            )
            end = own.start + transform.shape[1]
            transforms[group, own, own.start : end] = transform
            if zeros.size:
                transforms[group, own, end : own.stop] = free[group, end : own.stop] = 0
                zeros = np.pad(zeros, ((own.start, width - own.stop), (0, 0)))
                relations[group] = np.hstack([relations.get(group, zeros[:, :0]), zeros])
    levels = tuple(_renumbered(own, groups, starts) for own in rows.context.codes)
    rows = rows.replace(context=rows.context._replace(codes=levels))
    clusters = None if clusters is None else _renumbered(clusters[order], groups, starts)
    return GroupedRows(rows, clusters, starts, sizes, transforms, free), relations


def is_left_open(
    functions: Float[np.ndarray, "functions coefficients"],
    relations: Float[np.ndarray, "coefficients redundant"],
) -> Bool[np.ndarray, " functions"]:
    """Which linear functions of the coefficients the rows with these relations cannot tell."""
    lengths = np.linalg.norm(functions, axis=1)[:, None] * np.linalg.norm(relations, axis=0)
    return np.any(np.abs(functions @ relations) > _ROUNDING * lengths, axis=1)
