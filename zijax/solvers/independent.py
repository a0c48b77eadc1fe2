"""Independent rows, as the simplest kind of dependence."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxtyping import Float, Int, PyTree

from zijax.families import Family
from zijax.models.dependent import ByUnit, DependenceModel, Dependent, Moves
from zijax.models.reparameterized import Rescaled
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.groups import Codes, sum_by
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import (
    Matrix,
    Quadratic,
    cluster_scores,
    cross_product,
    expand,
    log_likelihood,
    row_scores,
    score_products,
)

if TYPE_CHECKING:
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
    sums = sum_by(scores * weights, clusters, len(weights))
    return sums, (sum_by(weights, clusters, len(weights)) > 0).astype(sums.dtype)


def around(
    maximum: "Maximum", meat: Matrix, clusters: int | Float[Array, ""] | None = None
) -> Matrix:
    """HC0; with G `clusters`, HC0 × G / (G - 1)."""
    _, bread, allowance = maximum.influence
    correction = 1 if clusters is None else clusters / (clusters - 1)
    return correction * bread @ meat @ bread.T + allowance


class Independent(DependenceModel):
    """It stands beside a model, and never in its place."""

    name = "independent rows"

    def log_density(self, prepared: PyTree, eta: Predictors) -> Values:
        return self.family.log_density(prepared, eta)

    def in_unit(self, unit: Values) -> Family:
        return Rescaled(self.family, unit)

    def expansion(self, rows: Rows, coef: Coefficients, single: bool = False) -> Quadratic:
        return expand(self.family, rows, coef, single)

    def log_likelihood(self, rows: Rows, coef: Coefficients) -> Float[Array, ""]:
        return log_likelihood(self.family, rows, coef)

    def estimate(
        self, rows: Rows, maximize: Callable[[Family, Rows], "Maximum"], max_steps: int
    ) -> "Maximum":
        return maximize(self.family, rows)

    def unit_influences(
        self, rows: Rows, maximum: "Maximum", clusters: Codes | None
    ) -> tuple[Moves, ByUnit]:
        centre, bread, _ = maximum.influence
        scores = row_scores(self.family, rows.prepared_for(self.family), centre)
        scores, copies = by_unit(scores, rows.weights, clusters)
        return bread @ scores, copies

    def sandwich(
        self,
        rows: Rows,
        maximum: "Maximum",
        clusters: Codes | None = None,
        repeats: Values | None = None,
        count: int | None = None,
    ) -> Matrix:
        """It holds no score for each row, which would take as much memory as the designs."""
        model, coef, count = self.family, maximum.influence.centre, count or rows.size
        rows = rows.prepared_for(model)
        if clusters is None:
            return around(maximum, score_products(model, rows, coef))
        copies = (sum_by(rows.weights, clusters, count) > 0).astype(coef.dtype)
        copies = copies if repeats is None else copies * repeats
        scores = xp.where(copies > 0, cluster_scores(model, rows, coef, clusters, count), 0)
        return around(maximum, cross_product(scores, copies, scores), xp.sum(copies))

    def resampled(self, rows: Rows, repeats: Values, clusters: Codes | None) -> Rows:
        return rows.replace(
            weights=repeats if clusters is None else rows.weights * repeats[clusters]
        )


def dependence_of(model: Family) -> DependenceModel:
    return model if isinstance(model, Dependent) else Independent(model)
