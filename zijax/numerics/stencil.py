"""First and second derivatives of an elementwise function, by central differences."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from zijax.numerics import loops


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


def differentiate_closely(function: Callable[[Array], Any], size: int) -> tuple[Any, Any, Any]:
    """The same in float64, with Richardson's extrapolation. A slope has eleven digits."""
    fine, coarse = (differentiate(function, size, np.float64, step) for step in (5e-4, 1e-3))
    return jax.tree.map(lambda near, far: near + (near - far) / 3, fine, coarse)
