"""Give a fit its derivatives, from the equations that it solves and not from the solver's loop."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from zijax.compilation.users_code import holds_users_code
from zijax.core.objective import Objective, Scalar
from zijax.errors import ModelError
from zijax.models.rows import Coefficients
from zijax.numerics.linear import as_inverse_of
from zijax.numerics.tangents import change, constant, first_changes, hoisted, traced_among
from zijax.numerics.types import Array
from zijax.solvers import derivatives
from zijax.solvers.derivatives import Matrix, Quadratic
from zijax.solvers.independent import dependence_of
from zijax.solvers.maximum import Maximum

_SUBJECT = "A fit with random effects or estimated smoothing parameters"


class Differentiable(NamedTuple):
    """A fit, in the solver's coefficients."""

    coef: Coefficients
    covariance: Matrix
    """Zero for the coefficients that a lasso holds at zero."""
    loglik: Scalar
    df: Scalar | None = None
    strengths: Float[Array, " ridges"] | None = None
    effects: tuple[Float[Array, "levels effects"], ...] = ()


def _root(
    gradient: Callable[[Coefficients], Coefficients], solved: Coefficients, covariance: Matrix
) -> Coefficients:
    def solve_linear(
        product: Callable[[Coefficients], Coefficients], target: Coefficients
    ) -> Coefficients:
        information = -jax.jacfwd(product)(jnp.zeros_like(target))
        return -as_inverse_of(information, covariance) @ target

    return lax.custom_root(gradient, solved, lambda _, solved: solved, solve_linear)


def _df(objective: Objective, coef: Coefficients, covariance: Matrix) -> Scalar:
    assert objective.penalty is not None
    shrinkage = jnp.sum(covariance * objective.penalty.expansion(coef).information)
    return jnp.sum(objective.penalty.active(coef)) - shrinkage


def _of_independent_rows(objective: Objective, maximum: Maximum) -> Differentiable:
    """At given strengths."""
    model, penalty, signs = objective.model, objective.penalty, jnp.sign(maximum.coef)
    prepared = objective.rows.prepared_for(model)

    def expanded(coef: Coefficients) -> Quadratic:
        """The value is without the penalty."""
        local = derivatives.expand(model, prepared, coef)
        if penalty is None:
            return local
        _, gradient, information = penalty.expansion(coef, signs)
        return Quadratic(local.value, local.gradient + gradient, local.information + information)

    coef = _root(lambda coef: expanded(coef).gradient, maximum.coef, maximum.covariance)
    local = expanded(coef)
    covariance = as_inverse_of(local.information, maximum.covariance)
    if penalty is None:
        return Differentiable(coef, covariance, local.value)
    df = _df(objective, coef, covariance)
    return Differentiable(coef, covariance, local.value, df, penalty.strengths)


def _to_first_order(given: tuple[Objective, Differentiable]) -> Differentiable:
    """The same fit, of which only the first derivatives are of use."""
    objective, (coef, covariance, _, _, strengths, _) = given
    assert objective.penalty is not None and strengths is not None
    value, gradient = objective.slope(coef)
    if objective.penalty.criterion is None:
        pull = objective.penalty.expansion(coef, jnp.sign(coef)).gradient
        strengths, coef = objective.penalty.strengths, coef + covariance @ change(gradient + pull)
    else:
        from zijax.core.smoothing import following_the_choice

        strengths, coef = following_the_choice(objective, coef, strengths)
    objective = objective.with_strengths(strengths)
    assert objective.penalty is not None
    information = objective.information(coef) + objective.penalty.expansion(coef).information
    covariance = as_inverse_of(information, covariance)
    loglik, df = value + constant(gradient) @ change(coef), _df(objective, coef, covariance)
    return Differentiable(coef, covariance, loglik, df, strengths, objective.effects(coef))


def _refuse_captured_values(objective: Objective) -> None:
    """Their derivatives would be lost."""
    fields, rebuilt = traced_among(dependence_of(objective.model).family)

    def density(given: tuple[list[Array], Array]) -> Array:
        law, y = rebuilt(given[0]), given[1]
        return law.log_prob(y, dict.fromkeys([*law.parts, "trials"], y))

    if hoisted(density, (fields, jnp.ones(1)))[1]:
        raise ModelError(
            f"{_SUBJECT} cannot follow a traced value that a family reads from outside itself. "
            "Make it a field of the family."
        )


def differentiable(objective: Objective, maximum: Maximum) -> Differentiable:
    if (penalty := objective.penalty) is None:
        return _of_independent_rows(objective, maximum)
    active = penalty.active(maximum.coef)
    covariance = jnp.where(active & active[:, None], maximum.covariance, 0)
    if objective.is_independent and penalty.criterion is None:
        return _of_independent_rows(objective, replace(maximum, covariance=covariance))
    if holds_users_code(objective.model):
        _refuse_captured_values(objective)
    strengths = (
        constant(penalty.strengths) if maximum.smoothing is None else maximum.smoothing.parameters
    )
    still, coef = constant(objective).with_strengths(strengths), maximum.coef
    effects = jax.jit(lambda: still.effects(coef))()
    found = Differentiable(
        coef, covariance, maximum.loglik, _df(still, coef, covariance), strengths, effects
    )
    changes = first_changes(_to_first_order, (objective, found), found, _SUBJECT)
    return jax.tree.map(jnp.add, found, changes)
