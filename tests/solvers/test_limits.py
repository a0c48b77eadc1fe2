"""Boundaries, separation and redundant columns: the limiting fit, and a warning that names it."""

import numpy as np
import pytest
from scipy import optimize, stats

import zijax as zj

pytestmark = [pytest.mark.optimized, pytest.mark.usefixtures("drivers")]


def assert_limit_of(fit, simpler):
    shared = simpler.coef.index
    assert fit.converged
    assert fit.loglik == pytest.approx(simpler.loglik, abs=1e-7)
    np.testing.assert_allclose(fit.coef[shared], simpler.coef, atol=1e-6)
    np.testing.assert_allclose(fit.se[shared], simpler.se, rtol=1e-5)
    assert fit.se.drop(shared).isna().all()


@pytest.fixture
def narrow(data):
    return data.assign(y=np.random.default_rng(1).binomial(4, 0.4, 400))


def test_no_overdispersion(narrow):
    with pytest.warns(zj.FitWarning, match="dispersion.*plus infinity.*poisson"):
        fit = zj.fit("y ~ x", narrow, family="negbin")
    assert fit.status == "boundary"
    assert_limit_of(fit, zj.fit("y ~ x", narrow))


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog", "cauchit", "log"])
def test_no_inflation(narrow, link):
    with pytest.warns(zj.FitWarning, match="zero part.*no inflation"):
        fit = zj.fit("y ~ x | 1", narrow, zero_link=link)
    assert fit.status == "boundary"
    assert_limit_of(fit, zj.fit("y ~ x", narrow))


def test_two_boundaries_at_once(narrow):
    with pytest.warns(zj.FitWarning) as caught:
        fit = zj.fit("y ~ x | 1", narrow, family="negbin")
    assert len(caught) == 2
    assert_limit_of(fit, zj.fit("y ~ x", narrow))


def test_one_of_two_values_is_not_inflated(data):
    data = data.drop(data.index[data.y == 3][::2])
    with pytest.warns(zj.FitWarning, match="at_3"):
        fit = zj.fit("y ~ x", data, inflate={0: "~ z", 3: "~ 1"})
    assert fit.status == "boundary"
    assert_limit_of(fit, zj.fit("y ~ x | z", data))


def test_a_level_with_only_zeros(data):
    data.loc[data.site == "west", "y"] = 0
    with pytest.warns(zj.FitWarning, match=r"Separation.*site\[T.west\]"):
        fit = zj.fit("y ~ x + site | z", data)
    assert fit.status == "separation"
    assert_limit_of(fit, zj.fit("y ~ x + site | z", data[data.site != "west"]))
    assert fit.predict(data[data.site == "west"]).max() < 1e-9


def test_a_separated_reference_level_takes_the_contrasts_with_it(data):
    data.loc[data.site == "east", "y"] = 0
    with pytest.warns(zj.FitWarning, match="Intercept.*north.*west"):
        fit = zj.fit("y ~ x + site | z", data)
    rest = zj.fit("y ~ x + site | z", data[data.site != "east"])
    assert list(fit.se.dropna().index) == [("main", "x"), ("zero", "Intercept"), ("zero", "z")]
    np.testing.assert_allclose(fit.se.dropna(), rest.se[fit.se.dropna().index], rtol=1e-5)


def test_a_covariate_that_splits_the_zeros_from_the_rest(data):
    data["y"] = np.where(data.z > 0.3, 0, data.y + 1)
    with pytest.warns(zj.FitWarning, match="Separation in the zero part.*'z'"):
        fit = zj.fit("y ~ x", data, hurdle="~ z")
    assert_limit_of(fit, zj.fit("y ~ x", data[data.y > 0], truncate=0))


@pytest.mark.slow
def test_the_log_series_limit_of_a_truncated_negative_binomial():
    y = stats.zipf(2.2).rvs(400, random_state=1)
    with pytest.warns(zj.FitWarning, match="Boundary"):
        fit = zj.fit("y ~ 1", {"y": y}, family="negbin", truncate=0)
    best = optimize.minimize_scalar(
        lambda p: -stats.logser.logpmf(y, p).sum(), bounds=(0.01, 0.999), options={"xatol": 1e-10}
    )
    assert fit.status == "boundary"
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert fit.predict()[0] == pytest.approx(y.mean(), rel=1e-6)
    np.testing.assert_allclose(
        fit.predict(kind="cdf", at=[1, 5])[0], stats.logser.cdf([1, 5], best.x), rtol=1e-6
    )


def test_the_log_link_stops_at_certainty(data):
    data.loc[data.z > 0.5, "y"] = 0
    with pytest.warns(zj.FitWarning, match="end of its range"):
        fit = zj.fit("y ~ x | z", data, zero_link="log")
    assert fit.status == "boundary"
    assert fit.predict(kind="inflation").max() == pytest.approx(1)


def test_a_count_effect_for_a_group_that_never_passes_the_hurdle(data):
    data["both"] = 1.0 * (data.site == "west")
    with pytest.warns(zj.FitWarning, match="Not identified.*both"):
        fit = zj.fit("y ~ both", data.assign(y=data.y * (1 - data.both)), hurdle="~ z")
    assert fit.status == "unidentified"
    assert np.isnan(fit.se["main", "both"])


def test_all_zeros(data):
    with pytest.warns(zj.FitWarning, match="Boundary"):
        fit = zj.fit("y ~ x", data.assign(y=0))
    assert fit.loglik == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    "extra",
    [
        lambda d: 2 * d.x,
        lambda d: 1e9 + d.x / 3,
        lambda d: 7.0,
        lambda d: 0.0,
        lambda d: np.where(d.z > 0, 0.3, 0.1 + 0.2),
    ],
    ids=["multiple", "shifted and rounded", "constant", "zero", "constant but for rounding"],
)
def test_a_redundant_column(data, extra):
    with pytest.warns(zj.FitWarning, match="Redundant in the main part: 'extra'"):
        fit = zj.fit("y ~ x + extra | z", data.assign(extra=extra))
    simpler = zj.fit("y ~ x | z", data)
    assert_limit_of(fit, simpler)
    assert np.isnan(fit.coef["main", "extra"])
    assert (fit.status, fit.df, fit.aic) == ("converged", 4, pytest.approx(simpler.aic))


def test_a_nearly_redundant_column_is_kept(data):
    close = zj.fit("y ~ x + near | z", data.assign(near=data.x + 1e-5 * data.z))
    apart = zj.fit("y ~ x + z | z", data)
    assert close.se["main", "near"] * 1e-5 == pytest.approx(apart.se["main", "z"], rel=1e-6)


def test_predicting_where_a_redundancy_breaks_warns(data):
    data["twice"] = 2 * data.x
    with pytest.warns(zj.FitWarning):
        fit = zj.fit("y ~ x + twice | z", data)
    np.testing.assert_allclose(fit.predict(data), fit.predict())
    with pytest.warns(zj.FitWarning, match="twice.*row 0"):
        fit.predict(data.assign(twice=data.z))


def test_an_intercept_that_runs_off_with_a_steep_slope_is_undetermined(drivers):
    """The zero part cuts between the two least x, so neither of its coefficients has a limit."""
    rng = np.random.default_rng(5)
    x = np.r_[0.0017, 0.002, rng.uniform(0.01, 1, 298)]
    y = np.r_[0, 2, 1 + rng.poisson(1, 20), rng.poisson(3, 278)]
    with pytest.warns(zj.FitWarning):
        fit = zj.fit("y ~ 1 | x", {"y": y, "x": x}, start={"main": [1], "zero": [300, -1.6e5]})
    assert fit.status == "separation" and fit.se["zero"].isna().all()
    assert fit.se["main"].item() == pytest.approx(1 / np.sqrt(y.sum()), rel=1e-4)
