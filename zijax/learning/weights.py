"""A network's module as plain arrays, and the way back. Neither a file nor a pickle holds code."""

import typing
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from zijax.errors import ModelError
from zijax.learning.training import NetworkModule
from zijax.numerics.arrays import cast
from zijax.parallel.seeds import key_of

Maker = Callable[[int, PRNGKeyArray], NetworkModule]
"""From the number of inputs and a key to an untrained module."""


def default_module(width: int, key: PRNGKeyArray) -> NetworkModule:
    """Saved files and pickles rely on this being what it is."""
    return typing.cast(NetworkModule, eqx.nn.MLP(width, "scalar", 32, 2, jax.nn.silu, key=key))


def _is_array(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def outline_of(module: NetworkModule | Maker, width: int) -> NetworkModule:
    """With only the shapes of its arrays, which takes no compilation."""

    def made(key: PRNGKeyArray) -> PyTree:
        return cast(module if isinstance(module, eqx.Module) else module(width, key), np.float64)

    with jax.enable_x64(True):
        return eqx.filter_eval_shape(made, key_of(0))


def is_default(module: NetworkModule, width: int) -> bool:
    def described(own: NetworkModule) -> tuple[object, list[object]]:
        leaves, structure = jax.tree.flatten(own)
        return structure, [leaf.shape if _is_array(leaf) else leaf for leaf in leaves]

    return described(module) == described(outline_of(default_module, width))


def arrays_of(module: NetworkModule) -> list[np.ndarray]:
    found = [leaf for leaf in jax.tree.leaves(module) if _is_array(leaf)]
    if any(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in found):
        raise ModelError("A module that holds a random key cannot be saved. Take key= in its call.")
    return list(map(np.asarray, found))


def with_arrays(outline: NetworkModule, arrays: list[np.ndarray]) -> NetworkModule | None:
    """None if it has other shapes."""
    leaves, structure = jax.tree.flatten(outline)
    if [leaf.shape for leaf in leaves if _is_array(leaf)] != [array.shape for array in arrays]:
        return None
    with jax.enable_x64(True):
        placed = iter(jax.device_put(arrays))
    return jax.tree.unflatten(structure, [next(placed) if _is_array(v) else v for v in leaves])
