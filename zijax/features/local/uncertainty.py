"""A covariance that allows for the bias of smoothing.

A pilot fit, local quadratic in a narrow window, has next to no bias. Its variance, plus the square
of its distance from the estimate, is taken as the estimate's mean squared error.
"""

from jaxtyping import PyTree

from zijax.families.base import Family
from zijax.families.kernels import prepared
from zijax.features.local.profile import CurveFit, CurvePlaces
from zijax.features.local.windows import KernelWindow
from zijax.models.rows import Coefficients, Rows
from zijax.models.wrapper import Wrapper
from zijax.numerics import linear
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.library import xp
from zijax.numerics.special import log_complement
from zijax.solvers.derivatives import Matrix, expand
from zijax.solvers.maximum import Influence, Maximum
from zijax.solvers.newton import Scalar


class _Averaged(Wrapper):
    """Its information is expected over whether a row is at the inflated value, and else observed.

    A few rows' observed information about their mixing probability may well be negative.
    """

    def log_density(self, prepared: tuple[PyTree, PyTree], eta: Predictors) -> Values:
        observed, at_value = (self.family.log_density(y, eta) for y in prepared)
        at_value = xp.clip(at_value, -300, -1e-12)
        elsewhere = log_complement(at_value)
        change = at_value - elsewhere - xp.stop_gradient(at_value - elsewhere)
        variance = xp.stop_gradient(xp.exp(at_value + elsewhere))
        (matches,), _ = prepared[0]
        return xp.where(matches, 0, observed - elsewhere) - 0.5 * variance * change**2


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
    at_value = prepared(model, xp.full_like(rows.weights, value))
    meat = expand(_Averaged(model), rows.replace(response=(rows.response, at_value)), point.coef)
    return bread @ meat.information @ bread.T + allowance, Influence(point.coef, bread, allowance)
