"""Structures whose levels are the labels of a matrix that the user gives."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Int

from zijax.errors import DataError, FormulaError, suggestion
from zijax.features.mixed.in_time import InTime
from zijax.features.mixed.labelled_matrix import LabelledMatrix
from zijax.features.mixed.relation import Relation
from zijax.features.mixed.structures.base import Positions, WrittenTerm
from zijax.features.mixed.structures.related import OverLevels
from zijax.formula.columns import Column, as_factor
from zijax.formula.recipe import Cases
from zijax.numerics.arrays import namespace
from zijax.results.archive import Stored


@dataclass(frozen=True, kw_only=True)
class OverLabels(OverLevels):
    matrix: LabelledMatrix = field(repr=False)

    public_name: ClassVar[str]
    remedy: ClassVar[str]
    """For a level that the matrix lacks."""

    @abstractmethod
    def over(self, places: Int[np.ndarray, " rows"]) -> Relation:
        """For rows at these places of the matrix, at one time."""

    def read(self, term: WrittenTerm) -> WrittenTerm:
        if len(term.factor) != 1:
            given = ":".join(term.factor)
            raise FormulaError(f"The levels of a {self.public_name} are one column, not {given}.")
        return super().read(term)

    def stored(self) -> Stored:
        return super().stored() | {"matrix": self.matrix.stored()}

    def check_rows(self, factor: tuple[str, ...], cases: Cases, fitting: bool) -> None:
        super().check_rows(factor, cases, fitting)
        column = cases.columns[factor[0]]
        if (absent := np.asarray(self.matrix.find(column)) < 0).any():
            own = as_factor(column[absent])
            label, more = own.levels[own.codes[0]], len(np.unique(own.codes)) - 1
            raise DataError(
                f"{factor[0]!r} is {label!r} in {cases.row_name(np.argmax(absent))}, a level that "
                f"its {self.public_name} lacks{f' (with {more} more)' * bool(more)}. "
                f"{suggestion(label, self.matrix.labels[:2000])} {self.remedy}"
            )

    def positions(self, columns: Sequence[Column]) -> Positions:
        axes = [self.matrix.find(columns[0]), *columns[1:]]
        return namespace(*axes).stack(axes).astype(float)

    def relation(self, positions: Positions, seen: Bool[np.ndarray, " rows"]) -> Relation:
        places, *times = np.asarray(positions)
        if (places < 0).any():
            raise DataError(f"A row has a level that its {self.public_name} lacks. {self.remedy}")
        space = self.over(places.astype(np.intp))
        return InTime(space, times[0]) if times else space
