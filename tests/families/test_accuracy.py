"""Log-densities, their first two derivatives and the tails, at extremes, against mpmath."""

import functools
import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from checks import default_jit

from zijax import core
from zijax.core import Geometric, Inflated, NegativeBinomial, Poisson, Truncated
from zijax.models.links import LINKS
from zijax.numerics import logarithms
from zijax.solvers.row_derivatives import row_derivatives

pytestmark = [pytest.mark.optimized, pytest.mark.usefixtures("x64")]

COUNTS = [0, 1, 2, 7, 300, 10**6, 10**10]
MAINS = [-50, -9, 0.3, 5.7, 13.8, 23.0258, 50]
SIZES = [-50, -8, -0.2, 1.8, 12, 23.03, 50]
ZEROS = [-50, -3, 0.4, 50]


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(150):
        yield


def poisson(y, main):
    return y * main - mp.exp(main) - mp.loggamma(y + 1)


@functools.cache
def negbin(y, main, dispersion):
    size = mp.exp(dispersion)
    ways = mp.loggamma(y + size) - mp.loggamma(size) - mp.loggamma(y + 1)
    return (
        ways - size * mp.log1p(mp.exp(main - dispersion)) - y * mp.log1p(mp.exp(dispersion - main))
    )


def geometric(y, main):
    return negbin(y, main, 0)


def betabinomial(y, main, dispersion):
    a, b = (mp.exp(dispersion) / (1 + mp.exp(sign * main)) for sign in (-1, 1))
    return mp.log(mp.binomial(10**6, y) * mp.beta(y + a, 10**6 - y + b) / mp.beta(a, b))


def binomial(y, main):
    return mp.log(mp.binomial(10**6, y)) + y * main - 10**6 * mp.log1p(mp.exp(main))


def genpoisson(y, main, dispersion):
    rate = y + (mp.exp(main) - y) / mp.exp(dispersion)
    return main - dispersion + (y - 1) * mp.log(rate) - rate - mp.loggamma(y + 1)


def gamma(y, main, dispersion):
    shape = mp.exp(dispersion)
    scaled = shape * y / mp.exp(main)
    return shape * mp.log(scaled) - scaled - mp.loggamma(shape) - mp.log(y)


def beta(y, main, dispersion):
    a, b = (mp.exp(dispersion) / (1 + mp.exp(sign * main)) for sign in (-1, 1))
    return (a - 1) * mp.log(y) + (b - 1) * mp.log1p(-y) - mp.log(mp.beta(a, b))


def truncated(plain, removed):
    return lambda y, *eta: plain(y, *eta) - mp.log(1 - sum(mp.exp(plain(k, *eta)) for k in removed))


def inflated(plain):
    def law(y, main, zero, *rest):
        inner = plain(y, main, *rest)
        return (inner if y else mp.log(mp.exp(zero) + mp.exp(inner))) - mp.log1p(mp.exp(zero))

    return law


# With a floor, errors are judged against max(|value|, floor): a mixture's logs are sums of terms
# of size one, and are exact only in that sense.
CASES = {
    "binomial": (core.Binomial(), binomial, [[0, 3, 570_000, 10**6], MAINS], 1e-4),
    "truncated betabinomial": (
        Truncated(core.BetaBinomial()),
        truncated(betabinomial, [0]),
        [[1, 570_000], [-50, -11.5, -6, 0.3], [-3, 2, 23]],
        1e-1,
    ),
    "genpoisson": (core.GeneralizedPoisson(), genpoisson, [COUNTS[:5], MAINS, [0.01, 4]], 1e-4),
    "gamma": (core.Gamma(), gamma, [[1e-30, 1.35, 1e10], MAINS, [-8, 1.8, 23]], 1e-4),
    "beta": (core.Beta(), beta, [[1e-30, 0.574, 1 - 1e-9], [-9, 0.3, 9], [-8, 1.8, 23]], 1e-2),
    "poisson": (Poisson(), poisson, [COUNTS, MAINS], 0),
    "geometric": (Geometric(), geometric, [COUNTS, MAINS], 0),
    "negbin": (NegativeBinomial(), negbin, [COUNTS, MAINS, SIZES], 0),
    "zip": (Inflated(Poisson()), inflated(poisson), [COUNTS, MAINS, ZEROS], 1e-4),
    "zinb": (
        Inflated(NegativeBinomial()),
        inflated(negbin),
        [[0, 3, 10**10], MAINS, ZEROS, SIZES[1::2]],
        1e-4,
    ),
    "truncated poisson": (Truncated(Poisson()), truncated(poisson, [0]), [COUNTS[1:], MAINS], 1e-4),
    "truncated negbin": (
        Truncated(NegativeBinomial()),
        truncated(negbin, [0]),
        [COUNTS[1:], MAINS, SIZES],
        1e-4,
    ),
    "twice truncated": (
        Truncated(Poisson(), (0, 1)),
        truncated(poisson, [0, 1]),
        [COUNTS[2:], MAINS],
        1e-4,
    ),
}


def assert_near(got, exact, floor, where):
    assert abs(got - exact) <= 2e-9 * max(abs(exact), floor) + 1e-300, (where, got, float(exact))


def exact_derivative(function, point, indices):
    """By central differences, which lose 40 of the 150 digits."""
    if not indices:
        return function(*map(mp.mpf, point))
    step, sides = mp.mpf(10) ** -20, []
    for move in (step, -step):
        moved = [x + move * (k == indices[0]) for k, x in enumerate(point)]
        sides.append(exact_derivative(function, moved, indices[1:]))
    return (sides[0] - sides[1]) / (2 * step)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_log_density_and_two_derivatives(name):
    model, exact, axes, floor = CASES[name]
    points = list(itertools.product(*axes))
    y, *eta = np.array(points, float).T
    value, first, second = jax.device_get(
        default_jit(
            lambda y, eta: row_derivatives(model.log_density, model.parts, model.prepare(y), eta)
        )(y, dict(zip(model.parts, eta, strict=True)) | {"trials": 1e6})
    )
    results = {(): value} | {(part,): values for part, values in first.items()} | second
    for row, (count, *point) in enumerate(points):
        for parts, values in results.items():
            indices = [model.parts.index(part) for part in parts]
            expected = exact_derivative(lambda *e, y=count: exact(y, *e), point, indices)
            # A derivative by log θ is of size 1 / θ, except where it passes through zero.
            least = 1e-4 / (1 + np.exp(point[-1])) if "dispersion" in parts else 0
            assert_near(values[row], expected, max(floor, least), (count, point, parts))


TAILS = {
    "logit": lambda x: (1 / (1 + mp.exp(-x)), 1 / (1 + mp.exp(x))),
    "probit": lambda x: (mp.ncdf(x), mp.ncdf(-x)),
    "cloglog": lambda x: (-mp.expm1(-mp.exp(x)), mp.exp(-mp.exp(x))),
    "loglog": lambda x: (mp.exp(-mp.exp(-x)), -mp.expm1(-mp.exp(-x))),
    "cauchit": lambda x: (0.5 + mp.atan(x) / mp.pi, 0.5 - mp.atan(x) / mp.pi),
    "log": lambda x: (mp.exp(x), -mp.expm1(x)),
}


@pytest.mark.parametrize("name", LINKS)
def test_links(name):
    points = np.array([-50, -12.5, -11.5, -3.1, -2.9, -0.01, 0, 0.7, 3.1, 11.5, 12.5, 50])
    points = points[points < 0] if name == "log" else points
    for side in (0, 1):

        def ours(x, side=side):
            return LINKS[name].log_probabilities(x)[side]

        for order, function in enumerate([ours, jax.grad(ours), jax.grad(jax.grad(ours))]):
            for x, got in zip(
                points, default_jit(jax.vmap(function))(points).tolist(), strict=True
            ):
                exact = exact_derivative(
                    lambda x, s=side: mp.log(TAILS[name](x)[s]), [x], [0] * order
                )
                assert_near(got, exact, 1e-30, (x, side, order))
    assert LINKS[name].predictor(float(TAILS[name](-0.6)[0])) == pytest.approx(-0.6)


def summed_tail(law, y, eta, direction):
    """The log of the sum of the pmf from y outwards, by its ratios."""
    size = mp.exp(eta[1]) if len(eta) > 1 else mp.inf
    mean, size = float(mp.exp(eta[0])), float(size)
    k = y + np.arange(3_000_000.0) if direction > 0 else np.arange(y - 1.0, max(y - 3e6, -1), -1)
    ratios = mean / (k + 1) * (1 + k / size) / (1 + mean / size)
    return law(y, *map(mp.mpf, eta)) + np.log1p(np.cumprod(ratios**direction).sum())


@pytest.mark.parametrize(
    ("y", "eta"),
    [
        (10**10 - 500_000, [np.log(1e10)]),
        (10**10 + 10, [np.log(1e10)]),
        (3000, [0.0]),
        (2, [9.0]),
        (0, [-40.0]),
        (10**6 + 4000, [np.log(1e6), 23.0]),
        (10**10 + 10**5, [np.log(1e10), 23.0]),
        (5, [1.0, 40.0]),
        (4, [-24.0, -28.0]),
        (9000, [1.0, 0.5]),
    ],
)
def test_far_tails(y, eta):
    model, law = (Poisson(), poisson) if len(eta) == 1 else (NegativeBinomial(), negbin)
    lower, upper = default_jit(model.log_cdf_and_sf)(
        float(y), dict(zip(model.parts, eta, strict=True))
    )
    if y < np.exp(eta[0]) - 1:
        assert float(lower) == pytest.approx(float(summed_tail(law, y, eta, -1)), rel=1e-8)
    else:
        assert float(upper) == pytest.approx(float(summed_tail(law, y + 1, eta, 1)), rel=1e-8)
    assert np.exp(lower) + np.exp(upper) == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("removed", [(0,), (0, 1), (0, 1, 2, 3)])
def test_truncated_moments_when_nearly_nothing_is_kept(removed):
    model, least = Truncated(Poisson(), removed), len(removed)
    mean, variance = default_jit(model.moments)({"main": np.array(-30.0)})
    assert mean == pytest.approx(least + np.exp(-30) / (least + 1), rel=1e-13)
    assert variance == pytest.approx(np.exp(-30) / (least + 1), rel=1e-9, abs=0)


@pytest.mark.parametrize(("name", "shift"), [("log", 0), ("log1p", 1)])
def test_the_vectorized_logarithms_are_within_two_ulp(name, shift, x64):
    rng, function = np.random.default_rng(1), getattr(logarithms, name)
    near = rng.choice([-1, 1], 1000) * 10.0 ** rng.uniform(-15 - 200 * shift, 0, 1000)
    wide = np.r_[10.0 ** rng.uniform(-15 if shift else -307, 308, 1000), rng.uniform(0, 4, 3000)]
    x = np.r_[near + (1 - shift), wide - shift, np.finfo(float).max]
    with mp.workprec(120):
        exact = [getattr(mp, name)(mp.mpf(value)) for value in x]
        gaps = [
            float(abs(e - v)) for e, v in zip(exact, default_jit(function)(x).tolist(), strict=True)
        ]
    assert np.max(gaps / np.spacing(np.abs(np.array(exact, float)))) <= 2
    ends = np.array([1, 0, -1, np.inf, -np.inf, np.nan]) - shift
    np.testing.assert_array_equal(function(ends), [0, -np.inf, np.nan, np.inf, np.nan, np.nan])
    bends = jax.hessian(lambda x: function(x).sum())(np.array([0.5, 3.0]) - shift)
    np.testing.assert_allclose(np.diagonal(bends), [-4, -1 / 9], rtol=1e-14)
