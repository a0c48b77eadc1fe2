"""Splines and the choice of their smoothness. This is the core's one way into that feature."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from zijax.core.objective import Objective, Scalar
from zijax.errors import check_choice
from zijax.features.additive.criteria import CRITERIA, Criterion, own_df
from zijax.features.additive.functions import Smooth, smooth_columns
from zijax.features.additive.smoother import AdditiveSmoother, free_coordinates
from zijax.features.additive.spline import Spline
from zijax.models.rows import Coefficients
from zijax.numerics.linear import as_inverse_of, invert_positive
from zijax.numerics.tangents import change, constant
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, Quadratic
from zijax.solvers.estimate import Solver
from zijax.solvers.likelihood import Likelihood, typical_weight
from zijax.solvers.maximum import Maximum, invert
from zijax.solvers.newton import decompose

Strengths = Float[Array, " ridges"]
Outer = Float[Array, " outer"]
"""A move of the logs of the chosen strengths, and then of what else the criterion sets."""

_STEP = 3e-3


def learned_spline(points: list[np.ndarray], tensor: bool, options: Mapping[str, object]) -> Spline:
    name, memory = "te" if tensor else "s", {}  # type: ignore[var-annotated]
    smooth_columns(name, name, memory, np.ones(len(points[0])), points, dict(options))
    return Smooth.restored(memory).spline


def choose_strengths(objective: Objective, start: Coefficients | None, solver: Solver) -> Maximum:
    """Its covariance takes the strengths as known."""
    penalty = objective.penalty
    assert penalty is not None and penalty.criterion is not None
    check_choice("smoothing", penalty.criterion, CRITERIA)
    smoother = AdditiveSmoother(
        penalty.diagonals, penalty.strengths, penalty.chosen, penalty.criterion
    )
    solver = dataclasses.replace(solver, smoother=smoother)
    maximum = smoother.estimate(objective.model, objective.rows, start, solver)
    return dataclasses.replace(maximum, covariance=maximum.influence.bread)


def _criterion_at(objective: Objective, free: np.ndarray, coef: Coefficients) -> Scalar:
    """What the search maximizes, with exact first derivatives."""
    penalty, units = objective.penalty, objective.units
    assert penalty is not None and penalty.criterion is not None
    likelihood = Likelihood(objective.model, objective.rows, free=free)
    criterion = Criterion(penalty.criterion, likelihood, np.flatnonzero(penalty.chosen))
    point, squares = coef / units, units * units[:, None]
    ridge = jnp.diagonal(penalty.matrix) * units**2
    # The criterion knows only diagonal penalties. The rest is zero, but may have derivatives.
    rest = penalty.without_diagonals().matrix * squares
    value, gradient = objective.slope(coef)
    bare = Quadratic(value, units * gradient, objective.information(coef) * squares + rest)
    matrix = criterion.floored(likelihood.from_bare(point, bare).information, ridge)
    inverse, log_size = invert_positive(constant(matrix))
    inverted = as_inverse_of(matrix, inverse), log_size + jnp.sum(inverse * change(matrix))
    score = criterion.score(value, ridge, point, inverted)
    if criterion.name == "laplace":
        return score - point @ rest @ point / 2
    df = jnp.sum(own_df(jnp.diagonal(inverse), ridge))
    return score + criterion.cost_slope(df) * jnp.sum(inverse * rest)


def _inverse(information: Matrix, point: Array, unit: Scalar) -> Matrix:
    """Over the directions that are not flat, as that of an infinite strength is."""
    return invert(decompose(information, point, unit), unit)[0]


def following_the_choice(
    objective: Objective, coef: Coefficients, found: Strengths
) -> tuple[Strengths, Coefficients]:
    """The strengths that were `found` and their fit, with first derivatives by the objective.

    Two conditions hold there, and go on holding as the objective changes: the penalized gradient
    is zero in the free coefficients, and the criterion's is zero in the strengths and the rest.
    """
    assert objective.penalty is not None
    is_chosen, units = np.array(objective.penalty.chosen), objective.units
    objective = objective.with_strengths(jnp.where(is_chosen, found, objective.penalty.strengths))
    still = constant(objective)
    free = free_coordinates(Likelihood(still.model, still.rows), coef)
    axes = np.eye(is_chosen.sum() + np.sum(free == 0))
    to_logs = axes[:, : is_chosen.sum()] @ np.eye(len(is_chosen))[is_chosen]
    to_held = axes[:, is_chosen.sum() :] @ np.eye(coef.size)[free == 0] * units
    unit, among_free = typical_weight(still.rows), free * free[:, None] * units * units[:, None]

    def curvature(objective: Objective, coef: Coefficients) -> Matrix:
        assert objective.penalty is not None
        return objective.information(coef) + objective.penalty.matrix

    def stronger(objective: Objective, logs: Strengths) -> Objective:
        assert objective.penalty is not None
        return objective.with_strengths(objective.penalty.strengths * jnp.exp(logs))

    covariance = among_free * _inverse(among_free * curvature(still, coef), coef / units, unit)

    def refitted(objective: Objective, move: Outer) -> tuple[Objective, Coefficients]:
        objective, moved = stronger(objective, move @ to_logs), coef + move @ to_held
        assert objective.penalty is not None
        gradient = objective.slope(moved)[1] + objective.penalty.expansion(moved).gradient
        return objective, moved + covariance @ change(gradient)

    def outer_gradient(objective: Objective, move: Outer) -> Outer:
        """By differences along the ways that the fit moves, which spares a fourth derivative."""
        objective, coef = refitted(objective, move)
        assert objective.penalty is not None
        matrix, penalty = curvature(objective, coef), objective.penalty
        pulls = (to_logs * penalty.strengths) @ (penalty.matrices @ coef) + to_held @ matrix
        ways = to_held - pulls @ as_inverse_of(matrix, covariance)
        values = lax.map(
            lambda step: _criterion_at(
                stronger(objective, step @ to_logs), free, coef + step @ ways
            ),
            _STEP * np.vstack([axes, -axes]),
        )
        return (values[: len(axes)] - values[len(axes) :]) / (2 * _STEP)

    move: Outer = jnp.zeros(len(axes))
    if len(axes):
        hessian = jax.jacfwd(outer_gradient, 1)(still, move)
        inverse = _inverse(-(hessian + hessian.T) / 2, move, unit)
        move = inverse @ change(outer_gradient(objective, move))
    objective, coef = refitted(objective, move)
    assert objective.penalty is not None
    return objective.penalty.strengths, coef
