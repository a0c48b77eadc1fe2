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
        sums = np.zeros((len(lines), count), lines.dtype)
        is_within = codes.min() >= 0 and codes.max() < count  # `clip` takes as long as the sums
        places = codes if is_within else np.clip(codes, 0, count - 1)
        for line, own in zip(lines, sums, strict=True):
            np.add.at(own, places, line)
        return sums.reshape(*values.shape[:-1], count)
    empty = jnp.zeros((*values.shape[:-1], count), values.dtype)
    return empty.at[..., codes].add(values, mode="clip")


def look_up(values: Shaped[Array, "*each groups"], codes: Codes) -> Float[Array, "*each rows"]:
    if on_host():
        return np.asarray(values).take(codes, axis=-1, mode="clip")
    return jnp.asarray(values).at[..., codes].get(mode="clip")


def one_for_each(
    values: Shaped[Array, " rows"], codes: Codes, count: int, otherwise: float | Array = 0
) -> Array:
    """Each group's value of something that its rows share."""
    if on_host():
        return xp.set_at(np.full(count, otherwise, values.dtype), codes.clip(0, count - 1), values)
    return jnp.full(count, otherwise, values.dtype).at[codes].set(values, mode="clip")


def connected_sets(left: Codes, right: Codes, count: int) -> Int[np.ndarray, " count"]:
    """For each vertex of the graph with these edges, the least vertex that it is connected to.

    It runs on the host. SciPy has this too, but takes longer to import than a small fit takes.
    """
    least, ends = np.arange(count), np.stack([left, right])
    while (ends := ends[:, ends[0] != ends[1]]).size:
        np.minimum.at(least, ends.max(axis=0), ends.min(axis=0))
        while not np.array_equal(further := least[least], least):
            least = further
        ends = least[ends]
    return least


def earlier(values: Shaped[Array, "*each rows"], fill: float = 0) -> Array:
    """Each entry's predecessor."""
    return xp.concatenate([xp.full_like(values[..., :1], fill), values[..., :-1]], axis=-1)


def later(values: Shaped[Array, "*each rows"]) -> Array:
    return earlier(values[..., ::-1])[..., ::-1]
