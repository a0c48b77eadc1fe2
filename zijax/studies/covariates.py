"""Covariates from a table, whose rows are repeated in order or drawn with replacement."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from zijax.errors import DataError, ModelError, check_choice, warn
from zijax.formula.columns import Column, Factor, Numbers, as_factor
from zijax.formula.inputs import TableLike
from zijax.formula.recipe import Cases, Recipe
from zijax.formula.table import Table
from zijax.formula.traced import as_arrays
from zijax.numerics.arrays import Values
from zijax.numerics.types import Array
from zijax.parallel.padding import pad, pad_all
from zijax.parallel.programs import Program
from zijax.parallel.seeds import key_of
from zijax.studies.sources import (
    CellRequest,
    ColumnSource,
    DesignsAndOffsets,
    DrawnRows,
    Pilot,
    Sampler,
)

TableRows = tuple[Mapping[str, Values], Sequence[DesignsAndOffsets]]
"""The columns, and the designs of each recipe."""


def host_designs(recipe: Recipe, table: Table) -> tuple[dict[str, Numbers], dict[str, Numbers]]:
    """Each part's unscaled design, and its offset."""
    values, offsets = recipe.compute(recipe.select(table))
    designs = {
        part: np.empty((layout.width, table.size)) for part, layout in recipe.layouts.items()
    }
    for part, design in designs.items():
        recipe.layouts[part].fill(design, values)
    return designs, offsets


class _Store(NamedTuple):
    length: Int[Array, ""]
    cumulative_weights: Float[Array, " rows"]
    rows: TableRows


@dataclass(frozen=True)
class CovariateTable(ColumnSource):
    columns: dict[str, Column]
    weights: Numbers
    redraw: bool
    renewed: tuple[str, ...] = ()
    """The columns that have levels of their own in each repetition."""
    request: CellRequest = CellRequest(0, 0, {})  # noqa: RUF009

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

    @property
    def size(self) -> int:
        return self.request.n

    @property
    def capacity(self) -> int:
        return max(self.size, self.request.capacity)

    @property
    def table(self) -> Table:
        return Table.of_columns(self.columns, len(self.weights))

    def bound(self, request: CellRequest) -> Self:
        request.refuse_as_covariates(self.columns)
        length, levels = len(self.weights), request.parameters
        constants = {name: np.full(length, float(levels[name])) for name in request.constants}
        return replace(self, columns=self.columns | constants, request=request)

    def at(self, request: CellRequest) -> "CovariateTable":
        size, own = request.n, self.bound(request)
        if not self.redraw and size % len(self.weights):
            raise ModelError(
                f"n={size} is no multiple of the {len(self.weights)} fixed rows of covariates. "
                "Pass redraw=True to sample rows from them."
            )
        if not self.renewed:
            return own
        copy, rows = np.divmod(np.arange(size), len(self.weights))
        columns = {name: column[rows] for name, column in own.columns.items()}
        for name in self.renewed:
            factor = as_factor(columns[name])
            copies = range(1, copy[-1] + 2)
            levels = [level + f" ({k})" * (k > 1) for k in copies for level in factor.levels]
            codes = np.where(factor.codes < 0, -1, factor.codes + copy * len(factor.levels))
            columns[name] = Factor(codes.astype(np.int32), tuple(levels))
        return CovariateTable(columns, np.ones(size), False, request=request)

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

    def check_groups(self, groupings: list[tuple[str, ...]], n: int) -> None:
        fixed = [":".join(own) for own in groupings if not set(own) & set(self.renewed)]
        if fixed and n > round(self.weights.sum()):
            warn(
                f"n={n:,} adds rows to the same levels of {fixed[0]!r}, and no new ones, so "
                "those groups grow and their number does not. For more of them, pass "
                "new_groups=True to the scenario, or draw the labels in a function."
            )

    @property
    def digest(self) -> str:
        levels = {k: getattr(v, "levels", None) for k, v in self.columns.items()}
        arrays = [
            np.nan_to_num(a, nan=np.pi) for a in (self.weights, *as_arrays(self.columns).values())
        ]
        return hashlib.sha256(
            f"{levels} {self.redraw}".encode() + np.array(arrays).tobytes()
        ).hexdigest()

    def pilot(self) -> Pilot:
        return Pilot(self.table, self.weights)

    @property
    def population(self) -> Table | None:
        return self.table if np.ptp(self.weights) == 0 else None

    def rows_for(self, recipes: list[Recipe]) -> TableRows:
        return as_arrays(self.columns), [host_designs(recipe, self.table) for recipe in recipes]

    def sampler(self, rows: int, recipes: list[Recipe]) -> Sampler:
        length = max(rows, len(self.weights))
        shares = pad(np.cumsum(self.weights)[:-1] / self.weights.sum(), length, np.inf)
        store = _Store(np.array(len(self.weights)), shares, pad_all(self.rows_for(recipes), length))

        def draw(key: PRNGKeyArray, store: _Store, *_: object) -> DrawnRows:
            chosen = jnp.arange(rows) % store.length
            if self.redraw:
                places = jax.random.uniform(key, (rows,))
                chosen = jnp.searchsorted(store.cumulative_weights, places, "right")
            return DrawnRows(*jax.tree.map(lambda array: array[..., chosen], store.rows))

        return Sampler(Program.of(draw, key_of(0), store), store)


def complete_rows(table: Table, names: list[str]) -> Cases:
    cases = Cases.of(table, names)
    if cases.size < table.size:
        name = next(name for name in names if Cases.of(table, [name]).size < table.size)
        raise DataError(f"The covariate {name!r} has missing values. Drop or fill those rows.")
    return cases
