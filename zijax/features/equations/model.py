"""Find the root of the summed equations, and its sandwich covariance.

For sums U with slopes J, the usual solver maximizes -U' W U / 2 with the curvature J' W J. Its full
step is then Newton's step for U = 0. W is the inverse variance of U near the start, so the function
is in the units of a log-likelihood however the user scaled the equations.
"""

from collections.abc import Callable
from dataclasses import field, replace

import numpy as np

from zijax.families import Family
from zijax.features.equations.function import RowEquation, Terms
from zijax.inference.rowwise import Rowwise
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Mask, Predictors
from zijax.solvers.derivatives import Matrix, Quadratic, column_sums, cross_product
from zijax.solvers.estimate import rough_estimate
from zijax.solvers.likelihood import typical_weight
from zijax.solvers.maximum import Maximum
from zijax.solvers.status import Status, reached_supremum

_MOST_LEFT = 1e-6
"""Of U' W U at a root."""


def _root(matrix: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sizes that give it a unit diagonal, and its eigenvalues and vectors after that."""
    sizes = np.sqrt(np.where(np.diagonal(matrix) > 0, np.diagonal(matrix), 1))
    return sizes, *np.linalg.eigh(np.nan_to_num(matrix / sizes / sizes[:, None]))


class EquationModel(Rowwise):
    equation: RowEquation
    weighting: Matrix | None = field(default=None, kw_only=True)

    name = "an equation of your own"
    needs_host = True

    @property
    def approximation(self) -> Family:
        return self.family

    def at_edge(self, eta: Predictors) -> dict[str, Mask]:
        return self.family.at_edge(self.unscaled(eta))

    def terms(self, rows: Rows, coef: Coefficients) -> Terms:
        eta = self.unscaled(rows.predictors(self, coef))
        return self.equation.terms(rows.response.y, eta)

    def scores(self, rows: Rows, coef: Coefficients) -> Predictors:
        return self.terms(rows, coef)[0]

    def _sums(self, rows: Rows, coef: Coefficients) -> tuple[Coefficients, Matrix]:
        (values, slopes), x = self.terms(rows, coef), rows.designs
        slopes["main"] = {part: self.unit * own for part, own in slopes["main"].items()}
        sums = [column_sums(x[part], rows.weigh(values[part])) for part in self.parts]
        blocks = [
            [cross_product(x[a], rows.weigh(slopes[b][a]), x[b]) for b in self.parts]
            for a in self.parts
        ]
        return np.concatenate(sums), np.block(blocks)

    def expansion(self, rows: Rows, coef: Coefficients, single: bool = False) -> Quadratic:
        assert self.weighting is not None  # `estimate` sets it
        sums, slopes = self._sums(rows, coef)
        pulls = self.weighting @ sums
        return Quadratic(-sums @ pulls / 2, -pulls @ slopes, slopes.T @ self.weighting @ slopes)

    def pilot(self, rows: Rows) -> Coefficients:
        """Near the maximum of the likelihood, and finite even if that is not."""
        return rough_estimate(self.family, rows, None)

    def estimate(
        self, rows: Rows, maximize: Callable[[Family, Rows], Maximum], max_steps: int
    ) -> Maximum:
        scores = self.row_scores(rows.prepared_for(self), self.pilot(rows))
        sizes, spreads, axes = _root(scores * rows.weights @ scores.T)
        axes = axes / sizes[:, None]
        found = maximize(replace(self, weighting=axes / np.maximum(spreads, 1e-8) @ axes.T), rows)
        if reached_supremum(found.status) and -2 * found.loglik > _MOST_LEFT * typical_weight(rows):
            stalled = np.array(Status.STALLED, np.int32)
            found = replace(found, status=stalled, covariance=np.nan * found.covariance)
        return replace(found, loglik=np.array(np.nan))

    def bread(self, rows: Rows, maximum: Maximum) -> Matrix:
        """The inverse of -J, over the directions that did not run off."""
        if not reached_supremum(maximum.status):
            return np.nan * maximum.covariance
        sizes, spreads, axes = _root(maximum.covariance)
        axes = sizes[:, None] * axes[:, spreads > 1e-13]
        slopes = axes.T @ self._sums(rows, maximum.coef)[1] @ axes
        lengths = np.linalg.norm(slopes, axis=1)[:, None]  # the equations may differ in scale
        return -axes @ np.linalg.solve(slopes / lengths, axes.T / lengths)
