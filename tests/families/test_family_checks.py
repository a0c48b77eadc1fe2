"""A user's family is held to its own density, wherever it is used."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaincc, gammaln
from jax.scipy.stats import norm

import zijax as zj
from zijax import bayes


class Honest(zj.core.Family):
    has_log_mean = True

    def log_density(self, y, eta):
        return y * eta["main"] - jnp.exp(eta["main"]) - gammaln(y + 1)

    def moments(self, eta):
        return jnp.exp(eta["main"]), jnp.exp(eta["main"])

    def log_tails(self, y, eta):
        lower = gammaincc(y + 1, jnp.exp(eta["main"]))
        return jnp.log(lower), jnp.log1p(-lower)

    def draw(self, key, eta, wanted):
        return 1.0 * jax.random.poisson(key, jnp.exp(eta["main"]))


class Unnormalized(zj.core.Family):
    def log_density(self, y, eta):
        return y * eta["main"] - jnp.exp(eta["main"])


class NotItsMean(zj.core.Family):
    has_log_mean = True

    def log_density(self, y, eta):
        return Honest().log_density(y, {"main": eta["main"] + 0.1})


class WrongVariance(Honest):
    def moments(self, eta):
        return jnp.exp(eta["main"]), 1.1 * jnp.exp(eta["main"])


class WrongTails(Honest):
    def log_tails(self, y, eta):
        return super().log_tails(y + 1, eta)


class WrongDraws(Honest):
    def draw(self, key, eta, wanted):
        return super().draw(key, {"main": eta["main"] + 0.3}, wanted)


class WrongExponential(zj.core.Family):
    support = zj.core.Support(0, math.inf, discrete=False)

    def log_density(self, y, eta):
        return eta["main"] - y * jnp.exp(eta["main"])

    def moments(self, eta):
        return jnp.exp(eta["main"]), jnp.exp(2 * eta["main"])


@pytest.mark.parametrize("scale", [0.05, 1, 1000])
def test_an_honest_family_passes_and_one_without_its_constant_does_not(scale):
    y = np.random.default_rng(0).poisson(scale, 500)
    assert zj.fit("y ~ 1", {"y": y}, family=Honest()).coef.iloc[0] == pytest.approx(
        np.log(y.mean())
    )
    with pytest.raises(zj.ModelError, match="add up to"):
        zj.fit("y ~ 1", {"y": y}, family=Unnormalized())


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (NotItsMean(), "has_log_mean makes the mean"),
        (WrongVariance(), "moments gives the variance"),
        (WrongTails(), "log_tails makes the cdf rise"),
        (WrongDraws(), "draw gives draws"),
        (WrongExponential(), "moments gives the mean"),
    ],
)
def test_a_false_claim_is_refused(family, message, data):
    with pytest.raises(zj.ModelError, match=message):
        zj.fit("y ~ x", data.assign(y=data.y + 1), family=family)


def test_a_claim_that_was_inherited_is_pointed_out(data):
    class Shifted(zj.core.Poisson):
        def log_density(self, prepared, eta):
            return super().log_density(prepared, {"main": eta["main"] + 1})

    with pytest.warns(zj.FitWarning, match="comes from Poisson") as caught:
        zj.fit("y ~ x", data, family=Shifted())
    assert any("moments" in str(one.message) for one in caught)


def test_every_way_to_use_a_family_checks_it(data):
    family, coef = Unnormalized(), {"main": [1]}
    for call in (
        lambda: zj.fit("y ~ x | z", data, family=family),
        lambda: bayes.fit("y ~ x", data, family=family),
        lambda: zj.fit_many("~ x", data, ["y"], family=family),
        lambda: zj.Scenario("y ~ 1", family=family, coef=coef).simulate(9),
        lambda: zj.study(
            zj.Scenario("y ~ 1", coef=coef), 9, analyses=zj.Analysis("y ~ 1", family=family)
        ),
        lambda: bayes.fit("cbind(y, y) ~ x", data, family=zj.Copula(family, "poisson")),
    ):
        with pytest.raises(zj.ModelError, match="add up to"):
            call()


def test_a_bad_derivative_is_not_blamed_on_the_log_likelihood(data):
    class Kinked(zj.core.Family):
        def log_density(self, y, eta):
            return Honest().log_density(y, eta) + (0 * eta["main"]) ** 1.5

    with pytest.warns(
        zj.FitWarning, match="is finite at the starting values, but its second derivative by 'main'"
    ):
        zj.fit("y ~ x", data, family=Kinked())


def test_a_law_with_two_distant_peaks_passes():
    class WithZeros(zj.core.Family):
        def log_density(self, y, eta):
            return jnp.where(y == 0, jnp.log(0.3), jnp.log(0.7) + Honest().log_density(y, eta))

    y = np.random.default_rng(0).poisson(1e6, 50)
    assert zj.fit("y ~ 1", {"y": y}, family=WithZeros()).converged


def test_a_family_with_an_atom_starts_and_passes(data):
    class Tobit(zj.core.Family):
        support = zj.core.Support(0, discrete=False, added=(0,))

        def log_density(self, y, eta):
            return jnp.where(y == 0, norm.logcdf(-eta["main"]), norm.logpdf(y - eta["main"]))

    fit = zj.fit("y ~ x", data.assign(y=np.maximum(0.5 + data.x + data.z, 0)), family=Tobit())
    assert np.all(np.abs(fit.coef - [0.5, 1]) < 3 * fit.se)


class GammaWithoutATerm(zj.core.Family):
    """It lacks k log k, which is zero at the shape that a fit starts from."""

    parts = ("main", "dispersion")
    support = zj.core.Support(0, discrete=False)

    def log_density(self, y, eta):
        shape = jnp.exp(eta["dispersion"])
        scaled = y * jnp.exp(-eta["main"])
        return (shape - 1) * jnp.log(y) - shape * (scaled + eta["main"]) - gammaln(shape)


def test_a_mistake_that_vanishes_at_the_start_is_found_before_a_long_run():
    from zijax import bayes

    rows, family = {"a": np.random.default_rng(1).gamma(2, size=200)}, GammaWithoutATerm()
    truth = zj.Scenario("a ~ 1", family="gamma", coef={"main": [1], "dispersion": [1]})
    for call in (
        lambda: bayes.fit("a ~ 1", rows, family=family),
        lambda: zj.fit_many("~ 1", rows, ["a"], family=family),
        lambda: zj.study(truth, 50, 2, analyses=zj.Analysis("a ~ 1", family=family)),
    ):
        with pytest.raises(zj.ModelError, match="add up to"):
            call()
