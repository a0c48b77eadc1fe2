"""Learn the coding and the scales from a sample that has every level and every extreme.

Whatever is unusual or wrong ends the attempt. The host then binds all the rows, and so gives the
usual errors.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from zijax.errors import DataError
from zijax.formula.columns import Column, Factor, is_missing
from zijax.formula.parser import Terms
from zijax.formula.reading import RawColumn
from zijax.formula.table import Table
from zijax.formula.wide import narrow_transform
from zijax.numerics.arrays import spread_rows
from zijax.parallel.devices import Devices
from zijax.problem.binding import bind
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.resident.census import Census, Labels, take_census
from zijax.resident.expressions import DeviceTerms
from zijax.resident.windows import Placed, rows_at
from zijax.streaming.feed import chunk_rows

_FARTHEST_CENTRE = 1e6
"""In a column's own units. Beyond it, scaling before centring would lose too many digits."""


class Unsuited(DataError):
    """These data need the host. No user sees this."""


class Learned(NamedTuple):
    sample: Problem
    placed: Placed
    census: Census
    labels: dict[str, Labels]
    codes: dict[str, Int[np.ndarray, " labels"]]
    """For each factor, the level that each of its column's labels stands for."""


def _as_numbers(column: Column) -> np.ndarray:
    return column.codes.astype(float) if isinstance(column, Factor) else column


def _labels(expressions: DeviceTerms, rows: Mapping[str, Column]) -> dict[str, Labels]:
    """Those of the rows that count. They are padded to few lengths, for few programs."""
    counted = ~np.any([*map(is_missing, rows.values())], axis=0)
    if expressions.weights is not None:
        counted &= _as_numbers(rows[expressions.weights]) > 0
    found: dict[str, Labels] = {}
    for name in sorted({name for _, name in expressions.factors}):
        own = np.sort(pd.unique(_as_numbers(rows[name])[counted]))
        room = 1 << max(2, ((count := len(own)) - 1).bit_length())
        found[name] = np.pad(own, (0, room - count), constant_values=np.nan)
    return found


def _joined(first: Column, second: Column) -> Column:
    """Both are rows of one column, and so have the same levels."""
    if isinstance(first, Factor):
        return replace(first, codes=np.r_[first.codes, cast(Factor, second).codes])
    return np.r_[first, second]


def _codes(
    expressions: DeviceTerms, sample: Problem, labels: Mapping[str, Labels]
) -> dict[str, Int[np.ndarray, " labels"]]:
    """As the host codes one row that has each."""
    found = {}
    for text, name in expressions.factors:
        given, known = _as_numbers(sample.columns[name]), labels[name][~np.isnan(labels[name])]
        distinct, firsts = np.unique(given, return_index=True)
        rows = firsts[np.searchsorted(distinct, known)]
        columns = {key: column[rows] for key, column in sample.columns.items()}
        cases = sample.recipe.select(Table.of_columns(columns, len(rows)))
        factor = sample.recipe.compute(cases)[0][text]
        assert isinstance(factor, Factor)
        found[text] = np.pad(factor.codes, (0, len(labels[name]) - len(rows))).astype(np.int32)
    return found


def learn(
    specification: Specification,
    parts: dict[str, Terms],
    functions: Mapping[str, Callable],
    expressions: DeviceTerms,
    columns: Mapping[str, RawColumn],
    size: int,
    count: int,
    devices: Devices,
) -> Learned:
    """The sample has `count` rows by chance, and some more."""
    positions = np.arange(size) if size <= count else np.asarray(spread_rows(size, count))
    # JAX's columns must be on the same devices before a program can take them together.
    is_placed = any(isinstance(own, jax.Array) for own in columns.values())
    placed = Placed.of(columns, size, devices) if is_placed else None
    if placed is not None:
        columns = {
            k: placed.arrays[k] if isinstance(v, jax.Array) else v for k, v in columns.items()
        }
    labels = _labels(expressions, rows := rows_at(columns, positions))
    placed, by_chance = placed or Placed.of(columns, size, devices), len(positions)
    most_rows = chunk_rows(8 * (len(columns) + len(expressions.numeric) + 2), devices.target)
    while True:
        census = take_census(expressions, placed.windows(most_rows), labels)
        if census.is_faulty or census.has_fractions != census.has_clear_fractions:
            raise Unsuited("a value is wrong, or must be rounded")
        if np.any(census.heights[: len(labels)] == 0):
            raise Unsuited("a level has no weight")
        new = np.unique(census.witnesses[census.heights > -np.inf])
        new = new[~np.isin(new, positions, assume_unique=True)]
        rows = {name: _joined(rows[name], own) for name, own in rows_at(columns, new).items()}
        positions = np.r_[positions, new]
        if np.all(census.heights[: len(labels)] == -np.inf):
            break
        if not len(new):
            raise Unsuited("the device and the host read a label differently")
        labels = _labels(expressions, rows)
    # A row that is here for a level or an extreme stands for itself, and the others for many.
    weights = np.where(np.arange(len(positions)) < by_chance, 1, by_chance / size)
    if expressions.weights is not None:
        weights = weights * _as_numbers(rows[expressions.weights])
    table = Table.of_columns(rows, len(positions))
    sample = bind(specification, table, weights, None, functions, parts)
    centres = (
        np.abs(narrow_transform(own)[:1, 1:]).max(initial=0) for own in sample.scalings.values()
    )
    if max(centres) > _FARTHEST_CENTRE:
        raise Unsuited("a column lies far from zero")
    return Learned(sample, placed, census, labels, _codes(expressions, sample, labels))
