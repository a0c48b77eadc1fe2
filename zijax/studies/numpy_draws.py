"""Columns that plain Python draws on the host, ahead of the compiled fits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, Int

from zijax.compilation.users_faults import call_users
from zijax.errors import DataError, ModelError
from zijax.formula.columns import Column, Factor, alphabetically, joined
from zijax.formula.recipe import Recipe
from zijax.formula.table import Table
from zijax.formula.traced import as_arrays
from zijax.numerics.types import Array
from zijax.parallel.padding import pad
from zijax.parallel.programs import Program
from zijax.studies.covariates import CovariateTable
from zijax.studies.fingerprints import digest_of_code
from zijax.studies.function_source import FunctionSource, require_rows
from zijax.studies.parameters import CellParameters
from zijax.studies.sources import (
    PILOT_ROWS,
    PILOT_SEED,
    CellRequest,
    Columns,
    ColumnSource,
    DrawnRows,
    Pilot,
    Sampler,
    columns_of,
    designs_program,
)

_ROWS_AT_ONCE = 2**16


@dataclass(frozen=True)
class WithNumPy:
    function: Callable


def with_numpy(function: Callable) -> WithNumPy:
    """Mark a scenario's function as plain Python, which draws from a NumPy generator.

    It is called as `function(rng, n)` or `function(rng, n, parameters)`, once for each replicate.
    It returns a data frame or a dict of arrays, in which columns may be text. `rng` is a
    `numpy.random.Generator` that depends only on the seed and on the replicate's number.
    """
    if not callable(function):
        raise ModelError(f"with_numpy takes a function, not a {type(function).__name__}.")
    return WithNumPy(function)


def generator_for(seed: int, *stream: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=stream)))


class _Drawn(NamedTuple):
    indices: Int[Array, " replicates"]
    columns: dict[str, Float[Array, "replicates rows"]]
    designs: Program


def _look_up(_: object, drawn: _Drawn, __: object, index: Int[Array, ""]) -> DrawnRows:
    place = jnp.argmax(drawn.indices == index)
    columns: Columns = {name: jnp.asarray(values)[place] for name, values in drawn.columns.items()}
    return DrawnRows(columns, drawn.designs(columns))


@dataclass(frozen=True)
class NumPyColumns(FunctionSource):
    def _table(self, seed: int, index: int, n: int) -> Table:
        levels = self.request.parameters
        own = [CellParameters(levels)] * self.takes_parameters
        drawn = call_users(self.role, self.function, generator_for(seed, 0, index), n, *own)
        try:
            table = Table(drawn)
            columns = columns_of(table)
        except (DataError, TypeError) as error:
            raise ModelError(f"{self.words} must return a table. {error}") from error
        self.request.refuse_as_covariates(columns)
        constants = {k: np.full(table.size, float(levels[k])) for k in self.request.constants}
        return Table.of_columns(columns | constants, table.size)

    @cached_property
    def _first(self) -> Table:
        n = self.request.n
        first, again = (self._table(PILOT_SEED, 0, n) for _ in range(2))
        require_rows(self.words, n, first.size, lambda: self._table(PILOT_SEED, 0, 2 * n).size)
        if _digest(first) != _digest(again):
            raise ModelError(
                f"{self.words} gave different values for one generator. Draw everything from its "
                "first argument, as in rng.normal(size=n) or frame.sample(n, random_state=rng)."
            )
        return first

    def _columns(self, seed: int, index: int) -> dict[str, Column]:
        table = self._table(seed, index, self.request.n)
        if table.size != self.size or set(table.names) != set(self._first.names):
            raise ModelError(
                f"{self.words} must give the same columns and the same number of rows in every "
                "replicate. To leave a row out, set its values to NaN."
            )
        return columns_of(table)

    def at(self, request: CellRequest) -> ColumnSource:
        return replace(self, request=request)._or_its_table()

    def _first_data_set(self) -> dict[str, Column]:
        return self._columns(self.request.seed, 0)

    @property
    def size(self) -> int:
        return self._first.size

    @property
    def capacity(self) -> int:
        return max(self.size, self.request.capacity)

    @property
    def digest(self) -> str:
        return digest_of_code(self.function) + _digest(self._pilot)

    @cached_property
    def _pilot(self) -> Table:
        count = -(-PILOT_ROWS // self.size)
        samples = [self._columns(PILOT_SEED, index) for index in range(count)]
        columns = {name: _pooled([own[name] for own in samples]) for name in samples[0]}
        return Table.of_columns(columns, count * self.size)

    def pilot(self) -> Pilot:
        return Pilot(self._pilot, np.full(self._pilot.size, self.size / self._pilot.size))

    @property
    def drawn_ahead(self) -> int:
        return max(1, min(256, _ROWS_AT_ONCE // self.capacity))

    def sampler(self, rows: int, recipes: list[Recipe]) -> Sampler:
        like, count = columns_of(self._pilot), self.drawn_ahead
        columns = {name: np.zeros((count, rows)) for name in like}
        drawn = _Drawn(np.zeros(count, np.int64), {**columns}, designs_program(recipes, like, rows))
        return Sampler(Partial(_look_up), drawn)

    def _coded(self, name: str, column: Column) -> Column:
        like = self._pilot.column(name)
        if isinstance(like, Factor) != isinstance(column, Factor):
            raise ModelError(f"{self.words} gives {name!r} now as numbers, and now as text.")
        if not (isinstance(like, Factor) and isinstance(column, Factor)):
            return column
        if new := set(column.without_unused().levels) - set(like.levels):
            raise ModelError(
                f"{self.words} gave {name!r} the level {min(new)!r}, which its first "
                f"{self._pilot.size:,} rows lacked. Declare the levels with pandas.Categorical."
            )
        return column.recoded(like.levels)

    def holding(self, sampler: Sampler, seed: int, indices: np.ndarray) -> Sampler:
        samples = [self._columns(seed, int(index)) for index in indices]
        arrays = [as_arrays({k: self._coded(k, v) for k, v in own.items()}) for own in samples]
        columns = {
            name: np.resize([pad(own[name], like.shape[1]) for own in arrays], like.shape)
            for name, like in sampler.store.columns.items()
        }
        held = np.resize(indices, self.drawn_ahead).astype(np.int64)
        return sampler._replace(store=sampler.store._replace(indices=held, columns=columns))


def _pooled(columns: list[Column]) -> Column:
    """The reference level must not depend on which levels the first sample happens to have."""
    whole = reduce(joined, columns)
    if isinstance(whole, Factor) and len({getattr(own, "levels", None) for own in columns}) > 1:
        return whole.recoded((*sorted(whole.levels, key=alphabetically),))
    return whole


def _digest(table: Table) -> str:
    return CovariateTable(columns_of(table), np.ones(table.size), False).digest
