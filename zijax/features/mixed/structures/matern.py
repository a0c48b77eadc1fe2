"""A Gaussian field with Matérn's correlation: `matern(lon, lat, nu=0.5)`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import numpy as np
from jaxtyping import Bool

from zijax.errors import DataError, FormulaError
from zijax.features.mixed.places import MaternPlaces
from zijax.features.mixed.relation import Relation
from zijax.features.mixed.structures.base import Parameter, Parameters, Positions, WrittenTerm
from zijax.features.mixed.structures.related import OverLevels
from zijax.formula.columns import Column, ranks
from zijax.formula.recipe import Cases
from zijax.numerics.arrays import namespace
from zijax.parallel.memory import require_memory
from zijax.results.archive import Stored

_MOST_EXACT, _NEIGHBOURS = 2000, 20
_MOST_WITHOUT_START, _NEIGHBOURS_OF_START = 500, 10
_MOST_NU = 100


@dataclass(frozen=True, kw_only=True)
class Matern(OverLevels):
    """Places a distance d apart have the correlation 2^(1 − ν) x^ν K_ν(x) / Γ(ν), x = d / range."""

    nu: float = 0.5
    neighbours: int | str | None = None
    """Of Vecchia's approximation, or "all". By default the number of places decides."""
    links_new_places: bool = False
    """Whether many new places are correlated with each other, given the fitted ones."""

    name = "matern"
    options = ("nu", "neighbours", *OverLevels.options)
    has_bar = False

    def read(self, term: WrittenTerm) -> WrittenTerm:
        if not 1 <= len(term.factor) <= 3:
            raise FormulaError("matern() takes one to three coordinates, as in matern(lon, lat).")
        nu, count = self.nu, self.neighbours
        if isinstance(nu, bool) or not (isinstance(nu, Real) and 0 < nu <= _MOST_NU):
            raise FormulaError(
                f"In matern(), nu= must be above 0 and at most {_MOST_NU}, not {nu!r}."
            )
        if not (count in (None, "all") or (type(count) is int and count > 0)):
            raise FormulaError(
                f"In matern(), neighbours= must be a positive whole number or 'all', not {count!r}."
            )
        return super().read(term)

    def stored(self) -> Stored:
        return super().stored() | {"nu": self.nu, "neighbours": self.neighbours}

    @classmethod
    def restored(cls, stored: Stored) -> Self:
        return cls(**{key: stored[key] for key in ("nu", "neighbours", "time", "tag")})

    @property
    def among_levels(self) -> list[Parameter]:
        return [Parameter("log_range", "range", (), 0)]

    def reported_among_levels(self, own: Parameters) -> Parameters:
        return np.exp(own)

    def measured(self, factor: tuple[str, ...]) -> tuple[str, ...]:
        return factor

    def coordinates(self, factor: tuple[str, ...]) -> tuple[str, ...]:
        return factor[:-1] if self.time else factor

    def check_rows(self, factor: tuple[str, ...], cases: Cases, fitting: bool) -> None:
        super().check_rows(factor, cases, fitting)
        names = self.coordinates(factor)
        axes = [cases.numbers(cases.columns[name], f"The coordinate {name!r}") for name in names]
        if fitting and (count := ranks(*axes).max(initial=0) + 1) < 3:
            raise DataError(
                f"matern({', '.join(names)}) has {count} distinct place(s), and needs three to "
                "tell its range from its variance. Use the place as a factor."
            )

    def positions(self, columns: Sequence[Column]) -> Positions:
        return namespace(*columns).stack(columns).astype(float)

    def _neighbours(self, levels: int) -> int | None:
        """None if the field is exact."""
        if self.neighbours is None:
            return _NEIGHBOURS if levels > _MOST_EXACT else None
        return None if isinstance(count := self.neighbours, str) or count + 1 >= levels else count

    def relation(self, positions: Positions, seen: Bool[np.ndarray, " rows"]) -> Relation:
        positions = np.asarray(positions)
        levels = int(ranks(*positions[:, seen]).max(initial=0)) + 1
        count = self._neighbours(levels)
        need = 200 * levels**2 if count is None else levels * count * (4 * count + 1000)
        require_memory(need, f"A field over {levels:,} places", "Give matern() fewer neighbours=.")
        return MaternPlaces(positions, seen, self.nu, bool(self.time), count, self.links_new_places)

    def approximation(self, levels: int) -> "Matern | None":
        if levels <= _MOST_WITHOUT_START or self._neighbours(levels):
            return None
        return replace(self, neighbours=_NEIGHBOURS_OF_START)

    @property
    def for_drawing(self) -> "Matern":
        return replace(self, links_new_places=True)

    def remark(self, levels: int) -> str:
        count = self._neighbours(levels)
        method = "exact" if count is None else f"Vecchia's approximation, {count} neighbours"
        return f"Matérn, nu = {self.nu:g}, {method}"
