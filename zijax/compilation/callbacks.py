"""Call NumPy code from inside a compiled program, in double precision.

XLA may run a callback on a thread of its own. zijax enables float64 only for the caller's thread,
so there `jax.pure_callback` would round the arguments to float32, and refuse the results. Here
they cross as pairs of 32-bit words, which no setting changes.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from zijax.compilation.host import host, on_host

Result = TypeVar("Result")


def _is_wide(like: jax.Array | jax.ShapeDtypeStruct) -> bool:
    return like.dtype.itemsize == 8


def _shape_in_words(like: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((*like.shape, 2), np.uint32) if _is_wide(like) else like


def _read(words: jax.Array, like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.array(words, order="C").view(like.dtype).reshape(like.shape)


def _written(values: np.ndarray, like: jax.ShapeDtypeStruct) -> np.ndarray:
    if np.shape(values) != like.shape:
        raise ValueError(f"A callback gave the shape {np.shape(values)}, and not {like.shape}.")
    words = _shape_in_words(like)
    return np.asarray(values, like.dtype).ravel().view(words.dtype).reshape(words.shape)


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def call_host(function: Callable[..., Result], like: PyTree, *arguments: PyTree) -> Result:
    """`function(*arguments)` with NumPy's real arrays. Its result has the shapes and types `like`.

    It must be pure, and should run no JAX program, for which XLA may have no thread left. Under
    `vmap` it is called for each entry in turn. A program that holds it is never kept on disk.
    """
    if on_host():
        return function(*arguments)
    arguments = jax.tree.map(jnp.asarray, arguments)
    given, wanted = _shapes(arguments), _shapes(like)

    def of_words(words: tuple) -> PyTree:
        with host():
            return jax.tree.map(_written, function(*jax.tree.map(_read, words, given)), wanted)

    words = jax.tree.map(
        lambda leaf: lax.bitcast_convert_type(leaf, np.uint32) if _is_wide(leaf) else leaf,
        arguments,
    )
    shapes = jax.tree.map(_shape_in_words, wanted)
    found = jax.pure_callback(of_words, shapes, words, vmap_method="sequential")
    return jax.tree.map(
        lambda leaf, own: lax.bitcast_convert_type(leaf, own.dtype) if _is_wide(own) else leaf,
        found,
        wanted,
    )
