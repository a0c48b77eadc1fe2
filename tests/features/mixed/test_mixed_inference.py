"""Shares of the variance, errors of the effects, and intervals and tests of their variances."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from paths import REFERENCES
from scipy import stats
from scipy.special import expit

import zijax as zj

DATA = pd.DataFrame(json.loads((REFERENCES / "mixed.json").read_text())["data"])


@pytest.fixture(scope="module")
def slopes():
    return zj.fit("y ~ x + (1 + x | g)", DATA, inflate="~ 1", quadrature=1)


def test_total_errors_are_glmmtmbs(slopes, tmp_path):
    expected = pd.DataFrame(json.loads((REFERENCES / "effect_errors.json").read_text()))
    found = slopes.group_effects(errors="total")
    assert_allclose(found[expected.columns], expected, atol=3e-4)
    assert np.all(found["std_error"] > slopes.group_effects()["std_error"])
    slopes.save(tmp_path / "fit", data=False)
    pd.testing.assert_frame_equal(zj.load(tmp_path / "fit").group_effects(errors="total"), found)


def test_the_shares_of_the_responses_variance_have_their_closed_form(slopes):
    design, (own,) = np.stack([np.ones(len(DATA)), DATA.x]), slopes.group_covariances().values()
    spread, kept = np.sum(design * (own.to_numpy() @ design), 0), expit(-slopes.coef["zero"].item())
    rate = np.exp(slopes.coef["main"].to_numpy() @ design + spread / 2)
    fixed, random = np.var(kept * rate), np.mean((kept * rate) ** 2 * np.expm1(spread))
    residual = np.mean(kept * rate + kept * (1 - kept) * rate**2 * np.exp(spread))
    total = fixed + random + residual
    shares = [fixed / total, (fixed + random) / total, random / (random + residual)]
    assert_allclose(slopes.variance_explained(), [fixed, random, residual, *shares], rtol=1e-8)


def test_the_shares_on_the_link_scale_are_nakagawas():
    fit = zj.fit("y ~ x + (1 | school) + (1 | g)", DATA)
    variances = fit.variance_components()["estimate"].to_numpy() ** 2
    linear = fit.predict(kind="link", random="zero")
    residual = np.log1p(np.exp(-linear.mean() - (linear.var() + variances.sum()) / 2))
    found, unexplained = fit.variance_explained("link"), variances.sum() + residual
    assert_allclose(found[["icc(school)", "icc(g)"]], variances / unexplained)
    assert_allclose(found["r2_marginal"], linear.var() / (linear.var() + unexplained))


@pytest.mark.slow
def test_both_scales_agree_for_a_gaussian():
    fit = zj.fit("level ~ x + (1 | g)", DATA, family="gaussian", quadrature=1)
    between, within = np.exp(2 * fit.coef[["random", "dispersion"]].sort_index(ascending=False))
    assert_allclose(fit.variance_explained(), fit.variance_explained("link"), rtol=1e-7)
    assert fit.variance_explained()["icc"] == pytest.approx(between / (between + within))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_bootstrap_intervals_are_quantiles_of_the_components():
    boot = zj.fit("plain ~ x + (1 | school)", DATA, quadrature=1).bootstrap(20, seed=1)
    ends = boot.variance_components(0.8)[["conf_low", "conf_high"]].iloc[0]
    assert_allclose(ends, np.quantile(np.exp(boot.draws["random"]), [0.1, 0.9]), atol=1e-3)


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_simpler_structures_are_nested_in_richer_ones():
    data = DATA.assign(k=np.arange(len(DATA)) % 3)
    calls = ["diag({})", "cs({}, equal=True)", "cs({})", "toep({})", "({})"]
    diag, equal, cs, toep, free = (
        zj.fit("plain ~ x + " + call.format("0 + C(k) | g"), data, quadrature=1) for call in calls
    )
    for null, full, df in [(diag, cs, 1), (equal, cs, 2), (cs, toep, 1), (equal, free, 4)]:
        test = zj.lrt(null, full)
        assert test.p_value == pytest.approx(stats.chi2.sf(2 * (full.loglik - null.loglik), df))
    for null, full, message in [(diag, equal, "not nested"), (free, toep, "swap them")]:
        with pytest.raises(zj.ModelError, match=message):
            zj.lrt(null, full)


def test_what_has_no_shares_is_refused(slopes):
    with pytest.raises(zj.ModelError, match="Only a fit with random effects"):
        zj.fit("y ~ x", DATA).variance_explained()
    with pytest.raises(zj.ModelError, match="scale"):
        slopes.variance_explained("latent")
