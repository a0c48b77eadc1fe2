"""Pad rows to a few sizes, because every new shape costs a compilation."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, PyTree

from zijax.models.rows import BLOCK_ROWS, Rows
from zijax.numerics.arrays import Tree, aligned_empty
from zijax.numerics.types import Array

_CHUNK_ROWS = 16 * BLOCK_ROWS


def padded_size(size: int) -> int:
    """Powers of two up to one block; beyond, whole blocks, in sixteen sizes for each doubling."""
    power = 1 << max(size - 1, 63).bit_length()
    if power <= BLOCK_ROWS:
        return power
    step = max(BLOCK_ROWS, power // 32)
    return -(-size // step) * step


def pad(values: Array, size: int, fill: float | None = None) -> Float[np.ndarray, "..."]:
    """Extend the last axis with `fill`, or with the first row, whose likelihood is finite."""
    padded, length = aligned_empty(*values.shape[:-1], size), values.shape[-1]
    padded[..., :length] = values
    padded[..., length:] = values[..., :1] if fill is None else fill
    return padded


def map_rows(function: Callable[..., Tree], *arrays: PyTree) -> Tree:
    """Apply a jitted elementwise function to trees of equally long arrays, a chunk at a time."""
    size = jax.tree.leaves(arrays)[0].shape[-1]
    width = min(1 << max(size - 1, 63).bit_length(), _CHUNK_ROWS)
    results = [
        function(*jax.tree.map(lambda a, at=start: pad(a[..., at : at + width], width), arrays))
        for start in range(0, size, width)
    ]
    return jax.tree.map(lambda *chunks: np.concatenate(chunks, axis=-1)[..., :size], *results)


def pad_all(tree: Tree, size: int) -> Tree:
    """Each array keeps its type."""
    return jax.tree.map(lambda array: pad(array, size).astype(array.dtype, copy=False), tree)


def pad_rows(rows: Rows, size: int) -> Rows:
    """With rows of weight zero."""
    if size == rows.size:
        return rows
    return pad_all(rows, size).replace(weights=pad(rows.weights, size, 0))
