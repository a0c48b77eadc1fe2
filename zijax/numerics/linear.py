"""Linear algebra for both drivers, which is safe to vectorize.

On a CPU, jaxlib shares a batch of matrices among its threads and blocks one of them to wait. When
every thread does so, as under the batch runner, none is left to do the work. So only a tiny batch
may reach LAPACK: use these in compiled code, and not `jnp.linalg`'s factorizations.
"""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Float, PyTree

from zijax.compilation.host import on_host
from zijax.compilation.target import current_target, is_one_kernel
from zijax.numerics import jacobi
from zijax.numerics.library import xp
from zijax.numerics.types import Array

SMALL_SIZE = 32
"""The widest matrix that is factored by plain array code."""
_TINY = 2**12
"""The sum of a batch's sizes cubed. jaxlib shares a batch from about five times this."""


def _in_tiny_batches(function: Callable, count: int = 1) -> Callable:
    """`function` takes so many matrices at once."""
    looped = sequential_vmap(function)
    own = custom_vmap(function)

    @own.def_vmap
    def batched(size: int, is_mapped: list[bool], *arrays: Array) -> tuple[PyTree, PyTree]:
        axes = [0 if mapped else None for mapped in is_mapped]
        if count * size * arrays[0].shape[-1] ** 3 > _TINY:
            found = jax.vmap(looped, axes)(*arrays)
        else:
            found = _in_tiny_batches(jax.vmap(function, axes), count * size)(*arrays)
        return found, jax.tree.map(lambda _: True, found)

    return own


def _factorization(
    fused: Callable, host: Callable, on_gpu: Callable | None = None, plain: Callable | None = None
) -> Callable:
    """As in JAX, a matrix that has no such factorization gives NaN on the host too.

    `plain` does it without a library.
    """
    looped = _in_tiny_batches(fused)

    def chosen(matrix: Array, *right: Array) -> Array | tuple[Array, ...]:
        if not on_host() and plain and is_one_kernel() and len(matrix):
            return plain(matrix, *right)
        if not on_host():
            return (looped if current_target().is_cpu else on_gpu or fused)(matrix, *right)
        try:
            if np.isfinite(matrix).all():
                return host(matrix, *right)
        except np.linalg.LinAlgError:
            pass
        return jax.tree.map(lambda found: np.nan * found, host(np.eye(len(matrix)), *right))

    return chosen


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def _solve_positive(matrix: Array, right: Array) -> Array:
    from jax.scipy import linalg

    return linalg.solve(matrix, right, assume_a="pos")


def _solve_along_axes(matrix: Array, right: Array) -> Array:
    curvatures, axes = conjugate_axes(matrix)
    return (axes / jnp.where(curvatures > 0, curvatures, jnp.nan)) @ (axes.T @ right)


def _invert_positive(matrix: Float[Array, "size size"]) -> tuple[Array, Float[Array, ""]]:
    from jax.scipy import linalg

    factor = linalg.cho_factor(matrix)
    inverse = linalg.cho_solve(factor, jnp.eye(len(matrix), dtype=matrix.dtype))
    return inverse, 2 * jnp.sum(jnp.log(jnp.diagonal(factor[0])))


def _invert_positive_on_host(matrix: np.ndarray) -> tuple[np.ndarray, np.float64]:
    upper = np.linalg.cholesky(matrix, upper=True)
    root = np.linalg.inv(upper)
    return root @ root.T, 2 * np.log(np.diagonal(upper)).sum()


def _eigh(matrix: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.eigh(matrix))


_eigh_on_gpu = custom_vmap(_eigh)


@_eigh_on_gpu.def_vmap
def _batch_on_gpu(_: int, __: list[bool], matrices: Array) -> tuple[tuple[Array, ...], tuple]:
    """For a batch of small matrices, the library takes a large workspace, and the host waits."""
    is_small = 0 < matrices.shape[-1] <= SMALL_SIZE
    return jax.vmap(jacobi.eigh if is_small else _eigh)(matrices), (True, True)


eigh = _factorization(
    _eigh, lambda matrix: tuple(np.linalg.eigh(_symmetric(matrix))), _eigh_on_gpu, jacobi.eigh
)
cholesky = _factorization(
    lambda matrix: jnp.linalg.cholesky(matrix),
    lambda matrix: np.linalg.cholesky(_symmetric(matrix)),
)
solve = _factorization(lambda matrix, right: jnp.linalg.solve(matrix, right), np.linalg.solve)
solve_positive = _factorization(_solve_positive, np.linalg.solve, plain=_solve_along_axes)
invert_positive = _factorization(_invert_positive, _invert_positive_on_host)
"""The inverse and the log-determinant; NaN unless the matrix is positive definite."""


def conjugate_axes(
    matrix: Float[Array, "size size"],
) -> tuple[Float[Array, " size"], Float[Array, "size size"]]:
    """The diagonal of V' A V, and the triangular V with unit columns that leaves nothing off it.

    All of that diagonal is positive only if A is positive definite.
    """
    size = len(matrix)

    def eliminate(k: Array, both: Array) -> Array:
        row = lax.dynamic_index_in_dim(both, k, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 1, allow_negative_indices=False)
        return both - jnp.where(jnp.arange(size)[:, None] > k, row[:, :size].T / pivot, 0) * row

    both = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    is_short = size <= 4 or not current_target().is_cpu  # a turn costs a GPU three kernels
    both = lax.fori_loop(0, size - 1, eliminate, both, unroll=is_short)
    axes = both[:, size:].T
    squares = jnp.sum(axes * axes, axis=0)
    return jnp.diagonal(both) / squares, axes * lax.rsqrt(squares)


def invert_each(matrices: Float[Array, "size size each"]) -> Float[Array, "size size each"]:
    """Many small positive definite matrices, by sweeping one pivot of them all at a time."""
    size = len(matrices)

    def sweep(k: Array, swept: Array) -> Array:
        here, row = (xp.arange(size) == k)[:, None], swept[k]
        edge = xp.where(here, -1, row)
        return xp.where(here | here[:, None], 0, swept) - edge * edge[:, None] / row[k]

    if on_host():
        return -reduce(lambda swept, k: sweep(k, swept), xp.arange(size), matrices)
    return -lax.fori_loop(0, size, sweep, matrices, unroll=size <= 3)


def as_inverse_of(matrix: Float[Array, "size size"], inverse: Array) -> Float[Array, "size size"]:
    """An inverse that is known already, with the first derivative that an inverse has."""
    return inverse - inverse @ (matrix - lax.stop_gradient(matrix)) @ inverse
