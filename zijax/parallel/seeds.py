"""From a user's seed to the key of each replicate."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from zijax.compilation.forks import require_own_threads
from zijax.errors import ModelError, check_integer
from zijax.numerics import threefry
from zijax.numerics.types import Array

_SEEDS: ContextVar[np.random.Generator | None] = ContextVar("seeds", default=None)


@contextmanager
def seeded(generator: np.random.Generator) -> Iterator[None]:
    """Seeds that are left to chance come from this, as a study's replicate needs."""
    token = _SEEDS.set(generator)
    try:
        yield
    finally:
        _SEEDS.reset(token)


def resolve_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbits(63) if (own := _SEEDS.get()) is None else int(own.integers(2**63))
    if check_integer("seed", seed, minimum=0) >= 2**64:
        raise ModelError(f"seed must be below 2**64, not {seed}.")
    return int(seed)


def key_of(seed: int) -> PRNGKeyArray:
    require_own_threads()
    # The generator is named, so that a user's JAX settings cannot change the stream.
    words: Any = np.array(divmod(seed, 2**32), np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def replicate_key(key: PRNGKeyArray, index: Int[Array, ""]) -> PRNGKeyArray:
    """A replicate depends on the seed and its own number, and on nothing else."""
    return threefry.fold_in(key, index)
