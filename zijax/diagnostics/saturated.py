"""The best that a model could do for each row, and the adjusted R² that rests on it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from zijax.compilation.host import host
from zijax.errors import ModelError
from zijax.families import Family
from zijax.families.kernels import Kernel
from zijax.inference.fitted import Fitted
from zijax.inference.probabilities import log_probabilities
from zijax.inference.target import target_of
from zijax.models.linked import Linked
from zijax.models.wrapper import Wrapper
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.search import first_point
from zijax.problem.operations import Operation

_FARTHEST = 140  # by here, a law whose main predictor is a log has long reached its limit


def saturated_loglik(model: Family, inflated: Values, y: Values, eta: Predictors) -> Values:
    """An inflated value has probability 1. Any other is the family's, at its best `main`."""
    eta = model.unwrapped(eta)[1]
    while isinstance(model, Wrapper) and (model.inflation_parts or isinstance(model, Linked)):
        model = model.family
    certain = jnp.isin(y, inflated)
    y = jnp.where(certain, model.support.example, y)
    farthest = jnp.inf if model.support.is_line else _FARTHEST

    def loglik(main: Values) -> Values:
        return model.log_prob(y, {**eta, "main": main})

    def past_peak(main: Values) -> Values:
        value, slope = jax.jvp(loglik, (main,), (jnp.ones_like(main),))
        # Where this count is impossible, the mean is too small for it.
        falling = ~(slope > 0) & (value > -jnp.inf)
        lost = jnp.isnan(value) & (main > eta["main"])
        return ((falling | lost) & (main >= jnp.minimum(eta["main"], -farthest))) | (
            main > jnp.maximum(4 * eta["main"], farthest)
        )

    resolution = None if model.support.is_line else 1e-12
    best = loglik(first_point(past_peak, eta["main"], resolution))
    return jnp.where(certain, 0, jnp.fmax(best, loglik(eta["main"])))


@partial(Kernel, static=1, costly=True)
def _likelihoods(inflated: tuple[float, ...], model: Family, y: Values, eta: Predictors) -> Values:
    return jnp.stack([saturated_loglik(model, jnp.array(inflated), y, eta), model.log_prob(y, eta)])


def saturated_and_fitted(fitted: Fitted) -> np.ndarray:
    problem = fitted.problem
    inflated = problem.specification.inflated + problem.specification.hurdles
    eta = target_of(problem, None).predictors(fitted)
    with host():
        return np.asarray(_likelihoods(inflated, problem.law, problem.response, eta))


def r_squared(fitted: Fitted, adjusted: bool) -> float:
    fitted.require_converged("an R-squared")
    problem, specification = fitted.problem, fitted.problem.specification
    problem.features.require(Operation.R_SQUARED)
    family, y, weights = specification.family, problem.response, problem.weights
    if (
        specification.inflated != (0,)
        or specification.hurdles + specification.truncated
        or not (family.has_log_mean and family.support.discrete)
    ):
        raise ModelError(
            "This R-squared is defined for counts that are inflated at zero alone, in a family "
            "known by its log mean. compare() and cross_validate() serve any model."
        )
    eta = target_of(problem, None).predictors(fitted)
    eta["main"] = np.full(problem.size, np.log(np.average(y, weights=weights)))
    with host():
        constant = log_probabilities(family, y, eta)
    best, baseline = (
        weights @ np.where(weights > 0, values, 0)
        for values in (saturated_and_fitted(fitted)[0], constant)
    )
    penalty = fitted.maximum.df + 0.5 if adjusted else 0
    return float(1 - (best - fitted.maximum.loglik + penalty) / (best - baseline))
