"""What the smoothing parameters maximize, with its gradient and a stand-in for its Hessian.

The outer coordinates are the log smoothing parameters that are chosen, and the coefficients that
the penalized fit holds. The gradient is exact, by the implicit function theorem (Wood, Pya and
Säfken, 2016). The Hessian is the one that a quadratic log-likelihood would give.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from zijax.additive.sensitivity import information_slopes
from zijax.numerics.linear import as_inverse_of, invert_positive
from zijax.solvers.chart import Point
from zijax.solvers.derivatives import Matrix, Quadratic
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.newton import Scalar

CRITERIA = ("laplace", "gcv", "ubre")

_LEAST_INFORMATION = 1e-2
"""Added in every direction. Laplace's formula would else reward a boundary without limit."""

Ridges = Float[Array, "penalties free"]


def own_df(variances: Any, ridge: Any) -> Any:
    """Each coefficient's effective degrees of freedom.

    They lie from 0 to 1 unless a mixture's information is indefinite, which must earn no credit.
    """
    return abs(1 - variances * ridge).clip(max=1)


def _inverted(matrix: Matrix) -> tuple[Matrix, Scalar]:
    """The inverse and the log-determinant, with their first derivatives."""
    change = matrix - lax.stop_gradient(matrix)
    inverse, log_size = invert_positive(lax.stop_gradient(matrix))
    return as_inverse_of(matrix, inverse), log_size + jnp.sum(inverse * change)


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
        return df if self.name == "ubre" else -size * jnp.log1p(-df / size)

    def laplace(self, loglik: Scalar, ridge: Point, point: Point, inverted: tuple) -> Scalar:
        log_prior = jnp.sum(jnp.log(jnp.where(ridge > 0, ridge, 1)) - ridge * point**2)
        return loglik + (log_prior - inverted[1]) / 2

    def score(self, loglik: Scalar, ridge: Point, point: Point, inverted: tuple) -> Scalar:
        """`inverted` is the inverse and the log-determinant of the `floored` information."""
        variances = jnp.diagonal(inverted[0])
        # A mixture's information can be indefinite. Where it cancels the penalty the fit is about
        # to jump, and the determinant would draw the search there. Elsewhere this is zero.
        loglik -= jnp.sum(jnp.maximum(variances * ridge - 1, 0) ** 2) / 2
        if self.name == "laplace":
            return self.laplace(loglik, ridge, point, inverted)
        return loglik - self._cost(jnp.sum(own_df(variances, ridge)))

    def floored(self, information: Matrix, ridge: Point) -> Matrix:
        return information + jnp.diag(ridge + _LEAST_INFORMATION * self.likelihood.unit)

    def _value(self, ridge: Point, point: Point, bare: Quadratic) -> tuple[Scalar, Matrix]:
        information = self.likelihood.from_bare(point, bare).information
        inverted = _inverted(self.floored(information, ridge))
        return self.score(bare.value, ridge, point, inverted), inverted[0]

    def _bend(
        self, ridge: Point, own: Ridges, point: Point, inverse: Matrix, slopes: Point
    ) -> Matrix:
        """Minus the Hessian by the log parameters, but for the gradient on its diagonal."""
        pulls, squares = own * point, own @ inverse**2 @ own.T
        moves = -pulls @ inverse
        crossed = (own * (inverse @ slopes)) @ moves.T
        if self.name == "laplace":
            shares = own / jnp.where(ridge > 0, ridge, 1)
            return crossed + crossed.T + moves @ pulls.T + (shares @ shares.T - squares) / 2
        of_fit = crossed + crossed.T - moves @ pulls.T - (moves * ridge) @ moves.T
        of_df = 2 * (squares - own @ (inverse * ((inverse * ridge) @ inverse)) @ own.T)
        return of_fit + jax.grad(self._cost)(jnp.sum(own_df(jnp.diagonal(inverse), ridge))) * of_df

    def __call__(
        self, ridges: Ridges, point: Point, bare: Quadratic, covariance: Matrix
    ) -> Quadratic:
        """Around a penalized fit at `point`, whose inverse information is `covariance`."""
        likelihood, ridge, own = self.likelihood, jnp.sum(ridges, axis=0), ridges[self.chosen]
        (value, inverse), (by_ridge, by_point, by_bare) = jax.value_and_grad(
            self._value, (0, 1, 2), has_aux=True
        )(ridge, point, bare)
        by_coef = by_bare.value * bare.gradient - bare.information @ by_bare.gradient
        coef, pull_back = jax.vjp(likelihood.coef, point)
        by_coef += information_slopes(likelihood.model, likelihood.rows, coef, by_bare.information)
        slopes = by_point + pull_back(by_coef)[0]

        free, whole = likelihood.free, likelihood.replace(ridge=ridge, free=None)
        _, gradient, information = whole.from_bare(point, bare)
        held = np.eye(point.size)[free == 0]
        with_held = held - (held @ information * free) @ covariance
        by_parameters = own @ by_ridge - (own * point) @ covariance @ slopes
        return Quadratic(
            # EM stops a little short of the top, which the value must not feel.
            value + slopes @ covariance @ (free * gradient),
            jnp.concatenate([by_parameters, with_held @ slopes]),
            block_diag(
                self._bend(ridge, own, point, inverse, free * slopes) - jnp.diag(by_parameters),
                with_held @ information @ with_held.T,
            ),
        )
