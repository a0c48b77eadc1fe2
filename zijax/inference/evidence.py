"""Laplace's approximation to the marginal likelihood (Liu and Chan, 2009, section 4)."""

from typing import Any

import numpy as np

from zijax.families.base import Family
from zijax.features.additive.smoother import AdditiveSmoother
from zijax.features.ties.tie import products_among
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.library import xp
from zijax.numerics.linear import invert_positive
from zijax.solvers.derivatives import cross_product
from zijax.solvers.estimate import Solver, in_own_units
from zijax.solvers.maximum import Maximum
from zijax.solvers.newton import Scalar
from zijax.solvers.status import Status


def ridge_of(solver: Solver, maximum: Maximum) -> Coefficients:
    """The prior precision of each coefficient; zero where there is no penalty."""
    if not isinstance(smoother := solver.smoother, AdditiveSmoother):
        return 0 * maximum.coef
    return maximum.smoothing.parameters @ smoother.roughness  # type: ignore[union-attr]


def log_marginal_likelihood(model: Family, rows: Rows, maximum: Maximum, solver: Solver) -> Scalar:
    """NaN unless the fit is an interior maximum.

    The prior of the unpenalized coefficients is flat. Its density is 1 when their columns are
    orthonormal and their predictor is a pure number, so that no change of units can move it.
    """
    coef, ridge, spans = maximum.coef, ridge_of(solver, maximum), rows.spans(model)
    shares, units = rows.weights / xp.sum(rows.weights), in_own_units(model, rows)[2]
    gram = xp.block_diag(*(cross_product(rows.designs[p], shares, rows.designs[p]) for p in spans))
    columns: Any = xp.diag(1 / units)
    for tie in solver.ties:
        places = tie.places(model, rows)
        shared = xp.sum(tie.groups * coef[spans["main"]], axis=2)
        columns = xp.set_at(columns, (places.products, places.slopes), shared.T)
    own = np.flatnonzero(~products_among(solver.ties, model, rows))
    flat, columns = ridge[own] == 0, columns[:, own]
    precision = xp.where(
        flat & flat[:, None], 2 * np.pi * columns.T @ gram @ columns, xp.diag(ridge[own])
    )
    volume = sum(invert_positive(m)[1] for m in (precision, maximum.influence.bread[own][:, own]))
    value = maximum.loglik + (volume - xp.sum(ridge * coef**2)) / 2
    return xp.where(maximum.status == Status.CONVERGED.value, value, xp.nan)
