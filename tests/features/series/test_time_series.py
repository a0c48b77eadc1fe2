"""Lags, INGARCH, Markov switching and a latent AR(1), against literal loops and enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from brute import jacobian, log_zip
from checks import assert_follows, assert_is_the_maximum, assert_same_fit
from scipy import stats
from scipy.special import expit

import zijax as zj
from zijax.compilation.target import DeviceKind, pretending

PANEL = {"time": "t", "group": "id"}
LAGS = "y ~ x + log1p(lag(y)) + kind | I(lag(y, 2) > 0)"


@pytest.fixture(scope="module")
def panel():
    """Sixty series of eight times, with feedback and runs of zeros, in a shuffled order."""
    rng, rows = np.random.default_rng(4), []
    for name in range(60):
        mean, y, idle = 4, 3, False
        for t in range(1, 9):
            x, idle = rng.normal(), rng.uniform() < (0.6 if idle else 0.15)
            mean = np.exp(0.3 + 0.4 * x) + 0.4 * y + 0.3 * mean
            y = 0 if idle else rng.poisson(mean * rng.gamma(8, 1 / 8))
            rows.append((f"s{name:02}", t, x, rng.choice(["a", "b"]), y))
    return pd.DataFrame(rows, columns=["id", "t", "x", "kind", "y"]).sample(frac=1, random_state=2)


def as_matrices(panel, *names):
    return [panel.pivot(index="id", columns="t", values=name).to_numpy() for name in names]


@pytest.fixture(scope="module")
def lagged(panel):
    return zj.fit(LAGS, panel, **PANEL)


@pytest.fixture(scope="module")
def ingarch(panel):
    return zj.fit("y ~ x | 1", panel, dependence=zj.INGARCH(), **PANEL)


@pytest.fixture(scope="module")
def switching(panel):
    return zj.fit("y ~ x | x", panel, dependence=zj.MarkovSwitching(), **PANEL)


def test_lags_follow_time_and_group_over_gaps(panel):
    data = panel.drop(panel.index[:20])
    data.loc[data.index[:5], "x"] = np.nan
    by_hand = data.copy()
    for k in (1, 2):
        earlier = data.assign(t=data.t + k)[["id", "t", "y"]].rename(columns={"y": f"y{k}"})
        by_hand = by_hand.merge(earlier, how="left")
    fit = zj.fit(LAGS, data, **PANEL)
    assert_same_fit(fit, zj.fit("y ~ x + log1p(y1) + kind | I(y2 > 0)", by_hand))
    assert fit.coef["main"].index[2] == "log1p(lag(y))" and "``" not in fit.summary()


@pytest.mark.slow
def test_a_lag_model_is_simulated_recursively(lagged, panel):
    used, (a, b, c, d, e, f) = panel.iloc[lagged.rows], lagged.coef
    draws = lagged.simulate(6000, 1)
    own = used.assign(place=np.arange(len(used))).query("id == 's03'").set_index("t")
    known = panel.query("id == 's03'").set_index("t").y
    counts = np.arange(200)

    def pmf(t, last, before):
        main = a + b * own.x[t] + c * np.log1p(last) + d * (own.kind[t] == "b")
        return np.exp(log_zip(counts, main, e + f * (before > 0)))

    third = pmf(3, known[2], known[1])
    fourth = sum(share * pmf(4, last, known[2]) for last, share in enumerate(third))
    for t, law in ((3, third), (4, fourth)):
        assert_follows(draws[:, own.place[t]], lambda y, law=law: law.cumsum()[y])
    assert np.corrcoef(draws[:, own.place[3]], draws[:, own.place[4]])[0, 1] > 0.1
    np.testing.assert_allclose(lagged.bootstrap(200, 1).se, lagged.se, rtol=0.25)


@pytest.mark.slow
def test_a_lag_models_forecast_goes_on_from_the_fitted_rows(lagged, panel, tmp_path):
    lagged.save(tmp_path / "fit")
    fit, known = zj.load(tmp_path / "fit"), panel.query("id == 's03'").set_index("t").y
    future = pd.DataFrame({"id": "s03", "t": [9, 10], "x": 0.5, "kind": "b"})
    by_name = future[:1].assign(**{"lag(y)": known[8], "lag(y, 2)": known[7]})
    first, second = fit.predict(future)
    assert first == fit.predict(by_name.drop(columns=["id", "t"])).item() and np.isnan(second)
    counts = np.arange(100)
    ahead = pd.DataFrame({"x": 0.5, "kind": "b", "lag(y)": counts, "lag(y, 2)": known[8]})
    shares = fit.predict(by_name, "pmf", at=list(counts))[0]
    forecast = fit.forecast(future, paths=40_000, seed=1, level=0.8)
    np.testing.assert_allclose(
        forecast["estimate"], [first, shares @ fit.predict(ahead)], rtol=0.03
    )
    assert forecast["conf_high"][0] == fit.predict(by_name, "quantile", at=0.9).item()
    with pytest.raises(zj.DataError, match="future of 'x'"):
        fit.forecast(3)
    with pytest.raises(zj.DataError, match="must follow on"):
        fit.forecast(future[1:])


def ingarch_means(coef, x, y, counts=1):
    base, extra, weights = (
        np.exp(coef[0] + coef[1] * x),
        expit(coef[2]),
        np.exp(coef[-counts - 1 :]),
    )
    mean = base[:, 0] / (1 - (1 - extra) * weights[:-1].sum() - weights[-1])
    past, means = [(1 - extra) * mean] * counts, []
    for t in range(x.shape[1]):
        mean = base[:, t] + weights[:-1] @ past + weights[-1] * mean
        past, means = [y[:, t], *past[:-1]], [*means, mean]
    return np.transpose(means)


def test_ingarch_is_the_literal_recursion(ingarch, panel):
    x, y = as_matrices(panel, "x", "y")
    assert_is_the_maximum(ingarch, lambda c: log_zip(y, np.log(ingarch_means(c, x, y)), c[2]).sum())
    (found,) = as_matrices(panel.assign(m=ingarch.predict(kind="conditional_mean")), "m")
    np.testing.assert_allclose(found, ingarch_means(ingarch.coef.to_numpy(), x, y))
    assert ingarch.parameters()["estimate"]["beta_1"] == np.exp(ingarch.coef.iloc[-1])


def test_a_negative_binomial_ingarch_of_higher_order(panel):
    x, y = as_matrices(panel, "x", "y")
    fit = zj.fit("y ~ x | 1", panel, family="negbin", dependence=zj.INGARCH(2, 1), **PANEL)
    coef = fit.coef.to_numpy()
    means, size, extra = ingarch_means(coef, x, y, 2), np.exp(coef[3]), expit(coef[2])
    masses = extra * (y == 0) + (1 - extra) * stats.nbinom.pmf(y, size, size / (size + means))
    assert fit.loglik == pytest.approx(np.log(masses).sum(), abs=1e-7)


@pytest.mark.slow
def test_ingarch_predicts_and_forecasts_on_from_the_fitted_rows(ingarch, panel):
    x, y = (m[3:4] for m in as_matrices(panel, "x", "y"))
    future = pd.DataFrame({"id": "s03", "t": [10, 9], "x": [1.0, 0.0], "y": [np.nan, 7]})

    def mean(coef, ninth=7):
        means = ingarch_means(coef, np.c_[x, 0, 1], np.c_[y, ninth, 0])
        return (1 - expit(coef[2])) * means[0, :-3:-1]

    coef, found = ingarch.coef.to_numpy(), ingarch.predict_interval(future)
    slopes = jacobian(mean, coef)
    np.testing.assert_allclose(found["estimate"], mean(coef))
    errors = np.sqrt(np.diag(slopes @ ingarch.vcov @ slopes.T))
    np.testing.assert_allclose(found["std_error"], errors, rtol=1e-6)
    forecast = ingarch.forecast(future, paths=40_000, seed=1)
    np.testing.assert_allclose(forecast["estimate"], mean(coef, mean(coef)[1]), rtol=0.02)
    with pytest.raises(zj.DataError, match=r"use forecast\(\)"):
        ingarch.predict(future.drop(columns="y"))
    with pytest.raises(zj.DataError, match="jumps from 8 to 10 in the group 's03'"):
        ingarch.forecast(future[:1])


def ragged(panel, seed):
    """The same rows, as one series of 200 times, three of 40 and many short ones."""
    lengths = [200, 40, 40, 40, *np.random.default_rng(seed).integers(1, 5, 160)]
    data = panel.sort_values(["id", "t"]).assign(
        id=np.repeat(range(len(lengths)), lengths)[: len(panel)]
    )
    return data.assign(t=data.groupby("id").cumcount()).sample(frac=1, random_state=seed)


@pytest.mark.slow
def test_an_accelerator_fits_and_draws_a_ragged_panel_side_by_side(panel, compilations):
    data, options = ragged(panel, 0), {"dependence": zj.INGARCH(), **PANEL}
    series = [
        own.sort_values("t")[["x", "y"]].to_numpy().T[:, None] for _, own in data.groupby("id")
    ]

    def loglik(coef):
        return sum(log_zip(y, np.log(ingarch_means(coef, x, y)), coef[2]).sum() for x, y in series)

    lags = zj.fit("y ~ log1p(lag(y)) + I(lag(y, 3) > 2)", data, **PANEL)
    with pretending(DeviceKind("gpu", 2**34)):
        fit = zj.fit("y ~ x | 1", data, **options)
        before = len(compilations)
        zj.fit("y ~ x | 1", panel, **options)
        assert len(compilations) == before
        drawn = [own.simulate(3, 1) for own in (fit, lags)]
    assert_is_the_maximum(fit, loglik)
    np.testing.assert_array_equal(drawn[0], fit.simulate(3, 1))
    np.testing.assert_array_equal(drawn[1], lags.simulate(3, 1))


def switching_logliks(coef, x, y):
    """Of each series, as a sum over all paths of the states."""
    enter, stay = (expit(coef[2] + coef[3] * x + more) for more in (0, coef[4]))
    first = enter[:, :1] / (enter[:, :1] + 1 - stay[:, :1])
    counted, total = stats.poisson.pmf(y, np.exp(coef[0] + coef[1] * x)), 0
    for path in np.array(list(itertools.product([0, 1], repeat=x.shape[1]))):
        chances = np.c_[first, np.where(path[:-1], stay[:, 1:], enter[:, 1:])]
        total += np.prod(np.where(path, chances * (y == 0), (1 - chances) * counted), axis=1)
    return np.log(total)


def test_the_forward_algorithm_sums_over_all_paths(switching, panel):
    x, y = as_matrices(panel, "x", "y")
    assert_is_the_maximum(switching, lambda coef: switching_logliks(coef, x, y).sum())
    ahead = np.log(switching.predict(kind="pmf", at="y"))
    assert ahead.sum() == pytest.approx(switching.loglik)
    test = zj.lrt(zj.fit("y ~ x | x", panel), switching)
    assert test.reference == "chi2(1)" and test.p_value < 1e-6


@pytest.mark.slow
def test_simulated_switching_has_the_law_of_the_chain(switching):
    draws = switching.simulate(20_000, 1, data={"id": ["new"] * 3, "t": [1, 2, 3], "x": [0, 1, -1]})
    x, coef = np.array([[0, 1, -1]]), switching.coef.to_numpy()
    for y in ([0, 0, 0], [0, 3, 0], [3, 0, 0], [3, 4, 2]):
        expected = 20_000 * np.exp(switching_logliks(coef, x, np.array([y]))).item()
        assert abs(np.all(draws == y, axis=1).sum() - expected) < 4 * np.sqrt(expected)


@pytest.mark.slow
def test_a_gaussian_state_is_forecast_as_by_kriging():
    rng, t = np.random.default_rng(1), np.r_[1:100, 103:130]
    y = 5 + rng.multivariate_normal(0 * t, (-0.8) ** np.abs(t - t[:, None]) + 0.3 * np.eye(len(t)))
    fit = zj.fit("y ~ 1", {"y": y, "t": t}, family="gaussian", dependence=zj.AR1(), time="t")

    def covariance(coef, t):
        state = np.exp(2 * coef[2]) * np.tanh(coef[3]) ** np.abs(t - t[:, None])
        return state + np.exp(2 * coef[1]) * np.eye(len(t))

    assert_is_the_maximum(
        fit, lambda c: stats.multivariate_normal.logpdf(y, c[0] + 0 * t, covariance(c, t)), 1e-5
    )
    whole, level = covariance(fit.coef.to_numpy(), np.r_[t, 130, 131]), fit.coef.iloc[0]
    weights = np.linalg.solve(whole[:-2, :-2], whole[:-2, -2:])
    mean = level + (y - level) @ weights
    variance = np.diag(whole[-2:, -2:] - whole[-2:, :-2] @ weights)
    np.testing.assert_allclose(fit.predict({"t": [130, 131]}), mean, atol=1e-5)
    # The doubt about the last fitted state belongs to the interval, and what follows to the law.
    state, noise, rho = (
        np.exp(2 * fit.coef.iloc[2]),
        np.exp(2 * fit.coef.iloc[1]),
        np.tanh(fit.coef.iloc[3]),
    )
    unseen = state * (1 - rho ** np.array([2, 4])) + noise
    np.testing.assert_allclose(fit.predict({"t": [130, 131]}, "variance"), unseen, rtol=1e-5)
    errors = fit.predict_interval({"t": [130, 131]})["std_error"]
    assert np.all(errors**2 > variance - unseen) and np.all(errors**2 < variance - unseen + 0.05)
    high = fit.predict_interval({"t": [130, 131]}, "response")["conf_high"]
    np.testing.assert_allclose(high, mean + 1.959964 * np.sqrt(unseen + errors**2), atol=1e-4)
    forecast = fit.forecast(2, paths=40_000, seed=1)
    assert list(forecast["t"]) == [130, 131]
    np.testing.assert_allclose(forecast["conf_high"], mean + 1.96 * np.sqrt(variance), atol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*replicates ended at a boundary")
@pytest.mark.parametrize("name", ["ingarch", "switching"])
def test_bootstraps_residuals_and_files(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit")
    loaded = zj.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary()
    assert stats.kstest(loaded.residuals("quantile", 1), "norm").statistic < 0.1
    np.testing.assert_allclose(loaded.bootstrap(100, 1).se[:3], fit.se[:3], rtol=0.3)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"time": None, "group": None}, "needs time="),
        (lambda d: d, {"group": None}, "twice, in row.*name the series with group="),
        (lambda d: d.assign(t=d.t // 2), {}, "twice in the group 's"),
        (lambda d: d.assign(t=d.t / 2), {}, "must be whole numbers"),
        (lambda d: d.assign(t=d.id), {}, "must be numeric"),
        (lambda d: d.assign(w=1), {"weights": "w"}, "cannot repeat a time"),
        (lambda d: d, {"formula": "y ~ lag(log(y))"}, r"log1p\(lag\(y\)\)"),
        (lambda d: d, {"formula": "y ~ lag(y, 0)"}, "positive whole number"),
        (lambda d: d, {"formula": "y ~ x"}, "time= applies to"),
        (lambda d: d[d.t != 4], {"dependence": zj.INGARCH()}, "jumps from 3 to 6 in the group"),
        (lambda d: d, {"dependence": zj.INGARCH(), "hurdle": "~ 1"}, "INGARCH needs a family"),
        (lambda d: d, {"dependence": zj.MarkovSwitching()}, "needs one inflated value"),
        (lambda d: d, {"dependence": zj.AR1("zero")}, "part='zero' is not available"),
        (lambda d: d, {"dependence": "ar1"}, "dependence must be"),
    ],
)
def test_refusals(panel, change, options, message):
    with pytest.raises(ValueError, match=message):
        zj.fit(**{"formula": "y ~ lag(y)", "data": change(panel), **PANEL, **options})


def test_a_function_of_your_own_may_still_be_called_lag(panel):
    fit = zj.fit("y ~ lag(x)", panel, functions={"lag": lambda x: 2 * x})
    assert 2 * fit.coef.iloc[1] == pytest.approx(zj.fit("y ~ x", panel).coef.iloc[1])
