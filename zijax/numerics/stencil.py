"""First and second derivatives of an elementwise function, by central differences."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


def differentiate(function: Callable[[Array], Any], size: int, dtype: Any) -> tuple[Any, Any, Any]:
    """Of `function(move)` at zero, where `move` has `size` entries. It is compiled only once.

    The derivatives are a list, and a list of lists, of such results. About eight of their digits
    are right.
    """
    step, axes = float(jnp.finfo(dtype).eps) ** 0.25, np.eye(size)
    pairs = list(itertools.combinations(range(size), 2))
    ahead = np.vstack([axes, *(axes[a] + axes[b] for a, b in pairs)])
    moves = step * np.vstack([np.zeros(size), ahead, -ahead])
    found = lax.map(function, moves.astype(dtype))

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
