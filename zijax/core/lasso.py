"""A lasso on a user's arrays. This is the core's one way into the feature of penalties."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from zijax.features.penalties.curvature import Masked
from zijax.features.penalties.groups import GroupSizes, PointPenalty
from zijax.features.penalties.proximal import MeanExpansion, ProximalNewton
from zijax.solvers.derivatives import Quadratic
from zijax.solvers.estimate import Solver
from zijax.solvers.iteration import iterate
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.restriction import Point
from zijax.solvers.solution import Solution
from zijax.solvers.status import Status, reached_supremum

_LEAST_INFORMATION = 0.01
_SLACK = 1e-6
"""In the conditions for a maximum, as a slope for each observation or as a coefficient."""


class _MeanLikelihood:
    """Each coefficient is a part of its own."""

    has_costly_curvature = False

    def __init__(self, likelihood: Likelihood):
        self._likelihood = jax.jit(likelihood.__call__)  # so that it is traced once
        self._weight = likelihood.rows.weight

    def __call__(self, coef: Point) -> MeanExpansion:
        found = self._likelihood(coef)
        value, gradient, matrix = (values / self._weight for values in found)
        informations = jnp.maximum(jnp.abs(jnp.diagonal(matrix)), _LEAST_INFORMATION)
        return MeanExpansion(
            jnp.where(found.finite, value, jnp.nan), gradient, informations, matrix
        )

    def curvature(self, local: MeanExpansion, is_rough: bool) -> Masked:
        return Masked(local.details)


def maximize_with_lasso(
    likelihood_at: Callable[[Point | float], Likelihood],
    slopes: Point,
    start: Point,
    solver: Solver,
) -> tuple[Likelihood, Solution[Quadratic]]:
    """`likelihood_at(signs)` has the lasso as it is on that side of zero, and at 0 has none.

    Proximal steps find the zeros. Newton's method then finishes the other coefficients, and tells
    whether some of them run off.
    """
    smooth = likelihood_at(0.0)
    objective, weight = _MeanLikelihood(smooth), smooth.rows.weight
    penalty_at = partial(PointPenalty, GroupSizes(jnp.ones_like(start)), slopes / weight, None)
    rough = iterate(
        ProximalNewton(objective, penalty_at, start, objective(start), solver.max_steps)
    )
    signs, active = jnp.sign(rough.coef), (rough.coef != 0) | (slopes == 0)
    likelihood = likelihood_at(signs).replace(free=1.0 * active)
    found = solver.maximize(likelihood, rough.coef)
    crossed = jnp.where(slopes > 0, -signs * found.coef, 0)
    coef = jnp.where(active & (crossed <= 0), found.coef, 0)
    local = objective(coef)
    excess = jnp.where(active, 0, jnp.abs(local.gradient) - slopes / weight)
    holds = jnp.all((excess <= _SLACK * jnp.sqrt(local.informations)) & (crossed <= _SLACK))
    status = jnp.where(
        reached_supremum(found.status) & ~holds, Status.MAX_STEPS.value, found.status
    )
    return likelihood, found._replace(coef=coef, status=status, steps=rough.steps + found.steps)
