"""The moments of a family that has only a density, and their derivatives, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from scipy import stats

from zijax import core

pytestmark = pytest.mark.usefixtures("x64")


class Counts(core.Family):
    """The Poisson law, whose log mean is `main` times the sum of the powers."""

    powers: jax.Array

    def log_density(self, y, eta):
        log_mean = self.powers.sum() * eta["main"]
        return y * log_mean - jnp.exp(log_mean) - gammaln(y + 1)


class Tobit(core.Family):
    scale: float
    support = core.Support(0, discrete=False, added=(0,))

    def log_density(self, y, eta):
        censored = norm.logcdf(-eta["main"] / self.scale)
        return jnp.where(y == 0, censored, norm.logpdf(y, eta["main"], self.scale))


def hurdle_moments():
    def summed(t):
        model = core.Inflated(core.Truncated(Counts(t[3:])))
        return jnp.hstack(model.moments({"main": t[:2], "zero": t[2] + jnp.zeros(2)}))

    def closed(t):
        rate, rest = jnp.exp(t[3:].sum() * t[:2]), jax.nn.sigmoid(-t[2])
        mean = rest * rate / -jnp.expm1(-rate)
        return jnp.hstack([mean, mean * (1 + rate - mean)])

    return summed, closed


def tobit_moments():
    def integrated(t):
        return jnp.hstack(Tobit(t[2]).moments({"main": t[:2]}))

    def closed(t):
        centre, scale = t[:2], t[2]
        above, height = norm.cdf(centre / scale), scale * norm.pdf(centre / scale)
        mean = centre * above + height
        return jnp.hstack([mean, (centre**2 + scale**2) * above + centre * height - mean**2])

    return integrated, closed


@pytest.mark.slow
@pytest.mark.parametrize("pair", [hurdle_moments, tobit_moments])
def test_both_modes_differentiate_the_moments_by_predictors_and_fields(pair):
    point, way = np.array([0, 2.5, 0.8, 0.4, 0.9]), np.array([1, -2, 0.5, 3, 1])

    def everything(function):
        return jax.jit(lambda t: (*jax.jvp(function, (t,), (way,)), jax.jacrev(function)(t)))(point)

    for found, expected in zip(*map(everything, pair()), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_the_variance_has_its_second_derivative_where_the_mean_is_a_count():
    def variance(main):
        return Counts(np.ones(1)).variance({"main": main})

    assert jax.jit(jax.grad(jax.grad(variance)))(0.0) == pytest.approx(1, rel=1e-9)


def test_an_atom_counts_in_the_tails():
    y = np.array([0, 0.1, 1, 5])
    found = jax.jit(lambda y: Tobit(2.0).cdf(y, {"main": 0.5}))(y)
    np.testing.assert_allclose(found, stats.norm.cdf(y, 0.5, 2), rtol=1e-6)
