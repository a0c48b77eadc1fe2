"""The design of the fixed effects, kept as each row's level of each factor."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zijax.formula.columns import Numbers
from zijax.models.rows import Context
from zijax.numerics.threads import on_cores

if TYPE_CHECKING:
    from scipy.sparse import coo_array

Effects = Float[np.ndarray, "effects *each"]
"""Factor after factor, and within each, one column's levels after another's."""
ByLevel = Float[np.ndarray, "columns levels *each"]
Codes = Int[np.ndarray, " rows"]
Basis = Literal["levels", "pooled", "given"]

_ROUNDING = 1e-14
_LONG = 2**20  # from so many rows on, the cores share the sums by level


class EffectColumn(NamedTuple):
    """A level's effect adds itself times the standardized term to the part's predictor."""

    part: str
    term: str | None
    """None for an intercept."""
    centre: float = 0.0
    scale: float = 1.0
    """With `centre`, the term's pooled units, in which a fit keeps and saves its effects."""


Columns = tuple[tuple[EffectColumn, ...], ...]
"""For each factor."""


class AbsorbedFactor(NamedTuple):
    codes: Codes
    levels: int
    parts: list[str]
    slopes: list[Numbers | None]
    """None for an intercept."""

    @property
    def size(self) -> int:
        return self.levels * len(self.parts)

    def times(self, column: int, values: Numbers) -> Numbers:
        return values if (slope := self.slopes[column]) is None else slope * values

    def sums(self, values: Numbers) -> Float[np.ndarray, " levels"]:
        return np.bincount(self.codes, values, self.levels)


def standardized(names: Sequence[tuple[str, str | None]], slopes: Numbers) -> list[EffectColumn]:
    found = []
    for (part, term), values in zip(names, slopes, strict=True):
        centre = float(values.mean()) if term and (part, None) in names else 0.0
        scale = float(np.sqrt(np.mean((values - centre) ** 2))) if term else 1.0
        found.append(EffectColumn(part, term, centre, scale or 1.0))
    return found


class SlopeUnits(NamedTuple):
    """Each level's own, since its rows may span little of a term's range, as with timestamps.

    A step of 1 in any effect then moves a predictor by about 1.
    """

    centres: Float[np.ndarray, " levels"]
    scales: Float[np.ndarray, " levels"]
    pooled: tuple[float, float] = (0.0, 1.0)

    @classmethod
    def of(
        cls, values: Numbers, codes: Codes, column: EffectColumn, has_intercept: bool
    ) -> "SlopeUnits":
        sizes = np.maximum(np.bincount(codes), 1)
        centres = np.zeros(len(sizes))
        if has_intercept:
            centres[codes] = values  # which keeps the mean of a constant exact
            centres += np.bincount(codes, values - centres[codes]) / sizes
        squares = cls(centres, np.ones(len(sizes))).standardized(values, codes) ** 2
        scales = np.sqrt(np.bincount(codes, squares) / sizes)
        pooled = column.centre, column.scale
        return cls(centres, np.where(scales > 0, scales, column.scale), pooled)

    def standardized(self, values: Numbers, codes: Codes) -> Numbers:
        gaps = values - self.centres[codes]
        return np.where(np.abs(gaps) > _ROUNDING * np.abs(values), gaps / self.scales[codes], 0)


@dataclass(frozen=True)
class EffectDesign:
    factors: list[AbsorbedFactor]
    units: Sequence[Sequence[SlopeUnits | None]] = ()
    """For each factor's columns; None for an intercept."""

    @classmethod
    def of(
        cls, columns: Columns, context: Context, fitted: "EffectDesign | None" = None
    ) -> "EffectDesign":
        """New rows take the levels and units of the `fitted` ones."""
        factors, all_units = [], []
        for place, own in enumerate(columns):
            codes = np.asarray(context.codes[place], np.intp)
            terms = [*map(np.asarray, context.slopes[place])]
            units: Sequence[SlopeUnits | None]
            if fitted is None:
                count = int(codes.max()) + 1
                levelled = {column.part for column in own if column.term is None}
                units = [
                    None if c.term is None else SlopeUnits.of(values, codes, c, c.part in levelled)
                    for c, values in zip(own, terms, strict=True)
                ]
            else:
                count, units = fitted.factors[place].levels, fitted.units[place]
            slopes = [
                None if unit is None else unit.standardized(values, codes)
                for unit, values in zip(units, terms, strict=True)
            ]
            factors.append(AbsorbedFactor(codes, count, [column.part for column in own], slopes))
            all_units.append(units)
        return cls(factors, all_units)

    @cached_property
    def parts(self) -> list[str]:
        return [*dict.fromkeys(part for factor in self.factors for part in factor.parts)]

    @property
    def size(self) -> int:
        return sum(factor.size for factor in self.factors)

    @property
    def is_long(self) -> bool:
        return len(self.factors[0].codes) >= _LONG

    @cached_property
    def _patterns(self) -> dict[tuple[int, int], "coo_array"]:
        from scipy.sparse import coo_array

        codes = [factor.codes.astype(np.int32) for factor in self.factors]
        ones = np.broadcast_to(1.0, len(codes[0]))
        return {
            (f, g): coo_array((ones, (codes[f], codes[g])), (one.levels, other.levels))
            for (f, one), (g, other) in permutations(enumerate(self.factors), 2)
        }

    def links(self, one: int, other: int, entries: Numbers) -> tuple["coo_array", "coo_array"]:
        """The matrix of two factors' levels with an entry for each row, and its transpose."""
        link, transposed = copy(self._patterns[one, other]), copy(self._patterns[other, one])
        link.data = transposed.data = entries  # SciPy would check the indices of a new matrix
        return link, transposed

    def by_factor(self, effects: Effects) -> list[ByLevel]:
        """Views, through which the effects can be changed."""
        pieces = np.split(effects, np.cumsum([factor.size for factor in self.factors[:-1]]))
        return [
            piece.reshape(len(factor.parts), factor.levels, *effects.shape[1:])
            for factor, piece in zip(self.factors, pieces, strict=True)
        ]

    def converted(self, effects: Effects, source: Basis, target: Basis) -> Effects:
        """The same sums, from effects of terms with other centres and scales."""
        found = effects.copy()
        for factor, units, own in zip(self.factors, self.units, self.by_factor(found), strict=True):
            lines = [*zip(factor.parts, units, own, strict=True)]
            intercepts = {part: line for part, unit, line in lines if unit is None}
            for part, unit, line in lines:
                if unit is None:
                    continue
                bases: dict[Basis, tuple[Numbers | float, Numbers | float]]
                bases = {"levels": unit[:2], "pooled": unit.pooled, "given": (0.0, 1.0)}
                (centre, scale), (new_centre, new_scale) = bases[source], bases[target]
                if part in intercepts:
                    intercepts[part] += (new_centre - centre) / scale * line
                line *= new_scale / scale
        return found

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

        def of_column(place: tuple[AbsorbedFactor, int]) -> Float[np.ndarray, " levels"]:
            factor, column = place
            if (values := by_part.get(factor.parts[column])) is None:
                return np.zeros(factor.levels)
            return factor.sums(factor.times(column, values))

        places = [(factor, k) for factor in self.factors for k in range(len(factor.parts))]
        return np.concatenate(on_cores(of_column, places, self.is_long))
