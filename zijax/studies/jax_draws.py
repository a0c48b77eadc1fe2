"""Columns that a user's JAX function draws."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Int, PRNGKeyArray

from zijax.compilation.host import fused
from zijax.compilation.jit import unoptimized_jit
from zijax.compilation.target import is_one_kernel, on_a_cpu
from zijax.compilation.users_code import trace_text, traced_once
from zijax.compilation.users_faults import call_users
from zijax.errors import ModelError
from zijax.formula.columns import Column
from zijax.formula.recipe import Recipe
from zijax.formula.table import Table
from zijax.numerics.threefry import quicker
from zijax.numerics.types import Array
from zijax.numerics.xla import computed_once, materialized
from zijax.parallel.programs import Program
from zijax.parallel.seeds import key_of, replicate_key
from zijax.studies.function_source import FunctionSource, require_rows
from zijax.studies.parameters import CellParameters, Level, traced
from zijax.studies.rowwise import is_rowwise
from zijax.studies.sources import (
    PILOT_ROWS,
    PILOT_SEED,
    CellRequest,
    Columns,
    ColumnSource,
    DrawnRows,
    Pilot,
    Sampler,
    designs_program,
)


def fixed_for(trace: Callable[[dict[str, Level]], object], levels: Mapping[str, Level]) -> dict:
    """The parameters that a function must get as Python's numbers, as it must for a shape.

    Each value of those costs a compilation. So first none are tried, then the ints, and then all.
    """
    ints: dict[str, Level] = {
        name: value for name, value in levels.items() if isinstance(value, int)
    }
    for fixed in [{}, ints] if levels else []:
        try:
            trace(fixed)
        except ModelError:
            continue
        return fixed
    trace(dict(levels))
    return dict(levels)


def as_columns(drawn: object, what: str) -> Columns:
    """Of what a user's function returned."""
    if not isinstance(drawn, Mapping) or not all(isinstance(name, str) for name in drawn):
        raise ModelError(f"{what} must return a dict of arrays by name.")
    for name, values in drawn.items():
        if np.dtype(getattr(values, "dtype", "O")).kind not in "biuf" or np.ndim(values) != 1:
            raise ModelError(
                f"{what} must give {name!r} as an array of n numbers. For a factor, draw whole "
                f"numbers and write C({name})."
            )
    if len(set((lengths := {name: len(own) for name, own in drawn.items()}).values())) > 1:
        raise ModelError(f"{what} must give each column as an array of n numbers, not {lengths}.")
    return {name: jnp.asarray(values, float) for name, values in drawn.items()}


def require_pure(draw: Callable, again: Callable, what: str, *example: object) -> None:
    """The first two are the same function, and must not share a trace."""
    with jax.enable_x64(True), fused():
        if trace_text(draw, *example) != trace_text(again, *example):
            raise ModelError(
                f"{what} gave different values for one key. Draw them from `key` with jax.random, "
                "or wrap a function of a NumPy generator in zijax.with_numpy."
            )


class _Programs(NamedTuple):
    columns: Program
    designs: Program


def _draw_and_design(
    key: PRNGKeyArray, programs: _Programs, parameters: CellParameters, _: object
) -> DrawnRows:
    columns = programs.columns(key, parameters)
    columns = materialized(columns) if columns and is_one_kernel() else columns
    return DrawnRows(columns, programs.designs(columns))


@unoptimized_jit
def _draw_one(
    program: Program, key: PRNGKeyArray, index: Int[Array, ""], parameters: CellParameters
) -> Columns:
    return program(replicate_key(key, index), parameters)


@dataclass(frozen=True)
class ColumnFunction(FunctionSource):
    fixed: Mapping[str, Level] = field(default_factory=dict)
    """The parameters that it gets as Python's numbers."""

    @property
    def _example(self) -> tuple[PRNGKeyArray, CellParameters]:
        return key_of(0), traced(self.request.parameters)

    def _drawn(self, n: int, key: PRNGKeyArray, parameters: CellParameters) -> Columns:
        own = [CellParameters({**parameters, **self.fixed})] * self.takes_parameters
        try:
            drawn = call_users(self.role, self.function, quicker(key), n, *own)
        except ModelError:  # some of JAX's samplers take only its own keys
            drawn = call_users(self.role, self.function, key, n, *own)
        return as_columns(drawn, self.words)

    @cached_property
    def _traced(self) -> Callable[[int], Callable[..., Columns]]:
        """A study looks at the function many times, and tracing it is most of its planning."""
        return cache(lambda n: traced_once(partial(self._drawn, n), inline=True))

    def _columns(self, n: int, key: PRNGKeyArray, parameters: CellParameters) -> Columns:
        with on_a_cpu():  # so that all these looks share one trace
            drawn = self._traced(n)(key, parameters)
        columns = jax.tree.map(computed_once, drawn)
        self.request.refuse_as_covariates(columns)
        rows = max(map(len, columns.values()), default=n)
        return columns | {
            name: jnp.full(rows, jnp.asarray(parameters[name])) for name in self.request.constants
        }

    @cached_property
    def _shapes(self) -> Callable[[int], dict[str, jax.ShapeDtypeStruct]]:
        @cache
        def at(n: int) -> dict[str, jax.ShapeDtypeStruct]:
            with jax.enable_x64(True), fused():
                return jax.eval_shape(partial(self._columns, n), *self._example)

        return at

    def _rows_at(self, n: int) -> int:
        return max((own.size for own in self._shapes(n).values()), default=n)

    @cached_property
    def size(self) -> int:
        n = self.request.n
        require_rows(self.words, n, rows := self._rows_at(n), partial(self._rows_at, 2 * n))
        return rows

    @cached_property
    def capacity(self) -> int:
        n, longer = self.request.n, self.request.capacity
        if self.size != n or longer <= n:
            return self.size
        is_same = is_rowwise(lambda n: (partial(self._columns, n), self._example), n, longer)
        return longer if is_same else n

    @cached_property
    def _program(self) -> Callable[[int], Program]:
        @cache
        def of_rows(rows: int) -> Program:
            n = self.request.n if rows == self.size else rows
            return Program.of(partial(self._columns, n), *self._example)

        return of_rows

    def at(self, request: CellRequest) -> ColumnSource:
        own = replace(self, request=request, fixed={})
        levels = request.parameters if self.takes_parameters else {}
        if levels:
            fixed = fixed_for(lambda fixed: replace(own, fixed=fixed)._shapes(request.n), levels)
            own = replace(own, fixed=fixed)
        require_pure(
            own._traced(request.n), replace(own)._traced(request.n), own.words, *own._example
        )
        return own._or_its_table()

    def _first_data_set(self) -> dict[str, Column]:
        return self._samples(self.request.seed, 1)

    def _samples(self, seed: int, count: int) -> dict[str, Column]:
        # Fingerprints cover these rows, and the scales that are learned from them.
        with jax.enable_x64(True), on_a_cpu():
            draw = partial(_draw_one, self._program(self.capacity), key_of(seed))
            drawn = [draw(np.int64(index), self._example[1]) for index in range(count)]
        return jax.tree.map(lambda *each: np.array(each)[:, : self.size].ravel(), *drawn)

    @property
    def digest(self) -> str:
        return self._program(self.size).digest

    def pilot(self) -> Pilot:
        """Several samples of this size, which together weigh as much as one."""
        count = -(-PILOT_ROWS // self.size)
        table = Table.of_columns(self._samples(PILOT_SEED, count), count * self.size)
        return Pilot(table, np.full(table.size, 1 / count))

    def sampler(self, rows: int, recipes: list[Recipe]) -> Sampler:
        like: dict[str, Column] = dict.fromkeys(self._shapes(self.request.n), np.empty(0))
        programs = _Programs(self._program(rows), designs_program(recipes, like, rows))
        return Sampler(Partial(_draw_and_design), programs)
