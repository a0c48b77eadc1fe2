"""What a source of covariates, or of whole data sets, gives to a study."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from zijax.errors import ModelError
from zijax.formula.columns import Column, Numbers
from zijax.formula.recipe import Recipe
from zijax.formula.table import Table
from zijax.formula.traced import trace_designs, with_factors
from zijax.numerics.arrays import Values
from zijax.numerics.types import Array
from zijax.parallel.programs import Program
from zijax.studies.parameters import Level

Columns = dict[str, Float[Array, " rows"]]
DesignsAndOffsets = tuple[Mapping[str, Float[Array, "columns rows"]], Mapping[str, Values]]
"""Each part's unscaled design, and its offset."""

PILOT_ROWS = 4096
PILOT_SEED = 2**63


class DrawnRows(NamedTuple):
    columns: Columns
    designs: list[DesignsAndOffsets]
    """Of each recipe."""
    present: Bool[Array, " rows"] | None = None
    """If some rows only fill up the arrays, the others."""


class Sampler(NamedTuple):
    """`draw(key, store, parameters, index)` gives a replicate's `DrawnRows`."""

    draw: Callable[..., DrawnRows]
    store: PyTree


@dataclass(frozen=True)
class CellRequest:
    """What a cell asks of a source."""

    n: int
    seed: int
    parameters: Mapping[str, Level]
    constants: tuple[str, ...] = ()
    """The parameters that formulas read, which become columns."""
    capacity: int = 0
    """The rows to draw instead of n, if the first n of them would be the same."""

    def refuse_as_covariates(self, names: Iterable[str]) -> None:
        if both := set(self.parameters) & set(names):
            raise ModelError(f"{min(both)!r} is both a covariate and a parameter. Rename one.")


@dataclass(frozen=True)
class Pilot:
    """Rows from which to learn levels and scales."""

    table: Table
    weights: Numbers


class ColumnSource(ABC):
    """As the user gave it, until `at` has bound it to a cell."""

    redraw: bool
    request: CellRequest
    takes_parameters: bool = False
    is_function: ClassVar[bool] = False

    @property
    def words(self) -> str:
        """What begins a sentence about it."""
        return "The table of covariates"

    @abstractmethod
    def at(self, request: CellRequest) -> "ColumnSource": ...

    @property
    @abstractmethod
    def size(self) -> int:
        """The rows of a data set."""

    @property
    def capacity(self) -> int:
        """The most rows that it can draw with the same first `size`."""
        return self.size

    @property
    @abstractmethod
    def digest(self) -> str: ...

    @abstractmethod
    def pilot(self) -> Pilot: ...

    @abstractmethod
    def sampler(self, rows: int, recipes: list[Recipe]) -> Sampler:
        """`rows` is the size or the capacity."""

    @property
    def population(self) -> Table | None:
        """The rows that every replicate has or samples from, if all weigh the same."""
        return None

    @property
    def drawn_ahead(self) -> int | None:
        """If the host draws the rows, for how many replicates a sampler holds them."""
        return None

    def holding(self, sampler: Sampler, seed: int, indices: np.ndarray) -> Sampler:
        """The sampler, ready for these replicates."""
        return sampler

    def check_groups(self, groupings: list[tuple[str, ...]], n: int) -> None:  # noqa: B027
        """Warn or refuse if this n would not give new groups of these columns."""


def for_formulas(columns: Mapping[str, Array]) -> Mapping[str, Numbers]:
    """The code of formulas is annotated for NumPy's arrays, and takes traced ones too."""
    return cast(Mapping[str, Numbers], columns)


def designs_of(recipe: Recipe, columns: Columns, like: Mapping[str, Column]) -> DesignsAndOffsets:
    """On the device. The columns that are factors in `like` hold codes."""
    return trace_designs(recipe, with_factors(columns, like), len(next(iter(columns.values()))))


def designs_program(recipes: list[Recipe], like: Mapping[str, Column], rows: int) -> Program:
    def designs(columns: Columns) -> list[DesignsAndOffsets]:
        return [trace_designs(recipe, with_factors(columns, like), rows) for recipe in recipes]

    return Program.of(designs, dict.fromkeys(like, jax.ShapeDtypeStruct((rows,), np.float64)))


def columns_of(table: Table) -> dict[str, Column]:
    return {name: table.column(name) for name in table.names}
