"""Laplace's approximation to the marginal likelihood (Liu and Chan, 2009, section 4)."""

import numpy as np

from zijax.compilation.jit import quick_jit
from zijax.errors import ModelError
from zijax.families.base import Family
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.library import xp
from zijax.numerics.linear import invert_positive
from zijax.problem.operations import Operation
from zijax.solvers.derivatives import cross_product
from zijax.solvers.estimate import Solver, in_own_units
from zijax.solvers.maximum import Maximum
from zijax.solvers.newton import Scalar
from zijax.solvers.restriction import derived_among
from zijax.solvers.status import Status


def ridge_of(solver: Solver, maximum: Maximum) -> Coefficients:
    """The prior precision of each coefficient; zero where there is no penalty."""
    if solver.smoother is None or maximum.smoothing is None:
        return 0 * maximum.coef
    if (ridge := solver.smoother.ridge(maximum.smoothing)) is None:
        raise ModelError("A fit with a Local part or dependent rows has no marginal likelihood.")
    return ridge


def log_marginal_likelihood(model: Family, rows: Rows, maximum: Maximum, solver: Solver) -> Scalar:
    """NaN unless the fit is an interior maximum.

    The prior of the unpenalized coefficients is flat. Its density is 1 when their columns are
    orthonormal and their predictor is a pure number, so that no change of units can move it.
    """
    coef, ridge, spans = maximum.coef, ridge_of(solver, maximum), rows.spans(model)
    shares, units = rows.weights / xp.sum(rows.weights), in_own_units(model, rows)[2]
    gram = xp.block_diag(*(cross_product(rows.designs[p], shares, rows.designs[p]) for p in spans))
    columns = xp.diag(1 / units)
    if solver.restriction is not None:
        columns = solver.restriction.with_slopes(columns, coef, model, rows)
    own = np.flatnonzero(~derived_among(solver.restriction, model, rows))
    flat, columns = ridge[own] == 0, columns[:, own]
    precision = xp.where(
        flat & flat[:, None], 2 * np.pi * columns.T @ gram @ columns, xp.diag(ridge[own])
    )
    volume = sum(invert_positive(m)[1] for m in (precision, maximum.influence.bread[own][:, own]))
    value = maximum.loglik + (volume - xp.sum(ridge * coef**2)) / 2
    return xp.where(maximum.status == Status.CONVERGED.value, value, xp.nan)


_compiled = quick_jit(log_marginal_likelihood)


def of_fit(fitted: Fitted) -> float:
    problem = fitted.problem
    problem.features.require(Operation.MARGINAL_LIKELIHOOD)
    fitted.require_errors("a marginal likelihood")
    problem.require_rows("A marginal likelihood", "With so many rows, BIC will do.")
    with driving(problem) as rows:
        return float(_compiled.if_fused(problem.model, rows, fitted.bare_maximum, problem.solver()))
