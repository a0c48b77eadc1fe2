"""Condition designs of which some may be sparse. Those are only scaled, so that they stay so."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag

from zijax.errors import ModelError
from zijax.families import Family
from zijax.models.banded import Scattered
from zijax.models.rows import Rows
from zijax.numerics.arrays import Values
from zijax.parallel.memory import require_memory
from zijax.solvers.derivatives import Matrix
from zijax.solvers.whitening import whiten


def require_room(rows: Rows) -> None:
    """For a fit."""
    remedy = "zijax.fit needs none with method='lbfgs' and cov='none', or for factors in absorb=."
    needed = 16 * rows.weights.dtype.itemsize * rows.width**2
    require_memory(needed, f"The Hessian of {rows.width:,} columns", remedy)


def scaled(design: Scattered, shares: Values) -> tuple[Scattered, Matrix]:
    """With a mean square of 1 in each column, and the matrix that takes its coefficients back."""
    if design.values.dtype != jnp.float64:  # its columns may be far from orthogonal
        raise ModelError(
            "A fit to a large sparse design needs float64. Call it inside `with "
            "jax.enable_x64(True):`."
        )
    squares = Scattered(design.starts, design.values**2, design.steps, design.width).sums(shares)
    scales = lax.stop_gradient(lax.rsqrt(jnp.where(squares > 0, squares, 1)))
    return design.times(scales), jnp.diag(scales)


def whitened(model: Family, rows: Rows) -> tuple[Rows, Matrix]:
    """As `whiten`, for any designs."""
    sparse = {part: own for part, own in rows.designs.items() if isinstance(own, Scattered)}
    if not sparse:
        return whiten(model, rows)
    others, own = whiten(model, rows.replace(designs=rows.designs | dict.fromkeys(sparse)))
    designs, blocks = dict(others.designs), {p: own[s, s] for p, s in others.spans(model).items()}
    for part, design in sparse.items():
        designs[part], blocks[part] = scaled(design, rows.weights / jnp.sum(rows.weights))
    return rows.replace(designs=designs), block_diag(*blocks.values())
