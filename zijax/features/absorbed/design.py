"""The design of the fixed effects, kept as each row's level of each factor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zijax.formula.columns import Numbers
from zijax.models.rows import Context

Effects = Float[np.ndarray, "effects *each"]
"""Factor after factor, and within each, one column's levels after another's."""
ByLevel = Float[np.ndarray, "columns levels *each"]


class EffectColumn(NamedTuple):
    """A level's effect adds itself times (term - centre) / scale to the part's predictor."""

    part: str
    term: str | None
    """None for an intercept."""
    centre: float = 0.0
    scale: float = 1.0


Columns = tuple[tuple[EffectColumn, ...], ...]
"""For each factor."""


class AbsorbedFactor(NamedTuple):
    codes: Int[np.ndarray, " rows"]
    count: int
    parts: list[str]
    slopes: list[Numbers | None]
    """None for an intercept."""

    @property
    def size(self) -> int:
        return self.count * len(self.parts)

    def times(self, column: int, values: Numbers) -> Numbers:
        return values if (slope := self.slopes[column]) is None else slope * values

    def sums(self, values: Numbers) -> Float[np.ndarray, " levels"]:
        return np.bincount(self.codes, values, self.count)


def standardized(names: Sequence[tuple[str, str | None]], slopes: Numbers) -> list[EffectColumn]:
    """So that a step of 1 in any effect moves a predictor by about 1."""
    found = []
    for (part, term), values in zip(names, slopes, strict=True):
        centre = float(values.mean()) if term and (part, None) in names else 0.0
        scale = float(np.sqrt(np.mean((values - centre) ** 2))) if term else 1.0
        found.append(EffectColumn(part, term, centre, scale or 1.0))
    return found


@dataclass(frozen=True)
class EffectDesign:
    factors: list[AbsorbedFactor]

    @classmethod
    def of(
        cls, columns: Columns, context: Context, counts: Sequence[int] | None = None
    ) -> "EffectDesign":
        """Without `counts`, the rows have every factor's last level."""
        factors = []
        for place, (own, codes) in enumerate(zip(columns, context.codes, strict=True)):
            slopes = [
                None if column.term is None else (np.asarray(values) - column.centre) / column.scale
                for column, values in zip(own, context.slopes[place], strict=True)
            ]
            count = int(codes.max()) + 1 if counts is None else counts[place]
            parts = [column.part for column in own]
            factors.append(AbsorbedFactor(np.asarray(codes, np.intp), count, parts, slopes))
        return cls(factors)

    @cached_property
    def parts(self) -> list[str]:
        return [*dict.fromkeys(part for factor in self.factors for part in factor.parts)]

    @property
    def size(self) -> int:
        return sum(factor.size for factor in self.factors)

    def by_factor(self, effects: Effects) -> list[ByLevel]:
        """Views, through which the effects can be changed."""
        pieces = np.split(effects, np.cumsum([factor.size for factor in self.factors[:-1]]))
        return [
            piece.reshape(len(factor.parts), factor.count, *effects.shape[1:])
            for factor, piece in zip(self.factors, pieces, strict=True)
        ]

    def combine(self, effects: Float[np.ndarray, " effects"]) -> dict[str, Numbers]:
        """What they add to each part's predictor."""
        found: dict[str, Numbers] = {}
        for factor, own in zip(self.factors, self.by_factor(effects), strict=True):
            for column, part in enumerate(factor.parts):
                term = factor.times(column, own[column].take(factor.codes, mode="clip"))
                found[part] = np.add(term, found[part], out=term) if part in found else term
        return found

    def sums(self, by_part: Mapping[str, Numbers]) -> Float[np.ndarray, " effects"]:
        """The transpose of `combine`. A part that is left out counts as zero."""
        return np.concatenate(
            [
                factor.sums(factor.times(column, by_part[part]))
                if part in by_part
                else np.zeros(factor.count)
                for factor in self.factors
                for column, part in enumerate(factor.parts)
            ]
        )
