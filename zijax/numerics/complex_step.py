"""Exact derivatives of NumPy code, from the imaginary part of a complex argument.

If f is analytic, f(x + ih) is f(x) + ih f'(x) up to h², and no difference cancels (Squire and
Trapp, 1998). So such code may compare only real parts, and must not take an absolute value.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Complex, Float, PyTree

from zijax.numerics.loops import stacked

_STEP = 2.0**-70


def slopes_along(
    function: Callable[[Complex[np.ndarray, " size"]], PyTree],
    point: Float[np.ndarray, " size"],
    moves: Float[np.ndarray, "moves size"],
) -> PyTree:
    """The derivative of each result along each move, on a new first axis."""
    moved = (function(point + 1j * _STEP * move) for move in moves)
    return stacked([jax.tree.map(lambda v: np.imag(v) / _STEP, found) for found in moved])
