"""Each sampler in each of its regimes, against SciPy's cdf."""

import jax
import numpy as np
import pytest
from checks import assert_follows, default_jit
from scipy import stats

from zijax.core import Geometric, NegativeBinomial, Poisson, Truncated

pytestmark = [pytest.mark.optimized, pytest.mark.usefixtures("x64")]

_sample = default_jit(lambda model, key, eta: model.sample(key, eta))


def sample(model, *parameters):
    eta = {p: np.full(200_000, np.log(v)) for p, v in zip(model.parts, parameters, strict=True)}
    return np.asarray(_sample(model, jax.random.key(5), eta))


def nbinom(mean, size):
    return stats.nbinom(size, size / (size + mean))


@pytest.mark.parametrize("mean", [0.01, 1, 15.9, 16.1, 90, 1e4, 1e7])
def test_poisson(mean):
    assert_follows(sample(Poisson(), mean), stats.poisson(mean).cdf)


def test_huge_poisson_counts_keep_their_last_digits():
    draws = sample(Poisson(), 1e12)
    assert_follows(draws, stats.norm(1e12, 1e6).cdf)
    assert_follows(draws % 10, stats.randint(0, 10).cdf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "size"),
    [(2, 3), (0.5, 0.04), (3, 0.01), (15, 1), (40, 6), (40, 0.7), (5, 1e10), (1e6, 1e5)],
)
def test_negative_binomial(mean, size):
    assert_follows(sample(NegativeBinomial(), mean, size), nbinom(mean, size).cdf)


@pytest.mark.parametrize("mean", [0.05, 1e9])
def test_geometric(mean):
    assert_follows(sample(Geometric(), mean), stats.geom(1 / (1 + mean), loc=-1).cdf)


@pytest.mark.parametrize(("mean", "size"), [(1e-3, 2), (1, 1), (500, 0.2), (50, 9), (1e-7, 1e-8)])
@pytest.mark.slow
def test_truncated_by_walking_and_by_rejection(mean, size):
    plain = nbinom(mean, size)
    draws = sample(Truncated(NegativeBinomial()), mean, size)
    assert draws.min() >= 1
    assert_follows(draws, lambda y: 1 - plain.sf(y) / plain.sf(0))


def test_rows_in_different_regimes_do_not_disturb_each_other():
    means = np.tile([0.3, 14.0, 300.0, 1e6], 50_000)
    draws = _sample(Poisson(), jax.random.key(2), {"main": np.log(means)}).reshape(-1, 4)
    for column, mean in zip(draws.T, means, strict=False):
        assert_follows(column, stats.poisson(mean).cdf)
    assert np.abs(np.corrcoef(draws.T) - np.eye(4)).max() < 0.02
