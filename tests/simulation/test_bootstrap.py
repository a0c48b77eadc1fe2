"""The three resampling schemes, the six intervals, and the accounts of troubled replicates."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from batch_drivers import fused_batches
from scipy import stats

import zijax as zj
from zijax.simulation import schemes
from zijax.solvers import estimate

METHODS = ["normal", "percentile", "basic", "bc", "bca", "studentized"]


@pytest.fixture
def fit(data):
    return zj.fit("y ~ x | z", data)


def test_a_replicate_is_the_fit_of_the_simulated_response(fit, data):
    boot = fit.bootstrap(4, seed=7)
    for draw, y in zip(boot.draws.to_numpy(), fit.simulate(4, seed=7), strict=True):
        np.testing.assert_allclose(draw, zj.fit("y ~ x | z", data.assign(y=y)).coef, atol=1e-7)


def test_parametric_errors_match_the_information(fit):
    boot = fit.bootstrap(2000, seed=1)
    assert (boot.draws.shape, boot.failed, boot.boundary) == ((2000, 4), 0, 0)
    np.testing.assert_allclose(boot.se, fit.se, rtol=0.12)
    np.testing.assert_allclose(boot.summary().bias, boot.draws.mean() - fit.coef)


@pytest.mark.slow
def test_case_and_cluster_errors_match_the_sandwiches(data):
    data["group"] = np.arange(400)
    robust = zj.fit("y ~ x", data, cov="robust")
    np.testing.assert_allclose(
        robust.bootstrap(2000, seed=1, resample="case").se, robust.se, rtol=0.06
    )
    repeated = pd.concat([data[:100]] * 4)
    clustered = zj.fit("y ~ x", repeated, cluster="group")
    np.testing.assert_allclose(clustered.bootstrap(2000, seed=1).se, clustered.se, rtol=0.1)
    plain = zj.fit("y ~ x", repeated)
    assert np.all(clustered.se > 2 * plain.se)
    pd.testing.assert_frame_equal(
        plain.bootstrap(5, seed=1, cluster=repeated.group).draws,
        clustered.bootstrap(5, seed=1).draws,
    )


@pytest.mark.parametrize("resample", ["parametric", "case"])
def test_weights_equal_copies(data, resample):
    data = data[:200].assign(w=np.arange(200) % 5)
    weighted = zj.fit("y ~ x | z", data, weights="w")
    copied = zj.fit("y ~ x | z", data.loc[data.index.repeat(data.w)])
    draws = [f.bootstrap(20, seed=1, resample=resample).draws for f in (weighted, copied)]
    np.testing.assert_allclose(*draws, atol=1e-6)
    with pytest.raises(ValueError, match="whole numbers"):
        zj.fit("y ~ x | z", data, weights=data.w / 2).bootstrap(resample=resample)


@pytest.mark.slow
@fused_batches()
def test_a_seed_gives_the_same_replicates_in_any_batches(fit, monkeypatch):
    monkeypatch.setattr(schemes, "_SHORTCUT_DIVISOR", 100)  # so that some are finished apart
    single = fit.bootstrap(45, seed=3).draws
    np.testing.assert_allclose(fit.bootstrap(45, seed=3, batch_size=8).draws, single, atol=1e-10)
    pd.testing.assert_frame_equal(fit.bootstrap(7, seed=3).draws, single[:7], check_exact=True)
    unseeded = fit.bootstrap(7)
    assert not np.allclose(unseeded.draws, single[:7])
    pd.testing.assert_frame_equal(fit.bootstrap(7, seed=unseeded.seed).draws, unseeded.draws)


def test_intervals_follow_their_definitions(data):
    """For a Poisson mean, each replicate's error and the jackknife have closed forms."""
    y = data.y.to_numpy()[:40] ** 2
    fit = zj.fit("y ~ 1", {"y": y})
    boot = fit.bootstrap(999, seed=1)
    estimate, draws = fit.coef.iloc[0], boot.draws.iloc[:, 0].to_numpy()
    tails = np.array([0.05, 0.95])
    z = stats.norm.ppf(tails)
    bias = stats.norm.ppf(stats.percentileofscore(draws.round(7), estimate.round(7), "mean") / 100)
    acceleration = stats.skew(y) / (6 * np.sqrt(40))
    pivots = (draws - estimate) * np.sqrt(40 * np.exp(draws))
    expected = {
        "normal": estimate + z * draws.std(ddof=1),
        "percentile": np.quantile(draws, tails),
        "basic": 2 * estimate - np.quantile(draws, tails[::-1]),
        "bc": np.quantile(draws, stats.norm.cdf(2 * bias + z)),
        "bca": np.quantile(
            draws, stats.norm.cdf(bias + (bias + z) / (1 - acceleration * (bias + z)))
        ),
        "studentized": estimate - np.quantile(pivots, tails[::-1]) / np.sqrt(y.sum()),
    }
    for method, ends in expected.items():
        np.testing.assert_allclose(
            boot.confint(0.9, method).iloc[0], ends, atol=1e-6, err_msg=method
        )


@pytest.mark.slow
def test_bca_agrees_with_scipys(data):
    y = data.y.to_numpy()[:40] ** 2
    boot = zj.fit("y ~ 1", {"y": y}).bootstrap(40_000, seed=1, resample="case", progress=False)
    ours = boot.confint(method="bca", function=lambda coef: np.exp(coef.iloc[0]))
    theirs = stats.bootstrap((y,), np.mean, n_resamples=40_000, random_state=1).confidence_interval
    np.testing.assert_allclose(ours.iloc[0], theirs, rtol=0.015)


@pytest.mark.slow
def test_functions_of_the_coefficients(fit):
    boot = fit.bootstrap(300, seed=1)
    for method in METHODS:
        ends = boot.confint(
            0.9, method, function=lambda c: {"scaled": 3 * jnp.sum(c["zero"][1:]) + 1}
        )
        expected = 3 * boot.confint(0.9, method).loc["zero", "z"] + 1
        np.testing.assert_allclose(ends.loc["scaled"], expected, rtol=1e-6, err_msg=method)


@pytest.mark.slow
def test_replicates_that_run_off_are_counted_and_kept(biochemists):
    terms = "fem + mar + kid5 + phd + ment"
    fit = zj.fit(f"art ~ {terms} | {terms}", biochemists, family="negbin")
    with pytest.warns(zj.FitWarning, match=r"\d+ of 400 replicates ended at a boundary"):
        boot = fit.bootstrap(400, seed=1)
    assert boot.failed == 0
    assert 20 < boot.boundary == (boot.status != "converged").sum() < 80
    assert boot.draws.notna().all(axis=None)
    assert not boot.undetermined["main"].any(axis=None)
    np.testing.assert_allclose(boot.se["main"], fit.se["main"], rtol=0.15)
    ends = boot.confint()
    assert ends.loc[("zero", "Intercept"), "conf_low"] == -np.inf
    assert np.isfinite(ends.loc["main"]).all(axis=None)


def test_failed_replicates_are_counted_and_kept(fit, monkeypatch):
    monkeypatch.setitem(estimate.METHODS, "newton", 3)
    with pytest.warns(zj.FitWarning, match="of 200 replicates failed"):
        boot = fit.bootstrap(200, seed=1)
    assert 0 < boot.failed == (boot.status == "max_steps").sum() < 150
    assert boot.draws.isna().all(axis=1).sum() == boot.failed
    np.testing.assert_allclose(boot.confint(0.8).T, boot.draws.quantile([0.1, 0.9]))


def test_from_a_boundary_replicates_can_return_to_the_interior(data):
    data["y"] = np.random.default_rng(1).binomial(4, 0.4, 400)
    with pytest.warns(zj.FitWarning):
        boot = zj.fit("y ~ 1 | 1", data).bootstrap(400, seed=1)
    assert 0.42 < boot.boundary / 400 < 0.6


@pytest.mark.filterwarnings("ignore:.*replicates ended")
def test_replicates_that_miss_a_rare_level_say_nothing_about_it(data):
    data["rare"] = data.index.isin(data.index[data.y.isin([4, 5])][:2])
    boot = zj.fit("y ~ rare", data).bootstrap(500, seed=1, resample="case")
    missed = boot.status == "unidentified"
    assert missed.mean() == pytest.approx(np.exp(-2), abs=0.04)
    expected = boot.draws["main", "rare"][~missed].quantile([0.025, 0.975])
    np.testing.assert_allclose(boot.confint().loc["main", "rare"], expected)
    np.testing.assert_allclose(boot.confint(function=lambda c: c["main", "rare"]).iloc[0], expected)


@pytest.mark.filterwarnings("ignore:.*replicates ended", "ignore:Separation")
def test_functions_of_coefficients_that_run_off_take_their_limits(data):
    data["rare"] = data.index.isin([*data.index[data.y == 0][:6], *data.index[data.y == 1][:2]])
    boot = zj.fit("y ~ rare", data).bootstrap(500, seed=1)
    ends = boot.confint(function=lambda c: [c["main", "rare"], np.exp(c["main", "rare"])])
    np.testing.assert_allclose(ends.conf_low, [-np.inf, 0], atol=1e-9)
    separated = zj.fit("y ~ rare", data.assign(y=data.y * ~data.rare)).bootstrap(100, seed=1)
    with pytest.warns(zj.FitWarning, match="does not determine 1"):
        assert separated.confint().isna().sum(axis=1).tolist() == [0, 2]


def test_too_few_replicates_for_the_level_warn(fit):
    with pytest.warns(zj.FitWarning, match="more replicates"):
        fit.bootstrap(10, seed=1).confint()


def test_progress(fit, capsys):
    fit.bootstrap(20, seed=1, progress=False)
    assert capsys.readouterr().err == ""
    fit.bootstrap(20, seed=1, progress=True)
    assert "20/20" in capsys.readouterr().err
