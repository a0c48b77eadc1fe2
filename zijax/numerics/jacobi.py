"""Eigenvectors by Jacobi's rotations, in the parallel order of Brent and Luk (1985).

It is plain array code, so a GPU runs a whole batch of small matrices at once, with no library.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from zijax.numerics.types import Array

_MOST_SWEEPS = 30  # it converges quadratically, and ten are usually plenty

Square = Float[Array, "size size"]


class _Rotated(NamedTuple):
    sweeps: Int[Array, ""]
    matrix: Square
    axes: Square


def _next_pairs(size: int) -> Int[np.ndarray, " size"]:
    """Place i is paired with i + size / 2. After size - 1 moves all have met, and are back."""
    half, order = size // 2, np.arange(size)
    ring = np.r_[1:half, size - 1 : half - 1 : -1]
    order[ring] = np.roll(ring, 1)
    return order


def _round(_: Array, state: _Rotated) -> _Rotated:
    sweeps, matrix, axes = state
    half, diagonal = len(matrix) // 2, jnp.diagonal(matrix)
    coupling, gap = jnp.diagonal(matrix, half), 0.5 * (diagonal[half:] - diagonal[:half])
    reach = gap + jnp.where(gap < 0, -1, 1) * jnp.hypot(gap, coupling)
    tangent = coupling / jnp.where(reach == 0, 1, reach)
    cosine = lax.rsqrt(1 + tangent * tangent)
    sine, order = tangent * cosine, _next_pairs(len(matrix))

    def turned(columns: Square) -> Square:
        left, right = columns[:, :half], columns[:, half:]
        return jnp.hstack([cosine * left - sine * right, sine * left + cosine * right])[:, order]

    return _Rotated(sweeps, turned(turned(matrix).T), turned(axes))


def eigh(matrix: Square) -> tuple[Float[Array, " size"], Square]:
    """As `jnp.linalg.eigh`."""
    size, largest = len(matrix), jnp.max(jnp.abs(matrix))
    scale = jnp.where(largest > 0, largest, 1)
    even = jnp.pad((matrix + matrix.T) / (2 * scale), (0, size % 2))
    identity, eps = jnp.eye(len(even), dtype=matrix.dtype), jnp.finfo(matrix.dtype).eps

    def is_coupled(state: _Rotated) -> Bool[Array, ""]:
        return jnp.max(jnp.abs(state.matrix * (1 - identity))) > eps / size

    def sweep(state: _Rotated) -> _Rotated:
        state = lax.fori_loop(0, len(even) - 1, _round, state)
        return _Rotated(state.sweeps + 1, (state.matrix + state.matrix.T) / 2, state.axes)

    end = lax.while_loop(
        lambda state: is_coupled(state) & (state.sweeps < _MOST_SWEEPS),
        sweep,
        _Rotated(jnp.int32(0), even, identity),
    )
    is_sound = jnp.isfinite(largest) & ~is_coupled(end)
    values = jnp.where(is_sound, scale * jnp.diagonal(end.matrix)[:size], jnp.nan)
    place = jnp.arange(size)  # a sort would be a library's call
    is_before = (values < values[:, None]) | (
        (values == values[:, None]) & (place < place[:, None])
    )
    order = jnp.argmax(jnp.sum(is_before, axis=1) == place[:, None], axis=1)
    return values[order], jnp.where(is_sound, end.axes[:size, order], jnp.nan)
