"""`xp`, the array library of the running driver: NumPy on the host, and else `jax.numpy`.

Solvers are written once, with `xp` and `loops`. Three habits of JAX code break under NumPy: `+=`
changes an array in place, `.at[]` is missing, and `~` of a Python bool is a number.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from zijax.compilation.host import on_host
from zijax.numerics.types import Array

Index = int | slice | Array | tuple


def block_diagonal(*blocks: np.ndarray) -> np.ndarray:
    """SciPy has one too, but takes longer to import than a small fit takes."""
    whole = np.zeros(np.sum([block.shape for block in blocks], axis=0), np.result_type(*blocks))
    top = left = 0
    for block in blocks:
        whole[top : (top := top + block.shape[0]), left : (left := left + block.shape[1])] = block
    return whole


def _block(lines: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    return np.concatenate([np.concatenate(line, axis=1) for line in lines])


def _set_at(array: np.ndarray, index: Index, values: ArrayLike) -> np.ndarray:
    changed = np.array(array)
    changed[index] = values
    return changed


def _at(operation: np.ufunc, array: np.ndarray, index: Index, values: ArrayLike) -> np.ndarray:
    changed = np.array(array)
    if isinstance(index, slice) or (isinstance(index, tuple) and isinstance(index[0], slice)):
        operation(changed[index], values, out=changed[index])  # which is many times as fast
    else:
        operation.at(changed, index, values)
    return changed


def _reduction(operation: np.ufunc) -> Callable[..., np.ndarray]:
    """NumPy's own wrapper takes longer than the sum of a few coefficients."""
    return lambda values, axis=None, **options: operation.reduce(values, axis, **options)


def _normal_quantile(probability: ArrayLike) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri(probability)


def _jax_block_diag(*blocks: Array) -> Array:
    from jax.scipy.linalg import block_diag

    return block_diag(*blocks)


def _jax_normal_quantile(probability: ArrayLike) -> Array:
    from jax.scipy.special import ndtri

    return ndtri(probability)


# Each has these besides its library's own functions. `precision` keeps a GPU from using TF32.
_NUMPY = vars(np) | {
    "add_at": partial(_at, np.add),
    "all": _reduction(np.logical_and),
    "any": _reduction(np.logical_or),
    "block": _block,
    "block_diag": block_diagonal,
    "log_sigmoid": lambda values: -np.logaddexp(0, -values),
    "matmul": lambda left, right, precision=None: left @ right,
    "max": _reduction(np.maximum),
    "max_at": partial(_at, np.maximum),
    "min": _reduction(np.minimum),
    "multi_dot": lambda matrices, precision=None: reduce(np.matmul, matrices),
    "ndtri": _normal_quantile,
    "rsqrt": lambda values: 1 / np.sqrt(values),
    "set_at": _set_at,
    "sigmoid": lambda values: 1 / (1 + np.exp(-values)),
    "stop_gradient": lambda tree: tree,
    "sum": _reduction(np.add),
}
_JAX = vars(jnp) | {
    "add_at": lambda array, index, values: jnp.asarray(array).at[index].add(values),
    "block_diag": _jax_block_diag,
    "log_sigmoid": jax.nn.log_sigmoid,
    "max_at": lambda array, index, values: jnp.asarray(array).at[index].max(values),
    "multi_dot": jnp.linalg.multi_dot,
    "ndtri": _jax_normal_quantile,
    "rsqrt": lax.rsqrt,
    "set_at": lambda array, index, values: jnp.asarray(array).at[index].set(values),
    "sigmoid": jax.nn.sigmoid,
    "stop_gradient": lax.stop_gradient,
}


class _Library:
    def __getattribute__(self, name: str) -> Any:
        try:
            return (_NUMPY if on_host() else _JAX)[name]
        except KeyError:
            return object.__getattribute__(self, name)


xp = _Library()
