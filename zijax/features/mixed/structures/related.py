"""What fields and known matrices have in common: a time, and one field for several parts."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from zijax.errors import DataError, FormulaError
from zijax.features.mixed.in_time import correlation_of
from zijax.features.mixed.relation import Relation
from zijax.features.mixed.structures.base import (
    Covariance,
    Parameter,
    Parameters,
    Root,
    WrittenTerm,
    deviation,
)
from zijax.features.mixed.structures.unstructured import Unstructured
from zijax.formula.recipe import Cases
from zijax.numerics.library import xp
from zijax.results.archive import Stored


@dataclass(frozen=True, kw_only=True)
class OverLevels(Covariance):
    """Its parameters are those among the effects, those among the levels, and the memory."""

    time: str | None = None
    """The column of whole numbers along which the effects follow a stationary AR(1)."""
    tag: str | None = None
    """Terms with one tag share one field, on which each effect after the first has a loading."""

    options: ClassVar[tuple[str, ...]] = ("time", "tag")
    relates_levels = is_kriged = True

    def read(self, term: WrittenTerm) -> WrittenTerm:
        for option, value in (("time", self.time), ("tag", self.tag)):
            if not (value is None or (isinstance(value, str) and value)):
                raise FormulaError(f"A field's {option}= must be a name in quotes, not {value!r}.")
        if self.tag and term.tag:
            raise FormulaError(
                "Give a field one tag: tag= to share it, or (1 | tag | g) for correlated fields."
            )
        factor = (*term.factor, self.time) if self.time else term.factor
        if len(set(factor)) < len(factor):
            raise FormulaError(f"A field over {', '.join(factor)} names a column twice.")
        return WrittenTerm(term.effects, factor, self.tag or term.tag)

    def stored(self) -> Stored:
        return {"time": self.time, "tag": self.tag}

    @property
    @abstractmethod
    def among_levels(self) -> list[Parameter]: ...

    @abstractmethod
    def reported_among_levels(self, own: Parameters) -> Parameters: ...

    @property
    def _own_span(self) -> range:
        """Of the parameters `among_levels`, counted from the end."""
        return range(-len(self.among_levels) - bool(self.time), -bool(self.time))

    def parameters(self, size: int) -> list[Parameter]:
        shared = [deviation(0), *(Parameter("loading", "loading", (k,)) for k in range(1, size))]
        found = shared if self.tag else Unstructured.of_size(size).parameters(size)
        memory = [Parameter("atanh_memory", "memory", (), -1, 1)] * bool(self.time)
        effects = (0,) if self.rank(size) == 1 else (*range(size),)
        return found + [own._replace(effects=effects) for own in self.among_levels + memory]

    def rank(self, size: int) -> int:
        return 1 if self.tag else size

    def root(self, parameters: Parameters, size: int) -> Root:
        if not self.tag:
            return Unstructured.of_size(size).root(parameters, size)
        return xp.exp(parameters[0]) * xp.set_at(parameters[:size], 0, 1)[:, None]

    def by_parameters(self, parameters: Parameters, by_root: Root) -> Parameters:
        size = len(by_root)
        if not self.tag:
            return Unstructured.of_size(size).by_parameters(parameters, by_root)
        by_size = np.sum(by_root * self.root(parameters, size))
        others = np.zeros(len(parameters) - size)
        return np.r_[by_size, np.exp(parameters[0]) * by_root[1:, 0], others]

    def start(self, root: Root, relation: Relation | None) -> Parameters:
        assert relation is not None
        size = len(root)
        own = Unstructured.of_size(size).start(root, relation)
        found = np.r_[np.r_[own[0], np.zeros(size - 1)] if self.tag else own, relation.start]
        found[: self.rank(size)] -= np.log(self.level_variance(found)) / 2
        return found

    def reported(self, parameters: Parameters, size: int) -> Parameters:
        if self.tag:
            found = np.r_[np.exp(parameters[0]), parameters[1:size]]
        else:
            found = Unstructured.of_size(size).reported(parameters, size)
        own = self.reported_among_levels(parameters[[*self._own_span]])
        return np.r_[found, own, [correlation_of(np.asarray(parameters[-1]))] * bool(self.time)]

    @property
    def rounding(self) -> float:
        return 2e-10  # A correlation comes within 1e-6 of 1.

    def measured(self, factor: tuple[str, ...]) -> tuple[str, ...]:
        return (self.time,) if self.time else ()

    def check_rows(self, factor: tuple[str, ...], cases: Cases, fitting: bool) -> None:
        if self.time is None:
            return
        times = cases.numbers(cases.columns[self.time], what := f"The time {self.time!r}")
        why = "Times must be whole numbers: count the periods from a start."
        cases.refuse((times % 1 != 0) | (np.abs(times) >= 2**52), times, what, why)
        if fitting and not np.ptp(times):
            raise DataError(
                f"{what} has a single value, which shows nothing of how the field moves. Leave "
                "time= out."
            )
        if fitting and not np.ptp(times % 2):
            raise DataError(
                f"{what} has only even gaps, so the data cannot show the sign of the field's "
                "memory. Count the times in steps of 1, as by halving them."
            )
