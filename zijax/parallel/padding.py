"""Pad rows to a few sizes, because every new shape costs a compilation."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, PyTree

from zijax.models.rows import BLOCK_ROWS, Rows
from zijax.numerics.arrays import Tree
from zijax.numerics.types import Array

_CHUNK_ROWS = 16 * BLOCK_ROWS


def padded_size(size: int) -> int:
    """Powers of two up to one block; beyond, whole blocks, in sixteen sizes for each doubling."""
    power = 1 << max(size - 1, 63).bit_length()
    if power <= BLOCK_ROWS:
        return power
    step = max(BLOCK_ROWS, power // 32)
    return -(-size // step) * step


def aligned_empty(*shape: int, dtype: DTypeLike = np.float64) -> Float[np.ndarray, "..."]:
    """An array on a 64-byte boundary, which JAX can use on a CPU without copying it."""
    length = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(length + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + length].view(dtype).reshape(shape)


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
