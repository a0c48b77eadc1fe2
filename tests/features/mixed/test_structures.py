"""Covariance structures, against glmmTMB and against the exact law of normal responses."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from brute import jacobian
from numpy.testing import assert_allclose, assert_array_equal
from paths import REFERENCES
from scipy import linalg, stats

import zijax as zj

R = json.loads((REFERENCES / "structures.json").read_text())
DATA = pd.DataFrame(R["data"])
SEASONS = ["spring", "summer", "autumn", "winter"]
SERIES = {"time": "t", "group": "g", "family": "gaussian"}


def laplace(term, data=DATA, **options):
    return zj.fit(f"y ~ x + {term}", data, quadrature=1, **options)


@pytest.fixture(scope="module")
def fits():
    cases = R["cases"].items()
    return {name: zj.fit(case["formula"], DATA, quadrature=1) for name, case in cases}


@pytest.mark.parametrize("name", R["cases"])
def test_glmmtmb_agrees(fits, name):
    fit, expected = fits[name], R["cases"][name]
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    assert_allclose(fit.coef["main"], expected["coef"], atol=1e-4)
    assert_allclose(fit.se["main"], expected["se"], rtol=2e-3)
    link = fit.predict_interval(DATA[:10], "link")
    assert_allclose(link["estimate"], expected["link"], atol=2e-4)
    assert_allclose(link["std_error"], expected["link_se"], rtol=2e-3)
    (covariance,), theirs = fit.group_covariances().values(), np.array(expected["covariance"])
    size = len(covariance)
    assert_allclose(covariance, theirs[:size, :size], atol=2e-4)
    components = fit.variance_components()["estimate"].droplevel(["group", "effect"])
    correlations = theirs[0] / np.sqrt(theirs[0, 0] * np.diagonal(theirs))
    if name == "rr":  # glmmTMB lists the diagonal first, and leaves the signs free
        assert_allclose(np.sort(fit.se["random"]), np.sort(expected["theta_se"]), rtol=5e-3)
        assert components["loading_1"].iloc[0] > 0 < components["loading_2"].iloc[0]
        return
    count = 1 if name in ("cs_equal", "ar1") else 2 if name == "ou" else 4
    assert_allclose(fit.se["random"][:count], expected["theta_se"][:count], rtol=2e-3)
    others = components.drop("sd").to_numpy()
    found = np.exp(-0.7 * others) if name == "ou" else others
    assert_allclose(found, correlations[1 : 1 + len(found)], atol=5e-4)


def test_correlations_are_those_of_the_covariances(fits):
    matrix = fits["toep"].group_covariances(correlation=True)["g"]
    lags = fits["toep"].variance_components()["estimate"].iloc[4:]
    assert_allclose(matrix, linalg.toeplitz([1, *lags]))
    assert list(matrix.index) == list(matrix.columns) == [f"C(t)[{t}]" for t in (1, 2, 3, 4)]


@pytest.mark.parametrize("name", R["cases"])
def test_a_fit_is_saved_and_pickled(fits, name, tmp_path):
    fit, new = fits[name], DATA[:4].assign(g=[1, 2, 99, 3])
    fit.save(tmp_path / "fit.zj")
    for again in zj.load(tmp_path / "fit.zj"), pickle.loads(pickle.dumps(fit)):
        assert str(again.summary()) == str(fit.summary())
        assert_allclose(again.predict(new), fit.predict(new), rtol=1e-10)
    if name in ("rr", "cs"):
        fit.save(tmp_path / "bare.zj", data=False)
        bare = zj.load(tmp_path / "bare.zj")
        assert_allclose(bare.predict_interval(new), fit.predict_interval(new), rtol=1e-6)


# Reduced rank


def test_quadrature_with_one_factor_is_the_integral():
    fit = zj.fit("y ~ x + rr(0 + C(t) | g, d=1)", DATA)
    nodes = np.linspace(-8, 8, 2001)
    loadings = fit.coef["random"].to_numpy()[DATA.t - 1, None]
    eta = (fit.coef.iloc[0] + fit.coef.iloc[1] * DATA.x.to_numpy())[:, None] + loadings * nodes
    terms = pd.DataFrame(stats.poisson.logpmf(DATA.y.to_numpy()[:, None], np.exp(eta)))
    integrals = np.exp(terms.groupby(DATA.g).sum()) @ stats.norm.pdf(nodes) * (nodes[1] - nodes[0])
    assert fit.loglik == pytest.approx(np.log(integrals).sum(), abs=1e-6)


def test_the_signs_of_the_factors_do_not_follow_the_start(fits):
    start = fits["rr"].coef.copy()
    start.iloc[2:6] *= -1
    again = laplace("rr(0 + C(t) | g, d=2)", start=start)
    assert_allclose(again.coef, fits["rr"].coef, atol=1e-5)
    assert_allclose(again.vcov, fits["rr"].vcov, atol=1e-5)


def test_loadings_follow_the_unit_of_the_response():
    small, large = (
        zj.fit(f"I({unit} * level) ~ x + rr(0 + C(t) | g, d=1)", DATA, family="gaussian")
        for unit in (1, 100000)
    )
    assert large.status == "converged"
    assert_allclose(large.coef["random"], 1e5 * small.coef["random"], rtol=1e-5)
    assert_allclose(large.se["random"], 1e5 * small.se["random"], rtol=1e-4)


def test_a_factor_that_vanishes_is_a_boundary():
    table = pd.DataFrame({"g": np.arange(60) // 3, "t": np.arange(60) % 3, "x": np.arange(60) % 2})
    table["y"] = np.array([2, 5, 11, 20])[table.g % 4]
    with pytest.warns(zj.FitWarning, match="the data ask for only 1. Use d=1"):
        fit = laplace("rr(0 + C(t) | g, d=2)", table)
    assert list(fit.variance_components()["boundary"]) == [False] * 3 + [True] * 2


def test_a_test_of_a_factor_says_that_its_law_is_wrong(fits):
    assert "lacks a factor" in " ".join(
        str(zj.lrt(laplace("rr(0 + C(t) | g, d=1)"), fits["rr"])).split()
    )


# Times


@pytest.mark.parametrize(
    "term", ["0 + factor(t) | g", "C(t) + 0 | g", "0 + t | g", "C(t) - 1 | g", "0+`t`|C(g)"]
)
def test_the_spellings_of_ar1_agree(fits, term):
    assert laplace(f"ar1({term})").loglik == pytest.approx(fits["ar1"].loglik, abs=1e-9)


def test_a_single_series_needs_no_group():
    one = DATA.assign(t=DATA.t + 4 * DATA.g, same="a")
    state = zj.fit("y ~ x", one, dependence=zj.AR1(), time="t")
    for term in "0 + t", "0 + C(t) | 1", "0 + C(t) | same":
        assert_allclose(laplace(f"ar1({term})", one).coef, state.coef, atol=1e-5)


@pytest.mark.parametrize(
    ("labels", "numbers"),
    [
        (np.array(["week8", "week9", "week12", "week13"]), [8, 9, 12, 13]),
        (pd.Categorical(["T8", "T9", "T12", "T13"]), [8, 9, 12, 13]),
        (pd.Categorical([1, 2, 5, 6]), [1, 2, 5, 6]),
        (pd.Categorical(SEASONS, [*SEASONS[:2], "unseen", *SEASONS[2:]]), [0, 1, 3, 4]),
        (pd.Categorical([11, 12, 1, 2], [11, 12, 1, 2]), [0, 1, 2, 3]),
    ],
)
def test_labels_keep_their_places_in_time(labels, numbers, tmp_path):
    named, counted = (DATA.assign(t=own[DATA.t - 1]) for own in (labels, np.array(numbers)))
    fit, expected = (laplace("ar1(0 + C(t) | g)", table) for table in (named, counted))
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-8)
    fit.save(tmp_path / "fit.zj")
    some = (DATA.t > 2) & (DATA.g < 4)
    new = named[some][::-1].astype({"t": object}).infer_objects()
    assert_allclose(
        zj.load(tmp_path / "fit.zj").predict(new), expected.predict(counted[some][::-1])
    )


@pytest.mark.parametrize("term", ["ar1(0 + t | g)", "ou(0 + day | g)"])
def test_effects_that_never_decay_are_a_boundary(term):
    steady = DATA.assign(y=3 + DATA.g % 7 * 3)
    with pytest.warns(
        zj.FitWarning, match=r"Boundary: (rho\S* \| g:t\) is 1|rate\S* \| g:day\) is 0)"
    ):
        fit = laplace(term, steady)
    assert fit.loglik == pytest.approx(laplace("(1 | g)", steady).loglik, abs=1e-4)


def test_an_unknown_category_has_no_time():
    table = DATA.assign(t=pd.Categorical.from_codes(DATA.t - 1, SEASONS))
    with pytest.raises(zj.DataError, match=r"'monsoon'.*no place in time"):
        laplace("ar1(0 + t | g)", table).predict({"x": [0], "g": [1], "t": ["monsoon"]})
    with pytest.warns(zj.FitWarning, match="alphabetical order"):
        laplace("ar1(0 + t | g)", table.astype({"t": str}).astype({"t": "category"}))


def autocorrelations(phi, count):
    """From the stationary covariance of the companion form."""
    companion = np.vstack([phi, np.eye(len(phi))[:-1]])
    noise = np.diag(np.arange(len(phi)) == 0).astype(float)
    found = [*linalg.solve_discrete_lyapunov(companion, noise)[0]]
    while len(found) < count:
        found.append(phi @ found[: -len(phi) - 1 : -1])
    return np.array(found) / found[0]


def third_order(gaps, own):
    first, second, third = np.tanh(own)
    two = np.array([first * (1 - second), second])
    return autocorrelations(np.r_[two - third * two[::-1], third], 100)[gaps.astype(int)]


@pytest.fixture(scope="module")
def panel():
    """With gaps, repeated times, and a series that is shorter than the order."""
    rng = np.random.default_rng(2)
    root = np.linalg.cholesky(linalg.toeplitz(autocorrelations(np.array([0.9, -0.6, 0.3]), 40)))
    states = rng.normal(size=(5, 40)) @ root.T
    g, t = np.r_[rng.integers(4, size=200), 4, 4], np.r_[rng.integers(40, size=200), 7, 8]
    x = rng.normal(size=len(g))
    y = 1 + x + states[g, t] + 0.4 * rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "g": g, "t": t - 5, "day": t + np.sin(t) / 2})


NORMAL = {
    "AR": ("y ~ x", "t", third_order, {"dependence": zj.AR(3), **SERIES}),
    "ar1": ("y ~ x + ar1(0 + C(t) | g)", "t", lambda d, own: np.tanh(own[0]) ** d, {}),
    "ou": ("y ~ x + ou(0 + day | g)", "day", lambda d, own: np.exp(-np.exp(own[0]) * d), {}),
}


@pytest.mark.parametrize("name", NORMAL)
def test_normal_series_have_their_exact_likelihood_and_predictions(panel, name):
    formula, time, correlation, options = NORMAL[name]
    fit = zj.fit(formula, panel, **{"family": "gaussian"} | options)

    def covariance(a, b, coef):
        gaps = np.abs(a[time].to_numpy()[:, None] - b[time].to_numpy())
        same = a.g.to_numpy()[:, None] == b.g.to_numpy()
        return same * np.exp(2 * coef[3]) * correlation(gaps, coef[4:])

    def whole(coef):
        return covariance(panel, panel, coef) + np.exp(2 * coef[2]) * np.eye(len(panel))

    def loglik(coef):
        root = np.linalg.cholesky(whole(coef))
        left = linalg.solve_triangular(root, panel.y - coef[0] - coef[1] * panel.x, lower=True)
        return stats.norm.logpdf(left).sum() - np.log(np.diagonal(root)).sum()

    coef, steps = fit.coef.to_numpy(), 1e-3 * np.linalg.cholesky(fit.vcov).T
    assert fit.loglik == pytest.approx(loglik(coef), abs=1e-4)
    # Along these axes the likelihood is level, and its curvature is 1.
    ahead, behind = (np.array([loglik(coef + way * own) for own in steps]) for way in (1, -1))
    assert_allclose((ahead - behind) / 2e-3, 0, atol=1e-3)
    assert_allclose((2 * loglik(coef) - ahead - behind) / 1e-6, 1, rtol=2e-3)

    new = pd.DataFrame({"x": 0.5, "g": [0, 1, 2, 4, 9], "t": [36, 3, -8, 5, 0]})
    new["day"] = new.t + 5.25

    def kriged(coef):
        residuals = np.linalg.solve(whole(coef), panel.y - coef[0] - coef[1] * panel.x)
        return coef[0] + coef[1] * 0.5 + covariance(new, panel, coef) @ residuals

    assert_allclose(fit.predict(new), kriged(coef), atol=1e-5)
    if name == "AR":
        phi = fit.variance_components()["estimate"].to_numpy()[1:]
        assert_allclose(
            autocorrelations(phi, 9)[:9], third_order(np.arange(9), coef[4:]), atol=1e-5
        )
    new = panel[:3].assign(x=0.5) if name == "AR" else pd.concat([new, panel[:3].assign(x=0.5)])
    across = covariance(new, panel, coef)
    left = np.exp(2 * coef[3]) - np.diag(across @ np.linalg.solve(whole(coef), across.T))
    slopes = jacobian(kriged, coef)
    variances = left + np.diag(slopes @ fit.vcov.to_numpy() @ slopes.T)
    assert_allclose(fit.predict_interval(new)["std_error"] ** 2, variances, rtol=1e-3)


def test_the_first_order_is_ar1_and_lies_within_the_second(panel, tmp_path):
    first, same, second = (
        zj.fit("y ~ x", panel, dependence=own, **SERIES) for own in (zj.AR1(), zj.AR(1), zj.AR(2))
    )
    assert_array_equal(first.coef, same.coef)
    expected = stats.chi2.sf(2 * (second.loglik - first.loglik), 1)
    assert zj.lrt(first, second).p_value == pytest.approx(expected)
    second.save(tmp_path / "fit.zj")
    assert_allclose(zj.load(tmp_path / "fit.zj").predict(panel[:5]), second.predict()[:5])


@pytest.mark.slow
def test_a_forecast_has_the_exact_conditional_law(panel):
    fit = zj.fit("y ~ 1", panel, dependence=zj.AR(3), **SERIES)
    found = fit.forecast(3, seed=1, paths=1000)[:3]
    (mean, noise, spread), own = fit.coef.iloc[:3], panel[panel.g == 0]
    times = np.r_[own.t, found.t]
    whole = np.exp(2 * spread) * third_order(abs(times - times[:, None]), fit.coef.to_numpy()[3:])
    whole += np.exp(2 * noise) * np.eye(len(times))
    weights = np.linalg.solve(whole[:-3, :-3], whole[:-3, -3:]).T
    spreads = np.sqrt(np.diagonal(whole[-3:, -3:] - weights @ whole[:-3, -3:]))
    assert np.all(abs(found["estimate"] - mean - weights @ (own.y - mean)) < 0.12 * spreads)
    assert_allclose(found["conf_high"] - found["conf_low"], 3.92 * spreads, rtol=0.1)


@pytest.mark.slow
def test_a_scenario_draws_the_gaps_of_labelled_times():
    weeks = np.array(["week8", "week9", "week12", "week13"])
    fit = zj.fit(
        "level ~ 1 + ar1(0 + C(t) | g)", DATA.assign(t=weeks[DATA.t - 1]), family="gaussian"
    )
    truth = {("dispersion", "Intercept"): -5, ("random", "atanh_rho(Intercept | g:t)"): 1.1}
    scenario = zj.Scenario.from_fit(fit, coef=truth, new_groups=True)
    drawn = scenario.simulate(40 * len(DATA), seed=1)
    wide = drawn.pivot_table("level", "g", "t", observed=True)[weeks]
    assert_allclose(wide.corr().iloc[0], np.tanh(1.1) ** np.array([0, 1, 4, 5]), atol=0.08)


# What is refused


@pytest.mark.parametrize(
    ("term", "changes", "message"),
    [
        ("cs(1 | g)", {}, "only 'Intercept'"),
        ("toep(0 + x | g)", {}, "only 'x'"),
        ("cs(0 + C(t) | g, equal=2)", {}, "equal"),
        ("cs(0 + C(t) | g, d=2)", {}, "Its options are: equal="),
        ("homcs(0 + C(t) | g)", {}, "equal=True"),
        ("cs(0 + C(t) | g)", {"g": DATA.g * 4 + DATA.t}, "rows of two of the effects"),
        ("toep(0 + C(t) | g)", {"g": DATA.g * 2 + (DATA.t == 4)}, "3 apart"),
        ("toep(0 + C(week) | g)", {}, r"equally spaced.*ou\(\)"),
        ("toep(C(t) | g)", {}, "an intercept would take"),
        ("rr(0 + C(t) | g, d=5)", {}, "rank above 4"),
        ("rr(0 + C(t) | g, d=0)", {}, "rr's d"),
        ("rr(0 + C(t) | g, d=3)", {"g": DATA.g % 2}, "only 2 levels"),
        ("rr(0 + C(t) | g)", {"g": DATA.g * 2 + (DATA.t > 2)}, "Too few of the effects"),
        ("ar1(C(t) | g)", {}, "no intercept"),
        ("ar1(0 + t + x | g)", {}, "one column of times"),
        ("ar1(0 + g | g)", {}, "both the time and a group"),
        ("ar1(0 + day | g)", {}, r"is 0.7 in row.*use ou\(\)"),
        ("ar1(0 + t | g)", {"t": 2 * DATA.t}, r"1 apart.*use ou\(\)"),
        ("ar1(0 + t | g)", {"t": DATA.g % 3}, "single time"),
        ("ou(0 + t | g)", {"t": DATA.g % 3}, "single time"),
        ("ou(0 + t | g)", {"t": np.inf}, "must be finite"),
        ("ou(0 + t | g)", {"t": pd.to_datetime(DATA.t, unit="D")}, "days since a start"),
        ("ar1(0 + t | g)", {"t": np.array(SEASONS)[DATA.t - 1]}, "order in time is unknown"),
    ],
)
def test_the_cause_is_named(term, changes, message):
    with pytest.raises((zj.DataError, zj.FormulaError, zj.ModelError), match=message):
        laplace(term, DATA.assign(**changes))


def test_an_order_that_the_series_cannot_show_is_refused():
    with pytest.raises(zj.DataError, match="only 3 different"):
        zj.fit("level ~ x", DATA, dependence=zj.AR(4), **SERIES)
    with pytest.raises(zj.DataError, match="those in gaps included"):
        zj.fit("level ~ x", DATA.replace({"t": {4: 10**12}}), dependence=zj.AR(2), **SERIES)
    with pytest.raises(zj.ModelError, match="order"):
        zj.AR(0)
