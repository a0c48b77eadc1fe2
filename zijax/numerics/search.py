"""Where a condition starts to hold."""

from collections.abc import Callable
from typing import NamedTuple

from zijax.numerics import loops
from zijax.numerics.arrays import Mask, Values, epsilon
from zijax.numerics.library import xp


class _Bracketing(NamedTuple):
    low: Values
    high: Values
    tried: Values
    """The last trial, which the bracket does not yet reflect; NaN where none was made."""
    found: Mask
    """Whether the condition held there."""
    step: Values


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

    first = xp.where(xp.isfinite(guess), xp.floor(guess) if whole else guess, 0)

    def narrowed(state: _Bracketing) -> tuple[Values, Values, Values, Mask]:
        """The bracket after the last trial, the next trial, and whether to make it."""
        low, high, tried, found, step = state
        made = ~xp.isnan(tried)
        low, high = xp.where(made & ~found, tried, low), xp.where(made & found, tried, high)
        middle = xp.floor((low + high) / 2) if whole else (low + high) / 2
        rising = xp.where(xp.isinf(low), first, low + step)
        trial = xp.where(xp.isinf(high), rising, xp.where(xp.isinf(low), high - step, middle))
        # Each trial lies strictly inside its bracket, so the floats run out and the loop ends.
        return low, high, trial, wanted & (trial > low) & (trial < high) & (high - low > resolution)

    def make_trial(state: _Bracketing) -> _Bracketing:
        low, high, trial, is_open = narrowed(state)
        # The answer is stored before it is used. XLA would compute it for each end of the bracket,
        # and if the two rounded differently, neither end might ever move.
        tried = xp.where(is_open, trial, xp.nan)
        return _Bracketing(low, high, tried, reached(tried), 2 * state.step)

    step = xp.maximum(1, xp.ceil(4 * epsilon(guess) * xp.abs(first)))
    low, high, tried = (xp.full_like(first, value) for value in (-xp.inf, xp.inf, xp.nan))
    start = _Bracketing(low, high, tried, xp.zeros(first.shape, bool), step / 2)
    last = loops.while_loop(lambda state: xp.any(narrowed(state)[-1]), make_trial, start)
    _, high, _, _ = narrowed(last)
    return high
