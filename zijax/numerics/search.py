"""Where a condition starts to hold."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from zijax.numerics.arrays import Mask, Values, epsilon


def first_point(
    reached: Callable[[Values], Mask],
    guess: Values,
    resolution: float | None = None,
    whole: bool = False,
    wanted: Mask | bool = True,
) -> Values:
    """The least point, or `whole` number, at which `reached` holds.

    Steps from `guess` double until they bracket it, and the bracket is then halved.
    """
    resolution = epsilon(guess) ** (1 if whole else 1.5) if resolution is None else resolution

    def is_open(low: Values, high: Values, trial: Values) -> Mask:
        # Each trial lies strictly inside its bracket, so the floats run out and the loop ends.
        return wanted & (trial > low) & (trial < high) & (high - low > resolution)

    def narrow(state: tuple) -> tuple:
        low, high, trial, step = state
        found, moving = reached(trial), is_open(low, high, trial)
        low, high = jnp.where(moving & ~found, trial, low), jnp.where(moving & found, trial, high)
        middle = jnp.floor((low + high) / 2) if whole else (low + high) / 2
        trial = jnp.where(
            jnp.isinf(high), low + step, jnp.where(jnp.isinf(low), high - step, middle)
        )
        return low, high, jnp.where(moving, trial, jnp.nan), 2 * step

    trial = jnp.where(jnp.isfinite(guess), jnp.floor(guess) if whole else guess, 0)
    step = jnp.maximum(1, jnp.ceil(4 * epsilon(guess) * jnp.abs(trial)))
    start = (jnp.full_like(trial, -jnp.inf), jnp.full_like(trial, jnp.inf), trial, step)
    return lax.while_loop(lambda state: jnp.any(is_open(*state[:3])), narrow, start)[1]
