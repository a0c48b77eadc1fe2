"""Find parameters that only matter together, as those of a * b * x do.

Their ridge is curved. So the little slope that is left at convergence bends the likelihood along
it, and the solver, which judges by curvature, may take it for a weak maximum. And a fit
that has rounded the bend seems to have run off along it.
"""

from dataclasses import replace

import numpy as np

from zijax.compilation.host import host
from zijax.features.nonlinear.model import NonlinearModel
from zijax.inference.fitted import Fitted, Vector
from zijax.models.rows import Coefficients, Rows
from zijax.solvers.derivatives import Matrix
from zijax.solvers.estimate import in_own_units
from zijax.solvers.likelihood import typical_weight
from zijax.solvers.status import Status

_SUSPECT = 10.0
"""A variance in the solver's units. What is left of the slope cannot give a smaller one."""
_FLAT_VARIANCE = 1e8
_RUN_OFF = 100.0
"""From the start, in the same units. A fit that is nearer has not gone to a limit."""


def _cancels(model: NonlinearModel, rows: Rows, coef: Coefficients, direction: Vector) -> bool:
    """Whether the law's predictors stay where they are along this direction."""
    rates = model.linearized(rows.predictors(model, coef))[1]
    moves = rows.replace(offsets={}).predictors(model, direction)
    pieces = np.array(
        [
            [rates[source].get(part, 0) * moves[source] + np.zeros(rows.size) for source in rates]
            for part in model.family.parts
        ]
    )
    return bool(np.linalg.norm(pieces.sum(axis=1)) < 1e-5 * np.linalg.norm(pieces))


def with_ridges(fitted: Fitted) -> Fitted:
    problem, maximum = fitted.problem, fitted.maximum
    rows = problem.rows.select(np.flatnonzero(problem.counted))
    with host():
        model, rows, units = in_own_units(problem.model, rows)
        assert isinstance(model, NonlinearModel)
        coef, unit = maximum.coef / units, typical_weight(rows)

        def ridges_of(matrix: Matrix) -> tuple[Vector, Matrix]:
            variances, axes = np.linalg.eigh(matrix / units / units[:, None])
            suspects = np.flatnonzero(variances * unit > _SUSPECT)
            flat = [k for k in suspects if _cancels(model, rows, coef, axes[:, k])]
            return variances[flat], axes[:, flat]

        variances, missed = ridges_of(maximum.covariance)
        is_near = np.abs(coef - model.origin(rows)).max() < _RUN_OFF
        axes = np.hstack([missed, ridges_of(maximum.flat)[1]]) if is_near else missed
    if not axes.size:
        return fitted
    shares, ridges = np.sum(axes**2, axis=1), units[:, None] * missed
    is_involved = [shares[span].sum() > 1e-4 for span in rows.spans(model).values()]
    limits = np.where(is_involved, Status.UNIDENTIFIED.value, maximum.limits).astype(np.int32)
    maximum = replace(
        maximum,
        covariance=maximum.covariance - ridges * variances @ ridges.T,
        flat=maximum.flat + _FLAT_VARIANCE * ridges @ ridges.T,
        status=limits.max(),
        limits=limits,
    )
    covariance = maximum.covariance if fitted.cov == "observed" else fitted.covariance
    return replace(fitted, maximum=maximum, covariance=np.asarray(covariance))
