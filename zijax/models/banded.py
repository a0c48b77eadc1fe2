"""A design in which each row touches only a few neighbouring columns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from zijax.numerics.arrays import Values, namespace


class Banded(eqx.Module):
    """Row i holds `values[k, i]` in column `starts[i] + steps[k]`, and zero in all others."""

    starts: Int[Array, " rows"]
    values: Float[Array, "steps rows"]
    steps: tuple[int, ...] = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def __len__(self) -> int:
        return self.width

    def combine(self, coef: Float[Array, "*each columns"]) -> Float[Array, "*each rows"]:
        # Shifting the few coefficients spares shifting the many indices.
        xp = namespace(coef, self.starts)
        picked = (
            xp.take(coef[..., step:], self.starts, axis=-1, mode="clip") for step in self.steps
        )
        return sum(values * at for values, at in zip(self.values, picked, strict=True))  # type: ignore[return-value]

    def _by_start(self, terms: Float[Array, "*each rows"]) -> Float[Array, "columns *each"]:
        return jax.ops.segment_sum(jnp.moveaxis(terms, -1, 0), self.starts, self.width, mode="clip")

    def sums(self, vectors: Float[Array, "*each rows"]) -> Float[Array, "columns *each"]:
        """X' v, for each vector."""
        cells = self._by_start(vectors[..., None, :] * self.values)
        return sum(jnp.roll(cells[..., k], step, 0) for k, step in enumerate(self.steps))  # type: ignore[return-value]

    def gram(self, weights: Values) -> Float[Array, "columns columns"]:
        """X' diag(w) X."""
        cells = self._by_start(weights * self.values * self.values[:, None])
        columns = np.arange(self.width)[:, None] + self.steps
        empty = jnp.zeros((self.width, self.width), cells.dtype)
        return empty.at[columns[:, :, None], columns[:, None]].add(cells, mode="drop")

    def crossed(self, weights: Values, other: "Banded") -> Float[Array, "columns others"]:
        """X' diag(w) Z."""
        cells = weights * self.values[:, None] * other.values
        down, across = (one.starts + np.array(one.steps)[:, None] for one in (self, other))
        empty = jnp.zeros((self.width, other.width), cells.dtype)
        return empty.at[down[:, None], across].add(cells, mode="drop")

    def dense(self) -> Any:
        xp, rows = namespace(self.values), np.arange(self.starts.size)
        matrix = xp.zeros((self.width, len(rows)), self.values.dtype)
        where = (self.starts + np.array(self.steps)[:, None], rows)
        if xp is jnp:
            return matrix.at[where].set(self.values)
        matrix[where] = self.values
        return matrix
