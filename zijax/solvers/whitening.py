"""Condition designs on the device, where the host's more careful scaling cannot reach."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag

from zijax.families.base import Family
from zijax.models.rows import Rows
from zijax.models.stacked import dense
from zijax.numerics import linear
from zijax.numerics.arrays import epsilon
from zijax.solvers.derivatives import Matrix, cross_product


def whiten(model: Family, rows: Rows) -> tuple[Rows, Matrix]:
    """Rows with orthonormal columns, and the matrix that takes their coefficients back.

    A redundant combination of columns stays zero, and the fit then reports it as flat.
    """
    shares = lax.stop_gradient(rows.weights / jnp.sum(rows.weights))
    designs, transforms = dict(rows.designs), []
    for part in model.parts:
        if (design := rows.designs[part]) is None or len(design) == 0:
            transforms.append(jnp.eye(1 if design is None else 0, dtype=shares.dtype))
            continue
        fixed = lax.stop_gradient(design)
        gram = cross_product(fixed, shares, fixed)
        sizes = jnp.sqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1))
        spreads, axes = linear.eigh(gram / (sizes * sizes[:, None]))
        spreads = jnp.where(spreads > 8 * len(gram) * epsilon(gram), spreads, 1)
        transforms.append(axes / (sizes[:, None] * jnp.sqrt(spreads)))
        designs[part] = jnp.matmul(transforms[-1].T, dense(design), precision="highest")
    return rows.replace(designs=designs), block_diag(*transforms)
