"""Integrals of a function with one peak on the real line, of unknown place and width."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zijax.numerics.arrays import Values, along_new_axis
from zijax.numerics.search import first_point

_STEP = 1 / 16


def _rule(step: float) -> tuple[np.ndarray, np.ndarray]:
    """The points and log weights of the exp-sinh rule on (0, ∞) (Takahasi and Mori, 1974)."""
    grid = np.arange(-4, 3.5, step)
    points = np.exp(np.pi / 2 * np.sinh(grid))
    return points, np.log(step * np.pi / 2 * np.cosh(grid) * points)


class Peak(NamedTuple):
    log_height: Callable[[Values], Values]
    place: Values
    widths: tuple[Values, Values]
    """How far down and up the line the log falls by 1."""

    @classmethod
    def of(cls, log_function: Callable[[Values], Values], like: Values) -> "Peak":
        def log_height(t: Values) -> Values:
            value = log_function(t)
            return jnp.where(jnp.isfinite(value), value, -jnp.inf)

        def falling(t: Values) -> Values:
            value, slope = jax.jvp(log_function, (t,), (jnp.ones_like(t),))
            return jnp.where(jnp.isfinite(value + slope), slope <= 0, t > 0)

        zero = jnp.zeros_like(like)
        place = jax.lax.stop_gradient(first_point(falling, zero))
        level = log_height(place) - 1

        def width(side: int) -> Values:
            log_width = first_point(
                lambda s: log_height(place + side * jnp.exp(s)) < level, zero, 0.1
            )
            return jax.lax.stop_gradient(jnp.exp(log_width))

        return cls(log_height, place, (width(-1), width(1)))

    def outward(
        self, start: Values, upwards: Values | bool, refinement: int = 1
    ) -> tuple[Values, Values]:
        """Nodes from `start` to one end of the line, and the log of each node's share.

        `refinement` multiplies the number of nodes.
        """
        width = jnp.where(upwards, self.widths[1], self.widths[0])
        points, log_weights = (along_new_axis(own, self.place) for own in _rule(_STEP / refinement))
        nodes = start + jnp.where(upwards, width, -width) * points
        return nodes, self.log_height(nodes) + jnp.log(width) + log_weights
