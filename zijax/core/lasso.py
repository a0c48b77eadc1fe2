"""A lasso on a user's arrays. This is the core's one way into the feature of penalties."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from zijax.features.penalties.groups import LINEAR, PenaltyGroups, PointPenalty
from zijax.features.penalties.proximal import ProximalNewton
from zijax.solvers.derivatives import Quadratic
from zijax.solvers.estimate import Solver
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.restriction import Point
from zijax.solvers.solution import Solution
from zijax.solvers.status import Status, reached_supremum

_LEAST_INFORMATION = 0.01
_SLACK = 1e-6
"""In the conditions for a maximum, as a slope for each observation or as a coefficient."""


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
    smooth, size = likelihood_at(0.0), start.size
    weight, ones = smooth.rows.weight, jnp.ones(size)
    groups = PenaltyGroups(
        jnp.arange(size),
        jnp.zeros(size, int),
        ones,
        jnp.full(size, LINEAR),
        3 * ones,
        ones,
        ones < 0,
    )

    @jax.jit  # so that it is traced once
    def objective(point: Point) -> Quadratic:
        return jax.tree.map(lambda values: values / weight, smooth(point))

    def informations(local: Quadratic) -> Point:
        return jnp.maximum(jnp.abs(jnp.diagonal(local.information)), _LEAST_INFORMATION)

    def levels_at(local: Quadratic) -> PointPenalty:
        return PointPenalty(groups, slopes / weight, 0 * ones, informations(local))

    coupled = jnp.asarray(np.ones((size, size)))
    rough = ProximalNewton(
        objective, levels_at, coupled, start, objective(start), solver.max_steps
    ).solve()
    signs, active = jnp.sign(rough.coef), (rough.coef != 0) | (slopes == 0)
    likelihood = likelihood_at(signs).replace(free=1.0 * active)
    found = solver.maximize(likelihood, rough.coef)
    crossed = jnp.where(slopes > 0, -signs * found.coef, 0)
    coef = jnp.where(active & (crossed <= 0), found.coef, 0)
    local = objective(coef)
    excess = jnp.where(active, 0, jnp.abs(local.gradient) - slopes / weight)
    holds = jnp.all((excess <= _SLACK * jnp.sqrt(informations(local))) & (crossed <= _SLACK))
    status = jnp.where(
        reached_supremum(found.status) & ~holds, Status.MAX_STEPS.value, found.status
    )
    return likelihood, found._replace(coef=coef, status=status, steps=rough.steps + found.steps)
