"""The points of a study's grid: all combinations of some axes, or the rows of a table."""

import itertools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pandas as pd

from zijax.errors import ModelError
from zijax.formula.table import read_numbers
from zijax.studies.parameters import Level, is_number, read_level

GridKey = str | tuple[str, str]
"""A parameter's name, or the part and term of a coefficient."""
Point = dict[GridKey, Level]
GridLike = Mapping[GridKey, Iterable[Level]] | pd.DataFrame | Iterable[Mapping[GridKey, Level]]

_NAMES = """n replicate analysis part term truth estimate std_error conf_low conf_high status loglik
aic bic mean bias sd mean_se rmse coverage rejection width median median_bias robust_sd median_se
median_error median_width replicates failed boundary undetermined interval test statistic p_value
criterion chosen value not_finite missing"""
_RESERVED = frozenset(name + suffix for name in _NAMES.split() for suffix in ("", "_mcse"))


def grid_label(key: object) -> str:
    return ".".join(map(str, key)) if isinstance(key, tuple) else str(key)


class StudyGrid(NamedTuple):
    keys: list[GridKey]
    points: list[Point]
    sizes: list[int] | None = None
    """For each point, if a table gave them."""

    @property
    def axes(self) -> dict[GridKey, list[Level]]:
        return {key: [*dict.fromkeys(point[key] for point in self.points)] for key in self.keys}


def _level(value: object, key: GridKey) -> Level:
    level = read_level(value, f"grid[{key!r}]")
    if not (is_number(level) or isinstance(key, str)):
        raise ModelError(f"grid[{key!r}] is a coefficient, so it takes numbers and not {level!r}.")
    return float(level) if is_number(level) else level


def _axis(values: object, key: GridKey) -> list[Level]:
    values = values.tolist() if hasattr(values, "tolist") else values
    given = [*values] if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    levels: list[Level] = [_level(value, key) for value in given]
    if not levels:
        read_numbers(levels, f"grid[{key!r}]")
    if len(set(levels)) < len(levels):
        raise ModelError(f"grid[{key!r}] repeats a value.")
    return levels


def _crossed(axes: Mapping[GridKey, object]) -> StudyGrid:
    own = {key: _axis(values, key) for key, values in axes.items()}
    points = [dict(zip(own, point, strict=True)) for point in itertools.product(*own.values())]
    return StudyGrid([*own], points)


def _listed(rows: list[Mapping[GridKey, object]]) -> StudyGrid:
    if any(row.keys() != rows[0].keys() for row in rows):
        raise ModelError("Every cell in the grid's table must give the same keys.")
    keys = [*rows[0]]
    cells = [{key: _level(row[key], key) for key in keys} for row in rows]
    if len({(*cell.values(),) for cell in cells}) < len(cells):
        raise ModelError("The grid's table repeats a cell.")
    if "n" not in keys:
        return StudyGrid(keys, cells)
    sizes = [cell.pop("n") for cell in cells]
    if not all(is_number(size) and float(size) % 1 == 0 for size in sizes):
        raise ModelError("The grid's column n must hold whole numbers.")
    return StudyGrid([key for key in keys if key != "n"], cells, [int(size) for size in sizes])


def read_grid(given: object) -> StudyGrid:
    if isinstance(given, pd.DataFrame):
        given = given.to_dict("records")
    if given is None or isinstance(given, Mapping):
        grid = _crossed(given or {})
    elif isinstance(given, list | tuple) and given and all(isinstance(r, Mapping) for r in given):
        grid = _listed([*given])
    else:
        raise ModelError(
            "grid must map (part, term) or a parameter's name to a list of values. Or it is a "
            "table of cells: a data frame, or a list of dicts."
        )
    if taken := [key for key in grid.keys if key in _RESERVED]:
        raise ModelError(f"The results have their own column {taken[0]!r}: rename that parameter.")
    return grid
