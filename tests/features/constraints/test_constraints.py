"""Constraints, against SciPy, brute force, and the models that they are equivalent to."""

import itertools

import numpy as np
import pandas as pd
import pytest
from by_hand import maximum, zip_rows
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import zijax as zj
from zijax.compilation.host import host
from zijax.solvers.active_set import maximize_within
from zijax.solvers.derivatives import Quadratic
from zijax.solvers.polyhedron import Polyhedron

FORMULA = "y ~ x + z | z"
at_bounds = pytest.mark.filterwarnings("ignore:Boundary. the estimates lie on")


def loglik_of(data):
    def loglik(b):
        return zip_rows(
            data.y, b[0] + b[1] * data.x + b[2] * data.z, expit(b[3] + b[4] * data.z)
        ).sum()

    return loglik


def test_the_solver_finds_the_best_of_all_faces():
    rng = np.random.default_rng(0)
    for _ in range(40):
        root, peak, normals = (
            rng.normal(size=(3, 3)),
            3 * rng.normal(size=3),
            rng.normal(size=(5, 3)),
        )
        curvature, normals[4] = root @ root.T + 0.01 * np.eye(3), normals[0] + normals[1]
        values = normals @ rng.normal(size=3) - rng.choice([0, 1], 5)  # many pass through one point
        region = Polyhedron(normals, values, np.zeros(5, bool)).through(np.eye(3))

        def objective(x, curvature=curvature, peak=peak):
            return Quadratic(
                -(x - peak) @ curvature @ (x - peak) / 2, curvature @ (peak - x), curvature
            )

        tops = []
        for held in map(np.array, itertools.product([False, True], repeat=5)):
            own, spread = normals[held], np.linalg.inv(curvature)
            top = peak + spread @ own.T @ np.linalg.pinv(own @ spread @ own.T, 1e-12) @ (
                values[held] - own @ peak
            )
            tops += [objective(top).value] * bool(region.slack(top).min() > -1e-8)
        with host():
            found = maximize_within(objective, region, region.nearest(rng.normal(size=3)), 300, 1.0)
        assert found.status == 0 and region.slack(found.coef).min() > -1e-9
        assert found.local.value == pytest.approx(max(tops), abs=1e-6)


def test_constraints_across_parts_agree_with_scipy(data):
    with pytest.warns(zj.FitWarning, match="bound of 'x <= 0.3', 'z - x >= -0.25'"):
        fit = zj.fit(
            FORMULA, data, constraints=["0 < x <= 0.3, z - x >= -0.25", "zero.z = -zero.Intercept"]
        )
    sides = [[0, 1, 0, 0, 0], [0, -1, 1, 0, 0], [0, 0, 0, 1, 1]], [0, -0.25, 0], [0.3, np.inf, 0]
    linear = [optimize.LinearConstraint(*own) for own in zip(*sides, strict=True)]
    best = maximum(loglik_of(data), [1, 0.1, 0, 0, 0], constraints=linear)
    assert_allclose(fit.coef, best, atol=1e-6)
    assert fit.loglik == pytest.approx(loglik_of(data)(best)) and fit.coef["main", "x"] == 0.3
    assert (fit.status, fit.df) == ("boundary", 2) and fit.summary().count("at bound") == 2


def test_an_equation_is_the_model_with_merged_columns(data):
    fit, free = zj.fit(FORMULA, data, constraints="x + 2 * z = 0.5"), zj.fit(FORMULA, data)
    merged = "y ~ I(z - 2 * x) + offset(0.5 * x) | z"
    same, others = zj.fit(merged, data), [0, 2, 3, 4]
    assert_allclose(fit.tidy().iloc[others, 2:], same.tidy().iloc[:, 2:], rtol=1e-5)
    assert_allclose(
        fit.confint(method="profile").iloc[others], same.confint(method="profile"), atol=1e-5
    )
    assert_allclose(fit.predict_interval(data), same.predict_interval(data), rtol=1e-6)
    draws = [own.bootstrap(3, seed=1).draws for own in (fit, same)]
    assert_allclose(draws[0].iloc[:, others], draws[1], atol=1e-6)
    assert (fit.df, fit.status) == (4, "converged") and fit.aic == pytest.approx(same.aic)
    assert zj.lrt(fit, free).p_value == pytest.approx(zj.lrt(same, free).p_value, 1e-6)
    robust = [
        zj.fit(f, data, cov="robust", constraints=c)
        for f, c in [(FORMULA, "x + 2 * z = 0.5"), (merged, None), (FORMULA, None)]
    ]
    assert zj.lrt(robust[0], robust[2]).p_value == pytest.approx(zj.lrt(*robust[1:]).p_value, 1e-6)
    for implied in ("x + 2 * z = 0", "x = 0, z = 0"):
        with pytest.raises(zj.ModelError, match="held by a constraint"):
            zj.wald_test(fit, implied)


@at_bounds
def test_an_active_bound_is_a_fixed_coefficient_and_a_loose_one_is_nothing(data, tmp_path):
    free, fixed = zj.fit(FORMULA, data), zj.fit(FORMULA, data, fixed={("main", "x"): 0.5})
    bounded = zj.fit(FORMULA, data, constraints="x >= 0.5")
    pd.testing.assert_frame_equal(bounded.tidy(), fixed.tidy(), rtol=1e-5)
    pd.testing.assert_frame_equal(
        zj.fit(FORMULA, data, constraints="x >= 0").tidy(), free.tidy(), rtol=1e-5
    )
    low, high = bounded.confint(method="profile").loc["main", "x"]
    there = zj.fit(FORMULA, data, fixed={("main", "x"): high})
    assert low == pytest.approx(0.5) and 2 * (bounded.loglik - there.loglik) == pytest.approx(
        3.8415, abs=1e-3
    )
    for with_data in (True, False):
        bounded.save(tmp_path / "fit", data=with_data)
        loaded = zj.load(tmp_path / "fit")
        assert loaded.summary() == bounded.summary() and loaded.df == fixed.df
        pd.testing.assert_frame_equal(loaded.vcov, bounded.vcov)
    with pytest.warns(zj.FitWarning, match="at a boundary"):
        boot = bounded.bootstrap(10, seed=1)
    assert boot.draws["main", "x"].min() == pytest.approx(0.5) and not boot.undetermined.any(
        axis=None
    )


def test_a_profile_interval_is_the_free_one_cut_at_the_bounds(data):
    expected = zj.fit(FORMULA, data).confint(method="profile").loc["main", "x"].to_numpy()
    for low, high in expected + np.array([[0.01, 0.01], [-0.01, -0.02], [0.03, -0.003], [-9, 9]]):
        fit = zj.fit(FORMULA, data, constraints=f"{low} <= x <= {high}")
        found = fit.confint(method="profile").loc["main", "x"]
        assert_allclose(found, np.clip(expected, low, high), atol=1e-6)


@at_bounds
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_ordered_means_are_the_isotonic_regression(unit):
    rng = np.random.default_rng(2)
    level = np.arange(120) % 12
    rows = pd.DataFrame({"y": unit * (level / 8 + rng.normal(size=120)), "g": level})
    order = " <= ".join(f"C(g)[{k}]" for k in range(12))
    fit = zj.fit("y ~ 0 + C(g)", rows, family="gaussian", constraints=order)
    expected = optimize.isotonic_regression(rows.groupby("g").y.mean()).x
    assert_allclose(fit.coef["main"], expected, rtol=1e-7)
    assert fit.df == len(set(expected)) + 1 < 12


@at_bounds
def test_bounds_end_a_separation_and_hold_nonlinear_parameters(data):
    rows = data.assign(y=data.y * (data.site != "west"))
    assert zj.fit("y ~ site", rows, constraints="site[T.west] >= -4").coef.iloc[-1] == -4
    options = {"inflate": "~ z", "nonlinear": {"a": 1, "b": 0.1}}
    fit = zj.fit("y ~ a + b^2 * x", data, **options, constraints="0 <= b <= 0.5")
    fixed = zj.fit("y ~ offset(0.25 * x) | z", data)
    assert fit.loglik == pytest.approx(fixed.loglik, abs=1e-7)


@at_bounds
def test_ratio_tests_know_the_bounds(data):
    def fitted(constraints, formula=FORMULA):
        return zj.fit(formula, data, constraints=constraints)

    null, free = fitted(None, "y ~ x | z"), fitted(None)
    gain, sign = 2 * (free.loglik - null.loglik), np.sign(free.coef["main", "z"])
    right, wrong = (fitted(f"{side} * z >= 0") for side in (sign, -sign))
    for own in (null, fitted("z = 0")):
        assert zj.lrt(own, right).p_value == pytest.approx(stats.chi2.sf(gain, 1) / 2, 1e-5)
    assert zj.lrt(null, wrong).statistic == 0
    assert zj.lrt(null, fitted("-1 <= z <= 1")).p_value == pytest.approx(
        stats.chi2.sf(gain, 1), 1e-5
    )
    for small, large, words in [
        (null, fitted("z >= 0.1"), "need not satisfy"),
        (null, fitted("x >= 0"), "need not satisfy"),
        (fitted("x = 0.3"), fitted("x + z = 0.3"), "need not satisfy"),
        (fitted("z >= 0"), free, "only by inequalities"),
        (fitted("x = z = 0"), fitted("x >= 0, z >= 0"), "bootstrap=999"),
    ]:
        with pytest.raises(zj.ModelError, match=words):
            zj.lrt(small, large)
    draws = zj.lrt(null, right, bootstrap=60, seed=1).draws
    assert 0.3 < np.mean(draws < 1e-6) < 0.7


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"constraints": "x >= 1, x <= 0"}, "No coefficients satisfy"),
        ({"constraints": "x = 1, x = 2"}, "No coefficients satisfy"),
        ({"constraints": "x + z = 1, x >= 1, z >= 1"}, "No coefficients satisfy"),
        ({"constraints": "x * z >= 0"}, "not linear"),
        ({"constraints": "w >= 0"}, "'w' in the constraint is no coefficient"),
        ({"constraints": "x"}, "'x' must compare"),
        ({"constraints": "x != 0"}, "must compare"),
        ({"constraints": "x >= 0 and z >= 0"}, "joined by 'and'. Put commas"),
        ({"constraints": "x - x >= 0"}, "depends on no coefficient"),
        ({"constraints": {"x": (0, 1)}}, "must be text"),
        ({"constraints": "Intercept = x = z = 0"}, "leaves no coefficient"),
        ({"constraints": "x >= 0", "fixed": {("main", "x"): 1}}, "is fixed"),
        ({"constraints": "x >= 0", "firth": True}, "not available"),
        ({"constraints": "x >= 0", "method": "em"}, "not available with constraints="),
    ],
)
def test_faults_are_named(options, words, data):
    with pytest.raises(zj.ModelError, match=words):
        zj.fit("y ~ x + z", data, **options)


def test_too_few_steps_are_reported(data):
    with pytest.warns(zj.FitWarning, match="did not converge"):
        assert zj.fit(FORMULA, data, constraints="x <= 0.3", max_steps=2).status == "max_steps"
