"""Speed up an iteration that creeps towards its fixed point."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from zijax.solvers.newton import Scalar

Point = Float[Array, "*shape"]


def squarem(
    step: Callable[[Point], tuple[Point, Scalar]], start: Point, longest: Scalar
) -> tuple[Point, Scalar, Scalar]:
    """Two steps, a leap along them and a third step (Varadhan and Roland, 2008).

    `step` also says how good its result is, and the leap is kept only if it ends at least as well
    as the two steps did. Returns the point, how good it is, and the next limit on the leap.
    """

    def leap(points: Array) -> tuple[Point, Scalar]:
        change, bend = points[1] - points[0], points[2] - 2 * points[1] + points[0]
        length = jnp.sqrt(jnp.sum(change**2) / jnp.sum(bend**2))
        length = jnp.clip(jnp.where(jnp.isnan(length), 1, length), 1, longest)
        return points[0] + 2 * length * change + length**2 * bend, length

    def take(points: Array, index: Any) -> tuple[Array, Scalar]:
        point, value = step(jnp.where(index == 2, leap(points)[0], points[index]))
        return points.at[index + 1].set(point), value

    points, values = lax.scan(take, jnp.stack([start] * 4), jnp.arange(3))
    kept = values[2] >= values[1]
    longer = jnp.where(leap(points)[1] >= longest, 4 * longest, longest)
    return (
        jnp.where(kept, points[3], points[2]),
        jnp.where(kept, values[2], values[1]),
        jnp.where(kept, longer, jnp.maximum(1, longest / 4)),
    )
