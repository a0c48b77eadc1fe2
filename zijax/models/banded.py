"""A design in which each row touches only a few neighbouring columns."""

import operator
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from zijax.compilation.host import on_host
from zijax.numerics.arrays import Values, namespace
from zijax.numerics.groups import sum_by
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array


def _scattered(
    cells: Values,
    down: Int[Array | np.ndarray, "..."],
    across: Int[Array | np.ndarray, "..."],
    height: int,
    width: int,
) -> Float[Array, "height width"]:
    """The sum of the cells at each place of a matrix. Those beyond it are dropped."""
    if not on_host():
        return jnp.zeros((height, width), cells.dtype).at[down, across].add(cells, mode="drop")
    places = np.where((down < height) & (across < width), down * width + across, height * width)
    sums = np.bincount(places.ravel(), cells.ravel(), height * width + 1)
    return sums[:-1].reshape(height, width)


class Banded(Module):
    """Row i holds `values[k, i]` in column `starts[i] + steps[k]`, and zero in all others."""

    starts: Int[Array, " rows"]
    values: Float[Array, "steps rows"]
    steps: tuple[int, ...] = static()
    width: int = static()

    def __len__(self) -> int:
        return self.width

    def combine(self, coef: Float[Array, "*each columns"]) -> Float[Array, "*each rows"]:
        # Shifting the few coefficients spares shifting the many indices.
        own = namespace(coef, self.starts)
        picked = (
            own.take(coef[..., step:], self.starts, axis=-1, mode="clip") for step in self.steps
        )
        return reduce(
            operator.add, (values * at for values, at in zip(self.values, picked, strict=True))
        )

    def _by_start(self, terms: Float[Array, "*each rows"]) -> Float[Array, "columns *each"]:
        if on_host():
            return xp.moveaxis(sum_by(terms, self.starts, self.width), -1, 0)
        return jax.ops.segment_sum(jnp.moveaxis(terms, -1, 0), self.starts, self.width, mode="clip")

    def sums(self, vectors: Float[Array, "*each rows"]) -> Float[Array, "columns *each"]:
        """X' v, for each vector."""
        cells = self._by_start(vectors[..., None, :] * self.values)
        return reduce(
            operator.add, (xp.roll(cells[..., k], step, 0) for k, step in enumerate(self.steps))
        )

    def gram(self, weights: Values) -> Float[Array, "columns columns"]:
        """X' diag(w) X."""
        cells = self._by_start(weights * self.values * self.values[:, None])
        columns = np.arange(self.width)[:, None] + self.steps
        return _scattered(cells, columns[:, :, None], columns[:, None], self.width, self.width)

    def crossed(self, weights: Values, other: "Banded") -> Float[Array, "columns others"]:
        """X' diag(w) Z."""
        cells = weights * self.values[:, None] * other.values
        down, across = (one.starts + np.array(one.steps)[:, None] for one in (self, other))
        return _scattered(cells, down[:, None], across, self.width, other.width)

    def dense(self) -> Float[Array, "columns rows"]:
        own, rows = namespace(self.values), np.arange(self.starts.size)
        matrix = own.zeros((self.width, len(rows)), self.values.dtype)
        where = (self.starts + np.array(self.steps)[:, None], rows)
        if own is jnp:
            return matrix.at[where].set(self.values)
        matrix[where] = self.values
        return matrix
