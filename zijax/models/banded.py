"""Designs in which each row touches only a few columns."""

import operator
from collections.abc import Callable
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from zijax.compilation.host import on_host
from zijax.numerics.arrays import Values, namespace
from zijax.numerics.groups import sum_by
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array

if TYPE_CHECKING:
    from scipy.sparse import csc_array, sparray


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
        return _scattered(cells, self.columns[:, None], other.columns, self.width, other.width)

    @property
    def columns(self) -> Int[Array, "steps rows"]:
        """Of each of the values."""
        return self.starts + np.array(self.steps, np.int32)[:, None]

    def sparse(self, weights: Values | float = 1.0) -> "csc_array":
        """X' diag(w), on the host."""
        from scipy.sparse import csc_array

        values = np.asarray(self.values).T
        held = values != 0
        entries = (values * np.reshape(weights, (-1, 1)))[held], np.asarray(self.columns).T[held]
        return csc_array((*entries, np.r_[0, held.sum(axis=1).cumsum()]), (self.width, len(values)))

    def dense(self) -> Float[Array, "columns rows"]:
        own, rows = namespace(self.values), np.arange(self.values.shape[-1])
        matrix = own.zeros((self.width, len(rows)), self.values.dtype)
        if own is jnp:
            return matrix.at[self.columns, rows].add(self.values)
        for columns, values in zip(self.columns, self.values, strict=True):
            matrix[columns, rows] += values
        return matrix


class Scattered(Banded):
    """Any sparse matrix: row i holds `values[k, i]` in column `starts[k, i]`.

    A row with fewer entries than the fullest one is filled up with zeros.
    """

    starts: Int[Array, "places rows"]

    @classmethod
    def of(cls, matrix: "sparray") -> "Scattered":
        """Of columns by rows, without repeated entries."""
        matrix = matrix.tocsc()
        counts = np.diff(matrix.indptr)
        shape = counts.max(initial=1), len(counts)
        rows = np.repeat(np.arange(len(counts)), counts)
        places = np.arange(matrix.nnz) - matrix.indptr[rows]
        starts, values = np.zeros(shape, np.int32), np.zeros(shape, matrix.dtype)
        starts[places, rows], values[places, rows] = matrix.indices, matrix.data
        return cls(starts, values, (0,), matrix.shape[0])

    def times(self, scales: Float[Array, " columns"]) -> "Scattered":
        """With each column scaled."""
        own = namespace(scales, self.starts).take(scales, self.starts, mode="clip")
        return Scattered(self.starts, self.values * own, self.steps, self.width)

    def _over_places(self, term: Callable[[Banded], Array]) -> Array:
        """One at a time, since all at once would multiply the memory by their number."""

        def own(place: tuple[Array, Array]) -> Array:
            return term(Banded(place[0], place[1][None], (0,), self.width))

        first, rest = (self.starts[0], self.values[0]), (self.starts[1:], self.values[1:])
        return lax.scan(lambda total, place: (total + own(place), None), own(first), rest)[0]

    def combine(self, coef: Float[Array, "*each columns"]) -> Float[Array, "*each rows"]:
        if on_host() and np.ndim(coef) == 1:
            return coef @ self.by_columns
        picked = namespace(coef, self.starts).take(coef, self.starts, axis=-1, mode="clip")
        return (self.values * picked).sum(axis=-2)

    def sums(self, vectors: Float[Array, "*each rows"]) -> Float[Array, "columns *each"]:
        if not on_host():
            return self._over_places(lambda own: own.sums(vectors))
        lines = np.broadcast_to(vectors, (*np.shape(vectors)[:-1], self.values.shape[-1]))
        found = self.by_columns @ lines.reshape(-1, lines.shape[-1]).T
        return found.reshape(self.width, *lines.shape[:-1])

    @cached_property
    def by_columns(self) -> "sparray":
        """On the host."""
        return self.sparse().tocsr()

    def gram(self, weights: Values) -> Float[Array, "columns columns"]:
        return self.crossed(weights, self)

    def crossed(self, weights: Values, other: Banded) -> Float[Array, "columns others"]:
        if on_host():
            return (self.by_columns @ other.sparse(weights).T).toarray()
        return self._over_places(lambda own: own.crossed(weights, other))
