"""Sums and look-ups by group, with the rows or the groups on the last axis."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

Codes = Int[Array, " rows"]


def sum_by(values: Any, codes: Codes, count: int) -> Float[Array, "*each groups"]:
    empty = jnp.zeros((*values.shape[:-1], count), values.dtype)
    return empty.at[..., codes].add(values, mode="clip")


def look_up(values: Any, codes: Codes) -> Float[Array, "*each rows"]:
    return jnp.asarray(values).at[..., codes].get(mode="clip")


def one_for_each(values: Any, codes: Codes, count: int, otherwise: Any = 0) -> Array:
    """Each group's value of something that its rows share."""
    return jnp.full(count, otherwise, values.dtype).at[codes].set(values, mode="clip")


def earlier(values: Any, fill: Any = 0) -> Array:
    """Each entry's predecessor."""
    return jnp.concatenate([jnp.full_like(values[..., :1], fill), values[..., :-1]], axis=-1)


def later(values: Any) -> Array:
    return earlier(values[..., ::-1])[..., ::-1]
