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

    first = jnp.where(jnp.isfinite(guess), jnp.floor(guess) if whole else guess, 0)

    def narrowed(state: tuple) -> tuple[Values, Values, Values, Mask]:
        """The bracket after the last trial, the next trial, and whether to make it."""
        low, high, tried, found, step = state
        made = ~jnp.isnan(tried)
        low, high = jnp.where(made & ~found, tried, low), jnp.where(made & found, tried, high)
        middle = jnp.floor((low + high) / 2) if whole else (low + high) / 2
        rising = jnp.where(jnp.isinf(low), first, low + step)
        trial = jnp.where(jnp.isinf(high), rising, jnp.where(jnp.isinf(low), high - step, middle))
        # Each trial lies strictly inside its bracket, so the floats run out and the loop ends.
        return low, high, trial, wanted & (trial > low) & (trial < high) & (high - low > resolution)

    def make_trial(state: tuple) -> tuple:
        low, high, trial, is_open = narrowed(state)
        # The answer is stored before it is used. XLA would compute it for each end of the bracket,
        # and if the two rounded differently, neither end might ever move.
        tried = jnp.where(is_open, trial, jnp.nan)
        return low, high, tried, reached(tried), 2 * state[-1]

    step = jnp.maximum(1, jnp.ceil(4 * epsilon(guess) * jnp.abs(first)))
    low, high, tried = (jnp.full_like(first, value) for value in (-jnp.inf, jnp.inf, jnp.nan))
    start = low, high, tried, jnp.zeros(first.shape, bool), step / 2
    return narrowed(lax.while_loop(lambda state: jnp.any(narrowed(state)[-1]), make_trial, start))[
        1
    ]
