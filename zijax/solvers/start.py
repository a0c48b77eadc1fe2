"""Starting coefficients."""

import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from zijax.families.base import Family, Guess
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import epsilon
from zijax.numerics.linear import solve_positive
from zijax.solvers.derivatives import column_sums, cross_product


def least_squares_start(model: Family, rows: Rows) -> Coefficients:
    """Regress the model's rough predictors on each part's design."""
    guesses, main = model.guess(rows.response, rows.weights, rows.offsets), model.parts[0]
    coef = _regress(model, rows, guesses)
    if (refine := guesses[main].refine) is None:
        return coef
    return _regress(model, rows, guesses | refine(rows.predictors(model, coef)[main]))


def _regress(model: Family, rows: Rows, guesses: dict[str, Guess]) -> Coefficients:
    grams, moments = [], []
    for part in model.parts:
        design, (target, weights, _) = rows.designs[part], guesses[part]
        target = jnp.where(weights != 0, target - rows.offsets.get(part, 0), 0)
        grams.append(cross_product(design, weights, design))
        moments.append(column_sums(design, weights * target))
    gram = block_diag(*grams)
    # The ridge keeps columns without usable rows at zero.
    ridge = epsilon(gram) ** 0.6 * (jnp.diagonal(gram) + jnp.max(rows.weights))
    return solve_positive(gram + jnp.diag(ridge), jnp.concatenate(moments))
