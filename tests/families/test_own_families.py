"""Shortcuts that suit the built-in families must not mislead on a user's own."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jax_stats
from scipy import integrate, stats

import zijax as zj

RNG = np.random.default_rng(5)
X, NOISE, WAITS = RNG.uniform(-1, 1, 60), RNG.normal(size=60), RNG.exponential(size=60)
LINE = zj.core.Support(-math.inf, discrete=False)


class LogLinkNormal(zj.core.Family):
    parts, support = ("main", "dispersion"), LINE

    def log_density(self, y, eta):
        return jax_stats.norm.logpdf(y, jnp.exp(eta["main"]), jnp.exp(eta["dispersion"]))

    def moments(self, eta):
        return jnp.exp(eta["main"]), jnp.exp(2 * eta["dispersion"])


class ByRate(zj.core.Family):
    support = zj.core.Support(0, discrete=False)

    def log_density(self, y, eta):
        return jnp.log(eta["main"]) - y * eta["main"]

    def moments(self, eta):
        return 1 / eta["main"], eta["main"] ** -2


class HeavyTailed(zj.core.Family):
    parts, support = ("main", "dispersion"), LINE

    def log_density(self, y, eta):
        return jax_stats.t.logpdf(y, 2.01, eta["main"], jnp.exp(eta["dispersion"]))

    def moments(self, eta):
        return eta["main"], jnp.exp(2 * eta["dispersion"]) * 201


@pytest.mark.parametrize("scale", [1, 1e3, 1e5])
def test_effects_under_a_log_link_on_the_real_line(scale):
    table = {"x": X, "y": scale * (np.exp(0.3 * X) + 0.1 * NOISE)}
    start = {"main": [np.log(scale), 0.3], "dispersion": [np.log(0.1 * scale)]}
    fit = zj.fit("y ~ x", table, family=LogLinkNormal(), start=start)
    (intercept, slope), effect = fit.coef["main"], fit.effects("x").iloc[0]
    means = np.exp(intercept + slope * X)
    gradient = np.array([slope * means.mean(), np.mean(means * (1 + slope * X)), 0])
    assert effect["estimate"] == pytest.approx(slope * means.mean(), rel=1e-7)
    assert effect["std_error"] == pytest.approx(np.sqrt(gradient @ fit.vcov @ gradient), rel=1e-6)


@pytest.mark.parametrize("mean", [1, 300, 700])
def test_effects_of_a_predictor_in_its_own_small_units(mean):
    table = {"x": X, "y": mean * WAITS / (1 + 0.1 * X)}
    fit = zj.fit("y ~ x", table, family=ByRate(), start={"main": [1 / mean, 0]})
    intercept, slope = fit.coef
    expected = np.mean(-slope / (intercept + slope * X) ** 2)
    assert fit.effects("x")["estimate"][0] == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_a_prediction_interval_with_heavy_tails_has_its_level():
    fit = zj.fit("y ~ x", {"x": X[:20], "y": X[:20] + NOISE[:20]}, family=HeavyTailed())
    link = fit.predict_interval({"x": [2.0]}, kind="link").iloc[0]
    high = fit.predict_interval({"x": [2.0]}, kind="response", level=0.5)["conf_high"][0]

    def below(z):
        centre, scale = link["estimate"] + z * link["std_error"], np.exp(fit.coef.iloc[-1])
        return stats.t.cdf(high, 2.01, centre, scale) * stats.norm.pdf(z)

    assert integrate.quad(below, -8, 8)[0] == pytest.approx(0.75, abs=1e-4)
