"""The Newton loop: hard functions, hard data, honest failures, and few compilations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_same_fit, numeric_derivatives
from laws import Law
from scipy import optimize

import zijax as zj
from zijax.solvers.derivatives import Quadratic
from zijax.solvers.newton import maximize
from zijax.solvers.status import Status

pytestmark = pytest.mark.usefixtures("drivers")


def climb(function, start):
    def objective(point):
        return Quadratic(function(point), jax.grad(function)(point), -jax.hessian(function)(point))

    return jax.jit(lambda point: maximize(objective, point))(jnp.array(start))


@pytest.mark.parametrize(
    ("function", "start", "top"),
    [
        (lambda p: -100 * (p[1] - p[0] ** 2) ** 2 - (1 - p[0]) ** 2, [-1.2, 1.0], [1, 1]),
        (lambda p: -((p[0] ** 2 - 1) ** 2) - p[1] ** 2, [0.0, 0.0], [1, 0]),
        (lambda p: jnp.log(p[0]) - 100 * p[0], [1.0], [0.01]),
        (lambda p: -jnp.sqrt(1 + (p[0] - 5000) ** 2 * 100), [0.0], [5000]),
    ],
    ids=["curved valley", "saddle at the start", "steps into NaN", "far away"],
)
def test_hard_functions(x64, function, start, top):
    solution = climb(function, start)
    assert solution.status == Status.CONVERGED
    np.testing.assert_allclose(np.abs(solution.coef), top, atol=1e-7)


def test_a_wall_of_nan_is_not_a_maximum(x64):
    solution = climb(lambda p: jnp.where(p[0] < 1, p[0], jnp.nan), [0.0])
    assert solution.status == Status.STALLED


def test_too_few_steps_are_reported(data):
    with pytest.warns(zj.FitWarning, match="did not converge.*max_steps") as caught:
        fit = zj.fit("y ~ x | z", data, max_steps=2)
    assert caught[0].filename == __file__
    assert (fit.converged, fit.status, fit.steps) == (False, "max_steps", 2)
    assert fit.se.isna().all()
    assert "did not converge" in " ".join(fit.summary().split())
    with pytest.raises(ValueError, match="did not converge"):
        fit.bootstrap(10)


def test_an_impossible_start_is_reported(data):
    with pytest.warns(zj.FitWarning, match="did not converge"):
        fit = zj.fit("y ~ x | z", data, start={"main": [-1e308, -1e308], "zero": [0, 0]})
    assert fit.status == "not_finite"
    assert np.isnan(fit.loglik)


def test_a_start_is_used(data):
    fit = zj.fit("y ~ x | z", data)
    assert zj.fit("y ~ x | z", data, start=fit.coef).steps == 1
    assert_same_fit(fit, zj.fit("y ~ x | z", data, start={"main": [9, -3], "zero": [4, 0]}))


@pytest.mark.parametrize("slope", [1, 2, 3.5])
def test_an_astronomically_bad_start_is_not_taken_for_a_maximum(biochemists, slope):
    """An offset that should have been logged puts the start at a log-likelihood near -1e100."""
    with pytest.warns(zj.FitWarning, match=r"offset\(log"):
        fit = zj.fit(f"art ~ offset({slope} * ment)", biochemists)
    expected = np.log(biochemists.art.sum() / np.exp(slope * biochemists.ment).sum())
    assert (fit.status, fit.coef.iloc[0]) == ("converged", pytest.approx(expected))
    far = zj.fit("art ~ ment", biochemists, start={"main": [0, slope]})
    assert_same_fit(far, zj.fit("art ~ ment", biochemists))


def test_a_plateau_is_not_taken_for_a_boundary(data):
    stranded = zj.fit("y ~ x | z", data, start={"main": [1, 0], "zero": [-60, 0]})
    assert_same_fit(stranded, zj.fit("y ~ x | z", data))


@pytest.mark.parametrize("seed", range(8))
def test_small_zinb_samples_reach_scipys_maximum(seed):
    rng, law = np.random.default_rng(seed), Law("negbin", inflate=(0,))
    x = rng.normal(size=100)
    mean = np.exp(seed + 1.5 + 0.3 * x)
    y = rng.negative_binomial(3, 3 / (3 + mean)) * rng.integers(0, 2, 100)

    def loglik(t):
        return np.log(law.pmf(y, {"main": t[0] + t[1] * x, "zero": t[2], "dispersion": t[3]})).sum()

    best = optimize.minimize(lambda t: -loglik(t), [seed + 1.5, 0.3, 0, 1])
    fit = zj.fit("y ~ x | 1", {"y": y, "x": x}, family="negbin")
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    covariance = np.linalg.inv(-numeric_derivatives(loglik, fit.coef.to_numpy(), 1e-3)[1])
    np.testing.assert_allclose(fit.vcov, covariance, rtol=1e-4, atol=1e-7)


def test_counts_of_ten_billion():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    y = rng.poisson(np.exp(23 + 0.5 * x)) * (rng.uniform(size=400) > 0.3)
    fit = zj.fit("y ~ x | x", {"y": y, "x": x})
    assert fit.status == "converged"
    assert np.all(np.abs(fit.coef["main"] - [23, 0.5]) < 4 * fit.se["main"])
    design = np.c_[np.ones(400), x]
    np.testing.assert_allclose(
        fit.vcov.loc["main", "main"], np.linalg.inv(design.T * y @ design), rtol=1e-4
    )


@pytest.mark.parametrize(("shift", "unit"), [(5e12, 1e11), (0, 1e-12), (1.7e9, 1e3), (2020, 1)])
def test_units_do_not_matter(data, shift, unit):
    plain = zj.fit("y ~ x | x", data)
    moved = zj.fit("y ~ x | x", data.assign(x=shift + unit * data.x))
    assert moved.loglik == pytest.approx(plain.loglik, abs=1e-7)
    np.testing.assert_allclose(moved.se[:, "x"] * unit, plain.se[:, "x"], rtol=1e-7)


def test_raw_powers_of_a_year_equal_orthogonal_ones(data):
    data["year"] = 2010 + np.round(5 * data.x)
    raw = zj.fit("y ~ year + I(year^2) + I(year^3) | z", data)
    tame = zj.fit("y ~ poly(year, 3) | z", data)
    assert raw.loglik == pytest.approx(tame.loglik, abs=1e-6)
    assert raw.tidy().statistic[3] == pytest.approx(tame.tidy().statistic[3], rel=1e-5)


@pytest.mark.parametrize("wild", [-1e5, -1e9, -1e20])
def test_one_wild_covariate_value_does_not_hide_the_rest(data, wild):
    row = data.y.idxmax()
    data.loc[row, "z"] = wild
    fit = zj.fit("y ~ x | z", data)
    data.loc[row, "z"] = -60
    assert_same_fit(fit, zj.fit("y ~ x | z", data), 1e-5)


@pytest.mark.parametrize("weight", [1e-9, 1e9])
@pytest.mark.filterwarnings("ignore:The weights are not whole")
def test_the_size_of_the_weights_does_not_move_the_estimates(data, weight):
    plain, weighted = zj.fit("y ~ x | z", data), zj.fit("y ~ x | z", data, weights=[weight] * 400)
    np.testing.assert_allclose(weighted.coef, plain.coef, atol=1e-8)
    np.testing.assert_allclose(weighted.se * np.sqrt(weight), plain.se, rtol=1e-6)


@pytest.mark.slow
def test_many_blocks_and_a_sampled_start_give_the_same_fit(data):
    data["rare"] = np.arange(400) == data.y.idxmax()
    data["copies"] = np.where(data.rare, 1, 300)
    copied = data.loc[data.index.repeat(data.copies)]
    for cov in ("observed", "robust"):
        weighted = zj.fit("y ~ x + rare | z", data, weights="copies", cov=cov)
        large = zj.fit("y ~ x + rare | z", copied, cov=cov)
        np.testing.assert_allclose(large.coef, weighted.coef, atol=1e-8)
        np.testing.assert_allclose(large.se, weighted.se, rtol=1e-4)
