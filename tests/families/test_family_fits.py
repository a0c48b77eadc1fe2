"""What is particular to some families: their data, their limits and what they refuse."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from checks import assert_same_fit
from jax.scipy.special import gammaln
from laws import Logistic
from paths import ROOT
from scipy import optimize, special, stats

import zijax as zj
from zijax import core


class Lindley(core.Family):
    """Poisson-Lindley counts, written outside the package from the log-density alone."""

    def log_density(self, y, eta):
        theta = jnp.exp(-eta["main"])
        return 2 * jnp.log(theta) + jnp.log(theta + 2 + y) - (y + 3) * jnp.log1p(theta)


@pytest.mark.slow
def test_a_family_from_its_log_density_is_fitted_inflated_and_bootstrapped(data):
    rng, theta = np.random.default_rng(0), np.exp(-1 - 0.5 * data.x.to_numpy())
    rate = rng.gamma(1 + (rng.uniform(size=400) < 1 / (1 + theta)), 1 / theta)
    data["y"] = y = rng.poisson(rate) * (rng.uniform(size=400) > 0.3)

    def loss(t):
        theta, pi = np.exp(-t[0] - t[1] * data.x), special.expit(t[2])
        return -np.log(
            pi * (y == 0) + (1 - pi) * theta**2 * (theta + 2 + y) / (1 + theta) ** (y + 3)
        ).sum()

    best, fit = optimize.minimize(loss, [0, 0, 0]), zj.fit("y ~ x | 1", data, family=Lindley())
    np.testing.assert_allclose(fit.coef, best.x, atol=1e-4)
    theta = np.exp(-fit.predict(kind="link"))
    np.testing.assert_allclose(
        fit.predict(kind="conditional_mean"), (theta + 2) / (theta * (theta + 1))
    )
    assert stats.kstest(fit.residuals("quantile", seed=1), "norm").pvalue > 0.01
    np.testing.assert_allclose(fit.bootstrap(600, seed=1).se, fit.se, rtol=0.12)


@pytest.mark.slow
def test_an_own_family_may_have_two_peaks(x64):
    class TwoPeaks(core.Family):
        def log_density(self, y, eta):
            low, high = (core.Poisson().log_prob(y, {"main": eta["main"] + s}) for s in (0, 3))
            return jnp.logaddexp(jnp.log(0.9) + low, jnp.log(0.1) + high)

    eta = {"main": np.log(20)}
    assert float(TwoPeaks().mean(eta)) == pytest.approx(18 + 2 * np.exp(3))
    expected = 0.9 + 0.1 * stats.poisson.cdf([200, 400, 1000], 20 * np.exp(3))
    np.testing.assert_allclose(TwoPeaks().cdf([200, 400, 1000], eta), expected)


@pytest.mark.slow
def test_a_law_with_no_mass_left_has_no_quantiles_or_draws(x64):
    model, eta = core.Truncated(core.GeneralizedPoisson()), {"main": -2.0, "dispersion": -0.6}
    assert np.isnan(model.quantile(0.5, eta))
    assert np.isnan(model.sample(jax.random.key(0), eta))


def test_a_density_without_its_constant_is_refused(data):
    class Careless(core.Family):
        def log_density(self, y, eta):
            return y * eta["main"] - gammaln(y + 1) - jnp.exp(eta["main"]) + 0.1

    with pytest.raises(zj.ModelError, match=r"add up to 1\.105"):
        zj.fit("y ~ x", data, family=Careless())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "response"),
    [
        ("negbin1", "y"),
        ("genpoisson", "y"),
        ("cmp", "y"),
        pytest.param("cmp_mean", "y", marks=pytest.mark.optimized),
        ("betabinomial", "cbind(y, 60 - y)"),
        ("lognormal", "amount"),
        ("gamma", "amount"),
        ("beta", "I(amount / (1 + amount))"),
        pytest.param("tweedie", "amount", marks=pytest.mark.optimized),
    ],
)
@pytest.mark.filterwarnings("ignore:.*replicates ended", "ignore:Boundary. the power")
def test_dispersion_formulas_residuals_bootstraps_and_files(data, family, response, tmp_path):
    rng = np.random.default_rng(5)
    data["y"] = rng.negative_binomial(6, 6 / (6 + np.exp(2 + 0.3 * data.x))) * (data.y > 0)
    data["amount"] = data.y * rng.gamma(9, 1 / 9, 400)
    arguments = {"family": family, "inflate": "~ z", "dispersion": "~ x"}
    zj.fit(f"{response} ~ x", data, **arguments).save(tmp_path / "fit")
    fit = zj.load(tmp_path / "fit")
    np.testing.assert_allclose(fit.predict(data), fit.predict())
    np.testing.assert_allclose(fit.bootstrap(150, seed=1).se["main"], fit.se["main"], rtol=0.3)
    residuals = fit.residuals("quantile", seed=1)
    assert abs(residuals.mean()) < 0.15
    assert residuals.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (3e9, 1e7), (0, 1e-9), (1e6, 1)])
def test_a_gaussian_fit_is_least_squares_in_any_units(data, shift, unit):
    data["y"] = shift + unit * (data.y + data.z)
    fit, expected = (
        zj.fit("y ~ x + site", data, family="gaussian"),
        smf.ols("y ~ x + site", data).fit(),
    )
    expected_se = expected.bse[fit.coef["main"].index] * np.sqrt(396 / 400)
    assert fit.loglik == pytest.approx(expected.llf, rel=1e-9)
    np.testing.assert_allclose(fit.coef["main"], expected.params[expected_se.index], rtol=1e-7)
    np.testing.assert_allclose(fit.se["main"], expected_se, rtol=1e-6)


def test_an_own_family_on_the_real_line_is_free_of_units_too(data):
    small, large = (
        zj.fit(f"I({unit} * (y + z)) ~ x", data, family=Logistic()) for unit in (1, 1e8)
    )
    np.testing.assert_allclose(large.se["main"], 1e8 * small.se["main"], rtol=1e-6)


@pytest.mark.slow
def test_binomial_responses_and_trials(data):
    data["n"] = data.y + np.arange(400) % 5
    fit = zj.fit("cbind(y, n - y) ~ x", data, family="binomial")
    used = data[data.n > 0]
    expected = sm.GLM(
        np.c_[used.y, used.n - used.y], sm.add_constant(used.x), sm.families.Binomial()
    ).fit()
    np.testing.assert_allclose(np.r_[fit.coef, fit.loglik], np.r_[expected.params, expected.llf])
    new, chance = data[["x", "n"]], special.expit(fit.predict(data[["x"]], "link"))
    np.testing.assert_allclose(fit.predict(new, trials="n"), data.n * chance)
    np.testing.assert_allclose(fit.predict(new, trials=1), chance)
    assert np.all(fit.simulate(20, seed=1, data=new, trials=new.n) <= data.n.to_numpy())
    with pytest.raises(ValueError, match=r"no column 'y'.*trials="):
        fit.predict(new)
    logistic = zj.fit("I(y > 0) ~ x", data, family="binomial")
    np.testing.assert_allclose(
        logistic.coef, smf.logit("I(1 * (y > 0)) ~ x", data).fit(disp=0).params
    )


def test_a_power_series_is_the_family_whose_coefficients_it_has(data):
    series = core.PowerSeries(log_coefficient=lambda y: -gammaln(y + 1))
    assert_same_fit(zj.fit("y ~ x | z", data, family=series), zj.fit("y ~ x | z", data))


@pytest.mark.slow
def test_a_gap_in_a_truncated_series_is_not_taken_for_its_end(x64):
    model = core.Truncated(core.PowerSeries([1] * 12 + [0] + [1] * 7))
    assert float(model.mean({"main": 0.0})) == pytest.approx((sum(range(20)) - 12) / 18)


def test_a_fixed_tweedie_power_is_saved_and_agrees_with_the_glm(data, tmp_path):
    data["y"] = data.y * np.random.default_rng(0).gamma(4, 100, 400)
    zj.fit("y ~ x", data, family=core.Tweedie(power=1.3)).save(tmp_path / "fit")
    fit = zj.load(tmp_path / "fit")
    expected = smf.glm("y ~ x", data, family=sm.families.Tweedie(var_power=1.3)).fit(tol=1e-12)
    np.testing.assert_allclose(fit.coef["main"], expected.params, rtol=1e-6)
    np.testing.assert_allclose(
        fit.predict(kind="variance"), np.exp(fit.coef.iloc[2]) * fit.predict() ** 1.3
    )


def test_a_modified_weight_is_the_mixtures_when_positive_and_else_deflates(data):
    mixture, modified = zj.fit("y ~ x | 1", data), zj.fit("y ~ x | 1", data, form="modified")
    assert modified.loglik == pytest.approx(mixture.loglik)
    np.testing.assert_allclose(
        modified.predict(kind="inflation"), mixture.predict(kind="inflation")
    )
    table = {"y": [0, 1, 2, 3, 4], "n": [10, 60, 25, 8, 2]}
    deflated = zj.fit("y ~ 1 | 1", table, weights="n", form="modified")
    rate = np.exp(zj.fit("y ~ 1", table, weights="n", hurdle="~ 1").coef.iloc[0])
    weight = (10 / 105 - np.exp(-rate)) / (1 - np.exp(-rate))
    assert (deflated.status, weight < 0) == ("converged", True)
    np.testing.assert_allclose(deflated.predict(kind="inflation"), weight)


def test_deflation_stops_where_a_row_has_no_zeros_left(data):
    data["y"] = np.where(data.x > -1, np.maximum(data.y, 1), data.y)
    with pytest.warns(zj.FitWarning, match="end of its range"):
        fit = zj.fit("y ~ x | 1", data, form="modified")
    assert fit.predict(kind="prob_zero").min() == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(fit.predict(kind="pmf", at=range(60)).sum(axis=1), 1)


def test_marginal_coefficients_are_log_ratios_of_means(data):
    fit = zj.fit("y ~ 0 + site | site", data, form="marginal")
    np.testing.assert_allclose(np.exp(fit.coef["main"]), data.groupby("site").y.mean())


@pytest.mark.parametrize("family", ["cmp", "cmp_mean"])
def test_cmp_reports_its_geometric_limit(family):
    table = {"y": np.random.default_rng(0).negative_binomial(0.5, 0.1, 60)}
    with pytest.warns(zj.FitWarning, match="nu goes to 0"):
        fit = zj.fit("y ~ 1", table, family=family)
    assert fit.status == "boundary"
    assert fit.loglik == pytest.approx(zj.fit("y ~ 1", table, family="geometric").loglik, abs=1e-7)


@pytest.mark.parametrize(("mean", "power"), [(1e5, 0.02), (1e5, 15), (300, 4)])
def test_cmp_fits_large_counts_in_both_forms(mean, power):
    """Far from zero the law is nearly normal, with the variance mean / nu."""
    rng = np.random.default_rng(0)
    group = np.arange(60) % 2
    y = np.round(rng.normal(mean * (1 + group), np.sqrt(mean * (1 + group) / power)))
    by_rate, by_mean = (
        zj.fit("y ~ g", {"y": y, "g": group}, family=f) for f in ("cmp", "cmp_mean")
    )
    assert by_rate.loglik == pytest.approx(by_mean.loglik, abs=1e-6)
    assert by_rate.se.iloc[2] == pytest.approx(by_mean.se.iloc[2], rel=1e-3)
    assert abs(by_mean.coef.iloc[2] - np.log(power)) < 3 * by_mean.se.iloc[2]


@pytest.mark.parametrize(
    ("family", "response", "simpler"),
    [("negbin1", "y", "poisson"), ("betabinomial", "cbind(y, 9 - y)", "binomial")],
)
def test_no_overdispersion_is_a_boundary(family, response, simpler):
    table = {"y": np.random.default_rng(0).binomial(4, 0.6, 60)}
    with pytest.warns(zj.FitWarning, match=f"family='{simpler}'"):
        fit = zj.fit(f"{response} ~ 1", table, family=family)
    assert fit.loglik == pytest.approx(
        zj.fit(f"{response} ~ 1", table, family=simpler).loglik, abs=1e-7
    )


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("I(y > 0) ~ x | z", {"family": "binomial"}, "Bernoulli"),
        ("I(y > 0) ~ x", {"family": "betabinomial"}, "needs 3"),
        ("y ~ x", {"family": "binomial"}, r"row \d+.*cbind"),
        ("cbind(y, 3 - y) ~ x", {"family": "binomial"}, "'3 - y' is -"),
        ("cbind(y, y) ~ x", {"family": "binomial", "inflate": {2: "~ 1"}}, "2 cannot occur"),
        ("cbind(y, y) ~ x", {}, "needs family='binomial'"),
        ("y ~ x", {"family": "gamma"}, r"above 0.*inflate=\{0:"),
        ("y ~ x", {"family": "gamma", "truncate": 0}, "no probability"),
        ("y ~ x", {"family": "beta", "inflate": {2: "~ 1"}}, "2 cannot be inflated"),
        ("pmin(y, 1) ~ x | z", {"family": core.PowerSeries([1, 1])}, "too few are left"),
        ("y ~ x | z", {"family": "cmp", "form": "marginal"}, "known by its log mean"),
        ("y ~ x | z", {"family": "gamma", "form": "modified"}, "no zeros of its own"),
        ("y ~ x", {"hurdle": "~ z", "form": "marginal"}, "at zero alone"),
        ("y ~ x | z", {"form": "modified", "zero_link": "probit"}, "own link"),
    ],
)
def test_impossible_combinations_say_why(data, formula, arguments, message):
    with pytest.raises(ValueError, match=message):
        zj.fit(formula, data, **arguments)


def test_arora_tables_12_and_14():

    example = runpy.run_path(str(ROOT / "examples/arora_tables.py"))
    table = example["reproduce"]()
    assert len(table) == 42
    np.testing.assert_allclose(table.loglik, table.published_loglik, atol=0.03)
    assert np.max(np.abs(table["lambda"] - table.published_lambda) / table.published_se) < 0.01
    np.testing.assert_allclose(table.lambda_se, table.published_se, rtol=0.02)


def test_the_search_for_a_quantile_ends_where_its_verdict_turns_on_rounding():
    """Unoptimized code rounds two copies of a comparison differently in a few of these."""
    rng, levels = np.random.default_rng(1), np.linspace(0.5, 0.99, 100)
    x = rng.normal(size=400)
    y = rng.gamma(3, np.exp(1.2 + 0.3 * x) / 3) * (rng.uniform(size=400) > 0.25)
    fit = zj.fit("y ~ x | x", {"x": x, "y": y}, family="gamma")
    kinds = ("inflation", "conditional_mean", "dispersion")
    pi, mean, shape = (fit.predict(kind=kind)[:, None] for kind in kinds)
    expected = stats.gamma.ppf((levels - pi) / (1 - pi), shape, scale=mean / shape)
    np.testing.assert_allclose(fit.predict(kind="quantile", at=list(levels)), expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_an_inflated_tweedie_reaches_the_maximum_near_the_truth():
    """There is another at a power near 2, where the inflation explains nearly all the zeros."""
    rng, truth = np.random.default_rng(0), {"main": [1, 0.4], "zero": [-1.5, 1]}
    for _ in range(6):
        x, z = rng.normal(size=(2, 256))
        mean = np.exp(1 + 0.4 * x)
        amounts = rng.gamma(rng.poisson(mean**0.7 / 0.98) * 7 / 3, 0.42 * mean**0.3)
        data = {"y": amounts * (rng.logistic(size=256) > z - 1.5), "x": x, "z": z}
        usual, informed = (
            zj.fit("y ~ x | z", data, family="tweedie", start=start).loglik
            for start in (None, truth | {"dispersion": [0.34], "power": [-0.85]})
        )
        assert usual > informed - 1e-6
