"""How the variance divides among the predictors, the random effects and the rows themselves."""

import math

import numpy as np
import pandas as pd

from zijax.compilation.host import host
from zijax.errors import ModelError, check_choice
from zijax.families.base import Family
from zijax.families.kernels import Kernel
from zijax.features.mixed.blocks import NamedBlock
from zijax.features.mixed.latent import PART, Latent
from zijax.inference.fitted import Fitted
from zijax.inference.target import target_of
from zijax.models.normal_mixture import NormalMixture
from zijax.numerics.arrays import Predictors, Values

_LATENT_VARIANCES = {"logit": math.pi**2 / 3, "probit": 1.0, "cloglog": math.pi**2 / 6}


@Kernel
def _moments(model: NormalMixture, eta: Predictors) -> tuple[Values, Values, Values]:
    """Over the effects: the mean, the variance of the conditional mean, and the mean variance."""
    centre = model.family.moments(eta)[0]

    def terms(eta: Predictors) -> tuple[Values, Values, Values]:
        mean, variance = model.family.moments(eta)
        return mean - centre, (mean - centre) ** 2, variance

    gap, square, variance = model.expect(terms, eta)
    return centre + gap, square - gap**2, variance


@Kernel
def _row_moments(model: Family, eta: Predictors) -> tuple[Values, Values]:
    return model.moments(eta)


def _variance(values: Values, weights: Values) -> float:
    mean = np.average(values, weights=weights)
    return float(np.average((values - mean) ** 2, weights=weights))


def _on_response_scale(
    fitted: Fitted, model: Latent, eta: Predictors
) -> tuple[float, float, float]:
    weights = fitted.problem.weights
    means, *others = _moments(NormalMixture(model.family, model.random_parts), eta)
    random, residual = (float(np.average(own, weights=weights)) for own in others)
    return _variance(means, weights), random, residual


def _by_block(fitted: Fitted, model: Latent) -> list[float]:
    """The mean variance that each adds to the main predictor (Johnson, 2014)."""
    problem, found = fitted.problem, []
    parameters = model.parameters(fitted.maximum.coef[problem.rows.spans(model)[PART]])
    for block, own, slopes in zip(
        model.blocks, parameters, problem.rows.context.slopes, strict=True
    ):
        loadings = (block.root(own).T * np.equal(block.parts, "main")) @ slopes[:, : problem.size]
        typical = np.average(np.sum(loadings**2, axis=0), weights=problem.weights)
        found.append(float(block.covariance.level_variance(own) * typical))
    return found


def _link_residual(fitted: Fitted, model: Latent, eta: Predictors, spread: float) -> float:
    """The rows' own variance on the scale of the main predictor, whose variance is `spread`."""
    problem, specification = fitted.problem, fitted.problem.specification
    link = specification.link_name or specification.family.link_of("main")
    if problem.model.has_trials and link in _LATENT_VARIANCES and problem.law.parts == ("main",):
        return _LATENT_VARIANCES[link]
    if link not in ("log", "identity") or problem.model.has_trials:
        raise ModelError(
            "scale='link' needs a mean with a log or identity link, or a plain binomial. Use "
            "scale='response'."
        )
    typical = {k: np.average(v, weights=problem.weights, keepdims=True) for k, v in eta.items()}
    typical["main"] = typical["main"] + spread / 2 * (link == "log")
    (mean,), (variance,) = np.asarray(_row_moments(model.family, typical))
    return math.log1p(variance / mean**2) if link == "log" else float(variance)


def variance_explained(fitted: Fitted, blocks: list[NamedBlock], scale: str) -> pd.Series:
    check_choice("scale", scale, ("response", "link"))
    problem, model = fitted.problem, fitted.problem.model
    assert isinstance(model, Latent)
    if problem.specification.response_count > 1:
        raise ModelError("The shares of the variance are of a single response, and not of a pair.")
    random = "population" if scale == "response" else "zero"
    eta, by_group = target_of(problem, None, random=random).predictors(fitted), {}
    with host():
        if scale == "response":
            fixed, effects, residual = _on_response_scale(fitted, model, eta)
        else:
            by_group = dict(zip((b.label for b in blocks), _by_block(fitted, model), strict=True))
            fixed, effects = _variance(eta["main"], problem.weights), sum(by_group.values())
            residual = _link_residual(fitted, model, eta, fixed + effects)
    total, unexplained = fixed + effects + residual, effects + residual
    shares = {"r2_marginal": fixed / total, "r2_conditional": 1 - residual / total}
    shares |= {"icc": effects / unexplained}
    if len(by_group) > 1:
        shares |= {f"icc({group})": own / unexplained for group, own in by_group.items()}
    return pd.Series({"fixed": fixed, "random": effects, "residual": residual} | shares, name=scale)
