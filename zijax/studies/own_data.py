"""Scenarios whose data a user's function draws, or alters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from zijax.compilation.host import fused
from zijax.compilation.target import on_a_cpu
from zijax.compilation.users_faults import call_users, place_of
from zijax.errors import DataError, ModelError
from zijax.families.support import Support
from zijax.formula.columns import Column, Factor, Numbers, is_missing
from zijax.formula.recipe import Recipe
from zijax.formula.table import Table, read_numbers
from zijax.formula.traced import as_arrays
from zijax.parallel.memory import require_memory
from zijax.parallel.programs import Program
from zijax.parallel.seeds import key_of
from zijax.results.archive import Stored
from zijax.studies.analysis import Analysis
from zijax.studies.function_source import needs_third_argument
from zijax.studies.generation import AlteredGenerator, FunctionGenerator
from zijax.studies.grid import Point
from zijax.studies.jax_draws import as_columns, fixed_for, require_pure
from zijax.studies.links import without_lags
from zijax.studies.parameters import CellParameters, Level, as_stored, traced
from zijax.studies.setting import Mechanism, Setting
from zijax.studies.sources import (
    PILOT_ROWS,
    PILOT_SEED,
    CellRequest,
    Columns,
    ColumnSource,
    columns_of,
    designs_program,
)
from zijax.studies.truth import TrueValues, levels_at

TrueCoefficient = float | str | Callable[[Mapping[str, Level]], float]
"""A number, the name of a parameter, or a function of the parameters."""
_ALTERING = "The function that alters the data"


def _completed(table: Table, what: str) -> Table:
    """Each missing value becomes one of the others, so that all the rows teach names and scales."""
    columns = {}
    for name, column in columns_of(table).items():
        rows, missing = np.arange(table.size), is_missing(column)
        if missing.all() or not (isinstance(column, Factor) or np.isfinite(column[~missing]).all()):
            kind = "NaN in every row" if missing.all() else "infinite in some rows"
            raise DataError(f"{what} gave a column {name!r} that is {kind}.")
        rows[missing] = np.resize(rows[~missing], missing.sum())
        columns[name] = column[rows]
    if not columns:
        raise ModelError(f"{what} gave no column.")
    return Table.of_columns(columns, table.size)


@dataclass(frozen=True)
class _OwnSetting(Setting):
    """Its pilot has responses too."""

    def responses_of(self, analysis: Analysis) -> tuple[str, ...]:
        return analysis._response_variables

    def support_for(self, analysis: Analysis) -> Support:
        return analysis._specification.law.support

    def typical_columns(self) -> dict[str, Numbers]:
        return as_arrays(columns_of(self.pilot))

    def _designing(self, recipes: list[Recipe], rows: int) -> tuple[Program, tuple[str, ...]]:
        own = [without_lags(recipe, self.pilot) for recipe in recipes]
        factors = (name for name, column in self.like.items() if isinstance(column, Factor))
        return designs_program(own, self.like, rows), (*factors,)

    def signature(self, changes: Point) -> list[Numbers]:
        return [*self.typical_columns().values()]


@dataclass(frozen=True)
class OwnData(Mechanism):
    source: ColumnSource
    levels: dict[str, Level]
    coef: dict[tuple[str, str], TrueCoefficient]

    default_analysis = None

    @property
    def parameters(self) -> dict[str, Level]:
        return self.levels

    def with_parameters(self, added: Mapping[str, Level]) -> Self:
        return replace(self, levels={**self.levels, **added})

    @property
    def origin(self) -> ColumnSource:
        return self.source

    def describe(self) -> Stored:
        return {"function": True}

    def bound(self, request: CellRequest, point: Point) -> "FunctionSetting":
        require_memory(200 * request.n, f"A data set of {request.n:,} rows", "Ask for a smaller n.")
        pilot = (source := self.source.at(request)).pilot()
        table = _completed(pilot.table, source.words)
        return FunctionSetting(request, point, source, source.size, table, pilot.weights, self)


@dataclass(frozen=True)
class FunctionSetting(_OwnSetting):
    own: OwnData

    @property
    def capacity(self) -> int:
        return self.source.capacity

    def _levels(self, changes: Point) -> dict[str, Level]:
        if keys := [key for key in changes if isinstance(key, tuple)]:
            raise ModelError(
                f"The grid's key {keys[0]!r} is a coefficient, but a function draws these data. "
                "Let the function read a parameter, and vary that."
            )
        return levels_at(self.own.levels, self.point | changes)

    def values(self, changes: Point) -> TrueValues:
        return TrueValues({}, traced(self._levels(changes)), {})

    def true_values(self) -> Stored:
        return {"parameters": as_stored(self.own.levels)}

    def named_coefficients(self, changes: Point) -> dict[tuple[str, str], float]:
        levels = CellParameters(self._levels(changes))

        def value(label: tuple[str, str], given: TrueCoefficient) -> float:
            what = f"The true coefficient {label!r}"
            found = call_users(what, given, levels) if callable(given) else given
            return read_numbers(levels[found] if isinstance(found, str) else found, what).item()

        return {label: value(label, given) for label, given in self.own.coef.items()}

    def generator(self, recipes: list[Recipe], rows: int) -> FunctionGenerator:
        designs, factors = self._designing(recipes, rows)
        return FunctionGenerator(
            designs, factors, self.source.sampler(rows, []), self.count_in(rows)
        )

    def digest(self) -> str:
        return self.source.digest


@dataclass(frozen=True)
class Altered(Mechanism):
    base: Mechanism
    function: Callable

    @property
    def default_analysis(self) -> Analysis | None:  # type: ignore[override]
        return self.base.default_analysis

    @property
    def parameters(self) -> Mapping[str, Level]:
        return self.base.parameters

    def with_parameters(self, added: Mapping[str, Level]) -> Self:
        return replace(self, base=self.base.with_parameters(added))

    @property
    def origin(self) -> ColumnSource:
        return self.base.origin

    @property
    def takes_parameters(self) -> bool:
        return self.base.takes_parameters or needs_third_argument(self.function)

    @property
    def natural_size(self) -> int | None:
        return self.base.natural_size

    def describe(self) -> Stored:
        return {"altered": self.base.describe()}

    def _altered(
        self,
        fixed: Mapping[str, Level],
        key: PRNGKeyArray,
        data: Columns,
        parameters: CellParameters,
    ) -> Columns:
        what, size = f"{_ALTERING} ({place_of(self.function)})", len(next(iter(data.values())))
        own = [CellParameters({**parameters, **fixed})] * needs_third_argument(self.function)
        changes = as_columns(call_users(_ALTERING, self.function, key, dict(data), *own), what)
        if wrong := [name for name, values in changes.items() if len(values) != size]:
            raise ModelError(
                f"{what} must give {wrong[0]!r} a value for each of the {size:,} rows. To leave a "
                "row out, set its values to NaN."
            )
        return data | changes

    def bound(self, request: CellRequest, point: Point) -> "AlteredSetting":
        base = self.base.bound(replace(request, capacity=0), point)
        base.signature({})
        column = jax.ShapeDtypeStruct((base.size,), np.float64)
        example = key_of(0), dict.fromkeys(base.like, column), traced(request.parameters)

        def trace(fixed: Mapping[str, Level]) -> Columns:
            with jax.enable_x64(True), fused():
                return jax.eval_shape(partial(self._altered, fixed), *example)

        levels = request.parameters if needs_third_argument(self.function) else {}
        alter = partial(self._altered, fixed := fixed_for(trace, levels))
        require_pure(alter, alter, what := f"{_ALTERING} ({place_of(self.function)})", *example)
        like = dict.fromkeys(trace(fixed), np.empty(0)) | base.like
        empty = Table.of_columns({name: own[:0] for name, own in like.items()}, 0)
        own = base, Program.of(alter, *example)
        bare = AlteredSetting(request, point, base.source, base.size, empty, np.empty(0), *own)
        count = -(-PILOT_ROWS // base.size)
        with on_a_cpu():  # fingerprints cover the scales that are learned from these rows
            drawn = [*bare.data_sets({}, PILOT_SEED, np.arange(count))]
        columns = {
            name: _as_column(np.concatenate([one.columns[name].ravel() for one in drawn]), column)
            for name, column in like.items()
        }
        pilot = _completed(Table.of_columns(columns, count * base.size), what)
        return replace(bare, pilot=pilot, weights=np.full(pilot.size, 1 / count))


def _as_column(values: Numbers, like: Column) -> Column:
    if not isinstance(like, Factor):
        return values
    if not np.isin(codes := np.nan_to_num(values, nan=-1), np.arange(-1, len(like.levels))).all():
        raise DataError(
            f"{_ALTERING} gets the factor with the levels {like.levels[:5]} as the numbers 0 to "
            f"{len(like.levels) - 1}, and must give it no other values."
        )
    return replace(like, codes=codes.astype(np.int32))


@dataclass(frozen=True)
class AlteredSetting(_OwnSetting):
    base: Setting
    alter: Program

    @property
    def capacity(self) -> int:
        return self.size

    @property
    def clean(self) -> Setting:
        return self.base.clean

    @property
    def reserved(self) -> list[str]:
        return self.base.reserved

    @property
    def whole_columns(self) -> Sequence[str]:
        return self.base.whole_columns

    def values(self, changes: Point) -> TrueValues:
        return self.base.values(changes)

    def true_values(self) -> Stored:
        return self.base.true_values()

    def named_coefficients(self, changes: Point) -> dict[tuple[str, str], float]:
        return self.base.named_coefficients(changes)

    @cached_property
    def _depth(self) -> int:
        return self.base._depth + 1 if isinstance(self.base, AlteredSetting) else 0

    def generator(self, recipes: list[Recipe], rows: int) -> AlteredGenerator:
        base = self.base.generator([], rows)
        return AlteredGenerator(*self._designing(recipes, rows), base, self.alter, self._depth)

    def digest(self) -> str:
        return self.base.digest() + self.alter.digest

    def signature(self, changes: Point) -> list[Numbers]:
        return [*super().signature(changes), *self.base.signature(changes)]
