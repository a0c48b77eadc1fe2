"""Linear algebra that is safe to vectorize.

On a CPU, jaxlib shares a batch of matrices among its threads and blocks one of them to wait. When
every thread does so, as under the batch runner, none is left to do the work. So no batch may reach
LAPACK: use these in compiled code, and not `jnp.linalg`'s factorizations.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy import linalg
from jaxtyping import Array, Float


def _one_at_a_time(function: Callable) -> Callable:
    looped = sequential_vmap(function)

    def chosen(*arrays: Any) -> Any:
        return (looped if jax.default_backend() == "cpu" else function)(*arrays)

    return chosen


eigh = _one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
cholesky = _one_at_a_time(lambda matrix: jnp.linalg.cholesky(matrix))
solve = _one_at_a_time(lambda matrix, right: jnp.linalg.solve(matrix, right))
solve_positive = _one_at_a_time(lambda matrix, right: linalg.solve(matrix, right, assume_a="pos"))


def invert_each(matrices: Float[Array, "size size each"]) -> Float[Array, "size size each"]:
    """Many small positive definite matrices, by sweeping one pivot of them all at a time."""
    size = len(matrices)

    def sweep(k: Array, swept: Array) -> Array:
        here, row = (jnp.arange(size) == k)[:, None], swept[k]
        edge = jnp.where(here, -1, row)
        return jnp.where(here | here[:, None], 0, swept) - edge * edge[:, None] / row[k]

    return -lax.fori_loop(0, size, sweep, matrices, unroll=size <= 3)


@_one_at_a_time
def invert_positive(matrix: Float[Array, "size size"]) -> tuple[Array, Float[Array, ""]]:
    """The inverse and the log-determinant; NaN unless the matrix is positive definite."""
    factor = linalg.cho_factor(matrix)
    inverse = linalg.cho_solve(factor, jnp.eye(len(matrix), dtype=matrix.dtype))
    return inverse, 2 * jnp.sum(jnp.log(jnp.diagonal(factor[0])))


def as_inverse_of(matrix: Float[Array, "size size"], inverse: Array) -> Float[Array, "size size"]:
    """An inverse that is known already, with the first derivative that an inverse has."""
    return inverse - inverse @ (matrix - lax.stop_gradient(matrix)) @ inverse
