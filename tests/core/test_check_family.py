"""`check_family` passes sound families and finds each seeded fault. Fits point to them too."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaincc, gammaln
from scipy import special

import zijax as zj
from zijax import core
from zijax.families import FAMILIES

SLOW_TO_COMPILE = ("betabinomial", "cmp_mean", "tweedie")


class Sound(core.Family):
    """The Poisson law. Each field seeds a fault, so that all share their compilations."""

    constant: float = 0.0
    shift: float = 0.0
    slope: float = 1.0
    mean_factor: float = 1.0
    variance_factor: float = 1.0
    tail_offset: float = 0.0
    draw_shift: float = 0.0
    draw_offset: float = 0.0
    uses_key: float = 1.0
    nan_above: float = np.inf
    mixing: float = 0.0

    has_log_mean = True

    def rate(self, eta):
        return jnp.exp(eta["main"] + self.shift)

    def log_density(self, y, eta):
        main = eta["main"] + self.shift + self.mixing * jnp.mean(eta["main"])
        main = self.slope * main + (1 - self.slope) * jax.lax.stop_gradient(main)
        value = y * main - jnp.exp(main) - gammaln(y + 1) + self.constant
        return jnp.where(y > self.nan_above, jnp.nan, value)

    def moments(self, eta):
        return self.mean_factor * self.rate(eta), self.variance_factor * self.rate(eta)

    def log_tails(self, y, eta):
        lower = gammaincc(y + 1 + self.tail_offset, self.rate(eta))
        return jnp.log(lower), jnp.log1p(-lower)

    def draw(self, key, eta, wanted):
        bits = jnp.where(self.uses_key, jax.random.key_data(key), 0)
        key = jax.random.wrap_key_data(bits)
        return jax.random.poisson(key, self.rate(eta) * jnp.exp(self.draw_shift)) + self.draw_offset


def place(method):
    return f"test_check_family.py, line {inspect.getsourcelines(method)[1]}"


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FAMILIES if name not in SLOW_TO_COMPILE])
def test_a_built_in_family_passes(name):
    report = core.check_family(FAMILIES[name]())
    assert report.ok, report
    assert {test for test, outcome, _ in report.findings if outcome != "passed"} <= {"log mean"}


@pytest.mark.parametrize(
    ("fault", "test", "method", "words"),
    [
        ({"constant": 1e-5}, "total mass", "log_density", "total mass of 1.00001"),
        ({"constant": -0.1}, "total mass", "log_density", "total mass of 0.9048"),
        ({"nan_above": 4.0}, "density", "log_density", "gives nan at y = 5, main = 0"),
        ({"nan_above": 33.0}, "total mass", "log_density", "gives nan at y = 34"),
        ({"mixing": 0.1}, "density", "log_density", "is not elementwise"),
        ({"slope": 0.99}, "derivatives", "log_density", "first derivative by 'main'"),
        ({"shift": 0.01}, "log mean", None, "has_log_mean makes the mean 1 where"),
        (
            {"mean_factor": 1.0001},
            "moments",
            "moments",
            "the mean 1.0001 where the density gives 1",
        ),
        ({"variance_factor": 1.001}, "moments", "moments", "the variance 1.001 where"),
        ({"mean_factor": np.nan}, "moments", "moments", "the mean nan"),
        ({"tail_offset": 1.0}, "tails", "log_tails", "the lower tail"),
        ({"draw_shift": 0.04}, "sampler", "draw", "puts a share of"),
        ({"draw_offset": 0.5}, "sampler", "draw", "impossible value"),
        ({"uses_key": 0.0}, "sampler", "draw", "ignores its key"),
    ],
)
def test_a_seeded_fault_fails_its_own_test_and_no_other(fault, test, method, words):
    assert core.check_family(Sound())
    report = core.check_family(Sound(**fault))
    assert not report and list(report.faults) == [test]
    assert words in report.faults[test] and report.faults[test] in str(report)
    assert method is None or f"Sound.{method} ({place(getattr(Sound, method))})" in str(report)


class Laplace(core.Family):
    """Its density has a kink. It lacks the term in its scale if `complete` is 0."""

    complete: float = 1.0
    parts, support = ("main", "dispersion"), core.Support(-np.inf, discrete=False)

    def log_density(self, y, eta):
        scaled = jnp.abs(y - eta["main"]) * jnp.exp(-eta["dispersion"])
        return -scaled - self.complete * eta["dispersion"] - np.log(2)


@pytest.mark.slow
def test_a_continuous_density_alone_is_checked_at_the_given_predictors():
    assert core.check_family(Laplace())
    assert "7 of the 8 points" in core.check_family(Laplace(0.0)).faults["total mass"]
    assert core.check_family(Laplace(0.0), {"dispersion": 0, "main": [-5, 40]})


class Branches(core.Family):
    def log_density(self, y, eta):
        if y == 0:  # the fault
            return -jnp.exp(eta["main"])
        return Sound().log_density(y, eta)


class CallsScipy(core.Family):
    def log_density(self, y, eta):
        return y * eta["main"] - jnp.exp(eta["main"]) - special.gammaln(y + 1)  # the fault


class Sums(core.Family):
    def log_density(self, y, eta):  # the fault
        return jnp.sum(Sound().log_density(y, eta))


class GivesOneMoment(core.Poisson):
    def moments(self, eta):  # the fault
        return jnp.exp(eta["main"])


class DrawsOnce(core.Poisson):
    def draw(self, key, eta, wanted):  # the fault
        return jax.random.uniform(key)


@pytest.mark.parametrize(
    ("family", "words"),
    [
        (Branches, "log_density {} runs on the device"),
        (CallsScipy, "log_density {} runs on the device"),
        (Sums, "log_density {} must give a value for each element"),
        (GivesOneMoment, "moments {} must return a pair"),
        (DrawsOnce, "draw {} must give a value for each element"),
    ],
)
def test_a_method_that_cannot_run_is_pointed_to(family, words, data):
    lines, first = inspect.getsourcelines(family)
    line = first + next(k for k, text in enumerate(lines) if "# the fault" in text)
    message = f"{family.__name__}.{words.format(f'(test_check_family.py, line {line})')}"
    assert message in str(core.check_family(family()))
    with pytest.raises(zj.ModelError, match=re.escape(message)):
        zj.fit("y ~ x | z", data, family=family())
    if "log_density" in words:
        with pytest.raises(zj.ModelError, match=re.escape(message)):
            jax.eval_shape(lambda y: core.fit(family(), y, {}), np.ones(5))


def test_a_fit_points_to_a_density_that_gives_nan_in_one_row(data):
    data.loc[137, "y"] = 61
    with pytest.warns(zj.FitWarning) as caught:
        assert zj.fit("y ~ x", data, family=Sound(nan_above=60.0)).status == "not_finite"
    assert f"({place(Sound.log_density)}) gives NaN at y = 61" in str(caught[0].message)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (core.Poisson, {}, "family object"),
        (core.Inflated(core.Poisson()), {}, "plain family"),
        (core.Poisson(), {"predictors": {"zero": 1}}, "part='zero'"),
        (core.Poisson(), {"predictors": {"main": np.nan}}, "finite numbers"),
        (core.Poisson(), {"trials": 3}, "has trials"),
    ],
)
def test_bad_arguments_are_refused(family, options, message):
    with pytest.raises(zj.ModelError, match=message):
        core.check_family(family, **options)
