"""`ar1` and `ou`: an effect for each time of each series, whose correlation decays with the gap."""

import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Bool, Inexact

from zijax.errors import DataError, FormulaError, warn
from zijax.features.mixed.chains import BELOW_ONE, Chains, Gaps, gaps_within
from zijax.features.mixed.relation import Point, Relation
from zijax.features.mixed.structures.base import (
    Covariance,
    Parameter,
    Parameters,
    Positions,
    Root,
    SeenRows,
    WrittenTerm,
)
from zijax.features.mixed.structures.times import categories_of, is_alphabetical, times_of
from zijax.features.mixed.structures.unstructured import Unstructured
from zijax.formula.columns import Column, Factor, ranks
from zijax.formula.recipe import Cases
from zijax.formula.syntax import NAME, STRING
from zijax.numerics.arrays import namespace
from zijax.numerics.autoregression import Autoregression
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.results.archive import Stored

_NO_INTERCEPT = re.compile(r"(?:0|-\s*1)\s*\+\s*(.*)|(.*?)\s*(?:\+\s*0|-\s*1)", re.DOTALL)
_AS_FACTOR = re.compile(r"(?:C|factor|as\.factor|ordered|numFactor)\s*\(\s*(.*?)\s*\)", re.DOTALL)


def series_and_times(groups: Sequence[Column], time: Array) -> Positions:
    arrays = namespace(time)
    return arrays.stack([ranks(*groups) if groups else arrays.zeros_like(time), time]).astype(float)


def require_neighbours(gaps: Gaps, name: str, group: str, remedy: str) -> None:
    if not np.any(gaps == 1):
        raise DataError(
            f"No series of {group!r} has two times that are 1 apart (the least gap is "
            f"{gaps.min():g}), so the data show nothing of how one time of {name} follows another. "
            f"Count the times in steps of 1{remedy}."
        )


def gaps_seen(seen: SeenRows, name: str) -> Gaps:
    assert seen.positions is not None
    if not len(gaps := gaps_within(*seen.positions)):
        raise DataError(
            f"Each series of {seen.group!r} has a single time, so the data show nothing of the "
            f"correlation of {name}. Use (1 | g), or a coarser group."
        )
    return gaps


@dataclass(frozen=True)
class Serial(Covariance):
    """A level is a group and a time. The last parameter sets the decay.

    Terms that share a tag give a level several effects, which may have any covariance.
    """

    categories: tuple[str, ...] | None = None
    """Once a fit has seen its times: their order, or none if they are numbers."""

    decay: ClassVar[Parameter]
    relates_levels = is_kriged = True
    needs_group = False

    def read(self, term: WrittenTerm) -> WrittenTerm:
        bare = _NO_INTERCEPT.fullmatch(term.effects)
        time = (bare[1] or bare[2] or "") if bare else ""
        time = wrapped[1] if (wrapped := _AS_FACTOR.fullmatch(time)) else time
        if quoted := re.fullmatch(rf"Q\s*\(\s*({STRING})\s*\)", time):
            time = quoted[1][1:-1]
        elif not re.fullmatch(NAME, time):
            raise FormulaError(
                f"{self.name}() takes one column of times and no intercept, as in "
                f"{self.name}(0 + C(t) | g), and not {term.effects!r}."
            )
        if (time := time.strip("`")) in term.factor:
            raise FormulaError(f"In {self.name}(), {time!r} cannot be both the time and a group.")
        return WrittenTerm("1", (*term.factor, time), term.tag)

    def learned(self, columns: Sequence[Column]) -> Covariance:
        if self.categories is not None:
            return self
        return replace(self, categories=categories_of(columns[-1]))

    def stored(self) -> Stored:
        return {"categories": self.categories}

    @classmethod
    def restored(cls, stored: Stored) -> Self:
        return cls(None if stored["categories"] is None else (*map(str, stored["categories"]),))

    def parameters(self, size: int) -> list[Parameter]:
        decay = self.decay._replace(effects=(0,) * (size == 1))
        return [*Unstructured.of_size(size).parameters(size), decay]

    def root(self, parameters: Parameters, size: int) -> Root:
        return Unstructured.of_size(size).root(parameters, size)

    def by_parameters(self, parameters: Parameters, by_root: Root) -> Parameters:
        return Unstructured.of_size(len(by_root)).by_parameters(parameters, by_root)

    def start(self, root: Root, relation: Relation | None) -> Parameters:
        gaps = relation.gaps if isinstance(relation, Chains) else ()
        decay = self._first_decay(float(np.median(gaps)) if len(gaps) else 1.0)
        return xp.append(Unstructured.of_size(len(root)).start(root, None), decay)

    def reported(self, parameters: Parameters, size: int) -> Parameters:
        among = Unstructured.of_size(size).reported(parameters, size)
        return xp.append(among, self._reported_decay(parameters[-1]))

    @abstractmethod
    def _first_decay(self, usual_gap: float) -> float: ...

    @abstractmethod
    def _reported_decay(self, own: Inexact[Array, ""]) -> Inexact[Array, ""]: ...

    @abstractmethod
    def _correlations(self, parameters: Point, gaps: Gaps) -> Inexact[np.ndarray, " levels"]: ...

    @property
    def rounding(self) -> float:
        return 2e-9  # A correlation comes within 1e-7 of 1.

    def measured(self, factor: tuple[str, ...]) -> tuple[str, ...]:
        return factor[-1:]

    def _times(self, name: str, cases: Cases) -> tuple[np.ndarray, str]:
        what = f"The time {name!r} of {self.name}()"
        return cases.numbers(
            np.asarray(times_of(cases.columns[name], self.categories, what)), what
        ), what

    def check_rows(self, factor: tuple[str, ...], cases: Cases, fitting: bool) -> None:
        what, column = self._times(factor[-1], cases)[1], cases.columns[factor[-1]]
        order = categories_of(column) if fitting and self.categories is None else ()
        if len(order) > 2 and isinstance(column, Factor) and is_alphabetical(order):
            warn(
                f"{what} has its categories in alphabetical order, {order[0]!r} to {order[-1]!r}, "
                "which is taken for their order in time. Number the times to say which is meant."
            )

    def positions(self, columns: Sequence[Column]) -> Positions:
        what = f"The time of {self.name}()"
        return series_and_times(columns[:-1], times_of(columns[-1], self.categories, what))

    def relation(self, positions: Positions, seen: Bool[np.ndarray, " rows"]) -> Relation:
        series, time = np.asarray(positions)
        return Chains(series, time, self._correlations)


@dataclass(frozen=True)
class FirstOrder(Serial):
    """Effects at whole times k apart have the correlation ρ^k."""

    name = "ar1"
    decay = Parameter("atanh_rho", "rho", (), -1, 1)

    def _first_decay(self, usual_gap: float) -> float:
        return float(np.arctanh(0.35 ** (1 / usual_gap)))

    def _reported_decay(self, own: Inexact[Array, ""]) -> Inexact[Array, ""]:
        return BELOW_ONE * xp.tanh(own)

    def _correlations(self, parameters: Point, gaps: Gaps) -> Inexact[np.ndarray, " levels"]:
        rho = self._reported_decay(parameters[-1])
        return np.asarray(Autoregression.of(rho, gaps.astype(int)).links)

    def check_rows(self, factor: tuple[str, ...], cases: Cases, fitting: bool) -> None:
        super().check_rows(factor, cases, fitting)
        time, what = self._times(factor[-1], cases)
        why = "It must count whole steps from a start. For times that are any numbers, use ou()."
        cases.refuse((time % 1 != 0) | (np.abs(time) >= 2**52), time, what, why)

    def check_seen(self, seen: SeenRows) -> None:
        remedy = ", or use ou(), which takes any gaps"
        require_neighbours(gaps_seen(seen, "ar1()"), "ar1()", seen.group, remedy)


@dataclass(frozen=True)
class OrnsteinUhlenbeck(Serial):
    """Effects at any times d apart have the correlation exp(-rate d)."""

    name = "ou"
    decay = Parameter("log_rate", "rate", (), 0)

    def _first_decay(self, usual_gap: float) -> float:
        return float(np.log(0.5 / usual_gap))

    def _reported_decay(self, own: Inexact[Array, ""]) -> Inexact[Array, ""]:
        return xp.exp(own)

    def _correlations(self, parameters: Point, gaps: Gaps) -> Inexact[np.ndarray, " levels"]:
        return BELOW_ONE * np.exp(-np.exp(parameters[-1]) * gaps)

    def check_seen(self, seen: SeenRows) -> None:
        gaps_seen(seen, "ou()")
