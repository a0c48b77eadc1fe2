"""Covariances that do not trust the model's variance, or the independence of its rows."""

from jaxtyping import Float, Int

from zijax.families import Family
from zijax.models.dependent import Dependent, Joint
from zijax.models.rows import Rows
from zijax.numerics.groups import one_for_each, sum_by
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import (
    Matrix,
    cluster_scores,
    cross_product,
    row_scores,
    score_products,
)
from zijax.solvers.estimate import Equations
from zijax.solvers.joint import unit_scores
from zijax.solvers.maximum import Maximum
from zijax.solvers.newton import Scalar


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
    sums = sum_by(scores * weights, clusters, len(weights))
    return sums, (sum_by(weights, clusters, len(weights)) > 0).astype(sums.dtype)


def unit_influences(
    model: Family, rows: Rows, maximum: Maximum, clusters: Int[Array, " rows"] | None
) -> tuple[Float[Array, "coefficients units"], Float[Array, " units"]]:
    """How far each independent unit moves the estimate, and how many copies it has."""
    centre, bread, _ = maximum.influence
    if not isinstance(model, Dependent):
        scores = row_scores(model, rows.prepared_for(model), centre)
        scores, copies = by_unit(scores, rows.weights, clusters)
        return bread @ scores, copies
    if isinstance(model, Equations):
        moves = model.influences(rows, maximum)
    else:
        assert isinstance(model, Joint)
        moves = bread @ unit_scores(model, rows.prepared_for(model), centre)
    units, count = model.units(rows)
    present = (sum_by(rows.weights, units, count) > 0).astype(moves.dtype)
    if clusters is None:
        return moves, present
    owners = one_for_each(clusters, units, count)
    return sum_by(present * moves, owners, rows.size), 1.0 * (
        sum_by(present, owners, rows.size) > 0
    )


def around(maximum: Maximum, meat: Matrix, clusters: int | Scalar | None = None) -> Matrix:
    """HC0; with G `clusters`, HC0 × G / (G - 1)."""
    _, bread, allowance = maximum.influence
    correction = 1 if clusters is None else clusters / (clusters - 1)
    return correction * bread @ meat @ bread.T + allowance


def sandwich(
    model: Family,
    rows: Rows,
    maximum: Maximum,
    clusters: Int[Array, " rows"] | None = None,
    repeats: Float[Array, " rows"] | None = None,
    count: int | None = None,
) -> Matrix:
    """`repeats` counts each cluster more than once. Clusters are numbered below `count`."""
    if isinstance(model, Dependent):
        moves, copies = unit_influences(model, rows, maximum, clusters)
        copies = copies if repeats is None else copies * repeats
        correction = 1 if clusters is None else xp.sum(copies) / (xp.sum(copies) - 1)
        return correction * cross_product(moves, copies, moves) + maximum.influence.allowance
    coef, rows, count = maximum.influence.centre, rows.prepared_for(model), count or rows.size
    if clusters is None:
        return around(maximum, score_products(model, rows, coef))
    copies = (sum_by(rows.weights, clusters, count) > 0).astype(coef.dtype)
    copies = copies if repeats is None else copies * repeats
    scores = xp.where(copies > 0, cluster_scores(model, rows, coef, clusters, count), 0)
    return around(maximum, cross_product(scores, copies, scores), xp.sum(copies))
