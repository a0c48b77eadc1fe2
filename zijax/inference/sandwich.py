"""Covariances that do not trust the model's variance, or the independence of its rows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from zijax.families import Family
from zijax.models.rows import Coefficients, Rows
from zijax.solvers.derivatives import Matrix, cross_product, row_scores
from zijax.solvers.maximum import Maximum


def by_unit(
    scores: Float[Array, "coefficients rows"],
    weights: Float[Array, " rows"],
    clusters: Int[Array, " rows"] | None,
) -> tuple[Float[Array, "coefficients units"], Float[Array, " units"]]:
    """The score of each independent unit, a row or a cluster, and how many copies it has.

    Clusters are numbered below the number of rows; unused numbers have no copies.
    """
    if clusters is None:
        return scores, weights
    sums = jax.ops.segment_sum((scores * weights).T, clusters, len(weights)).T
    return sums, (jax.ops.segment_sum(weights, clusters, len(weights)) > 0).astype(sums.dtype)


def unit_scores(
    model: Family, rows: Rows, coef: Coefficients, clusters: Int[Array, " rows"] | None
) -> tuple[Float[Array, "coefficients units"], Float[Array, " units"]]:
    return by_unit(row_scores(model, rows.prepared_for(model), coef), rows.weights, clusters)


def sandwich(
    model: Family,
    rows: Rows,
    maximum: Maximum,
    clusters: Int[Array, " rows"] | None = None,
    repeats: Float[Array, " rows"] | None = None,
) -> Matrix:
    """HC0; with G clusters, HC0 × G / (G - 1). `repeats` counts each cluster more than once."""
    coef, bread, allowance = maximum.influence

    def spread(rows: Rows) -> tuple[Matrix, Array]:
        scores, copies = unit_scores(model, rows, coef, clusters)
        copies = copies if repeats is None else copies * repeats
        scores = jnp.where(copies > 0, scores, 0)
        return cross_product(scores, copies, scores), jnp.sum(copies)

    meat, units = rows.total(spread) if clusters is None else spread(rows)
    correction = 1 if clusters is None else units / (units - 1)
    return (
        correction * jnp.linalg.multi_dot([bread, meat, bread.T], precision="highest") + allowance
    )
