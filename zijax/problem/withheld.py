"""What a fit that was saved without its data has in their place."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import numpy as np

from zijax.errors import ModelError
from zijax.families import Family
from zijax.formula.columns import Column, Factor
from zijax.models.rows import Rows
from zijax.numerics.types import Array

if TYPE_CHECKING:
    from zijax.results.archive import Stored
    from zijax.results.summary import Report

WITHOUT_DATA = "this fit was saved without its data"


@dataclass(frozen=True)
class Withheld:
    levels: dict[str, list[str] | list[float]]
    """Of the categorical and the two-valued variables."""
    means: dict[str, float]
    """Of the numeric ones. For a streamed fit they are only those of its sample."""
    spreads: dict[str, float]
    """Roughly, of the variables without levels.

    A column whose values would tell rows apart, such as a group or a date, has neither.
    """
    has_exact_means: bool
    response_spread: float
    has_single_trials: bool
    has_whole_weights: bool
    sampling_notes: list[str]
    report: "Report | None" = None
    """The summary, as it was with the rows."""
    aggregates: "dict[str, Stored]" = field(default_factory=dict)
    """By the name of each feature, what its results need of the rows."""

    @property
    def stand_in_count(self) -> int:
        return max([3, *map(len, self.levels.values())])


def emptied(column: Column) -> Column:
    """Of the same kind, with no rows and no levels."""
    if isinstance(column, Factor):
        return Factor(np.zeros(0, np.int32), (), column.declared, dates=column.dates)
    return np.zeros(0)


class StandInColumns(dict[str, Column]):
    """Made-up columns, with each variable's kind, and its levels or else its mean and spread."""

    def __init__(self, kinds: Mapping[str, Column], withheld: Withheld):
        size, self._known = withheld.stand_in_count, {*withheld.levels, *withheld.spreads}
        for name, like in kinds.items():
            if isinstance(like, Factor):
                levels = tuple(map(str, withheld.levels.get(name, ())))
                codes = np.arange(size) % len(levels) if levels else np.full(size, -1)
                self[name] = Factor(codes, levels, like.declared, dates=like.dates)
            elif name in withheld.spreads:
                steps = np.resize([0, -1, 1], size)
                self[name] = withheld.means[name] + withheld.spreads[name] * steps
            else:
                self[name] = np.resize(np.array(withheld.levels.get(name, [np.nan]), float), size)

    def __getitem__(self, name: str) -> Column:
        if name in self and name not in self._known:
            raise ModelError(f"The values of {name!r} are not available: {WITHOUT_DATA}.")
        return super().__getitem__(name)


def stand_in_rows(like: Rows, law: Family, withheld: Withheld) -> Rows:
    """They give only shapes. Their designs are NaN, so that no number can come of them."""
    size = withheld.stand_in_count

    def blank(array: Array) -> np.ndarray:
        return np.full((*array.shape[:-1], size), np.nan if array.dtype.kind == "f" else 0)

    rows = jax.tree.map(blank, like)
    response = np.full(rows.response.shape, float(law.support.example))
    if law.support.is_line:  # there the responses give the unit of the main predictor
        response += withheld.response_spread * np.resize([-1, 1], size)
    offsets = {name: np.ones(size) for name in rows.offsets}
    if "trials" in offsets and not withheld.has_single_trials:
        offsets["trials"] += 1
    return rows.replace(response=response, weights=np.ones(size), offsets=offsets)
