"""First and second derivatives of an elementwise function, by central differences."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zijax.numerics import loops
from zijax.numerics.types import Array


def differentiate(
    function: Callable[[Array], Any], size: int, dtype: Any, step: float | None = None
) -> tuple[Any, Any, Any]:
    """Of `function(move)` at zero, where `move` has `size` entries. It is compiled only once.

    The derivatives are a list, and a list of lists, of such results. About eight of their digits
    are right.
    """
    step, axes = step or float(np.finfo(dtype).eps) ** 0.25, np.eye(size)
    pairs = list(itertools.combinations(range(size), 2))
    ahead = np.vstack([axes, *(axes[a] + axes[b] for a, b in pairs)])
    moves = step * np.vstack([np.zeros(size), ahead, -ahead])
    found = loops.each(function, moves.astype(dtype))

    def combined(*terms: tuple[float, int]) -> Any:
        return jax.tree.map(lambda v: sum(w * (v[k] - v[0]) for w, k in terms), found)

    def bend(weight: float, place: int) -> list[tuple[float, int]]:
        return [(weight / step**2, 1 + place), (weight / step**2, 1 + place + len(ahead))]

    first = [combined((0.5 / step, 1 + a), (-0.5 / step, 1 + a + len(ahead))) for a in range(size)]
    second = {(a, a): combined(*bend(1, a)) for a in range(size)}
    for place, (a, b) in enumerate(pairs, size):
        second[a, b] = second[b, a] = combined(*bend(0.5, place), *bend(-0.5, a), *bend(-0.5, b))
    bends = [[second[a, b] for b in range(size)] for a in range(size)]
    return jax.tree.map(lambda v: v[0], found), first, bends


_CLOSE_STEP = 5e-4


def differentiate_closely(
    function: Callable[[Array], np.ndarray], size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The same on the host, to about ten digits, by Richardson's extrapolation of two steps.

    None if the function changes too fast for those steps, or too slowly for their rounding.
    """
    (value, *fine), (_, *coarse) = (
        map(np.array, differentiate(function, size, np.float64, step))
        for step in (_CLOSE_STEP, 2 * _CLOSE_STEP)
    )
    known = np.isfinite(value)
    sizes = np.abs(fine[0]).sum(axis=0)
    noise = 16 * np.finfo(np.float64).eps * np.abs(value) / _CLOSE_STEP**2
    for near, far in zip(fine, coarse, strict=True):
        agree = np.abs(near - far) <= 1e-4 * (sizes + np.abs(near)) + noise
        if not agree[..., known].all() or noise[known].sum() > 1e-5 * sizes[known].sum():
            return None
    first, second = (near + (near - far) / 3 for near, far in zip(fine, coarse, strict=True))
    return value, first, second
