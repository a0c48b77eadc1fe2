"""What the core maximizes, in a form that autodiff can differentiate by all its arrays."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Float

from zijax.core.penalties import SolverPenalty
from zijax.families import Family
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.differences import gradient_at_zero
from zijax.numerics.module import Module
from zijax.numerics.tangents import constant
from zijax.numerics.types import Array
from zijax.solvers import derivatives
from zijax.solvers.derivatives import Matrix
from zijax.solvers.estimate import in_own_units
from zijax.solvers.independent import dependence_of

Scalar = Float[Array, ""]

_STEP = 1e-3


class Objective(Module):
    """Its methods give the log-likelihood alone. With random effects, that has two derivatives."""

    model: Family
    rows: Rows
    """Not yet prepared."""
    penalty: SolverPenalty | None = None

    @property
    def is_independent(self) -> bool:
        return dependence_of(self.model).is_independent

    @property
    def units(self) -> Coefficients:
        """A large change of each coefficient."""
        return in_own_units(constant(self.model), constant(self.rows))[2]

    def with_strengths(self, strengths: Float[Array, " ridges"]) -> "Objective":
        assert self.penalty is not None
        penalty = dataclasses.replace(self.penalty, strengths=strengths)
        return dataclasses.replace(self, penalty=penalty)

    def value(self, coef: Coefficients) -> Scalar:
        if self.is_independent:
            return derivatives.log_likelihood(self.model, self.rows.prepared_for(self.model), coef)
        from zijax.core.random_effects import integrated

        return integrated(self.model, self.rows, coef)

    def slope(self, coef: Coefficients) -> tuple[Scalar, Coefficients]:
        """The value and the gradient."""
        if self.is_independent:
            return derivatives.expand(self.model, self.rows.prepared_for(self.model), coef)[:2]
        return jax.value_and_grad(self.value)(coef)

    def information(self, coef: Coefficients) -> Matrix:
        if self.is_independent:
            rows = self.rows.prepared_for(self.model)
            return derivatives.expand(self.model, rows, coef).information
        # A difference of gradients has one more derivative than the exact Hessian has.
        units = self.units
        hessian = gradient_at_zero(
            lambda move: self.slope(coef + units * move)[1], coef.size, coef.dtype, _STEP
        )
        hessian = hessian / units[:, None]
        return -(hessian + hessian.T) / 2

    def effects(self, coef: Coefficients) -> tuple[Float[Array, "levels effects"], ...]:
        if self.is_independent:
            return ()
        from zijax.core.random_effects import modes

        return modes(self.model, self.rows, jnp.asarray(coef))
