"""Call NumPy code from inside a compiled program."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree


def on_host_from_program(
    function: Callable[..., np.ndarray], shape: tuple[int, ...], *arguments: PyTree
) -> jax.Array:
    """`function` gets NumPy arrays, gives one of float64, and must run no program of its own.

    XLA may call it on another thread, where JAX would round to 32 bits. So every array crosses as
    its bytes.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    kinds = [(leaf.dtype, leaf.shape) for leaf in leaves]

    def call(*packed: jax.Array) -> np.ndarray:
        pairs = zip(packed, kinds, strict=True)
        arrays = [np.array(own).ravel().view(kind).reshape(axes) for own, (kind, axes) in pairs]
        found = np.ascontiguousarray(function(*jax.tree.unflatten(structure, arrays)), np.float64)
        return found[..., None].view(np.uint8)

    packed = [lax.bitcast_convert_type(leaf, jnp.uint8) for leaf in leaves]
    result = jax.ShapeDtypeStruct((*shape, 8), jnp.uint8)
    found = jax.pure_callback(call, result, *packed, vmap_method="sequential")
    return lax.bitcast_convert_type(found, jnp.float64)
