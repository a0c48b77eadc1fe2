"""Marginalized random effects, against integrals by brute force and against simulations."""

import json

import numpy as np
import pandas as pd
import pytest
from brute import jacobian, log_zip
from numpy.testing import assert_allclose
from paths import REFERENCES
from scipy.special import log_expit, logsumexp

import zijax as zj
from zijax.features.mixed import blocks
from zijax.inference import driving

DATA = pd.DataFrame(json.loads((REFERENCES / "mixed.json").read_text())["data"])
SLOPES = "y ~ x + (1 + x | g)"
NEW = pd.DataFrame({"x": [-2.0, 0.0, 1.5], "g": [1, 2, 99]})


@pytest.fixture(scope="module")
def fit():
    return zj.fit(SLOPES, DATA, inflate="~ 1", marginalized=True, quadrature=13)


def integral(log_densities, spreads):
    """Over two normal effects in each group, by the trapezoid rule."""
    nodes = np.linspace(-6, 6, 61)
    a, b = (own.ravel() for own in np.meshgrid(nodes, nodes))
    (first, second), rho = np.exp(spreads[:2]), np.tanh(spreads[2])
    terms = log_densities(first * a, second * (rho * a + np.sqrt(1 - rho**2) * b))
    sums = np.add.reduceat(terms, np.flatnonzero(np.diff(DATA.g, prepend=0)))
    return logsumexp(sums - (a**2 + b**2) / 2 + np.log(0.2**2 / (2 * np.pi)), axis=1).sum()


def variance(spreads, x):
    first, second = np.exp(spreads[:2])
    return first**2 + 2 * np.tanh(spreads[2]) * first * second * x + (second * x) ** 2


def test_it_maximizes_the_integral(fit):
    y, x = DATA.y.to_numpy()[:, None], DATA.x.to_numpy()[:, None]

    def loglik(coef):
        main = coef[0] + coef[1] * x - variance(coef[3:], x) / 2
        return integral(lambda u, v: log_zip(y, main + u + v * x, coef[2]), coef[3:])

    coef = fit.coef.to_numpy()
    assert fit.loglik == pytest.approx(loglik(coef), abs=2e-3)
    assert np.abs(jacobian(loglik, coef) * fit.se.to_numpy()).max() < 5e-3


def test_with_the_marginal_form_it_is_the_overall_mean_despite_effects_in_the_zero_part():
    options = {"inflate": "~ 1 + (1 | p | g)", "form": "marginal", "quadrature": 13}
    found = zj.fit("y ~ x + (1 | p | g)", DATA, marginalized=True, **options)
    coef, y, x = found.coef.to_numpy(), DATA.y.to_numpy()[:, None], DATA.x.to_numpy()[:, None]
    main = coef[0] + coef[1] * x - np.exp(2 * coef[3]) / 2
    expected = integral(
        lambda u, v: log_zip(y, main + u - log_expit(-coef[2] - v), coef[2] + v), coef[3:]
    )
    assert found.loglik == pytest.approx(expected, abs=5e-3)
    assert_allclose(found.predict(NEW, random="population"), np.exp(coef[0] + coef[1] * NEW.x))


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_with_intercepts_alone_it_only_moves_the_intercept(is_sparse, reml, monkeypatch):
    if is_sparse:
        monkeypatch.setattr(blocks, "_MOST_DENSE_WORK", 0)
    options = {"inflate": "~ 1", "dependence": zj.AR1(), "time": "t", "group": "g", "reml": reml}
    plain, found = (
        zj.fit("serial ~ x + (1 | school)", DATA, marginalized=own, **options)
        for own in (False, True)
    )
    assert isinstance(found._fitted.problem.model, blocks.SparseLatent) == is_sparse
    variances, change = np.exp(2 * plain.coef.to_numpy()[3:5]), np.eye(6)
    change[0, 3:5] = variances
    assert found.loglik == pytest.approx(plain.loglik, abs=1e-7)
    assert_allclose(found.coef, plain.coef + change[:, 0] * variances.sum() / 2, atol=1e-5)
    assert_allclose(found.vcov, change @ plain.vcov.to_numpy() @ change.T, atol=1e-5)
    for random in ("conditional", "zero"):
        expected = plain.predict_interval(DATA[:3], random=random)
        assert_allclose(found.predict_interval(DATA[:3], random=random), expected, rtol=1e-4)


def test_predictions(fit, tmp_path):
    (a, b), spreads = fit.coef["main"], fit.coef["random"].to_numpy()
    linear, typical = a + b * NEW.x, a + b * NEW.x - variance(spreads, NEW.x) / 2
    u, v = fit.group_effects()["estimate"].to_numpy().reshape(2, -1)[:, :2]
    own = [*(typical[:2] + u + v * NEW.x[:2]), linear[2]]
    fit.save(tmp_path / "fit", data=False)
    for one in (fit, zj.load(tmp_path / "fit")):
        for random, expected in {"population": linear, "zero": typical, "conditional": own}.items():
            found = one.predict(NEW, kind="conditional_mean", random=random)
            assert_allclose(np.log(found), expected, atol=1e-7)
    errors = fit.predict_interval(NEW, kind="conditional_mean", random="population")["std_error"]
    assert errors[1] == pytest.approx(np.exp(a) * fit.se.iloc[0], rel=1e-5)
    assert "averaged over the random effects" in fit.summary()


@pytest.mark.slow
def test_simulations_have_the_predicted_means(fit):
    for random in ("population", "zero"):
        draws = fit.simulate(20_000, seed=1, data=NEW, random=random)
        gaps = draws.mean(axis=0) - fit.predict(NEW, random=random)
        assert np.all(np.abs(gaps) < 4 * draws.std(axis=0) / np.sqrt(len(draws)))


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "nodes"), [(SLOPES, 1), ("y ~ x + (1 | large)", 5)])
def test_the_drivers_agree(formula, nodes, monkeypatch):
    """The second has groups so large that a plain model would sum each of them only once."""
    data = DATA.assign(large=DATA["g"] % 8)
    on_host = zj.fit(formula, data, marginalized=True, quadrature=nodes)
    monkeypatch.setattr(driving, "HOST_ROWS", 0)
    fused = zj.fit(formula, data, marginalized=True, quadrature=nodes)
    assert_allclose(fused.coef, on_host.coef, atol=1e-6)
    assert_allclose(fused.vcov, on_host.vcov, atol=1e-7)


@pytest.mark.slow
def test_a_study_draws_from_the_population_mean_and_holds_only_that_model_to_it():
    formula, covariates = "y ~ x + (0 + x | g)", {"g": np.repeat(np.arange(150), 4)}
    covariates["x"] = np.tile([0, 1], 300)
    truth = {"main": [1, 0.5], "random": [np.log(0.8)]}
    scenario = zj.Scenario(formula, coef=truth, covariates=covariates, marginalized=True)
    analyses = {
        own: zj.Analysis(formula, marginalized=own == "mean", reml=True)
        for own in ("mean", "group")
    }
    table = zj.study(scenario, analyses=analyses, replicates=8, seed=1).summary()
    table = table.reset_index().query("term == 'x'").set_index("analysis")
    assert table.loc["mean", "truth"] == 0.5 and np.isnan(table.loc["group", "truth"])
    assert_allclose(table.loc[["mean", "group"], "mean"], [0.5, 0.5 - 0.8**2 / 2], atol=0.1)


def test_a_ratio_test_needs_it_in_both_fits_or_no_effects_in_the_null(fit):
    null = zj.fit("y ~ x", DATA, inflate="~ 1")
    assert zj.lrt(null, fit).statistic == pytest.approx(2 * (fit.loglik - null.loglik))
    with pytest.raises(zj.ModelError, match="only one of them has marginalized=True"):
        zj.lrt(zj.fit("y ~ x + (1 | g)", DATA), fit)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ x", {}, "needs a random effect"),
        ("y ~ x", {"inflate": "~ (1 | g)"}, "in the main part"),
        *((SLOPES, {"family": own}, "log of a mean") for own in ("binomial", "cmp", "lognormal")),
        (SLOPES, {"family": "gaussian"}, "already describe the population"),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises(zj.ModelError, match=cause):
        zj.fit(formula, DATA, marginalized=True, **options)
