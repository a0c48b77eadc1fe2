"""A fitted function of place, as a map asks for it."""

from typing import Protocol

import numpy as np
from jaxtyping import Float

from zijax.formula.columns import Numbers
from zijax.formula.recipe import Cases
from zijax.formula.table import Table

Places = Float[np.ndarray, "axes places"]


class Surface(Protocol):
    @property
    def part(self) -> str: ...

    @property
    def coordinates(self) -> tuple[str, ...]: ...

    @property
    def time(self) -> str | None:
        """The column along which it moves."""

    def read(self, table: Table) -> tuple[Cases, Places]:
        """The complete rows, and their coordinates followed by their time."""

    def at(self, positions: Places) -> tuple[Numbers, Numbers]:
        """Its values and their standard errors, were the coefficients known."""
