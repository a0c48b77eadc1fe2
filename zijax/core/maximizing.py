"""Hand the core's objective to the solver that suits it. Nothing here has derivatives."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp

from zijax.compilation.users_code import holds_users_code
from zijax.core.objective import Objective, Scalar
from zijax.models.banded import Scattered
from zijax.models.rows import Coefficients, Rows
from zijax.numerics import linear
from zijax.numerics.tangents import constant, without_derivatives
from zijax.solvers.derivatives import Matrix, Quadratic
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.maximum import Maximum, classify
from zijax.solvers.restriction import Point
from zijax.solvers.second_starts import SecondStarts


@dataclass(frozen=True)
class _PenalizedLikelihood(Likelihood):
    added: Callable[[Point], Quadratic] = field(kw_only=True)
    """Minus those penalties that are not in `ridge`."""

    def value(self, point: Point) -> Scalar:
        return super().value(point) + self.added(point).value

    def from_bare(self, point: Point, bare: Quadratic) -> Quadratic:
        return super().from_bare(point, jax.tree.map(jnp.add, bare, self.added(point)))


def maximize_plain(
    objective: Objective, start: Coefficients | None, solver: Solver, given: Rows, transform: Matrix
) -> Maximum:
    """The ends of the covariates show only in the rows as they were `given`."""
    model, rows, start, given = constant((objective.model, objective.rows, start, given))
    searches = start is None and solver.method == "newton"
    second_starts = SecondStarts.of(model, given) if searches else None
    second_starts = second_starts and second_starts._replace(
        recode=lambda coef: linear.solve(transform, coef)
    )
    run = partial(estimate, model, rows, start, solver, second_starts=second_starts)
    # A user's family may read a traced value that is none of its fields.
    return without_derivatives(run) if holds_users_code(model) else run()


def _first_guess(objective: Objective, solver: Solver) -> Coefficients:
    """With the shrunk coefficients at zero, since there may be more of them than rows."""
    model, rows, penalty = objective.model, objective.rows, objective.penalty
    assert penalty is not None
    designs = dict(rows.designs)
    for part, span in rows.spans(model).items():
        if isinstance(design := designs[part], Scattered):
            designs[part] = design.times(~penalty.shrunk[span])
        elif design is not None:
            designs[part] = jnp.where(penalty.shrunk[span, None], 0, jnp.asarray(design))
    return solver.first_guess(model, rows.replace(designs=designs))


def _at_given_strengths(
    objective: Objective, start: Coefficients | None, solver: Solver
) -> Maximum:
    penalty = objective.penalty
    assert penalty is not None
    start = _first_guess(objective, solver) if start is None else start
    plain, point, units = solver.set_up(objective.model, objective.rows, start)
    ridge, others = jnp.diagonal(penalty.matrix) * units**2, penalty.without_diagonals()

    def likelihood_at(signs: Coefficients | float) -> Likelihood:
        def added(point: Point) -> Quadratic:
            value, gradient, information = others.expansion(units * point, signs)
            return Quadratic(value, units * gradient, units * information * units[:, None])

        return _PenalizedLikelihood(plain.model, plain.rows, ridge=ridge, added=added)

    if penalty.slopes is None:
        likelihood = likelihood_at(0.0)
        solution = solver.find_maximum(likelihood, point)
    else:
        from zijax.core.lasso import maximize_with_lasso

        slopes = units * penalty.slopes
        likelihood, solution = maximize_with_lasso(likelihood_at, slopes, point, solver)
    maximum = classify(likelihood, solution).in_units(units)
    loglik = maximum.loglik - penalty.expansion(maximum.coef, jnp.sign(maximum.coef)).value
    return dataclasses.replace(maximum, loglik=loglik)


def maximize(objective: Objective, start: Coefficients | None, solver: Solver) -> Maximum:
    """With penalties or random effects. Its `loglik` is without the penalties."""
    objective, start = constant((objective, start))

    @jax.jit  # outside the user's own, it would else be compiled in many small pieces
    def run() -> Maximum:
        if objective.penalty is None or objective.penalty.criterion is None:
            return _at_given_strengths(objective, start, solver)
        from zijax.core.smoothing import choose_strengths

        return choose_strengths(objective, start, solver)

    return without_derivatives(run)
