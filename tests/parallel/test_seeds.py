"""A seed gives the same results whichever of JAX's two ways of drawing bits the user has chosen."""

import jax
import numpy as np
import pytest

import zijax as zj
from zijax import bayes, core
from zijax.compilation import jit
from zijax.parallel.seeds import key_of

pytestmark = pytest.mark.filterwarnings("ignore::zijax.FitWarning")


def covariates(key, n):
    first, second = jax.random.split(key)
    return {"x": jax.random.normal(first, (n,)), "z": jax.random.uniform(second, (n,))}


def scenario(data):
    truth = zj.Scenario("y ~ x + z", coef={"main": [1, 0.5, 0]}, covariates=covariates)
    return truth.simulate(20, seed=1)


def bootstrap(data):
    return zj.fit("y ~ x", data).bootstrap(3, seed=1, resample="case").draws


def priors(data):
    return bayes.fit("y ~ 1", data, method="prior", draws=8, seed=1).draws


def network(data):
    return zj.fit_network("y ~ 1", data, networks={"main": "~ x"}, epochs=1, seed=1).predict(data)


@pytest.mark.slow
@pytest.mark.parametrize("result", [scenario, bootstrap, priors, network])
def test_seeded_results_are_those_of_the_default_setting(result, data, monkeypatch):
    expected = result(data)
    monkeypatch.setattr(jit, "_programs", {})  # or those of the default setting would serve
    with jax.threefry_partitionable(False):
        found = result(data)
        assert not jax.config.jax_threefry_partitionable
    np.testing.assert_array_equal(found, expected)


def test_the_core_draws_default_bits_in_a_users_program_and_leaves_its_other_draws(x64):
    def normal(key):
        return jax.random.normal(key, (5,))

    def both(key):
        eta = {"main": np.zeros(5), "dispersion": np.zeros(5)}
        return core.Gaussian().sample(key, eta), normal(key)

    default = normal(key_of(1))
    with jax.threefry_partitionable(False):
        ours, theirs = jax.jit(both)(key_of(1))
        np.testing.assert_allclose(theirs, normal(key_of(1)))
    np.testing.assert_allclose(ours, default)
    assert not np.allclose(theirs, default)
