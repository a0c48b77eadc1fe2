"""The inverse Gaussian law where the textbook formulas fail. laws.py has its ordinary tests."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from checks import assert_follows
from numpy.testing import assert_allclose
from scipy import stats

import zijax as zj
from zijax.compilation.jit import quick_jit

pytestmark = pytest.mark.usefixtures("x64")

FAMILY = zj.core.InverseGaussian()


def exact_log_tails(y, phi):
    """At the mean 1."""
    with mpmath.workdps(120):
        y, phi = mpmath.mpf(y), mpmath.mpf(phi)
        z, other = ((y + sign) / mpmath.sqrt(phi * y) for sign in (-1, 1))
        reflected = mpmath.exp(2 / phi) * mpmath.ncdf(-other)
        lower, upper = mpmath.ncdf(z) + reflected, mpmath.ncdf(-z) - reflected
        return [
            float(mpmath.log(own) if own < rest else mpmath.log1p(-rest))
            for own, rest in ((lower, upper), (upper, lower))
        ]


def test_both_tails_keep_their_digits():
    points = [1e-8, 1e-3, 0.2, 0.97, 1, 1.001, 3, 20, 150, 400, 1e5, 1e12]
    y, phi = np.array([*itertools.product(points, [1e-6, 0.01, 0.3, 50, 3e4, 1e9])]).T
    found = quick_jit(FAMILY.log_cdf_and_sf)(y, {"main": 0 * y, "dispersion": np.log(phi)})
    expected = np.array([*map(exact_log_tails, y, phi)]).T
    assert_allclose(found, expected, rtol=1e-11, atol=1e-300)


@pytest.mark.parametrize("phi", [1e-3, 1e9])
def test_the_sampler_is_exact_for_narrow_and_wide_laws(phi):
    eta = {"main": np.zeros(30_000), "dispersion": np.full(30_000, np.log(phi))}
    draws = quick_jit(FAMILY.sample)(jax.random.key(2), eta)
    assert_follows(draws, stats.invgauss(phi, scale=1 / phi).cdf)


@pytest.mark.parametrize(("unit", "phi"), [(1e-9, 0.5), (1e9, 0.5), (1, 1e-8), (1, 300)])
def test_a_sample_has_its_estimates_in_closed_form(unit, phi):
    y = unit * np.random.default_rng(0).wald(1, 1 / phi, 2000)
    fit = zj.fit("y ~ 1", {"y": y}, family="inverse_gaussian")
    expected = [y.mean(), np.mean((y / y.mean() - 1) ** 2 / y)]
    assert fit.status == "converged"
    assert_allclose(np.exp(fit.coef), expected, rtol=1e-7)
