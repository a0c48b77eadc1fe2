"""A design made of a dense block and sparse ones."""

import numpy as np
from jaxtyping import Float

from zijax.models.banded import Banded
from zijax.numerics.arrays import namespace
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array


class Stacked(Module):
    narrow: Float[Array, "columns rows"]
    wide: tuple[Banded, ...]
    """Their columns follow the dense ones."""
    factors: tuple[int, ...] = static(default=())
    """Which of them hold plain indicators that leave out a reference level."""

    @property
    def blocks(self) -> tuple[Float[Array, "columns rows"] | Banded, ...]:
        return (self.narrow, *self.wide)

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    def split(self, coef: Float[Array, "columns *each"]) -> list[Float[Array, "_ *each"]]:
        """Each block's coefficients."""
        ends = np.cumsum([len(block) for block in self.blocks]).tolist()
        return [coef[start:stop] for start, stop in zip([0, *ends], ends, strict=False)]


def dense(design: Float[Array, "columns rows"] | Banded | Stacked) -> Float[Array, "columns rows"]:
    """Any design as a matrix of columns by rows."""
    if isinstance(design, Stacked):
        return namespace(design.narrow).concatenate(list(map(dense, design.blocks)))
    return design.dense() if isinstance(design, Banded) else design
