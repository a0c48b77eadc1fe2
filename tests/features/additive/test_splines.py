"""The columns and penalties of s() and te(), against SciPy and against their definitions."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate

import zijax as zj
from zijax.features.additive.terms import smooths_of
from zijax.formula.traced import trace_designs
from zijax.inference.counterfactual import jumping_term
from zijax.inference.target import target_of
from zijax.problem.binding import bind
from zijax.problem.specifying import specify


def bound(terms, data, **options):
    return bind(specify(f"y ~ {terms}", "gaussian"), data, **options)


def spline_of(terms, data, **options):
    return smooths_of(bound(terms, data, **options))[0].smooth.spline


def smoothed(spline, points, y, strength):
    """Penalized least squares, with an intercept, as a function of new points."""

    def columns(points):
        return np.vstack([np.ones(points.shape[1]), spline(points)])

    x, penalty = columns(points), np.diag(np.r_[0, strength * spline.roughness[0]])
    coef = np.linalg.solve(x @ x.T + penalty, x @ y)
    return lambda points: coef @ columns(points)


@pytest.mark.parametrize("kind", ["tp", "cr"])
def test_a_full_basis_is_the_smoothing_spline(kind, data):
    few = data[:25].sort_values("x").assign(x=lambda d: 1000 + 30 * d.x)
    spline, x = spline_of(f"s(x, k=25, bs={kind!r})", few), few.x.to_numpy()
    grid = np.linspace(x[0], x[-1], 50)
    np.testing.assert_allclose(
        smoothed(spline, x[None], few.y, 70)(grid[None]),
        interpolate.make_smoothing_spline(x, few.y, lam=70)(grid),
        atol=1e-6,
    )


def test_a_full_basis_of_two_covariates_is_the_thin_plate_spline(data):
    few = data[:30].assign(x=lambda d: 50 + 7 * d.x)
    points, new = few[["x", "z"]].to_numpy(), np.array([[48, 0.3], [55, -1], [90, 4]])
    expected = interpolate.RBFInterpolator(points, few.y, smoothing=8 * np.pi * 0.2)(new)
    found = smoothed(spline_of("s(x, z)", few), points.T, few.y, 0.2)(new.T)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("kind", ["tp", "cr", "cc"])
def test_the_penalty_is_the_integrated_squared_second_derivative(kind, data):
    spline = spline_of(f"s(x, bs={kind!r})", data)
    coef = np.random.default_rng(1).normal(size=len(spline.mix))
    grid, step = np.linspace(data.x.min(), data.x.max(), 20_001, retstep=True)
    bends = np.diff(coef @ spline(grid[None]), 2) / step**2
    assert spline.roughness[0] @ coef**2 == pytest.approx(
        integrate.simpson(bends**2, dx=step), 2e-3
    )


@pytest.mark.parametrize("kind", ["tp", "cr", "ps"])
def test_a_spline_goes_on_straight_and_says_so(kind, data):
    problem, top = bound(f"s(x, bs={kind!r})", data), data.x.max() + 0.01
    with pytest.warns(zj.FitWarning, match="extrapolates"):
        design = target_of(problem, {"x": top + np.array([-0.0101, -0.01, 0, 1, 2])}).rows.designs
    inside, _, outside, further = (np.diff(design["main"]) / [1e-4, 0.01, 1, 1]).T
    np.testing.assert_allclose(outside, further, atol=1e-9)
    np.testing.assert_allclose(outside, inside, atol=0.05 * np.abs(inside).max())


def test_a_cyclic_spline_repeats_with_its_period(data):
    hours = data.assign(x=np.arange(400) % 24.0)
    problem = bound("s(x, bs='cc', knots=c(0, 24))", hours)
    design = target_of(problem, {"x": [23, -1, 47, 0, 24 - 1e-9]}).rows.designs["main"].T
    np.testing.assert_allclose(design[[1, 2, 4]], design[[0, 0, 3]], atol=1e-7)
    assert np.abs(design[0] - design[3]).max() > 0.1


@pytest.mark.parametrize("kind", ["tp", "cr", "cc", "ps"])
def test_no_piece_jumps_whatever_the_knots_round_to(kind):
    rng = np.random.default_rng(5)
    for x in rng.normal(size=(20, 60)) * 10 ** rng.uniform(-3, 3, (20, 1)):
        spline = spline_of(f"s(x, bs={kind!r})", {"x": x, "y": x**2})
        knots = spline.margins[0].starts[None]
        np.testing.assert_allclose(spline(knots - 1e-10 * x.std()), spline(knots), atol=1e-6)


EVERY_KIND = "s(log(3 + z^2), by=x) + s(x, z) + te(x, w, bs=c('cc', 'ps')) + s(w, by=C(g), bs='cr')"


@pytest.fixture
def wider(data):
    return data.assign(w=np.sin(np.arange(400)), g=np.arange(400) % 3)


def test_columns_are_rebuilt_for_new_rows_and_on_the_device(wider, x64):
    problem = bound(EVERY_KIND, wider)
    fitted = problem.rows.designs["main"][:, 7:30]
    np.testing.assert_allclose(
        target_of(problem, wider[7:30]).rows.designs["main"], fitted, atol=1e-9
    )
    columns = {name: wider[name].to_numpy(float)[7:30] for name in "xzwg"}
    traced = jax.jit(lambda columns: trace_designs(problem.recipe, columns, 23)[0]["main"])(columns)
    np.testing.assert_allclose(problem.scalings["main"].transform.T @ traced, fitted, atol=1e-9)


def test_smooths_are_centred_and_weights_are_copies(wider):
    counts = np.arange(400) % 4
    weighted = bound("s(x) + te(z, w)", wider, weights=counts)
    copied = bound("s(x) + te(z, w)", wider.loc[wider.index.repeat(counts)])
    points = wider[["z", "w"]].to_numpy().T
    for one, other, at in zip(
        smooths_of(weighted), smooths_of(copied), [wider.x.to_numpy()[None], points], strict=True
    ):
        np.testing.assert_allclose(one.smooth.spline(at), other.smooth.spline(at), atol=1e-8)
        np.testing.assert_allclose(one.smooth.spline(at) @ counts, 0, atol=1e-9)


def test_many_rows_thin_the_knots_and_lose_nothing():
    x = np.random.default_rng(2).uniform(size=30_000)
    many = {"x": np.r_[x, x[:5] + 1e-17], "y": np.sin(6 * np.r_[x, x[:5]])}
    spline = spline_of("s(x, k=20)", many)
    assert len(spline.margins[0].starts) < 2010
    found = smoothed(spline, many["x"][None], many["y"], 1e-6)(x[None])
    assert np.abs(found - np.sin(6 * x)).max() < 5e-3


def test_few_distinct_values_lower_the_default_size(data):
    assert len(spline_of("s(x)", data.assign(x=np.arange(400) % 4)).mix) == 3


def test_your_own_function_may_still_be_called_s(data):
    problem = bound("s(x):z + te(x)", data, functions={"s": np.square, "te": np.abs})
    assert problem.names["main"] == ["Intercept", "te(x)", "s(x):z"]
    assert not smooths_of(problem)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x):z", "interaction.*by="),
        ("I(2 * s(x))", "stand alone"),
        ("s(site)", "must be numeric"),
        ("s(x, 5)", "Name the options"),
        ("s(x, z, w)", "one or two"),
        ("te(x)", "two or three"),
        ("s(x, m=1)", "no option 'm'"),
        ("s(g, k=8)", "more than the 3 distinct"),
        ("s(x > 0)", "only 2 value"),
        ("s(x, k=2)", "at least 3"),
        ("s(x, k=2.5)", "integer"),
        ("s(x, bs='ts')", "not available"),
        ("s(x, z, bs='cr')", "one covariate"),
        ("s(x, 1 - 2 * x)", "one line"),
        ("s(x, sp=0)", "positive"),
        ("te(x, z, sp=c(1, 2, 3))", "each of the 2"),
        ("te(x, z, k=40)", "1600 columns"),
        ("s(x, knots=c(-9, 9))", "needs bs="),
        ("s(x, bs='cr', knots=c(0, 1))", "beyond the knots"),
        ("s(x, bs='cr', knots=c(1, 0))", "rising"),
        ("s(x, bs='cr', k=5, knots=c(-1, 0, 1))", "k knots"),
        ("te(x, z, knots=c(0, 1))", "list for each"),
        ("s(log(g))", "-inf in row 0"),
        ("s(x, by=1 / g)", "inf in row 0"),
    ],
)
def test_bad_smooths_are_refused_by_name(terms, message, wider):
    with pytest.raises(ValueError, match=message):
        bound(terms, wider)


def test_an_unknown_level_of_by_is_refused(data):
    with pytest.raises(ValueError, match="'south', which the fit never saw"):
        target_of(bound("s(x, by=site)", data), pd.DataFrame({"x": [0], "site": ["south"]}))


def test_only_the_factor_of_a_smooth_lacks_a_slope(wider):
    problem = bound("s(x, by=C(g))", wider)
    assert [jumping_term(problem, name) for name in "xg"] == [None, "s(x, by=C(g))"]
