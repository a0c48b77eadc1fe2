"""What must hold for every family under every structure."""

import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_follows, assert_same_fit, numeric_derivatives
from laws import LAWS

import zijax as zj
from zijax.solvers.derivatives import row_derivatives

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.parametrize("law", LAWS, ids=str)]

COUNTS = np.arange(400.0)


def test_pmf_moments_and_tails(law):
    model, eta = law.model, law.predictors
    levels = np.array([0, 1e-9, 0.1, 0.37, 0.5, 0.9, 0.999999])

    @jax.jit
    def everything(eta):
        tails = model.log_cdf_and_sf(COUNTS, eta)
        moments = model.mean(eta), model.variance(eta)
        return model.log_prob(COUNTS, eta), moments, tails, model.quantile(levels, eta)

    log_pmf, (mean, variance), (lower, upper), quantiles = jax.device_get(everything(eta))
    expected = law.pmf(COUNTS, eta)
    np.testing.assert_allclose(np.exp(log_pmf), expected, rtol=1e-10, atol=1e-300)
    assert np.exp(log_pmf).sum() == pytest.approx(1, abs=1e-13)
    assert mean == pytest.approx(expected @ COUNTS, rel=1e-12)
    assert variance == pytest.approx(expected @ (COUNTS - mean) ** 2, rel=1e-11)
    np.testing.assert_allclose(np.exp(lower), expected.cumsum(), rtol=1e-11)
    np.testing.assert_allclose(np.exp(upper)[:100], expected[::-1].cumsum()[::-1][1:101], rtol=1e-9)
    np.testing.assert_array_equal(quantiles, np.searchsorted(expected.cumsum(), levels + 1e-300))


def test_sampler_follows_the_pmf(law):
    eta = {part: np.full(50_000, value) for part, value in law.predictors.items()}
    draws = jax.jit(law.model.sample)(jax.random.key(1), eta)
    cumulative = law.pmf(COUNTS, law.predictors).cumsum()
    assert_follows(draws, lambda edges: cumulative[edges.astype(int)])


def test_derivatives_match_differences(law):
    model, eta = law.model, law.predictors
    y = COUNTS[:12][law.pmf(COUNTS[:12], eta) > 0]
    _, first, second = jax.jit(
        lambda eta: row_derivatives(model.log_density, model.parts, model.prepare(y), eta)
    )(eta)
    gradient, hessian = numeric_derivatives(
        lambda point: np.log(law.pmf(y, dict(zip(eta, point, strict=True)))),
        np.array(list(eta.values())),
    )
    np.testing.assert_allclose([first[part] for part in eta], gradient, atol=1e-6)
    for (a, b), values in second.items():
        expected = hessian[model.parts.index(a), model.parts.index(b)]
        np.testing.assert_allclose(values, expected, atol=1e-5)


def test_weights_equal_copies_and_the_truth_is_recovered(law):
    rng, eta, tables = np.random.default_rng(2), law.predictors, []
    for x in (0, 1):
        pmf = law.pmf(COUNTS, eta | {"main": eta["main"] + 0.5 * x})
        tables.append(pd.DataFrame({"y": COUNTS, "x": x, "count": rng.multinomial(1000, pmf)}))
    table = pd.concat(tables, ignore_index=True).query("y < 1000 and count > 0")
    copies = table.loc[table.index.repeat(table["count"])]
    # Rows of weight zero fill the table to the size of the copies, which saves a compilation.
    table = pd.concat([table, copies[len(table) :].assign(count=0)])
    weighted = zj.fit("y ~ x", table, weights="count", **law.arguments)
    copied = zj.fit("y ~ x", copies, **law.arguments)
    assert_same_fit(weighted, copied)
    assert (weighted.nobs, weighted.bic) == (2000, pytest.approx(copied.bic))
    truth = [eta["main"], 0.5, *list(eta.values())[1:]]
    assert np.all(np.abs(copied.coef - truth) < 4 * copied.se)
