"""What the smoothing parameters maximize, with its gradient and a stand-in for its Hessian.

The outer coordinates are the log smoothing parameters that are chosen, and the coefficients that
the penalized fit holds. The gradient is exact, by the implicit function theorem (Wood, Pya and
Säfken, 2016). The Hessian is the one that a quadratic log-likelihood would give.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from zijax.features.additive.sensitivity import information_slopes
from zijax.numerics.library import xp
from zijax.numerics.linear import invert_positive
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, Quadratic
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.newton import Scalar
from zijax.solvers.restriction import Point

CRITERIA = ("laplace", "gcv", "ubre")

_LEAST_INFORMATION = 1e-2
"""Added in every direction. Laplace's formula would else reward a boundary without limit."""

Ridges = Float[Array, "penalties free"]


def own_df(variances: Point, ridge: Point) -> Point:
    """Each coefficient's effective degrees of freedom.

    They lie from 0 to 1 unless a mixture's information is indefinite, which must earn no credit.
    """
    return abs(1 - variances * ridge).clip(max=1)


@dataclass(frozen=True)
class Criterion:
    name: str
    likelihood: Likelihood
    """Without its ridge."""
    chosen: np.ndarray
    """Which penalties have their parameter chosen."""

    def _cost(self, df: Scalar) -> Scalar:
        """For Gaussian data, the log-likelihood less this ranks fits as GCV or UBRE does."""
        size = self.likelihood.rows.weight
        return df if self.name == "ubre" else -size * xp.log1p(-df / size)

    def laplace(self, loglik: Scalar, ridge: Point, point: Point, inverted: tuple) -> Scalar:
        log_prior = xp.sum(xp.log(xp.where(ridge > 0, ridge, 1)) - ridge * point**2)
        return loglik + (log_prior - inverted[1]) / 2

    def score(self, loglik: Scalar, ridge: Point, point: Point, inverted: tuple) -> Scalar:
        """`inverted` is the inverse and the log-determinant of the `floored` information."""
        variances = xp.diagonal(inverted[0])
        # A mixture's information can be indefinite. Where it cancels the penalty the fit is about
        # to jump, and the determinant would draw the search there. Elsewhere this is zero.
        loglik = loglik - xp.sum(xp.maximum(variances * ridge - 1, 0) ** 2) / 2
        if self.name == "laplace":
            return self.laplace(loglik, ridge, point, inverted)
        return loglik - self._cost(xp.sum(own_df(variances, ridge)))

    def floored(self, information: Matrix, ridge: Point) -> Matrix:
        return information + xp.diag(ridge + _LEAST_INFORMATION * self.likelihood.unit)

    def cost_slope(self, df: Scalar) -> Scalar | float:
        size = self.likelihood.rows.weight
        return 1.0 if self.name == "ubre" else size / (size - df)

    def _score_slopes(
        self, ridge: Point, point: Point, inverse: Matrix
    ) -> tuple[Point, Point, Matrix]:
        """The derivatives of `score` by the ridge, by the point and by the information."""
        variances = xp.diagonal(inverse)
        shrunk = variances * ridge
        by_shrunk, by_matrix = -xp.maximum(shrunk - 1, 0), xp.zeros_like(inverse)
        by_ridge = by_point = xp.zeros_like(point)
        if self.name == "laplace":
            by_ridge = (xp.where(ridge > 0, 1 / xp.where(ridge > 0, ridge, 1), 0) - point**2) / 2
            by_point, by_matrix = -ridge * point, -inverse / 2
        else:
            cost = self.cost_slope(xp.sum(own_df(variances, ridge)))
            by_shrunk = by_shrunk + xp.where(shrunk < 2, cost * xp.sign(1 - shrunk), 0)
        by_matrix = by_matrix - (inverse * (by_shrunk * ridge)) @ inverse
        return by_ridge + by_shrunk * variances + xp.diagonal(by_matrix), by_point, by_matrix

    def _curvature(
        self, ridge: Point, own: Ridges, point: Point, inverse: Matrix, slopes: Point
    ) -> Matrix:
        """Minus the Hessian by the log parameters, but for the gradient on its diagonal."""
        pulls, squares = own * point, own @ inverse**2 @ own.T
        moves = -pulls @ inverse
        crossed = (own * (inverse @ slopes)) @ moves.T
        if self.name == "laplace":
            shares = own / xp.where(ridge > 0, ridge, 1)
            return crossed + crossed.T + moves @ pulls.T + (shares @ shares.T - squares) / 2
        of_fit = crossed + crossed.T - moves @ pulls.T - (moves * ridge) @ moves.T
        of_df = 2 * (squares - own @ (inverse * ((inverse * ridge) @ inverse)) @ own.T)
        return of_fit + self.cost_slope(xp.sum(own_df(xp.diagonal(inverse), ridge))) * of_df

    def __call__(
        self, ridges: Ridges, point: Point, bare: Quadratic, covariance: Matrix
    ) -> Quadratic:
        """Around a penalized fit at `point`, whose inverse information is `covariance`."""
        likelihood, ridge, own = self.likelihood, xp.sum(ridges, axis=0), ridges[self.chosen]
        free, jacobian = likelihood.free, likelihood.jacobian(point)
        assert free is not None
        inverted = inverse, _ = invert_positive(
            self.floored(likelihood.from_bare(point, bare).information, ridge)
        )
        value = self.score(bare.value, ridge, point, inverted)
        by_ridge, slopes, by_information = self._score_slopes(ridge, point, inverse)
        by_information, by_coef = free * by_information * free[:, None], bare.gradient
        if likelihood.reparameterization is not None:
            by_point, by_gradient, by_information = (
                likelihood.reparameterization.information_slopes(point, bare, by_information)
            )
            slopes, by_coef = slopes + by_point, by_coef - bare.information @ by_gradient
        whole = likelihood.replace(ridge=ridge, free=None)
        _, gradient, information = whole.from_bare(point, bare)
        held = np.eye(point.size)[free == 0]
        with_held = held - (held @ information * free) @ covariance
        # The ways in which the penalized fit moves with the outer coordinates.
        moves = xp.concatenate([(own * point) @ covariance, with_held]) @ jacobian.T
        model, rows, coef = likelihood.model, likelihood.rows, likelihood.coef(point)
        by_coef = by_coef + information_slopes(model, rows, coef, by_information, moves)
        slopes = slopes + by_coef @ jacobian
        by_parameters = own @ by_ridge - (own * point) @ covariance @ slopes
        return Quadratic(
            # EM stops a little short of the top, which the value must not feel.
            value + slopes @ covariance @ (free * gradient),
            xp.concatenate([by_parameters, with_held @ slopes]),
            xp.block_diag(
                self._curvature(ridge, own, point, inverse, free * slopes) - xp.diag(by_parameters),
                with_held @ information @ with_held.T,
            ),
        )
