"""Starting coefficients."""

import jax.numpy as jnp

from zijax.families.base import Family
from zijax.models.rows import Coefficients, Rows
from zijax.solvers.derivatives import column_sums, cross_product


def least_squares_start(model: Family, rows: Rows) -> Coefficients:
    """Regress the model's rough predictors on each part's design."""
    guesses = model.guess(rows.response, rows.weights)
    pieces = []
    for part in model.parts:
        design, (target, weights) = rows.designs[part], guesses[part]
        target = jnp.where(weights != 0, target - rows.offsets.get(part, 0), 0)
        gram = cross_product(design, weights, design)
        # The ridge keeps columns without usable rows at zero.
        ridge = 1e-6 * (jnp.diagonal(gram) + jnp.max(rows.weights))
        moments = column_sums(design, weights * target)
        if len(gram) > 1:
            pieces.append(jnp.linalg.solve(gram + jnp.diag(ridge), moments))
        else:
            pieces.append(moments / (jnp.diagonal(gram) + ridge))
    return jnp.concatenate(pieces)
