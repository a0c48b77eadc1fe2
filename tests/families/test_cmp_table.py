"""The table of `cmp_mean` against sums that are written out, and against its own kernel."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import gammaln, log_softmax

from zijax.compilation.host import host
from zijax.families import cmp_table
from zijax.families.cmp import CMPMean
from zijax.families.kernels import Unprepared
from zijax.solvers.row_derivatives import _cmp_lines, density_derivatives

pytestmark = pytest.mark.slow


def by_brute_force(y, mean, power):
    counts = np.arange(4000)

    def log_probabilities(log_rate):
        return log_softmax(counts * log_rate - power * gammaln(counts + 1))

    rate = brentq(lambda r: counts @ np.exp(log_probabilities(r)) - mean, -20, 80, xtol=1e-15)
    return log_probabilities(rate)[int(y)]


@pytest.mark.parametrize(
    ("mean", "power", "spread"), [(0.1, 0.01, 0), (30, 0.3, 0), (400, 2, 0), (4, 1, 0.2)]
)
def test_it_gives_what_the_sums_give(mean, power, spread):
    rng, size, summed = np.random.default_rng(1), cmp_table.LEAST_ROWS, []
    eta = np.log([[mean], [power]]) + [[0.3], [spread]] * rng.normal(size=(2, size))
    y = 1.0 * rng.poisson(np.exp(eta[0]))

    def counted(*rows):
        summed.append(len(rows[0]))
        return _cmp_lines(*rows)

    with host():
        found, exact = cmp_table.tabulated(counted, y, *eta), _cmp_lines(y, *eta)
        given = dict(zip(["main", "dispersion"], eta, strict=True))
        value, first, second = density_derivatives(CMPMean(), Unprepared(y), given)
    assert summed[-1] < size / 5  # or the table would not be what is tested
    np.testing.assert_array_equal([value, *first.values(), *second.values()], found)
    np.testing.assert_allclose(found[:3], exact[:3], rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(found[3:], exact[3:], rtol=1e-8, atol=1e-8)
    expected = [by_brute_force(y[k], *np.exp(eta[:, k])) for k in range(10)]
    np.testing.assert_allclose(found[0, :10], expected, rtol=1e-10)


def test_the_sums_take_the_rows_that_it_cannot():
    """A law on two counts, a huge mean, a far count, and predictors that are not numbers."""
    cases = [(3, 1.2, 4), (30000, 10.3, 0), (5000, 1, 0), (1, np.nan, 0), (1, 0, -np.inf)]
    rows = np.repeat(np.transpose(cases), 20, axis=1)
    with host():
        found, exact = cmp_table.tabulated(_cmp_lines, *rows), _cmp_lines(*rows)
    np.testing.assert_allclose(found, exact, rtol=1e-12)
