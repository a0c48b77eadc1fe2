"""A covariance that allows for the bias of smoothing.

A pilot fit, local quadratic in a narrow window, has next to no bias. Its variance, plus the square
of its distance from the estimate, is taken as the estimate's mean squared error.
"""

from zijax.families.base import Family
from zijax.families.kernels import prepared
from zijax.features.local.curve import even_joints
from zijax.features.local.profile import CurveFit, CurvePlaces
from zijax.features.local.windows import KernelWindow
from zijax.models.rows import Coefficients, Rows
from zijax.numerics import linear
from zijax.numerics.library import xp
from zijax.solvers.derivatives import Matrix, sum_rows
from zijax.solvers.maximum import Influence, Maximum
from zijax.solvers.newton import Scalar
from zijax.solvers.row_derivatives import density_derivatives


def _averaged_information(model: Family, rows: Rows, value: float, coef: Coefficients) -> Matrix:
    """It is expected over whether a row is at the inflated value, and else observed.

    A few rows' observed information about their mixing probability may well be negative.
    """
    eta, elsewhere = rows.predictors(model, coef), even_joints(model, rows, coef)[0] == -xp.inf
    observed = density_derivatives(model, rows.response, eta)
    at = density_derivatives(model, prepared(model, xp.full_like(rows.weights, value)), eta)
    is_open = (at.value > -300) & (at.value < -1e-12)
    odds = 1 / xp.expm1(-xp.clip(at.value, -300, -1e-12))
    bends = {}
    for (a, b), own in observed.second.items():
        square = xp.where(is_open, odds * at.first[a] * at.first[b], 0)
        # Minus the second derivative of log(1 - P), where P is the probability of the value.
        of_rest = xp.where(is_open, odds * at.second[a, b], 0) + (1 + odds) * square
        bends[a, b] = square - xp.where(elsewhere, own + of_rest, 0)
    return sum_rows(rows, {part: observed.first[part] for part in model.parts}, bends)[1]


def degrees_of_freedom(places: CurvePlaces, point: CurveFit) -> Scalar:
    """The curve's effective number of parameters: the trace of its smoother matrix."""
    curve, information = point.curve, point.local.information[places.curve, places.curve]
    return xp.maximum(xp.trace(linear.solve(curve.feedback, curve.smoother @ information)), 0)


def error_of(
    model: Family,
    rows: Rows,
    value: float,
    window: KernelWindow,
    pilot: tuple[Maximum, CurveFit],
    coef: Coefficients,
    unit: Scalar | None,
) -> tuple[Matrix, Influence]:
    """Of the estimate `coef`, given the pilot fit in this Gaussian `window`.

    With the `unit` weight of an observation, the allowance is free of the weights' scale.
    """
    places, (maximum, point) = CurvePlaces.of(model, rows), pilot
    before, after = places.curve.start, coef.size - places.curve.stop

    def among_all(matrix: Matrix) -> Matrix:
        return xp.block_diag(xp.zeros((before, before)), matrix, xp.zeros((after, after)))

    # The curve answers its own scores; the other coefficients answer what that leaves of theirs.
    amplified = linear.solve(point.curve.feedback, xp.eye(len(window.kernel)))
    of_curve = among_all(amplified @ point.curve.smoother)
    left = point.tangent.T - point.tangent.T @ point.local.information @ of_curve
    bread = of_curve + point.tangent @ maximum.covariance @ left

    # Overlapping windows lean on their priors together.
    loose, gap = amplified * point.curve.prior_errors, coef - point.coef
    of_prior = loose @ window.kernel @ loose.T * (1 if unit is None else unit)
    allowance = among_all(of_prior) + gap * gap[:, None]
    meat = rows.total(lambda block: _averaged_information(model, block, value, point.coef))
    return bread @ meat @ bread.T + allowance, Influence(point.coef, bread, allowance)
