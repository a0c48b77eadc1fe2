"""Pairs of counts, against sums and integrals taken by brute force."""

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from brute import jacobian
from checks import assert_is_the_maximum
from scipy import stats
from scipy.special import expit, gammaln, logsumexp, ndtr, ndtri

import zijax as zj
from zijax.features.pairs.poisson import BivariatePoisson
from zijax.numerics.rectangles import FAR, log_rectangle
from zijax.solvers.row_derivatives import row_derivatives

FORMULA, FAMILY = "cbind(a, b) ~ x", "bivariate_poisson"


def log_bivariate(a, b, first, second, shared):
    k = np.arange(np.max(np.minimum(a, b)) + 1).reshape(-1, *[1] * np.ndim(a + b + first))
    terms = zip((a - k, b - k, k), (first, second, shared), strict=True)
    return logsumexp(sum(stats.poisson.logpmf(y, np.exp(rate)) for y, rate in terms), axis=0)


@pytest.fixture(scope="module")
def scores():
    rng = np.random.default_rng(6)
    x, z = rng.normal(size=(2, 500))
    shared, common = rng.poisson(np.exp(0.3 * z)), rng.poisson(1.2, 500)
    a, b = (rng.poisson(np.exp(mean)) + shared for mean in (0.8 + 0.3 * x, 0.4 - 0.2 * z))
    a, b = np.where(rng.uniform(size=500) < 0.25, common, [a, b])
    return pd.DataFrame({"a": a, "b": b, "x": x, "z": z})


@pytest.fixture(scope="module")
def diagonal(scores):
    parts = {"main_2": "~ z", "shared": "~ z"}
    return zj.fit(FORMULA, scores, family=FAMILY, inflate=zj.Diagonal(), parts=parts)


def diagonal_masses(coef, a, b, x, z):
    rates = coef[0] + coef[1] * x, coef[2] + coef[3] * z, coef[4] + coef[5] * z
    extra = (a == b) * stats.poisson.pmf(a, np.exp(coef[7]))
    return expit(coef[6]) * extra + expit(-coef[6]) * np.exp(log_bivariate(a, b, *rates))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("y", "eta"),
    [
        ((0, 0), (0, 1, -1)),
        ((3, 0), (0, 1, 2)),
        ((700, 900), (6, 6.3, 5.5)),
        ((700, 900), (-3, 9, 0)),
        ((400, 400), (-20, -20, 6)),
        ((400, 380), (6, 6, -25)),
    ],
)
def test_the_bivariate_poisson_keeps_its_digits(y, eta):
    def exact(*logs):
        rates = [mpmath.exp(log) for log in logs]
        terms = (
            mpmath.fprod(
                r**n / mpmath.factorial(n)
                for r, n in zip(rates, (y[0] - k, y[1] - k, k), strict=True)
            )
            for k in range(min(y) + 1)
        )
        return mpmath.log(mpmath.fsum(terms)) - sum(rates)

    law = BivariatePoisson()
    at = dict(zip(law.parts, np.array(eta, float), strict=True))
    value, first, second = row_derivatives(law.log_density, law.parts, np.array(y, float), at)
    found = [
        value,
        first["main_1"],
        first["shared"],
        second["main_2", "shared"],
        second["shared", "shared"],
    ]
    orders = [(0, 0, 0), (1, 0, 0), (0, 0, 1), (0, 1, 1), (0, 0, 2)]
    with mpmath.workdps(40):
        expected = [float(mpmath.diff(exact, eta, order)) for order in orders]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_a_formula_for_each_rate_and_a_poisson_diagonal(diagonal, scores):
    columns = scores.to_numpy().T
    assert_is_the_maximum(diagonal, lambda coef: np.log(diagonal_masses(coef, *columns)).sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inflate", "common"),
    [
        ("~ 1", lambda a, _: a == 0),
        (zj.Diagonal(law="geometric"), lambda a, c: stats.geom.pmf(a + 1, expit(-c[0]))),
        (
            zj.Diagonal(law="discrete", top=2),
            lambda a, c: np.exp(np.r_[0, c, -np.inf] - logsumexp([0, *c]))[np.minimum(a, 3)],
        ),
    ],
)
def test_the_other_inflations(scores, inflate, common):
    fit = zj.fit("cbind(a, b) ~ 1", scores, family=FAMILY, inflate=inflate)
    a, b = scores.a.to_numpy(), scores.b.to_numpy()

    def masses(coef, a=a, b=b):
        extra = expit(coef[3]) * (a == b) * common(a, coef[4:])
        return extra + expit(-coef[3]) * np.exp(log_bivariate(a, b, *coef[:3]))

    assert_is_the_maximum(fit, lambda coef: np.log(masses(coef)).sum())
    table = masses(fit.coef.to_numpy(), np.arange(90)[:, None], np.arange(90))
    one = scores[:1]
    assert fit.predict(one, "cdf", at=1)[0, 1] == pytest.approx(table[:, :2].sum())
    assert fit.predict(one)[0, 0] == pytest.approx(table.sum(axis=1) @ np.arange(90))
    assert_draws_follow(fit.simulate(20_000, 1, data=one)[:, 0], table)


def assert_draws_follow(draws, table):
    observed = np.zeros(table.shape)
    np.add.at(observed, tuple(draws.T), 1)
    common = len(draws) * table > 5
    statistic = np.sum((observed - len(draws) * table)[common] ** 2 / (len(draws) * table[common]))
    assert stats.chi2.sf(statistic, common.sum()) > 1e-4


@pytest.mark.slow
def test_predictions_of_the_pair_and_of_its_members(diagonal, scores):
    one, counts = {"x": [0.5], "z": [-1.0]}, np.arange(40)

    def table_at(coef):
        return diagonal_masses(coef, counts[:, None], counts, 0.5, -1.0)

    table = table_at(diagonal.coef.to_numpy())
    margins = np.array([table.sum(axis=1), table.sum(axis=0)])
    means = margins @ counts
    np.testing.assert_allclose(diagonal.predict(one)[0], means)
    np.testing.assert_allclose(diagonal.predict(one, "variance")[0], margins @ counts**2 - means**2)
    np.testing.assert_allclose(diagonal.predict(one, "pmf", at=([1, 2], 2))[0], table[1:3, 2])
    np.testing.assert_allclose(diagonal.predict(one, "prob_zero"), table[0, 0])
    np.testing.assert_allclose(
        diagonal.member("b").predict(one, "pmf", at=[0, 3])[0], margins[1, [0, 3]]
    )
    for found, function in (
        (diagonal.predict_interval(one, "prob_equal"), np.trace),
        (diagonal.member(1).predict_interval(one), lambda table: table.sum(axis=1) @ counts),
    ):
        slopes = jacobian(lambda coef, function=function: function(table_at(coef)), diagonal.coef)
        expected = [function(table), np.sqrt(slopes @ diagonal.vcov @ slopes)]
        np.testing.assert_allclose(found.iloc[0, :2], expected, rtol=1e-6)
    assert_draws_follow(diagonal.simulate(20_000, 1, data=one)[:, 0], table)
    assert diagonal.member(2).frequencies().table["observed"].iloc[0] == sum(scores.b == 0)
    residuals = diagonal.residuals("quantile", 1)
    assert residuals.shape == (500, 2) and stats.kstest(residuals[:, 1], "norm").pvalue > 0.01


@pytest.mark.slow
def test_bootstrap_file_and_comparison(diagonal, scores, tmp_path):
    diagonal.save(tmp_path / "fit")
    loaded = zj.load(tmp_path / "fit")
    assert loaded.summary() == diagonal.summary()
    np.testing.assert_allclose(loaded.bootstrap(150, 1).se, diagonal.se, rtol=0.3)
    test = zj.lrt(zj.fit("cbind(a, b) ~ 1", scores, family=FAMILY), loaded)
    assert test.df == 5 and test.p_value < 1e-6


@pytest.mark.usefixtures("x64")
def test_rectangles_far_into_the_tails():
    cases = [
        (-FAR, 0.3, -FAR, -0.2, 0.5),
        (-FAR, 2, 1, 1.5, -1.2),
        (7, 7.2, -6, -5.9, 0.7),
        (12, 12.1, -FAR, -1, 0.3),
        (0.1, 0.4, 0.3, 0.9, 4),
        (-FAR, 3, -FAR, 3.5, 0.0),
        (-FAR, -9, -FAR, -8, -2),
    ]

    def exact(a, b, c, d, angle):
        correlation, stretch = mpmath.tanh(angle), mpmath.cosh(angle)

        def inner(x):
            low, high = (stretch * (end - correlation * x) for end in (c, d))
            return mpmath.npdf(x) * (
                mpmath.ncdf(-low) - mpmath.ncdf(-high)
                if low > 0
                else mpmath.ncdf(high) - mpmath.ncdf(low)
            )

        width = min(b - a, 14)
        cuts = [b - width * (k / 60) ** 3 for k in range(60, -1, -1)]
        return float(mpmath.log(mpmath.quad(inner, cuts, method="gauss-legendre")))

    found = jax.jit(log_rectangle)(*np.transpose(cases))
    np.testing.assert_allclose(found, [exact(*case) for case in cases], rtol=1e-8, atol=1e-10)


def copula_masses(first, second, correlation):
    """From each count's cdf just below it and at it."""
    points, weights = np.polynomial.legendre.leggauss(60)
    low, high = np.clip(ndtri(np.minimum(first, 1)), -8, 8)[..., None]
    x = low + (high - low) * (points + 1) / 2
    ends = ndtri(np.minimum(second, 1))[..., None]
    below, upto = (ndtr((end - correlation * x) / np.sqrt(1 - correlation**2)) for end in ends)
    return (stats.norm.pdf(x) * (upto - below) * (high - low) / 2) @ weights


def cmp_cdf(y, log_rate, log_power, zero, two):
    """Inflated at 0 and 2."""
    k = np.arange(60)
    terms = k * np.atleast_1d(log_rate)[:, None] - np.exp(log_power) * gammaln(k + 1)
    masses = np.exp(terms - logsumexp(terms, axis=1, keepdims=True))
    masses = (masses + np.exp(zero) * (k == 0) + np.exp(two) * (k == 2)) / (
        1 + np.exp(zero) + np.exp(two)
    )
    return np.sum(masses * (k <= y[..., None]), axis=-1)


@pytest.fixture(scope="module")
def joined():
    rng = np.random.default_rng(3)
    x = rng.normal(size=500)
    u, v = ndtr(rng.multivariate_normal([0, 0], [[1, -0.6], [-0.6, 1]], 500).T)
    a = np.sum(cmp_cdf(np.arange(40)[:, None], 2 + 0.3 * x, 0.3, -1, -1.2) < u, axis=0)
    return pd.DataFrame({"a": a, "b": stats.nbinom.ppf(v, 2, expit(-0.3 * x)), "x": x})


@pytest.mark.slow
def test_a_copula_of_two_plain_margins(joined):
    fit = zj.fit(FORMULA, joined, family=zj.Copula("geometric", "poisson"))

    def masses(coef, a, b, x):
        first = stats.geom.cdf([a, a + 1], expit(-coef[0] - coef[1] * x))
        second = stats.poisson.cdf([b - 1, b], np.exp(coef[2] + coef[3] * x))
        return copula_masses(first, second, np.tanh(coef[4]))

    assert_is_the_maximum(fit, lambda c: np.log(masses(c, *joined.to_numpy().T)).sum(), 1e-5)
    table = masses(fit.coef.to_numpy(), *np.mgrid[:90, :20], 0)
    assert_draws_follow(fit.simulate(20_000, 1, data={"x": [0]})[:, 0], table)


@pytest.mark.slow
def test_a_copula_of_a_twice_inflated_cmp_and_a_negative_binomial(joined, tmp_path):
    family = zj.Copula(zj.Margin("cmp", inflate={0: "~ 1", 2: "~ 1"}), "negbin")
    zj.fit(FORMULA, joined, family=family).save(tmp_path / "fit")
    fit, (a, b, x) = zj.load(tmp_path / "fit"), joined.to_numpy().T

    def loglik(coef):
        first = cmp_cdf(np.array([a - 1, a]), coef[0] + coef[1] * x, coef[4], *coef[2:4])
        second = stats.nbinom.cdf(
            [b - 1, b], np.exp(coef[7]), expit(coef[7] - coef[5] - coef[6] * x)
        )
        return np.log(copula_masses(first, second, np.tanh(coef[8]))).sum()

    assert_is_the_maximum(fit, loglik, 1e-5)
    correlation = fit.parameters().loc["correlation"]
    assert correlation["conf_low"] < -0.6 < correlation["conf_high"]
    assert list(fit.member(1).parameters().index) == [
        "probability zero_1",
        "probability at_2_1",
        "nu",
    ]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("a ~ x", {}, "needs two counts"),
        ("cbind(a, x) ~ 1", {}, "whole number"),
        ("cbind(a, b) ~ b", {}, "also among the predictors"),
        (FORMULA, {"hurdle": "~ 1"}, "give a Copula a Margin"),
        (FORMULA, {"inflate": {1: "~ 1"}}, "give a Copula a Margin"),
        (FORMULA, {"parts": {"share": "~ x"}}, "Did you mean 'shared'"),
        (FORMULA, {"inflate": "~ x", "parts": {"zero": "~ z"}}, "has a formula already"),
        (FORMULA, {"family": zj.Copula("gamma")}, "joins two counts"),
        (FORMULA, {"family": zj.Copula(zj.Margin(truncate=0))}, "Its margin takes"),
        (FORMULA, {"family": zj.Copula(zj.Margin(inflate={99: "~ 1"}))}, "never 99"),
        ("cbind(a, a + 1) ~ x", {"inflate": zj.Diagonal()}, "No pair of counts"),
        ("a ~ x", {"family": "poisson", "inflate": zj.Diagonal()}, "needs a pair"),
    ],
)
def test_refusals(scores, formula, options, message):
    with pytest.raises(ValueError, match=message):
        zj.fit(formula, scores, **{"family": FAMILY} | options)
