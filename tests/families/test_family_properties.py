"""What must hold for every family under every structure."""

import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_follows, assert_same_fit, numeric_derivatives
from laws import LAWS

import zijax as zj
from zijax.compilation.jit import quick_jit
from zijax.solvers.row_derivatives import row_derivatives

QUICK = {"poisson", "negbin-inflate(0,)", "poisson-hurdle(0,)", "gamma-inflate(0,)"}
CASES = [pytest.param(law, marks=[pytest.mark.slow] * (str(law) not in QUICK)) for law in LAWS]

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.parametrize("law", CASES, ids=str)]


def likely_values(law, count):
    points, weights = law.grid
    cumulative = np.cumsum(law.pmf(points, law.predictors) * weights)
    return np.unique(points[np.searchsorted(cumulative, np.linspace(0.001, 0.999, count))])


def test_pmf_moments_and_tails(law):
    model, eta, (points, weights) = law.model, law.predictors, law.grid
    levels = np.array([1e-9, 0.1, 0.37, 0.5, 0.9, 0.999999])
    cuts = points[:100] if model.support.discrete else likely_values(law, 30)

    @quick_jit
    def everything(eta):
        tails = model.log_cdf_and_sf(cuts, eta)
        return model.log_prob(points, eta), model.moments(eta), tails, model.quantile(levels, eta)

    log_pmf, (mean, variance), (lower, upper), quantiles = jax.device_get(
        everything(eta | law.known)
    )
    expected = law.pmf(points, eta)
    masses = expected * weights
    np.testing.assert_allclose(np.exp(log_pmf), expected, rtol=1e-10, atol=1e-30)
    assert np.exp(log_pmf) @ weights == pytest.approx(1, abs=1e-12)
    assert mean == pytest.approx(masses @ points, rel=1e-11)
    assert variance == pytest.approx(masses @ (points - mean) ** 2, rel=1e-11)
    np.testing.assert_allclose(np.exp(lower), law.cdf(cuts, eta), rtol=1e-10)
    if model.support.discrete:
        np.testing.assert_allclose(np.exp(upper), masses[::-1].cumsum()[::-1][1:101], rtol=1e-9)
        np.testing.assert_array_equal(quantiles, np.searchsorted(masses.cumsum(), levels))
    else:
        np.testing.assert_allclose(np.exp(upper), 1 - law.cdf(cuts, eta), atol=1e-11)
        assert np.all(law.cdf(quantiles, eta) >= levels * (1 - 1e-9))
        assert np.all(law.cdf(quantiles - 1e-6 * np.abs(quantiles) - 1e-300, eta) < levels)


def test_sampler_follows_the_pmf(law):
    if law.family == "logistic":  # its draws invert an integral, which outlasts the compiler
        jax.config.update("jax_disable_most_optimizations", False)
    eta = {part: np.full(30_000, value) for part, value in (law.predictors | law.known).items()}
    draws = quick_jit(law.model.sample)(jax.random.key(1), eta)
    assert_follows(draws, lambda edges: law.cdf(edges, law.predictors))


def test_derivatives_match_differences(law):
    model, eta, y = law.model, law.predictors, likely_values(law, 40)
    _, first, second = quick_jit(
        lambda eta: row_derivatives(model.log_density, model.parts, model.prepare(y), eta)
    )(eta | law.known)
    gradient, hessian = numeric_derivatives(
        lambda point: np.log(law.pmf(y, dict(zip(eta, point, strict=True)))),
        np.array(list(eta.values())),
    )
    np.testing.assert_allclose([first[part] for part in eta], gradient, atol=1e-6, rtol=1e-6)
    for (a, b), values in second.items():
        expected = hessian[model.parts.index(a), model.parts.index(b)]
        np.testing.assert_allclose(values, expected, atol=1e-5, rtol=1e-5)


def test_weights_equal_copies_and_the_truth_is_recovered(law):
    rng, eta, tables, (points, weights) = np.random.default_rng(2), law.predictors, [], law.grid
    for x in (0, 1):
        masses = law.pmf(points, eta | {"main": eta["main"] + 0.5 * x}) * weights
        counts = rng.multinomial(1000, masses / masses.sum())
        tables.append(pd.DataFrame({"y": points, "x": x, "count": counts}))
    table = pd.concat(tables, ignore_index=True).query("count > 0")
    copies = table.loc[table.index.repeat(table["count"])]
    # Rows of weight zero fill the table to the size of the copies, which saves a compilation.
    table = pd.concat([table, copies[len(table) :].assign(count=0)])
    weighted = zj.fit(f"{law.response} ~ x", table, weights="count", **law.arguments)
    copied = zj.fit(f"{law.response} ~ x", copies, **law.arguments)
    assert_same_fit(weighted, copied)
    assert (weighted.nobs, weighted.bic) == (2000, pytest.approx(copied.bic))
    truth = [eta["main"], 0.5, *list(eta.values())[1:]]
    assert np.all(np.abs(copied.coef - truth) < 4 * copied.se)
    assert copied.summary().count(": its predictor") == 2 * (law.family == "logistic")
