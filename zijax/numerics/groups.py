"""Sums and look-ups by group, with the rows or the groups on the last axis."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Shaped

from zijax.compilation.host import on_host
from zijax.numerics.library import xp
from zijax.numerics.types import Array

Codes = Int[Array, " rows"]


def sum_by(
    values: Shaped[Array, "*each rows"], codes: Codes, count: int
) -> Float[Array, "*each groups"]:
    if on_host():
        lines = np.asarray(values, np.result_type(values, np.float64)).reshape(-1, len(codes))
        sums, places = np.zeros((len(lines), count), lines.dtype), np.clip(codes, 0, count - 1)
        for line, own in zip(lines, sums, strict=True):
            np.add.at(own, places, line)
        return sums.reshape(*values.shape[:-1], count)
    empty = jnp.zeros((*values.shape[:-1], count), values.dtype)
    return empty.at[..., codes].add(values, mode="clip")


def look_up(values: Shaped[Array, "*each groups"], codes: Codes) -> Float[Array, "*each rows"]:
    if on_host():
        return xp.take(values, codes, axis=-1, mode="clip")
    return jnp.asarray(values).at[..., codes].get(mode="clip")


def one_for_each(
    values: Shaped[Array, " rows"], codes: Codes, count: int, otherwise: float | Array = 0
) -> Array:
    """Each group's value of something that its rows share."""
    if on_host():
        return xp.set_at(np.full(count, otherwise, values.dtype), codes.clip(0, count - 1), values)
    return jnp.full(count, otherwise, values.dtype).at[codes].set(values, mode="clip")


def earlier(values: Shaped[Array, "*each rows"], fill: float = 0) -> Array:
    """Each entry's predecessor."""
    return xp.concatenate([xp.full_like(values[..., :1], fill), values[..., :-1]], axis=-1)


def later(values: Shaped[Array, "*each rows"]) -> Array:
    return earlier(values[..., ::-1])[..., ::-1]
