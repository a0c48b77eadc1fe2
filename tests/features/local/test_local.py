"""`Local` parts, against literal versions of the estimators and against parametric fits."""

import jax
import literal_local as literal
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from paths import SAVED
from scipy import stats
from scipy.special import expit, logit

import zijax as zj
from zijax.features.local.curve import level, solve_curve
from zijax.features.local.grid import Grid
from zijax.features.local.windows import window_of

AT = [0.1, 0.3, 0.5, 0.7, 0.9]
# One grid and one shape of data, so that most tests share a compilation.
DEFAULT = zj.Local("x", at=AT, grid=49)


def arch(x):
    return 0.2 + 0.75 * jax.numpy.sin(np.pi * x)


def draw(pi=arch, x=None, seed=3):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=400) if x is None else x
    y = rng.poisson(np.exp(0.5 + 1.5 * x)) * (rng.uniform(size=len(x)) > np.asarray(pi(x)))
    return pd.DataFrame({"y": y, "x": x})


def knots_of(fit):
    return np.asarray(fit._fitted.problem.scalings["zero"].grid.axes[0])


@pytest.fixture(scope="module")
def table():
    return draw()


@pytest.fixture(scope="module")
def fit(table):
    return zj.fit("y ~ x", table, inflate=DEFAULT)


def test_three_steps_agree_with_the_literal_algorithm(table):
    rng = np.random.default_rng(0)
    table = table.assign(t=rng.normal(0, 0.2, 400), w=rng.integers(1, 4, 400))
    local = zj.Local("x", bandwidth=0.12, degree=0, grid=97)
    fit = zj.fit("y ~ x + offset(t)", table, inflate=local, weights="w")
    y, x, t, w = table.to_numpy().T
    beta, pi = literal.three_step(y, np.c_[x**0, x], x, knots_of(fit), 0.12, offset=t, weights=w)
    np.testing.assert_allclose(fit.coef["main"], beta, atol=1e-3)
    np.testing.assert_allclose(fit.inflation_curve(knots_of(fit))["estimate"], pi, atol=1e-3)
    assert "in three steps" in str(fit.summary())


def test_the_binned_first_step_agrees_with_the_literal_one():
    table = draw(x=np.linspace(0, 1, 4200))
    fit = zj.fit("y ~ x", table, inflate=zj.Local("x", bandwidth=0.06, degree=0, grid=65))
    y, x = table.to_numpy().T
    beta, pi = literal.three_step(y, np.c_[x**0, x], x, knots_of(fit), 0.06)
    np.testing.assert_allclose(fit.coef["main"], beta, atol=0.02 * fit.se["main"].min())
    np.testing.assert_allclose(fit.inflation_curve(knots_of(fit))["estimate"], pi, atol=2e-3)


@pytest.mark.parametrize("kernel", literal.KERNELS)
def test_each_kernel_solves_step_three(kernel, table, x64):
    y, x = table.to_numpy().T
    knots, family_zero = np.linspace(0, 1, 257), np.exp(-np.exp(0.5 + 1.5 * x))
    windows = literal.KERNELS[kernel]((x - knots[:, None]) / 0.2)
    expected = literal.iterate(
        lambda pi: (
            windows @ literal.memberships(y, np.interp(x, knots, pi), family_zero) / windows.sum(1)
        ),
        np.full(257, 0.5),
    )
    grid, evidence = Grid((knots,), np.ones(1)), np.where(y == 0, -np.log(family_zero), -np.inf)
    window = jax.jit(window_of, static_argnums=(1, 3))(grid, kernel, np.array([0.2]), 0, 1e-6)
    curve = jax.jit(solve_curve)(
        window, grid.basis(x[None]), evidence, np.ones(400), level(window, np.zeros(257))
    )
    # Binning blurs a uniform kernel's edge, and so counts a row there in part.
    tolerance = 0.015 if kernel == "uniform" else 3e-4
    np.testing.assert_allclose(expit(curve.log_odds), expected, atol=tolerance)


@pytest.mark.slow
def test_a_local_quadratic_negative_binomial_maximizes_the_literal_profile(table):
    y, x = table.to_numpy().T
    rng = np.random.default_rng(1)
    y = np.where(y > 0, rng.negative_binomial(3, 3 / (3 + np.exp(1.5 + x))), 0)
    local = zj.Local("x", bandwidth=0.15, degree=2, grid=129)
    fit = zj.fit("y ~ x", {"y": y, "x": x}, family="negbin", inflate=local)

    theta, mean = fit.predict(kind="dispersion"), fit.predict(kind="conditional_mean")
    clarity = np.mean(1 - (theta / (theta + mean)) ** theta)

    def profile(coef):
        theta = np.exp(coef[2])
        law = stats.nbinom(theta, theta / (theta + np.exp(coef[0] + coef[1] * x)))
        curve = literal.local_polynomial(y, law.pmf(0), x, knots_of(fit), 0.15, 2, clarity)
        pi = expit(np.interp(x, knots_of(fit), curve))
        return np.log(pi * (y == 0) + (1 - pi) * law.pmf(y)).sum(), pi

    coef, se = (values.drop("zero").to_numpy() for values in (fit.coef, fit.se))
    loglik, pi = profile(coef)
    np.testing.assert_allclose(fit.predict(kind="inflation"), pi, atol=1e-3)
    assert fit.loglik == pytest.approx(loglik, abs=0.02)
    for step in np.diag(0.05 * se):
        assert abs(profile(coef + step)[0] - profile(coef - step)[0]) / 0.1 < 0.01


@pytest.mark.slow
def test_a_wide_window_over_two_covariates_is_the_parametric_hurdle(data):
    at = np.array([[-1, 0], [0, 1], [1, -1]])
    fit = zj.fit("y ~ x", data, hurdle=zj.Local("x", "z", bandwidth=1e3, at=at, grid=21))
    plane = zj.fit("y ~ x", data, hurdle="~ x + z")
    np.testing.assert_allclose(fit.coef["main"], plane.coef["main"], atol=1e-6)
    np.testing.assert_allclose(fit.se["main"], plane.se["main"], rtol=1e-3)
    np.testing.assert_allclose(
        fit.coef["zero"], np.c_[[1, 1, 1], at] @ plane.coef["zero"], rtol=0.04
    )
    assert fit.df == pytest.approx(plane.df, abs=0.1)
    assert fit.bandwidth == (1e3, 1e3)
    unnamed = fit.inflation_curve(at=pd.DataFrame(at))
    pd.testing.assert_frame_equal(unnamed, fit.inflation_curve(at=at))
    assert zj.plot.inflation(fit, ax=Figure().subplots()).get_ylabel() == "z"


def test_it_is_an_ordinary_fit(fit, table):
    y, x = table.to_numpy().T
    pi, mean = fit.predict(kind="inflation"), np.exp(np.c_[x**0, x] @ fit.coef["main"])
    density = pi * (y == 0) + (1 - pi) * stats.poisson.pmf(y, mean)
    assert fit.loglik == pytest.approx(np.log(density).sum())
    assert fit.aic == pytest.approx(2 * fit.df - 2 * fit.loglik)
    assert 4 < fit.df < 14
    np.testing.assert_allclose(fit.predict(table), (1 - pi) * mean)
    np.testing.assert_allclose(fit.residuals("response"), y - (1 - pi) * mean, atol=1e-12)
    zeros = (fit.simulate(500, seed=1) == 0).mean()
    assert zeros == pytest.approx(np.mean(pi + (1 - pi) * np.exp(-mean)), abs=0.004)
    assert "(cross-validated)" in str(fit.summary())
    assert fit.bandwidth == fit.bandwidth_scores.idxmax()


def test_the_curve_its_intervals_and_its_plots(fit):
    curve = fit.inflation_curve(AT)
    np.testing.assert_allclose(logit(curve["estimate"]), fit.coef["zero"])
    np.testing.assert_allclose(logit(curve[["conf_low", "conf_high"]]), fit.confint().loc["zero"])
    ordered = curve[["band_low", "conf_low", "estimate", "conf_high", "band_high"]]
    assert (np.diff(ordered) > 0).all()
    drawn = zj.plot.inflation(fit, ax=Figure().subplots()).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, fit.inflation_curve()["estimate"])
    drawn = zj.plot.bandwidth(fit, ax=Figure().subplots()).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, fit.bandwidth_scores)


def test_beyond_the_data_the_curve_is_constant_and_says_so(fit, table):
    with pytest.warns(zj.FitWarning, match="outside the fitted"):
        beyond = fit.predict({"x": [-3, 4]}, "inflation")
    edges = fit.predict({"x": [table.x.min(), table.x.max()]}, "inflation")
    np.testing.assert_allclose(beyond, edges)


def test_a_stored_fit_opens(fit, table, tmp_path):
    """The file is the fixture's fit in format 2. Never rewrite it."""
    zj.load(SAVED / "local-v2.zijax").save(tmp_path / "again")
    loaded = zj.load(tmp_path / "again")
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy(), rtol=1e-4)
    pd.testing.assert_frame_equal(loaded.inflation_curve(), fit.inflation_curve(), rtol=1e-3)
    pd.testing.assert_series_equal(loaded.bandwidth_scores, fit.bandwidth_scores, rtol=1e-4)
    np.testing.assert_allclose(loaded.predict(table), fit.predict(table), rtol=1e-5)
    np.testing.assert_allclose(loaded.residuals(), fit.residuals(), atol=1e-5)
    assert str(loaded.summary()) == str(fit.summary())


def test_with_clusters_the_scale_of_the_weights_does_not_matter(table):
    table = table.assign(g=np.arange(400) // 4, w=1 + np.arange(400) % 3)
    small, large = (
        zj.fit("y ~ x", table, inflate=DEFAULT, cluster="g", weights=scale * table.w)
        for scale in (0.01, 1000)
    )
    pd.testing.assert_frame_equal(small.tidy(), large.tidy(), atol=1e-4)


@pytest.mark.filterwarnings("ignore:The counts are so low")
def test_among_small_counts_the_prior_is_weaker():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=400)
    y = rng.poisson(np.exp(-1.5 + x)) * (rng.uniform(size=400) > 0.2)
    fit = zj.fit("y ~ x", {"y": y, "x": x}, inflate=DEFAULT)
    zero, knots = np.exp(-fit.predict(kind="conditional_mean")), knots_of(fit)
    scaled, whole = (
        np.abs(
            expit(literal.local_polynomial(y, zero, x, knots, fit.bandwidth, 1, clarity))
            - fit.inflation_curve(knots)["estimate"]
        ).max()
        for clarity in (1 - zero.mean(), 1)
    )
    assert scaled < whole / 4


def test_an_outlier_leaves_the_curve_its_detail(table):
    fit = zj.fit(
        "y ~ x", table.assign(x=np.r_[50, table.x[1:]], y=np.r_[0, table.y[1:]]), inflate=DEFAULT
    )
    assert (fit.inflation_curve().index < 1).sum() > 40


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize(
    "pi, gap",
    [
        (arch, 0.5),
        (lambda x: 0 * x, 0),
        (lambda x: np.where(np.abs(x - 0.5) < 0.2, 1, 0.1), 0),
        (lambda x: 1.0 * (x > 0.5), 0),
    ],
    ids=["gap", "none", "certain", "jump"],
)
def test_hard_data_give_sound_fits(pi, gap):
    x = np.linspace(0, 1 - gap, 400)
    x = np.where(x > (1 - gap) / 2, x + gap, x)
    fit = zj.fit("y ~ x", draw(pi, x), inflate=DEFAULT)
    assert fit.converged
    assert np.isfinite(fit.inflation_curve()).all(axis=None)
    assert np.all(np.abs(fit.coef["main"] - [0.5, 1.5]) < 3 * fit.se["main"])
    assert np.mean(np.abs(fit.predict(kind="inflation") - pi(x))) < 0.07


@pytest.mark.slow
def test_the_defaults_cover():
    truth = zj.Scenario(
        "y ~ x",
        inflate=DEFAULT,
        coef={"main": [0.5, 1.5]},
        probabilities={0: lambda d: arch(d["x"])},
        covariates=lambda key, n: {"x": jax.random.uniform(key, (n,))},
    )
    summary = zj.study(truth, 400, 120, seed=1, progress=False).summary().set_index("part")
    np.testing.assert_allclose(expit(summary["truth"]["zero"]), arch(np.array(AT)), atol=1e-3)
    assert (summary["coverage"] + 1.5 * summary["coverage_mcse"]).min() > 0.9
    # An interval that covers by being vast would be of no use.
    assert (summary["mean_se"] < 2 * summary["rmse"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_the_bootstrap_and_its_test_of_a_constant(table):
    local = zj.Local("x", bandwidth=0.15, degree=0, at=AT, grid=33)
    fit, constant = zj.fit("y ~ x", table, inflate=local), zj.fit("y ~ x | 1", table)
    boot = fit.bootstrap(200, seed=1, progress=False)
    np.testing.assert_allclose(boot.se["main"], fit.se["main"], rtol=0.3)
    ends = boot.inflation_curve(AT)[["conf_low", "conf_high"]]
    np.testing.assert_allclose(logit(ends), boot.confint().loc["zero"], atol=1e-3)

    test = zj.lrt(constant, fit, bootstrap=99, seed=1, progress=False)
    assert test.statistic == pytest.approx(2 * (fit.loglik - constant.loglik))
    assert test.p_value == 0.01
    # Under the null, the statistic is of the order of the parameters that smoothing adds.
    assert test.df < np.mean(test.draws) < 2.5 * test.df


@pytest.mark.parametrize(
    "options, message",
    [
        ({"bandwidth": -1}, "positive"),
        ({"bandwidth": "wide"}, "bandwidth"),
        ({"bandwidth": [0.1, 0.2]}, "one bandwidth for each"),
        ({"bandwidth": 0.1, "folds": 3}, "takes no candidates"),
        ({"bandwidth": 1e-5}, "too narrow"),
        ({"degree": 3}, "0, 1 or 2"),
        ({"kernel": "cosine"}, "kernel"),
        ({"estimator": "three_step"}, "degree=0"),
        ({"at": [2]}, "runs from"),
    ],
)
def test_bad_options_are_refused(options, message, table):
    with pytest.raises(ValueError, match=message):
        zj.fit("y ~ x", table, inflate=zj.Local("x", **options))


def test_what_does_not_apply_is_refused(fit, table):
    for use in (
        lambda: zj.fit("y ~ x", table, inflate=DEFAULT, method="em"),
        lambda: zj.fit("y ~ x", table, inflate=DEFAULT, zero_link="probit"),
        lambda: zj.fit("y ~ x", table, inflate={0: DEFAULT, 2: "~ 1"}),
        lambda: fit.confint(method="profile"),
        lambda: zj.score_test(fit, "overdispersion"),
    ):
        with pytest.raises(ValueError, match="Local"):
            use()
    with pytest.raises(ValueError, match="collinear"):
        zj.fit("y ~ 1", table.assign(v=3 * table.x), inflate=zj.Local("x", "v"))
    with pytest.raises(ValueError, match="no curve to fit"):
        zj.fit("y ~ x", table.assign(y=0), inflate=DEFAULT)
    with pytest.raises(ValueError, match="too few to smooth"):
        zj.fit("y ~ x", table.assign(x=table.x > 0.5).astype(float), inflate=zj.Local("x"))


@pytest.mark.parametrize("rule, factor", [("under", 400 ** (-2 / 15)), ("over", 2)])
def test_the_rules_scale_the_cross_validated_bandwidth(rule, factor, table):
    local = zj.Local("x", bandwidth=rule, candidates=[0.05, 0.1, 0.4], grid=49)
    fit = zj.fit("y ~ x", table, inflate=local)
    assert fit.bandwidth_scores.idxmax() == 0.1
    assert fit.bandwidth == pytest.approx(0.1 * factor)


def test_a_study_can_take_a_local_fit_as_its_truth(data):
    fit = zj.fit("y ~ x", data, inflate=zj.Local("z", bandwidth=1.0))
    drawn = zj.Scenario.from_fit(fit).simulate(40_000, seed=1)
    for side in (drawn[drawn.z < 0], drawn[drawn.z > 0]):
        expected = fit.predict(side, kind="prob_zero").mean()
        assert (side.y == 0).mean() == pytest.approx(expected, abs=0.012)
