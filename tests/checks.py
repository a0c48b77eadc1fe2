"""Comparisons that several test files make."""

from functools import partial

import jax
import numpy as np
from scipy import stats


def assert_same_fit(first, second, tolerance=1e-7):
    np.testing.assert_allclose(first.loglik, second.loglik, rtol=1e-10)
    np.testing.assert_allclose(first.coef.to_numpy(), second.coef.to_numpy(), atol=tolerance)
    np.testing.assert_allclose(first.se.to_numpy(), second.se.to_numpy(), rtol=tolerance)


def assert_follows(draws, cdf, bins=60):
    """A chi-squared test over bins cut at the sample's quantiles, with an independent cdf."""
    draws = np.asarray(draws).ravel()
    assert np.isfinite(draws).all()
    levels = np.r_[1e-3, np.linspace(0, 1, bins + 1)[1:-1], 1 - 1e-3]
    edges = np.unique(np.quantile(draws, levels, method="lower"))
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    expected = len(draws) * np.diff(np.r_[0, cdf(edges), 1])
    possible = expected > 1e-6
    assert not observed[~possible].any()
    statistic = np.sum((observed - expected)[possible] ** 2 / expected[possible])
    assert stats.chi2.sf(statistic, max(possible.sum() - 1, 1)) > 1e-4


def numeric_derivatives(function, point, step=1e-4):
    """The gradient and Hessian by central differences."""
    moves = step * np.eye(len(point))

    def gradient(at):
        return np.array([function(at + m) - function(at - m) for m in moves]) / (2 * step)

    hessian = np.array([gradient(point + m) - gradient(point - m) for m in moves]) / (2 * step)
    return gradient(point), hessian


default_jit = partial(
    jax.jit,
    compiler_options={"xla_cpu_use_fusion_emitters": True}
    if jax.__version_info__ < (0, 11)
    else None,
)
"""With the code generator that large fits and studies use."""


def assert_is_the_maximum(fit, loglik, tolerance=1e-7):
    """Of an independent log-likelihood: its value, its top and its curvature."""
    coef, se = fit.coef.to_numpy(), fit.se.to_numpy()
    gradient, hessian = numeric_derivatives(lambda at: loglik(coef + se * at), 0 * coef, 1e-3)
    assert abs(fit.loglik - loglik(coef)) < tolerance
    assert np.abs(gradient).max() < 1e-4
    np.testing.assert_allclose(np.linalg.inv(-hessian), fit.vcov / np.outer(se, se), atol=2e-3)
