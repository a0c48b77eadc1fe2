"""Estimators and structures that are each tested alone elsewhere, in one model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zijax as zj

LINE = [(k, k + 1) for k in range(11)]


@pytest.fixture(scope="module")
def counts():
    rng, g, h = np.random.default_rng(2), np.arange(240) % 12, np.arange(240) // 24
    x, t = rng.normal(size=240), np.arange(240) // 12 % 4
    y = rng.poisson(np.exp(1.2 + 0.3 * x + rng.normal(0, 0.5, 10)[h]))
    kept = rng.logistic(size=240) > -1 + 1.5 * np.sin(g / 2)
    return pd.DataFrame({"y": y * kept, "whole": y, "x": x, "g": g, "h": h, "t": t})


def test_a_marginalized_model_with_areas_in_its_zero_part_is_simulated(counts):
    options = {"inflate": "~ car(1 | g)", "structures": {"car": zj.CAR(LINE)}}
    fit = zj.fit("y ~ x + (1 | h)", counts, marginalized=True, **options)
    expected = fit.predict(random="population").mean()
    assert fit.simulate(400, seed=1).mean() == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("option", ["reml", "marginalized"])
def test_many_responses_and_left_out_groups_use_the_estimator(counts, option):
    options = {option: True, "quadrature": 1}
    fit = zj.fit("whole ~ x + (1 | h)", counts, **options)
    table = zj.fit_many("~ x + (1 | h)", counts, ["whole", "y"], **options)[:3]
    assert_allclose(table[["estimate", "std_error"]].T, [fit.coef, fit.se], rtol=1e-4)
    assert_allclose(table["loglik"], fit.loglik)
    without = zj.fit("whole ~ x + (1 | h)", counts[counts["h"] != 0], **options)
    change = fit.influence().iloc[0]["main.Intercept"]
    assert abs(change) == pytest.approx(abs(fit.coef - without.coef).iloc[0], abs=1e-5)


@pytest.mark.parametrize("option", ["reml", "marginalized"])
@pytest.mark.parametrize("random", ["conditional", "population"])
def test_a_check_finds_the_zeros_under_any_estimator(counts, option, random):
    right, wrong = (
        zj.fit(f"{y} ~ x + (1 | h)", counts, quadrature=1, **{option: True})
        .check(39, seed=1, random=random)
        .loc["zeros", "p_value"]
        for y in ("whole", "y")
    )
    assert wrong <= 0.05 < right


def test_a_score_test_does_not_depend_on_the_meaning_of_the_intercept(counts):
    plain, marginalized = (
        zj.score_test(
            zj.fit("whole ~ x + (1 | h)", counts, quadrature=1, marginalized=own),
            bootstrap=39,
            seed=1,
        )
        for own in (False, True)
    )
    assert marginalized.statistic == pytest.approx(plain.statistic, rel=0.05, abs=0.01)


def test_even_gaps_leave_the_sign_of_a_memory_open(counts):
    with pytest.raises(zj.DataError, match="only even gaps"):
        zj.fit("y ~ matern(g, time='t')", counts.assign(t=2 * counts["t"] + 1))


def test_reml_names_a_random_walk():
    t = np.repeat(np.arange(6), 20)
    data = {"t": t, "y": np.random.default_rng(0).poisson(np.exp(2 + 0.3 * t))}
    with pytest.warns(zj.FitWarning, match="random walk|only a combination"):
        zj.fit("y ~ ou(0 + t)", data, reml=True)


@pytest.mark.parametrize("seed", range(4))
def test_a_term_that_repeats_another_is_named(counts, seed):
    """Rounding decides whether the solver sees the ridge."""
    data = counts.assign(y=np.random.default_rng(seed).poisson(counts["whole"]))
    same = {"same": zj.KnownCovariance(np.eye(10))}
    with pytest.warns(zj.FitWarning, match="only a combination|Not identified"):
        zj.fit("y ~ x + same(1 | h) + (1 | h)", data, structures=same)


def test_a_precision_is_not_refused_as_a_covariance():
    with pytest.raises(zj.DataError, match="precision of zero or less"):
        zj.KnownCovariance(np.eye(12) - 0.5, precision=True)
