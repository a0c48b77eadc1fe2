"""The reference grid: the rows that marginal means average over, and the weight of each."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from zijax.errors import DataError, ModelError, check_choice, suggestion
from zijax.formula.columns import Column, Factor, Numbers, level_text, spelled_as
from zijax.formula.recipe import Cases
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table, read_numbers
from zijax.inference.counterfactual import levels_of, regressors, single_column
from zijax.inference.inputs import Grid
from zijax.inference.points import axis_count
from zijax.problem.problem import Problem

Level = str | float
Levels = dict[str, list[Level]]
"""The values of some variables. In their combinations the first variable runs fastest."""
Names = str | Iterable[str] | None
Places = Int[np.ndarray, " rows"]

WEIGHTINGS = {
    "equal": "equal weights",
    "observed": "their frequencies in the data",
    "cells": "their frequencies in each mean's own rows",
}
_MOST_ROWS = 10**6


def read_names(argument: str, given: Names, known: Collection[str]) -> list[str]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names = [] if given is None else list(given) if several else [given]
    for name in names:
        check_choice(argument, name, known)
    if len(set(names)) < len(names):
        raise ModelError(f"{argument}={names!r} repeats a name.")
    return [str(name) for name in names]


def places_in(levels: Mapping[str, Sequence[Level]]) -> dict[str, Places]:
    """For each combination, the position of each variable's value."""
    sizes = [len(values) for values in levels.values()]
    found = np.indices(sizes[::-1]).reshape(len(sizes), math.prod(sizes))[::-1]
    return dict(zip(levels, found, strict=True))


def combination_at(levels: Levels, places: Mapping[str, Places], size: int) -> Places:
    """The inverse of `places_in`."""
    found = np.zeros(size, int)
    for name in reversed(levels):
        found = found * len(levels[name]) + places[name]
    return found


def combinations(levels: Levels) -> dict[str, list[Level]]:
    return {name: [levels[name][k] for k in own] for name, own in places_in(levels).items()}


def _categories(problem: Problem, name: str) -> list[Level] | None:
    """In their own order, whichever is the reference. An exposure has none, whatever its values."""
    column = single_column(problem, name)
    if not (isinstance(column, Factor) or name in regressors(problem)):
        return None
    if (levels := levels_of(problem, name)) is None:
        return None
    for text, coding in problem.recipe.codings.items():
        is_own = parse_expression(text).variables == (name,) and coding.contrast == "poly"
        if is_own and set(coding.levels) == set(map(level_text, levels)):
            return sorted(levels, key=lambda level: coding.levels.index(level_text(level)))
    if isinstance(column, Factor):
        present = set(levels)
        return [level for level in column.levels if level in present]
    return sorted(levels)


def _chosen(problem: Problem, name: str, given: object) -> list[Level]:
    listed = list(given) if isinstance(given, Iterable) and axis_count(given) else [given]
    if not listed:
        raise ModelError(f"at= gives {name!r} no value.")
    values: list[Level]
    if isinstance(column := problem.columns[name], Factor):
        values = list(spelled_as([level_text(value) for value in listed], column.levels))
        known = [str(level) for level in _categories(problem, name) or ()]
        if absent := [value for value in values if value not in known]:
            raise DataError(f"{name!r} has no level {absent[0]!r}. {suggestion(absent[0], known)}")
    else:
        values = read_numbers(listed, f"The values of {name!r} in at=").tolist()
    if len(set(values)) < len(values):
        raise ModelError(f"at= repeats a value of {name!r}.")
    return values


def _frequencies(problem: Problem, levels: Levels) -> tuple[dict[str, Places], Numbers]:
    """The combinations of these levels that the data have, and the total weight of each."""
    if not levels:
        return {}, np.ones(1)
    problem.require_rows("Any weighting but weights='equal'", "Leave weights= out.")
    codes = np.array([_codes(problem.columns[name], own) for name, own in levels.items()])
    if not (kept := problem.counted & (codes >= 0).all(axis=0)).any():
        raise DataError("No row of the data has the levels in at=. Use weights='equal'.")
    found, which = np.unique(codes[:, kept], axis=1, return_inverse=True)
    return dict(zip(levels, found, strict=True)), np.bincount(which.ravel(), problem.weights[kept])


def _codes(column: Column, values: list[Level]) -> Places:
    if isinstance(column, Factor):
        return column.recoded(tuple(map(str, values))).codes
    return pd.Index(values).get_indexer(pd.Index(column))


@dataclass(frozen=True)
class ReferenceGrid:
    problem: Problem
    shown: Levels
    """There is a mean for each of their combinations."""
    others: Levels
    """Those that matter to the means, and are averaged over or held at one value."""
    weighting: str
    places: dict[str, Places]
    owners: Places
    """The mean that each row belongs to, in rising order."""
    shares: Numbers
    """Each row's part in its mean."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        names: Sequence[str],
        at: Grid,
        weighting: str,
        relevant: Collection[str],
        trend: str | None,
    ) -> "ReferenceGrid":
        """Only the `relevant` variables can move the means, so the rest need not be crossed."""
        check_choice("weights", weighting, WEIGHTINGS)
        levels: Levels = {}
        categorical = []
        for name in dict.fromkeys([*names, *at, *relevant]):
            own = None if name == trend and name not in names else _categories(problem, name)
            if name in at:
                levels[name] = _chosen(problem, name, at[name])
            else:
                levels[name] = own or [problem.mean_of(name, "Give its value in at=.")]
            if own and set(levels[name]) <= set(own):
                categorical.append(name)
        shown = {name: levels[name] for name in names}
        others = {name: own for name, own in levels.items() if name not in shown}

        counted = {"equal": {}, "observed": others, "cells": levels}[weighting]
        seen, weights = _frequencies(problem, {k: levels[k] for k in categorical if k in counted})
        crossed = {name: own for name, own in levels.items() if name not in seen and len(own) > 1}
        copies = math.prod(map(len, crossed.values()))
        size = copies * len(weights)
        if (needed := max(size, math.prod(map(len, shown.values())))) > _MOST_ROWS:
            raise ModelError(
                f"The reference grid would have {needed:,} rows, and the limit is {_MOST_ROWS:,}. "
                "Hold some factors at one level with at=, or use weights='observed', which takes "
                "only the combinations that the data have."
            )
        places = dict.fromkeys(levels, np.zeros(size, int))
        places |= {name: np.tile(own, copies) for name, own in seen.items()}
        places |= {name: np.repeat(own, len(weights)) for name, own in places_in(crossed).items()}
        owners, weights = combination_at(shown, places, size), np.tile(weights, copies)
        shares, order = weights / np.bincount(owners, weights)[owners], np.argsort(owners)
        places = {name: own[order] for name, own in places.items()}
        return cls(problem, shown, others, weighting, places, owners[order], shares[order])

    @property
    def count(self) -> int:
        """Of the means. With the weights "cells", some may have no rows."""
        return math.prod(map(len, self.shown.values()))

    def column(self, name: str, rows: slice = slice(None)) -> Column:
        column, values = self.problem.columns[name], (self.shown | self.others).get(name)
        if values is None:  # it does not matter, so any value that the terms can take will do
            return column[np.full(len(self.owners[rows]), np.argmax(self.problem.counted))]
        if not isinstance(column, Factor):
            return np.array(values, float)[self.places[name][rows]]
        codes = np.array([column.levels.index(str(value)) for value in values], np.int32)
        return replace(column, codes=codes[self.places[name][rows]])

    def cases(self, rows: slice, shifts: Mapping[str, Numbers]) -> Cases:
        """Some of its rows. `shifts` moves a covariate, by an amount for each mean."""
        columns = {name: self.column(name, rows) for name in self.problem.recipe.kinds}
        for name, shift in shifts.items():
            columns[name] = np.asarray(columns[name]) + shift[self.owners[rows]]
        return Cases(_GridTable.of_columns(columns, len(self.owners[rows])), columns, None)

    @property
    def notes(self) -> list[str]:
        averaged = [name for name, own in self.others.items() if len(own) > 1]
        held = [f"{k} = {value_text(own[0])}" for k, own in self.others.items() if len(own) == 1]
        return [
            *[f"Averaged over {', '.join(averaged)}, with {WEIGHTINGS[self.weighting]}."]
            * bool(averaged),
            *[f"At {', '.join(held)}."] * bool(held),
        ]


class _GridTable(Table):
    def row_name(self, position: int) -> str:
        return "a row of the reference grid"


def value_text(value: Level) -> str:
    return value if isinstance(value, str) else min(level_text(value), f"{value:.7g}", key=len)
