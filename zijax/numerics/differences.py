"""Derivatives by finite differences, for code that autodiff cannot enter or is slow to compile.

For NumPy code that accepts complex numbers, `numerics/complex_step.py` is exact.
"""

import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from zijax.numerics import loops
from zijax.numerics.library import xp
from zijax.numerics.types import Array

Points = Float[np.ndarray, " rows"]
Outputs = Float[np.ndarray, "outputs rows"]
Tree = TypeVar("Tree")

_SHRINK = 16
_ROUNDS = 12
_CLOSE_STEP = 5e-4


def central_difference(ahead: Array, behind: Array, width: Array | float) -> Array:
    """The slope midway between two values of a function, whose arguments are `width` apart."""
    return (ahead - behind) / width


def jacobian(
    function: Callable[[np.ndarray], np.ndarray],
    point: Float[np.ndarray, " size"],
    steps: Float[np.ndarray, " size"],
) -> Float[np.ndarray, "outputs size"]:
    """Of a NumPy function, with a step for each entry of the point."""
    columns = [
        central_difference(function(point + move), function(point - move), 2 * step)
        for move, step in zip(np.diag(steps), steps, strict=True)
    ]
    return np.transpose(columns)


def gradient_norm(function: Callable[[int, float], Points], size: int, step: float) -> Points:
    """The length of each row's gradient. `function(axis, step)` moves along one of `size` axes."""
    per_step = (central_difference(function(k, step), function(k, -step), 2) for k in range(size))
    return np.sqrt(sum(slope**2 for slope in per_step)) / step


def gradient_at_zero(
    function: Callable[[Array], Array], size: int, dtype: DTypeLike, step: float
) -> Float[Array, "size *outputs"]:
    """Of `function(move)`, where `move` has `size` entries. The function is compiled only once."""
    moves = step * np.concatenate([np.eye(size), -np.eye(size)]).astype(dtype)
    ahead, behind = xp.split(loops.each(function, moves), 2)
    return central_difference(ahead, behind, 2 * step)


def weighted_curvature(
    function: Callable[[Array], Array],
    point: Float[Array, " size"],
    directions: Float[Array, "directions size"],
    weights: Float[Array, " directions"],
    step: float,
) -> Float[Array, " outputs"]:
    """The weighted sum of the second derivatives along these directions."""
    moves = step * xp.concatenate([directions, -directions, 0 * directions[:1]])
    found = loops.each(function, point + moves)
    return weights @ sum(xp.split(found[:-1] - found[-1], 2)) / step**2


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
        slopes = np.asarray(central_difference(up, down, (x + step) - (x - step)))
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


def differentiate(
    function: Callable[[Array], Tree], size: int, dtype: DTypeLike, step: float | None = None
) -> tuple[Tree, list[Tree], list[list[Tree]]]:
    """The value and two derivatives of `function(move)` at zero, where `move` has `size` entries.

    About eight of the derivatives' digits are right. The function is compiled only once. Both
    orders are weighted sums of the same changes from the centre.
    """
    step, axes = step or float(np.finfo(np.dtype(dtype)).eps) ** 0.25, np.eye(size)
    pairs = list(itertools.combinations(range(size), 2))
    ahead = np.vstack([axes, *(axes[a] + axes[b] for a, b in pairs)])
    moves = step * np.vstack([np.zeros(size), ahead, -ahead])
    found = loops.each(function, moves.astype(dtype))

    def combined(*terms: tuple[float, int]) -> Tree:
        return jax.tree.map(lambda v: sum(w * (v[k] - v[0]) for w, k in terms), found)

    def second_difference(weight: float, place: int) -> list[tuple[float, int]]:
        return [(weight / step**2, 1 + place), (weight / step**2, 1 + place + len(ahead))]

    first = [combined((0.5 / step, 1 + a), (-0.5 / step, 1 + a + len(ahead))) for a in range(size)]
    second = {(a, a): combined(*second_difference(1, a)) for a in range(size)}
    for place, (a, b) in enumerate(pairs, size):
        second[a, b] = second[b, a] = combined(
            *second_difference(0.5, place), *second_difference(-0.5, a), *second_difference(-0.5, b)
        )
    hessian = [[second[a, b] for b in range(size)] for a in range(size)]
    return jax.tree.map(lambda v: v[0], found), first, hessian


def differentiate_closely(
    function: Callable[[Array], np.ndarray], size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """`differentiate` on the host, to about ten digits, by Richardson's extrapolation of two steps.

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
