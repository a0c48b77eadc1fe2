"""Where a scenario's covariates come from: a function that draws them, or a table."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, PRNGKeyArray

from zijax.compilation.host import fused
from zijax.compilation.jit import unoptimized_jit
from zijax.compilation.users_code import trace_text
from zijax.errors import DataError, ModelError, check_choice
from zijax.formula.columns import Column, Factor, Numbers, as_factor
from zijax.formula.inputs import TableLike
from zijax.formula.recipe import Cases, Recipe
from zijax.formula.table import Table
from zijax.formula.traced import as_arrays, trace_designs
from zijax.numerics.arrays import Values
from zijax.numerics.types import Array
from zijax.parallel.programs import Program
from zijax.parallel.seeds import key_of

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, Float[Array, " rows"]]
DesignsAndOffsets = tuple[Mapping[str, Float[Array, "columns rows"]], Mapping[str, Values]]
"""Each part's unscaled design, and its offset."""
Sample = tuple[Columns, list[DesignsAndOffsets]]
"""The covariates, and the designs of each recipe."""
T = TypeVar("T")

_PILOT_ROWS = 4096
_PILOT_SEED = 2**63


def traceable(what: str, function: Callable[..., T], *arguments: object) -> T:
    """Call a user's function, and explain the commonest way in which it fails."""
    try:
        return function(*arguments)
    except jax.errors.JAXTypeError as error:
        raise ModelError(
            f"{what} runs on the device, so it must use jax.numpy and jax.random, and not NumPy "
            "or Python's `if` on the data."
        ) from error


def for_formulas(columns: Mapping[str, Array]) -> Mapping[str, Numbers]:
    """The code of formulas is annotated for NumPy's arrays, and takes traced ones too."""
    return cast(Mapping[str, Numbers], columns)


def host_designs(recipe: Recipe, table: Table) -> tuple[dict[str, Numbers], dict[str, Numbers]]:
    """Each part's unscaled design, and its offset."""
    values, offsets = recipe.compute(recipe.select(table))
    designs = {
        part: np.empty((layout.width, table.size)) for part, layout in recipe.layouts.items()
    }
    for part, design in designs.items():
        recipe.layouts[part].fill(design, values)
    return designs, offsets


class _TableRows(NamedTuple):
    cumulative_weights: Float[Array, " rows"]
    rows: tuple[Mapping[str, Values], Sequence[DesignsAndOffsets]]


class _SamplePrograms(NamedTuple):
    columns: Program
    designs: Program


class Sampler(NamedTuple):
    """`draw(key, store)` gives a replicate's columns, and the designs of each recipe."""

    draw: Callable[..., Sample]
    store: _TableRows | _SamplePrograms


@dataclass(frozen=True)
class CovariateTable:
    """Rows that are repeated in order or, with `redraw`, drawn with replacement."""

    columns: dict[str, Column]
    weights: Numbers
    redraw: bool
    renewed: tuple[str, ...] = ()
    """The columns that have levels of their own in each repetition."""

    @classmethod
    def of(cls, data: TableLike, redraw: bool, labels: Sequence[str] = ()) -> "CovariateTable":
        table, columns = Table(data).with_labels(labels), {}
        if table.size == 0:
            raise DataError("The covariates have no rows.")
        for name in table.names:
            try:
                columns[name] = table.column(name)
            except DataError as error:
                raise DataError(f"{error} Or leave that column out of the covariates.") from None
        return cls(columns, np.ones(table.size), redraw)

    def at_size(self, size: int, seed: int) -> "CovariateTable":
        if not self.redraw and size % len(self.weights):
            raise ModelError(
                f"n={size} is no multiple of the {len(self.weights)} fixed rows of covariates. "
                "Pass redraw=True to sample rows from them."
            )
        if not self.renewed:
            return self
        copy, rows = np.divmod(np.arange(size), len(self.weights))
        columns = {name: column[rows] for name, column in self.columns.items()}
        for name in self.renewed:
            own = as_factor(columns[name])
            copies = range(1, copy[-1] + 2)
            levels = [level + f" ({k})" * (k > 1) for k in copies for level in own.levels]
            codes = np.where(own.codes < 0, -1, own.codes + copy * len(own.levels))
            columns[name] = Factor(codes.astype(np.int32), tuple(levels))
        return CovariateTable(columns, np.ones(size), redraw=False)

    def with_new_groups(
        self, wanted: bool | str | Sequence[str], groups: Sequence[str]
    ) -> "CovariateTable":
        """`wanted` names columns, or says whether to take those of the model's `groups`."""
        if wanted is False:
            return self
        names = groups if wanted is True else [wanted] if isinstance(wanted, str) else wanted
        if self.redraw or not (isinstance(names, list | tuple) and names):
            raise ModelError(
                "new_groups= needs columns of groups or clusters, in a table that is repeated and "
                "not redrawn. Pass True for the model's own, or their names."
            )
        for name in names:
            check_choice("new_groups", name, self.columns)
        return replace(self, renewed=tuple(names))

    @property
    def digest(self) -> str:
        levels = {k: getattr(v, "levels", None) for k, v in self.columns.items()}
        arrays = [
            np.nan_to_num(a, nan=np.pi) for a in (self.weights, *as_arrays(self.columns).values())
        ]
        return hashlib.sha256(
            f"{levels} {self.redraw}".encode() + np.array(arrays).tobytes()
        ).hexdigest()

    def pilot(self, size: int) -> tuple[Table, Numbers]:
        """Rows from which to learn levels and scales, and their weights."""
        return Table.of_columns(self.columns, len(self.weights)), self.weights

    def sampler(self, size: int, recipes: list[Recipe]) -> Sampler:
        table = self.pilot(size)[0]
        rows = (as_arrays(self.columns), [host_designs(recipe, table) for recipe in recipes])
        store = _TableRows(np.cumsum(self.weights) / self.weights.sum(), rows)

        def draw(key: PRNGKeyArray, store: _TableRows) -> Sample:
            chosen = jnp.arange(size) % table.size
            if self.redraw:
                chosen = jnp.searchsorted(
                    store.cumulative_weights[:-1], jax.random.uniform(key, (size,)), "right"
                )
            return jax.tree.map(lambda array: array[..., chosen], store.rows)

        return Sampler(Program.of(draw, key_of(0), store), store)

    def readable(self, name: str, values: Numbers) -> "Numbers | pd.Categorical[str]":
        import pandas as pd

        if isinstance(column := self.columns.get(name), Factor):
            return pd.Categorical.from_codes(values.astype(int), pd.Index(column.levels))
        return values


def _draw_and_design(key: PRNGKeyArray, programs: _SamplePrograms) -> Sample:
    columns = programs.columns(key)
    return columns, programs.designs(columns)


@partial(unoptimized_jit, static_argnums=2)
def _draw_many(program: Program, key: PRNGKeyArray, count: int) -> Columns:
    return jax.tree.map(jnp.ravel, jax.lax.map(program, jax.random.split(key, count)))


@dataclass(frozen=True)
class CovariateFunction:
    """Columns from `function(key, n)`: new in each replicate or, without `redraw`, once."""

    function: Callable
    redraw: bool
    program: Program | None = None

    def _columns(self, size: int, key: PRNGKeyArray) -> Columns:
        drawn = traceable("The function covariates=", self.function, key, size)
        if not isinstance(drawn, Mapping) or not all(isinstance(name, str) for name in drawn):
            raise ModelError("covariates(key, n) must return a dict of arrays by name.")
        for name, values in drawn.items():
            if (
                np.shape(values) != (size,)
                or np.dtype(getattr(values, "dtype", "O")).kind not in "biuf"
            ):
                raise ModelError(
                    f"The covariate {name!r} must be an array of n numbers. For a factor, draw "
                    f"whole numbers and write C({name})."
                )
        return {name: jnp.asarray(values, float) for name, values in drawn.items()}

    def at_size(self, size: int, seed: int) -> "CovariateFunction | CovariateTable":
        draw = partial(self._columns, size)
        with jax.enable_x64(True), fused():
            first, again = (trace_text(draw, key_of(0)) for _ in range(2))
        if first != again:
            raise ModelError(
                "covariates(key, n) gave different values for one key. Draw them from `key` with "
                "jax.random, or pass a table."
            )
        program = Program.of(draw, key_of(0))
        if self.redraw:
            return CovariateFunction(self.function, True, program)
        return CovariateTable(self._sample(program, seed, 1), np.ones(size), redraw=False)

    @staticmethod
    def _sample(program: Program | None, seed: int, count: int) -> dict[str, Column]:
        with jax.enable_x64(True):
            return jax.tree.map(np.array, _draw_many(program, key_of(seed), count))

    @property
    def digest(self) -> str:
        return self.program.digest if self.program else ""

    def pilot(self, size: int) -> tuple[Table, Numbers]:
        """Several samples of this size, which together weigh as much as one."""
        count = -(-_PILOT_ROWS // size)
        columns = self._sample(self.program, _PILOT_SEED, count)
        return Table.of_columns(columns, count * size), np.full(count * size, 1 / count)

    def sampler(self, size: int, recipes: list[Recipe]) -> Sampler:
        def designs(columns: Columns) -> list[DesignsAndOffsets]:
            return [trace_designs(recipe, for_formulas(columns), size) for recipe in recipes]

        with jax.enable_x64(True):
            columns = jax.eval_shape(partial(self._columns, size), key_of(0))
        assert self.program is not None  # set by at_size
        programs = _SamplePrograms(self.program, Program.of(designs, columns))
        return Sampler(Partial(_draw_and_design), programs)

    def readable(self, name: str, values: Numbers) -> Numbers:
        return values


def complete_rows(table: Table, names: list[str]) -> Cases:
    cases = Cases.of(table, names)
    if cases.size < table.size:
        name = next(name for name in names if Cases.of(table, [name]).size < table.size)
        raise DataError(f"The covariate {name!r} has missing values. Drop or fill those rows.")
    return cases
