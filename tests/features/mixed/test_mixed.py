"""Random effects, against R's packages and against integrals taken by brute force."""

import json

import numpy as np
import pandas as pd
import pytest
from brute import jacobian, log_zip
from checks import assert_is_the_maximum
from paths import REFERENCES
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

import zijax as zj

R = json.loads((REFERENCES / "mixed.json").read_text())
DATA = pd.DataFrame(R["data"])
SOME = DATA[DATA.g <= 37]  # a number of groups that is padded
FORMULA = "y ~ x + (1 | g)"


@pytest.fixture(scope="module")
def fit():
    return zj.fit(FORMULA, DATA, inflate="~ 1")


def grid(points=2001):
    nodes = np.linspace(-8, 8, points)
    return nodes, stats.norm.logpdf(nodes) + np.log(nodes[1] - nodes[0])


def group_logliks(data, coef):
    """Of the fixture's model."""
    nodes, log_weights = grid()
    main = (coef[0] + coef[1] * data.x.to_numpy())[:, None] + np.exp(coef[3]) * nodes
    terms = pd.DataFrame(log_zip(data.y.to_numpy()[:, None], main, coef[2]))
    return logsumexp(terms.groupby(data.g.to_numpy()).sum() + log_weights, axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("case", R["cases"])
def test_glmmtmb_agrees(case):
    expected = R["cases"][case]
    serial = {"dependence": zj.AR1(), "time": "t", "group": "g"} if "ar1" in case else {}
    shuffled = DATA.sample(frac=1, random_state=1)
    fit = zj.fit(data=shuffled, **expected["arguments"], **serial)
    count, components = len(expected["coef"]), fit.variance_components()["estimate"]
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    assert np.all(np.abs(fit.coef[:count] - expected["coef"]) < 1e-3 * fit.se[:count])
    np.testing.assert_allclose(fit.se[:count], expected["se"], rtol=2e-3)
    is_sd = components.index.get_level_values("kind") == "sd"
    np.testing.assert_allclose(np.sort(components[is_sd]), expected["sd"], rtol=1e-3)
    np.testing.assert_allclose(components[~is_sd], expected["cor"][: sum(~is_sd)], atol=1e-3)
    link = fit.predict_interval(DATA[:20], "link")
    assert np.all(np.abs(link["estimate"] - expected["link"]) < 2e-3 * link["std_error"])
    np.testing.assert_allclose(link["std_error"], expected["link_se"], rtol=2e-3)
    if case == "nested":  # a new group in a known school
        error = fit.predict_interval({"x": [0], "school": [0], "g": [99]}, "link")["std_error"]
        whole = np.hypot(error.item(), components.iloc[1])
        assert whole == pytest.approx(R["new_group_se"], rel=2e-3)
    if case == "both_parts":
        np.testing.assert_allclose(
            fit.group_effects()["estimate"][:5], expected["effects"], atol=1e-3
        )


def test_lme4s_quadrature_agrees():
    fit = zj.fit("plain ~ x + (1 | g)", DATA, quadrature=25)
    np.testing.assert_allclose(fit.coef["main"], R["lme4"]["coef"], atol=2e-4)
    np.testing.assert_allclose(fit.se["main"], R["lme4"]["se"], rtol=2e-3)
    assert fit.variance_components()["estimate"].item() == pytest.approx(R["lme4"]["sd"], rel=1e-3)


def test_a_smooth_beside_a_random_effect_is_mgcvs_reml():
    fit = zj.fit("level ~ x + s(z) + (1 | g)", DATA, family="gaussian", quadrature=1)
    np.testing.assert_allclose(fit.predict()[:20], R["mgcv"]["fitted"], atol=1)
    assert fit.smooths()["edf"].item() == pytest.approx(R["mgcv"]["edf"], abs=0.02)
    assert fit.variance_components()["estimate"].item() == pytest.approx(R["mgcv"]["sd"], rel=2e-3)
    assert np.exp(fit.coef["dispersion"].item()) == pytest.approx(R["mgcv"]["sigma"], rel=1e-3)


@pytest.mark.slow
def test_quadrature_is_the_integral_with_its_maximum_and_its_errors():
    fit = zj.fit(FORMULA, SOME, inflate="~ 1")
    assert_is_the_maximum(fit, lambda coef: group_logliks(SOME, coef).sum(), 1e-4)
    scores = jacobian(lambda coef: group_logliks(SOME, coef), fit.coef)
    sandwich = fit.vcov.to_numpy() @ scores.T @ scores @ fit.vcov.to_numpy()
    clustered = zj.fit(FORMULA, SOME, inflate="~ 1", cluster="g")
    np.testing.assert_allclose(clustered.vcov, 37 / 36 * sandwich, atol=2e-5)
    assert fit.steps < 10 and fit.term_tests()["statistic"].item() == pytest.approx(
        (fit.coef / fit.se).iloc[1] ** 2
    )


@pytest.mark.slow
def test_effects_correlated_across_the_parts_in_very_unequal_groups():
    data = DATA.assign(g=DATA.g.where(DATA.g > 12, 0).where(DATA.t < 12, DATA.index + 100))
    fit = zj.fit("y ~ x + (1 | p | g)", data, inflate="~ (1 | p | g)", quadrature=21)
    (first, second, correlation), (a, b, c) = fit.variance_components()["estimate"], fit.coef[:3]
    nodes, log_weights = grid(321)
    zero = c + second * (correlation * nodes[:, None] + np.sqrt(1 - correlation**2) * nodes)
    total = 0
    for _, own in data.groupby("g"):
        rows = zip(own.y, own.x, strict=True)
        terms = sum(log_zip(y, a + b * x + first * nodes[:, None], zero) for y, x in rows)
        total += logsumexp(terms + log_weights + log_weights[:, None])
    assert fit.loglik == pytest.approx(total, abs=2e-3)
    assert fit.coef["random"].index[-1] == "atanh_cor(Intercept, zero.Intercept | g)"


@pytest.mark.slow
def test_predictions_for_known_and_new_groups(fit):
    (a, b, c, log_sd), effects = fit.coef, fit.group_effects().set_index("level")["estimate"]
    new = pd.DataFrame({"x": [0.5, 0.5, 3.0, np.nan], "g": [7, 99, 98, 7]})
    kept, plain = 1 - expit(c), np.exp(a + b * new.x.to_numpy())
    averaged = kept * plain * np.exp(np.exp(2 * log_sd) / 2)
    expected = np.r_[kept * plain[0] * np.exp(effects["7"]), averaged[1:]]
    np.testing.assert_allclose(fit.predict(new), expected, rtol=1e-7)
    np.testing.assert_allclose(fit.predict(new[["x"]], random="population"), averaged, rtol=1e-9)
    np.testing.assert_allclose(fit.predict(new, random="zero"), kept * plain, rtol=1e-9)

    nodes, log_weights = grid(20001)
    counts = np.arange(400)
    main = a + b * 3 + np.exp(log_sd) * nodes
    pmf = np.exp(log_zip(counts[:, None], main, c) + log_weights).sum(axis=1)
    np.testing.assert_allclose(
        fit.predict(new, "pmf", at=[0, 4, 60])[2], pmf[[0, 4, 60]], rtol=1e-6
    )
    assert fit.predict(new, "quantile", at=0.9)[2] == np.searchsorted(pmf.cumsum(), 0.9)

    def mean(coef):
        return (1 - expit(coef[2])) * np.exp(coef[0] + 3 * coef[1] + np.exp(2 * coef[3]) / 2)

    slopes = jacobian(mean, fit.coef.to_numpy())
    error = fit.predict_interval(new)["std_error"][2]
    assert error == pytest.approx(np.sqrt(slopes @ fit.vcov @ slopes), rel=1e-6)
    effect = fit.effects("x", "mean")["estimate"].item()
    assert effect == pytest.approx(b * fit.predict(random="population").mean(), rel=1e-6)


@pytest.mark.slow
def test_simulations_draw_new_effects_or_keep_the_fitted(fit):
    rows = DATA[DATA.g.isin([1, 2])]
    draws = fit.simulate(20_000, 1, data=rows)
    means = fit.predict(rows, random="population")
    assert np.abs((draws.mean(axis=0) - means) / draws.std(axis=0)).max() * np.sqrt(20_000) < 4
    relative = np.cov((draws / means).T)[~np.eye(len(rows), dtype=bool)]
    together = np.equal.outer(rows.g.to_numpy(), rows.g.to_numpy())[~np.eye(len(rows), dtype=bool)]
    assert relative[together].mean() == pytest.approx(
        np.expm1(np.exp(2 * fit.coef.iloc[3])), rel=0.1
    )
    assert abs(relative[~together].mean()) < 0.03
    kept = fit.simulate(4000, 1, data=rows, random="conditional").mean(axis=0)
    np.testing.assert_allclose(kept, fit.predict(rows), rtol=0.1)
    assert np.allclose(fit.residuals("response"), DATA.y - fit.predict())


@pytest.mark.slow
def test_weights_are_copies_within_a_group_and_a_resampled_group_is_a_new_one(fit):
    weights = 1 + DATA.t % 2
    weighted = zj.fit(FORMULA, DATA[:300], inflate="~ 1", weights=weights[:300])
    copied = zj.fit(FORMULA, DATA[:300].loc[DATA.index[:300].repeat(weights[:300])], inflate="~ 1")
    pd.testing.assert_frame_equal(weighted.tidy(), copied.tidy(), rtol=1e-6)

    means = DATA.groupby("g").y.mean().sort_values().index
    low, middle, high = means[[3, 20, -3]]
    three = DATA[DATA.g.isin([low, middle, high])]
    small = zj.fit(FORMULA, three, inflate="~ 1")
    with pytest.warns(zj.FitWarning, match="boundary"):
        draws = small.bootstrap(40, 1, cluster="g").draws
    twice = pd.concat([three[three.g != middle], three[three.g == low].assign(g=0)])
    expected = zj.fit(FORMULA, twice, inflate="~ 1").coef
    assert (draws - expected).abs().max(axis=1).min() < 1e-5


@pytest.mark.slow
def test_the_parametric_bootstrap_draws_new_effects(fit):
    np.testing.assert_allclose(fit.bootstrap(150, 1).se, fit.se, rtol=0.25)


@pytest.mark.slow
def test_a_zero_variance_is_a_boundary():
    data = DATA.assign(y=DATA.t % 4 * (DATA.t % 5), x=DATA.t % 3)
    with pytest.warns(zj.FitWarning, match=r"Boundary: sd\(Intercept \| g\) is 0"):
        fit = zj.fit(FORMULA, data, inflate="~ 1")
    plain = zj.fit("y ~ x", data, inflate="~ 1")
    assert (fit.status, fit.loglik) == ("boundary", pytest.approx(plain.loglik, abs=1e-6))
    np.testing.assert_allclose(fit.se[:3], plain.se, rtol=1e-5)
    assert zj.lrt(plain, fit).p_value == 1
    row = fit.variance_components(method="profile").iloc[0]
    assert (row["estimate"], row["conf_low"], row["boundary"]) == (0, 0, True)

    def at_limit(coef):
        return -group_logliks(data, np.r_[coef, np.log(row["conf_high"])]).sum()

    fall = fit.loglik + minimize(at_limit, plain.coef).fun
    assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_the_likelihood_ratio_knows_the_boundary(fit):
    test = zj.lrt(zj.fit("y ~ x", DATA, inflate="~ 1"), fit)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def test_the_summary_and_the_file(fit, tmp_path):
    assert "sd(Intercept | g)" in fit.summary() and "40 levels of g" in fit.summary()
    fit.save(tmp_path / "fit")
    loaded, new = zj.load(tmp_path / "fit"), {"x": [0, 1], "g": ["3", "new"]}
    assert loaded.summary() == fit.summary()
    np.testing.assert_array_equal(loaded.predict(new), fit.predict({"x": [0, 1], "g": [3, 77]}))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x * (1 | g)", {}, "must stand alone"),
        ("y ~ (1 | g + h)", {}, "must be columns"),
        ("y ~ (1 | g) + (x | g)", {}, "given twice"),
        ("y ~ (0 | g)", {}, "no effect in it"),
        ("y ~ (s(z) | g)", {}, "neither an offset nor a smooth"),
        ("y ~ (x + I(2 * x) | g)", {}, "collinear"),
        ("y ~ (1 | one)", {}, "single level"),
        ("y ~ (1 | nowhere)", {}, "no column 'nowhere'"),
        ("y ~ (1 | p | g) + (1 | p | h)", {}, "tag 'p'"),
        ("y ~ (1 | g) + (1 | h)", {"quadrature": 5}, "single grouping factor"),
        ("y ~ (1 | g) + (1 | h)", {"cov": "robust"}, "independent groups"),
        ("y ~ (1 | g)", {"cluster": "h"}, "whole groups"),
        ("y ~ (1 | g)", {"method": "em"}, "not available with random effects"),
        ("y ~ (1 | g)", {"precision": "float32"}, "not available with random effects"),
        ("y ~ x + (1 | g)", {"inflate": zj.Tied()}, "not available with random effects"),
        ("y ~ x", {"quadrature": 3}, "needs a random effect"),
        ("y ~ x", {"group": "g"}, r"write \(1 \| g\)"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        zj.fit(formula, DATA.assign(one=1), **options)


def test_what_needs_independent_rows_is_refused(fit):
    for use in (
        fit.information,
        fit.r_squared,
        lambda: fit.bootstrap(resample="case"),
        lambda: fit.log_marginal_likelihood,
        lambda: zj.vuong(fit, fit),
    ):
        with pytest.raises(zj.ModelError, match="not available with random effects"):
            use()
    with pytest.raises(zj.DataError, match="random='population'"):
        fit.predict({"x": [0]})
