"""Exact derivatives of NumPy code, from the imaginary part of a complex argument.

If f is analytic, f(x + ih) is f(x) + ih f'(x) up to h², and no difference cancels (Squire and
Trapp, 1998). So such code may compare only real parts, and must not take an absolute value.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Complex, Float, Inexact, PyTree

from zijax.numerics.loops import stacked

_STEP = 2.0**-70
_DIFFERENCE = 1e-5


def slopes_along(
    function: Callable[[Complex[np.ndarray, " size"]], PyTree],
    point: Float[np.ndarray, " size"],
    moves: Float[np.ndarray, "moves size"],
) -> PyTree:
    """The derivative of each result along each move, on a new first axis."""
    moved = (function(point + 1j * _STEP * move) for move in moves)
    return stacked([jax.tree.map(lambda v: np.imag(v) / _STEP, found) for found in moved])


def with_differenced_step(
    function: Callable[[Float[np.ndarray, " size"]], PyTree],
    point: Inexact[np.ndarray, " size"],
    value: PyTree = None,
) -> PyTree:
    """For a function that takes only real numbers: the step is passed on to about ten digits.

    `value` is that at the real point, if it is known.
    """
    value = function(point.real) if value is None else value
    if not (size := np.abs(point.imag).max()):
        return value
    ahead, behind = (
        function(point.real + way * point.imag / size) for way in (_DIFFERENCE, -_DIFFERENCE)
    )
    scale = 1j * size / (2 * _DIFFERENCE)
    return jax.tree.map(lambda own, a, b: own + scale * (a - b), value, ahead, behind)
