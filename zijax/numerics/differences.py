"""Derivatives of NumPy code, which autodiff cannot enter."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, " rows"]
Outputs = Float[np.ndarray, "outputs rows"]

_SHRINK = 16
_ROUNDS = 12


def row_slopes(
    function: Callable[[Points], Outputs | None], x: Points, scale: float
) -> Outputs | None:
    """Central differences of a function that treats each row alone, and is None outside its domain.

    Each row's step shrinks until two estimates agree, or until rounding drives them apart.
    """
    step = np.maximum(1e-4 * scale, 1e-9 * np.abs(x))
    if x.min() >= 0:  # logs and roots must not see a negative number
        step = np.where(x > 0, np.minimum(step, x / 2), step)
    best, least, is_open = None, np.full(len(x), np.inf), np.ones(len(x), bool)
    for _ in range(_ROUNDS):
        up, down = function(x + step), function(x - step)
        if up is None or down is None:
            near_zero = np.abs(x) <= step
            step = np.where(near_zero | ~near_zero.any(), step / _SHRINK, step)
            continue
        slopes = (up - down) / ((x + step) - (x - step))
        if best is not None:
            sizes = np.abs(best).max(axis=0, initial=1e-300)
            gap = np.abs(slopes - best).max(axis=0, initial=0) / sizes
            is_open &= gap < least
            slopes, least = np.where(is_open, slopes, best), gap
            is_open &= (gap > 1e-6) & (step > 1e-12 * np.abs(x))
        best, step = slopes, np.where(is_open, step / _SHRINK, step)
        if not is_open.any():
            break
    return best
