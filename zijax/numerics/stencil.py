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

    The derivatives get one and two new first axes. About eight of their digits are right.
    """
    step, axes = float(jnp.finfo(dtype).eps) ** 0.25, np.eye(size)
    pairs = list(itertools.combinations(range(size), 2))
    ahead = np.vstack([axes, *(axes[a] + axes[b] for a, b in pairs)])
    moves = step * np.vstack([np.zeros(size), ahead, -ahead])
    found = lax.map(function, moves.astype(dtype))
    places = np.diag(np.arange(size))
    for place, (a, b) in enumerate(pairs, size):
        places[a, b] = places[b, a] = place

    def first(values: Array) -> Array:
        return (values[1 : size + 1] - values[len(ahead) + 1 :][:size]) / (2 * step)

    def second(values: Array) -> Array:
        bends = (sum(jnp.split(values[1:] - values[0], 2)) / step**2)[places]  # type: ignore[index]
        own = bends[np.arange(size), np.arange(size)]
        same = axes.reshape(size, size, *[1] * (values.ndim - 1)) > 0
        return jnp.where(same, bends, (bends - own - own[:, None]) / 2)

    value, slopes, bends = (jax.tree.map(of, found) for of in (lambda v: v[0], first, second))
    return value, slopes, bends
