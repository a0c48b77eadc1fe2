"""The bits of JAX's default generator, Threefry-2x32 (Salmon et al., 2011), as one loop.

On a CPU, JAX computes them in five passes with copies between, which takes several times as long.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl, threefry_prng_impl
from jaxtyping import Float, Int, PRNGKeyArray, UInt, UInt32

from zijax.compilation.target import runs_long
from zijax.compilation.users_code import traced_once
from zijax.numerics.types import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_ONE = np.float64(1).view(np.uint64)

Words = UInt32[Array, "*shape"]


@traced_once
def _encrypted(key: UInt32[Array, "2"], counters: Words) -> tuple[Words, Words]:
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    first, second = schedule[0], counters + schedule[1]
    for step in range(1, 6):
        for bits in _ROTATIONS[(step - 1) % 2]:
            first = first + second
            second = first ^ ((second << bits) | (second >> (32 - bits)))
        first = first + schedule[step % 3]
        second = second + (schedule[(step + 1) % 3] + np.uint32(step))
    return first, second


def gives_jax_bits(key: PRNGKeyArray, shape: tuple[int, ...]) -> bool:
    """Whether `uniform` equals `jax.random.uniform` in float64, under `default_bits`."""
    return str(jax.random.key_impl(key)) == "threefry2x32" and math.prod(shape) < 2**32


def _bits(key: UInt32[jax.Array, "2"], width: int, shape: Sequence[int]) -> UInt[jax.Array, "..."]:
    if math.prod(shape) >= 2**32:
        return threefry_prng_impl.random_bits(key, width, shape)
    high, low = _encrypted(key, lax.iota(np.uint32, math.prod(shape)).reshape(shape))
    if width == 64:
        return (jnp.astype(high, np.uint64) << 32) | low.astype(np.uint64)
    return jnp.astype(high ^ low, f"uint{width}")


_IN_ONE_LOOP = define_prng_impl(
    key_shape=threefry_prng_impl.key_shape,
    seed=threefry_prng_impl.seed,
    split=threefry_prng_impl.split,
    fold_in=threefry_prng_impl.fold_in,
    random_bits=_bits,
    name="zijax threefry2x32",
    tag="zfry",
)


def quicker(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key that gives the same draws, for `jax.random`. Its Poisson sampler refuses it."""
    if not gives_jax_bits(key, ()):
        return key
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_IN_ONE_LOOP)


def _keys(key: PRNGKeyArray, counters: Words) -> PRNGKeyArray:
    words = jnp.stack(_encrypted(jax.random.key_data(key), counters), axis=-1)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    """As `jax.random.split`."""
    if not (runs_long() and gives_jax_bits(key, ())):
        return jax.random.split(key, count)
    return _keys(key, lax.iota(np.uint32, count))


def fold_in(key: PRNGKeyArray, number: Int[Array, ""] | int) -> PRNGKeyArray:
    """As `jax.random.fold_in`."""
    if not (runs_long() and gives_jax_bits(key, ())):
        return jax.random.fold_in(key, number)
    return _keys(key, jnp.asarray(number, np.uint32))


def uniform(
    key: PRNGKeyArray, shape: tuple[int, ...], length: Int[Array, ""] | None = None
) -> Float[Array, "*shape"]:
    """With a `length`, the last axis begins with the values that one of that length would have."""
    counters = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    if length is not None and len(shape) > 1:
        lines = lax.iota(np.uint32, math.prod(shape[:-1])).reshape(*shape[:-1], 1)
        counters = lines * length.astype(np.uint32) + lax.iota(np.uint32, shape[-1])
    high, low = (own.astype(np.uint64) for own in _encrypted(jax.random.key_data(key), counters))
    fraction = (high << 20) | (low >> 12)
    return lax.bitcast_convert_type(fraction | jnp.asarray(_ONE), np.float64) - 1
