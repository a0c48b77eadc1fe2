"""Array types, and limits that depend on the floating-point type."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Bool, Float, Int

from zijax.compilation.host import on_host
from zijax.numerics.library import xp
from zijax.numerics.types import Array

Values = Float[Array, "*#rows"]
Mask = Bool[Array, "*#rows"]
Predictors = Mapping[str, Values]
"""The linear predictor of each part, by the part's name. The arrays broadcast together."""
AnyValues = Float[Array | np.ndarray, "*#rows"]
"""For what the host is handed as NumPy's, and a fused program as JAX's."""
ValuesLike = ArrayLike | Sequence[float]
"""A number, a list of numbers or an array."""
Tree = TypeVar("Tree")
SameArray = TypeVar("SameArray", bound=Array)

PIECE = 2**15
"""So many values of a long column stay in the cache through several operations."""
_HUGE_PAGE = 2**21
_FLOAT64_EPSILON = float(np.finfo(np.float64).eps)


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def namespace(*values: object) -> ModuleType:
    """`jax.numpy` if any of these is JAX's, and else NumPy, which has nothing to compile."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def epsilon(like: ArrayLike) -> float:
    return _FLOAT64_EPSILON if on_host() else float(jnp.finfo(jnp.result_type(like)).eps)


def exponent_limit(like: ArrayLike) -> float:
    """The largest argument of `exp` whose result can still be squared: 298 in float64."""
    return 0.42 * math.log(jnp.finfo(np.float64 if on_host() else jnp.result_type(like)).max)


def as_float(values: ValuesLike, *like: ArrayLike) -> Values:
    values = jnp.asarray(values) if isinstance(values, list | tuple) else values
    return jnp.asarray(values, jnp.result_type(float, values, *like))


def broadcast(eta: Predictors) -> dict[str, Values]:
    return dict(zip(eta, jnp.broadcast_arrays(*map(as_float, eta.values())), strict=True))


def bounded(exponent: ArrayLike, share: float = 1.0) -> Values:
    """Clipped to a share of `exponent_limit`, on both sides."""
    limit = share * exponent_limit(exponent := as_float(exponent))
    return jnp.where(jnp.abs(exponent) > limit, jnp.sign(exponent) * limit, exponent)


def polynomial(coefficients: Sequence[float], x: Values) -> Values:
    """The polynomial with these coefficients, the constant first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        # lax traces several times faster than the operators, and these loops are long.
        total = lax.add(lax.mul(total, x), x.dtype.type(coefficient))
    return total


def along_new_axis(values: ValuesLike, like: Values) -> Values:
    """A vector laid along a new first axis, so that it broadcasts against `like`."""
    return jnp.asarray(values, like.dtype).reshape(-1, *[1] * like.ndim)


def choose(condition: ArrayLike, chosen: Tree, otherwise: Tree) -> Tree:
    """`where` over two trees of arrays."""
    if on_host() and not np.ndim(condition):
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, otherwise)


def spread_rows(size: int, count: int) -> slice | Int[np.ndarray, " count"]:
    """About `count` of the rows, evenly spread but in step with no period in the data."""
    if size <= count:
        return slice(None)
    golden = (np.sqrt(5) - 1) / 2
    return ((np.arange(count) + (np.arange(count) * golden) % 1) * (size / count)).astype(np.intp)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """The floating-point arrays of a tree, in another precision."""

    def of_leaf(leaf: Array) -> Array:
        floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(dtype) if floating else leaf

    return jax.tree.map(of_leaf, tree)


def aligned_empty(*shape: int, dtype: DTypeLike = np.float64) -> Float[np.ndarray, "..."]:
    """An array on a 64-byte boundary, which JAX can use on a CPU without copying it.

    A long one fills whole huge pages, which Linux hands out in half the time of small ones.
    """
    length = math.prod(shape) * np.dtype(dtype).itemsize
    unit = _HUGE_PAGE if length > 3 * _HUGE_PAGE else 64
    buffer = np.empty(unit * (1 - (-length // unit)), np.uint8)
    start = -buffer.ctypes.data % unit
    return buffer[start : start + length].view(dtype).reshape(shape)


def all_hold(test: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> bool:
    """Of an elementwise test, a piece at a time, so that its temporary arrays stay in the cache."""
    flat = np.ravel(values)
    return all(test(flat[at : at + PIECE]).all() for at in range(0, len(flat), PIECE))


def all_whole(values: np.ndarray) -> bool:
    """By rounding, since a remainder takes ten times as long."""
    return all_hold(lambda piece: piece == np.rint(piece), values)


def moved(eta: Predictors, parts: tuple[str, ...], moves: Sequence[Values]) -> dict[str, Values]:
    """With one of the moves added to each of these parts."""
    return {**eta, **{part: eta[part] + moves[k] for k, part in enumerate(parts)}}


def crossed(axes: Iterable[SameArray]) -> SameArray:
    """Every combination of their values, as covariates by points. The last axis runs fastest."""
    own = namespace(*axes)
    return own.stack([mesh.ravel() for mesh in own.meshgrid(*axes, indexing="ij")])
