"""What a study asks of a scenario, and of that scenario in one cell."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from zijax.compilation.host import fused
from zijax.compilation.jit import Effort
from zijax.compilation.target import default_device
from zijax.errors import ModelError, check_integer
from zijax.families.support import Support
from zijax.formula.columns import Column, Factor, Numbers
from zijax.formula.parser import Terms
from zijax.formula.recipe import Recipe, check_calls, variables_of
from zijax.formula.table import Table
from zijax.numerics.types import Array
from zijax.parallel.batches import run_replicates
from zijax.parallel.devices import Devices
from zijax.parallel.seeds import key_of
from zijax.problem.binding import parse_parts
from zijax.problem.designs import Designs, learn_designs
from zijax.results.archive import Stored
from zijax.studies.analysis import Analysis
from zijax.studies.covariates import complete_rows
from zijax.studies.generation import DataGenerator
from zijax.studies.grid import Point
from zijax.studies.parameters import Level, is_number
from zijax.studies.sources import CellRequest, Columns, ColumnSource, columns_of
from zijax.studies.truth import TrueValues, levels_at

_ROWS_AT_ONCE = 2**18


class Mechanism(ABC):
    """A scenario's contents: how its data come about."""

    default_analysis: Analysis | None

    @property
    @abstractmethod
    def parameters(self) -> Mapping[str, Level]: ...

    @abstractmethod
    def with_parameters(self, added: Mapping[str, Level]) -> Self: ...

    @property
    @abstractmethod
    def origin(self) -> ColumnSource:
        """Where its rows first come from."""

    @property
    def takes_parameters(self) -> bool:
        """Whether its pilot rows may depend on them."""
        return self.origin.takes_parameters

    @property
    def natural_size(self) -> int | None:
        return None

    @abstractmethod
    def bound(self, request: CellRequest, point: Point) -> "Setting": ...

    @abstractmethod
    def describe(self) -> Stored:
        """What a checkpoint records of it."""

    def sizes(self, n: int | list[int] | None) -> list[int]:
        if n is None and (n := self.natural_size) is None:
            raise ModelError("Give the sample size, n=.")
        sizes = [check_integer("n", size, 2) for size in (n if isinstance(n, list) else [n])]
        if not sizes or len(set(sizes)) < len(sizes):
            raise ModelError("n must be a sample size, or a list of different ones.")
        return sizes

    def _models(self, analyses: Sequence[Analysis]) -> list[Analysis]:
        return [*filter(None, [self.default_analysis]), *analyses]

    def check_groups(self, n: int, analyses: Sequence[Analysis] = ()) -> None:
        groupings = [names for one in self._models(analyses) for names in one._groupings]
        self.origin.check_groups(groupings, n)

    def constants(self, analyses: Sequence[Analysis]) -> tuple[str, ...]:
        """The parameters that formulas read."""
        if not self.parameters:
            return ()
        models = self._models(analyses)
        read = {name for one in models for name in (*one._term_variables, *one._response_variables)}
        return tuple(k for k, v in self.parameters.items() if k in read and is_number(v))

    def shaping(self, point: Point, analyses: Sequence[Analysis] = ()) -> Point:
        """The part of a point that needs a setting of its own. The rest is only an argument."""
        constants = self.constants(analyses)
        return {
            key: value
            for key, value in point.items()
            if key in self.parameters
            and (self.takes_parameters or key in constants or not is_number(value))
        }

    def at_size(
        self,
        n: int,
        seed: int,
        point: Point | None = None,
        analyses: Sequence[Analysis] = (),
        capacity: int = 0,
    ) -> "Setting":
        levels = levels_at(self.parameters, point or {})
        request = CellRequest(n, seed, levels, self.constants(analyses), capacity)
        return self.bound(request, self.shaping(point or {}, analyses))


class DrawnColumns(NamedTuple):
    """Of some replicates, with NaN for what is not there."""

    columns: dict[str, Float[np.ndarray, "replicates rows"]]
    present: Bool[np.ndarray, "replicates rows"] | None


class _DataPlan(NamedTuple):
    generator: DataGenerator
    values: TrueValues
    key: PRNGKeyArray
    indices: Int[Array, " replicates"]
    wanted: dict[str, None]
    """The columns, as keys. What only the others need is not computed."""


def _data_set(plan: _DataPlan, place: Int[Array, ""]) -> tuple[Columns, Array | None]:
    data = plan.generator(plan.values, plan.key, plan.indices[place])
    return {name: data.visible[name] for name in plan.wanted}, data.present


@dataclass(frozen=True)
class Setting(ABC):
    """A scenario at one sample size, with the rows from which its designs are learned."""

    request: CellRequest
    point: Point
    """The values of the grid that shaped it."""
    source: ColumnSource
    size: int
    """The rows of a data set, which n may count otherwise."""
    pilot: Table
    weights: Numbers

    @property
    @abstractmethod
    def capacity(self) -> int:
        """The most rows that it can draw, of which the first `size` are a data set."""

    @property
    def has_fixed_rows(self) -> bool:
        """Whether every data set has n rows, all complete."""
        return False

    @property
    def clean(self) -> "Setting":
        """The one that defines the truth."""
        return self

    @abstractmethod
    def responses_of(self, analysis: Analysis) -> tuple[str, ...]: ...

    @abstractmethod
    def support_for(self, analysis: Analysis) -> Support:
        """Of the responses that are drawn."""

    @abstractmethod
    def typical_columns(self) -> dict[str, Numbers]:
        """The pilot's, with responses."""

    @abstractmethod
    def values(self, changes: Point) -> TrueValues: ...

    @abstractmethod
    def true_values(self) -> Stored:
        """What a checkpoint records, apart from any grid."""

    @abstractmethod
    def named_coefficients(self, changes: Point) -> dict[tuple[str, str], float]:
        """The true ones, by part and term."""

    @abstractmethod
    def generator(self, recipes: list[Recipe], rows: int) -> DataGenerator:
        """`rows` is the size or the capacity."""

    @abstractmethod
    def digest(self) -> str:
        """Of the user's code and tables."""

    @abstractmethod
    def signature(self, changes: Point) -> list[Numbers]:
        """Arrays that differ between cells whose data do. A faulty truth is refused here."""

    @property
    def reserved(self) -> list[str]:
        """Columns that a `.` in a formula leaves out."""
        return [*self.request.constants]

    @cached_property
    def like(self) -> dict[str, Column]:
        """A column of each name, which tells whether it is a factor."""
        return dict(self.typical_columns()) | columns_of(self.pilot)

    @property
    def drawn_words(self) -> str:
        """What an analysis can take as its response."""
        return f"the columns {list(self.like)}"

    @property
    def whole_columns(self) -> Sequence[str]:
        """Those that a frame shows as integers, if they are."""
        return ()

    def pilot_for(self, analysis: Analysis) -> Table:
        pilot, support = self.pilot, self.support_for(analysis)
        for feature in analysis._specification.features:
            pilot = feature.pilot_table(pilot, self.responses_of(analysis), support)
        return pilot

    def learn(self, parts: dict[str, Terms], analysis: Analysis) -> Designs:
        texts = [text for terms in parts.values() for text in terms.expressions]
        check_calls(texts, analysis._functions)
        pilot = self.pilot_for(analysis)
        cases = complete_rows(pilot, variables_of(texts, pilot))
        known = analysis._functions, analysis._recipe
        return learn_designs(analysis._specification, parts, cases, self.weights, *known, self.size)

    def learn_analysis(self, analysis: Analysis) -> Designs:
        reserved = [*self.reserved, *filter(None, [analysis._cluster])]
        parts = parse_parts(analysis._specification, self.pilot, reserved)
        for feature in analysis._specification.features if analysis._recipe is None else ():
            feature.check_study(parts, self.responses_of(analysis))
        return self.learn(parts, analysis)

    def count_in(self, rows: int) -> Int[np.ndarray, ""] | None:
        """How many of so many drawn rows are real. None if no smaller n can share the program."""
        is_shared = self.size == self.request.n and rows == self.source.request.capacity
        return np.array(self.size) if is_shared else None

    def holding(self, generator: DataGenerator, seed: int, indices: np.ndarray) -> DataGenerator:
        """Ready for at most `source.drawn_ahead` replicates."""
        return generator.with_sampler(lambda own: self.source.holding(own, seed, indices))

    @cached_property
    def _bare_generator(self) -> DataGenerator:
        return self.generator([], self.capacity)

    def data_sets(
        self, changes: Point, seed: int, indices: np.ndarray, names: Iterable[str] | None = None
    ) -> Iterator[DrawnColumns]:
        """Of these replicates in order, some at a time."""
        count = self.source.drawn_ahead or max(1, min(256, _ROWS_AT_ONCE // self.capacity))
        size = 8 * self.capacity * (len(self.like) + 1)
        for start in range(0, len(indices), count):
            chosen = np.asarray(indices[start : start + count], np.int64)
            generator = self.holding(self._bare_generator, seed, chosen)
            plan = _DataPlan(
                generator,
                self.values(changes),
                key_of(seed),
                np.resize(chosen, count),
                dict.fromkeys(names or self.like),
            )
            with fused():
                drawn = run_replicates(
                    _data_set,
                    plan,
                    len(chosen),
                    working_bytes=8 * size,
                    output_bytes=size,
                    width=1,
                    progress=False,
                    devices=Devices.of([default_device()]),
                    effort=Effort.SOME,
                )
            yield DrawnColumns(*jax.tree.map(lambda array: array[:, : self.size], drawn))

    def frame_of(self, columns: Mapping[str, Numbers]) -> pd.DataFrame:
        def readable(name: str, values: Numbers) -> "Numbers | pd.Categorical[str]":
            if isinstance(like := self.like.get(name), Factor):
                codes = np.nan_to_num(values, nan=-1).astype(int)
                return pd.Categorical.from_codes(codes, pd.Index(like.levels))
            is_whole = name in self.whole_columns and np.all(
                (abs(values) < 2**63) & (values % 1 == 0)
            )
            return values.astype(np.int64) if is_whole else values

        first = [name for name in columns if name not in self.pilot.names]
        order = [*sorted(first, key=list(self.like).index), *self.pilot.names]
        return pd.DataFrame({name: readable(name, np.asarray(columns[name])) for name in order})

    def rows_of(
        self, changes: Point, seed: int, indices: np.ndarray
    ) -> Iterator[dict[str, Numbers]]:
        """Each replicate's columns, without the rows that are absent."""
        for columns, present in self.data_sets(changes, seed, indices):
            for place in range(len(next(iter(columns.values())))):
                kept = slice(None) if present is None else present[place]
                yield {name: values[place, kept] for name, values in columns.items()}

    def frame(self, changes: Point, seed: int, index: int) -> pd.DataFrame:
        self.signature(changes)
        return self.frame_of(next(self.rows_of(changes, seed, np.array([index]))))
