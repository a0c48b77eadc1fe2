"""Checks, residuals, score tests and leaving out groups, in fits with random effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import zijax as zj
from zijax.diagnostics import autocorrelation, influence
from zijax.hypotheses.departures import pose
from zijax.simulation import data_sets
from zijax.simulation.cross_validation import random_folds

GROUPS, SIZE = 12, 12
FORMULA = "y ~ x + (1 | g)"
NODES = np.linspace(-7.5, 7.5, 301)
WEIGHTS = stats.norm.pdf(NODES) * 0.05


def draw(seed=7):
    rng, rows = np.random.default_rng(seed), GROUPS * SIZE
    g, t = np.divmod(np.arange(rows), SIZE)
    x, (east, north) = rng.normal(size=rows), rng.uniform(size=(2, rows))
    mean = np.exp(0.7 + 0.3 * x + 0.6 * rng.normal(size=GROUPS)[g])
    columns = {"x": x, "g": g, "t": t, "h": t % 4, "east": east, "north": north, "mean": mean}
    return pd.DataFrame({"y": rng.poisson(mean), **columns})


DATA = draw()


@pytest.fixture(scope="module")
def fit():
    return zj.fit(FORMULA, DATA)


def with_factor(factor):
    return DATA.assign(y=np.random.default_rng(1).poisson(DATA["mean"] * factor))


def means_at(coef, data):
    """Rows by nodes."""
    return np.exp(coef[0] + coef[1] * data[["x"]].to_numpy() + np.exp(coef[2]) * NODES)


def by_group(point, data=DATA):
    """Log-likelihoods with a share point[3] of extra zeros and with 1 / θ = point[4]."""
    means, y = means_at(point, data), data[["y"]].to_numpy()
    zeros, spread = point[3:] if len(point) > 3 else (0, 0)
    # The negative binomial's density over the Poisson's, which also holds for a negative 1 / θ.
    rising = np.cumsum(np.log1p(spread * np.r_[0, np.arange(y.max())]))[y]
    ratio = spread and rising + means - (y + 1 / spread) * np.log1p(spread * means)
    rows = np.exp(stats.poisson.logpmf(y, means) + ratio) * (1 - zeros) + zeros * (y == 0)
    return pd.DataFrame(rows).groupby(data["g"].to_numpy()).prod().dot(WEIGHTS).map(np.log).values


def slopes(function, point, step):
    moves = step * np.eye(len(point))
    return np.array([function(point + m) - function(point - m) for m in moves]) / (2 * step)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Boundary")
def test_each_check_finds_its_own_fault_and_passes_the_true_model(fit):
    def check(fit):
        space = DATA[["east", "north"]]
        return fit.check(199, 1, outliers=True, by=DATA["h"], time=DATA["t"], space=space)

    table = check(fit)
    assert list(table.index) == ["zeros", "dispersion", "groups", "time", "space", "outliers"]
    assert table["p_value"].min() > 0.05 and table["observed"]["zeros"] == np.sum(DATA["y"] == 0)
    pd.testing.assert_frame_equal(table, check(fit))
    rng = np.random.default_rng(2)
    faults = {
        "zeros": rng.uniform(size=len(DATA)) > 0.3,
        "dispersion": rng.gamma(2, 0.5, len(DATA)),
        "groups": np.exp(0.4 * (-1.0) ** DATA["h"]),
        "time": np.exp(0.6 * np.array([1, -1, -1, 1])[DATA["h"]]),
        "space": np.exp(0.7 * np.sin(6 * DATA["east"])),
        "outliers": np.where(np.arange(len(DATA)) % 17, 1, 8),
    }
    for name, factor in faults.items():
        assert check(zj.fit(FORMULA, with_factor(factor)))["p_value"][name] <= 0.02, name


def test_the_measures_are_their_formulas():
    rng = np.random.default_rng(0)
    values, (east, north) = rng.normal(size=(1, 30)), rng.uniform(size=(2, 30))
    r, series = values[0] - values.mean(), np.arange(30) // 10
    pairs = [r[k] * r[k + 1] for k in range(29) if k % 10 != 9]
    order = rng.permutation(30)
    found = autocorrelation.in_time(np.arange(30.0)[order] ** 2, series[order])(values[:, order])
    assert_allclose(found, np.mean(pairs) / r.var())
    nearest = np.hypot(east - east[:, None], north - north[:, None]).argsort(axis=1)[:, 1:7]
    found = autocorrelation.in_space([east, north])(values)
    assert_allclose(found, np.mean(r[:, None] * r[nearest]) / r.var())
    totals = r.reshape(3, 10).sum(axis=1)
    assert_allclose(autocorrelation.within_groups(series)(values), totals @ totals / (r @ r))


def test_the_regression_on_scores_stands_for_a_refit():
    """Fitting sets the first data set's scores to zero, and so takes 80% of its variance."""
    rng, plain, freed = np.random.default_rng(0), [], []
    for _ in range(150):
        scores = np.vstack([np.zeros(2), rng.normal(size=(39, 2))])
        values = 2 * scores[:, :1] + rng.normal(size=(40, 1))
        left = data_sets.freed_of_scores(values, scores, "replicates")
        for ranks, own in ((plain, values), (freed, left)):
            ranks.append(np.sum(own[1:] < own[0]))
    assert stats.chisquare(np.bincount(np.array(freed) // 4, minlength=10)).pvalue > 0.01
    assert stats.chisquare(np.bincount(np.array(plain) // 4, minlength=10)).pvalue < 1e-6
    assert not data_sets.freed_of_scores(scores @ [[1], [2]], scores, "replicates").any()


@pytest.mark.slow
def test_the_scores_of_each_data_set_are_slopes_of_the_integral(fit, monkeypatch):
    fitted = fit._fitted
    departure = pose(fitted, "both", None, None, None, None).request.departure
    sets = data_sets.DataSets.of(fitted, 4, 1, "population", "test")
    stacked = sets.scores(fitted, None, departure)
    monkeypatch.setattr(data_sets, "_STACKED_ROWS", 0)
    assert_allclose(sets.scores(fitted, None, departure), stacked, rtol=1e-6, atol=1e-6)
    transform = fitted.problem.parameters.transform
    for y, found in zip(sets.responses, stacked, strict=True):
        data = DATA.assign(y=y.astype(int))
        exact = slopes(lambda p, data=data: by_group(p, data).sum(), np.r_[fit.coef, 0, 0], 1e-7)
        assert_allclose(found, np.r_[exact[:3] @ transform, exact[:2:-1]], rtol=2e-3, atol=2e-3)


@pytest.mark.slow
def test_score_tests_by_simulation_and_over_groups(fit):
    found = zj.score_test(fit, "both", bootstrap=39, seed=1)
    assert found.df == 2 and found.p_value > 0.1 and len(found.draws) == 39 and found.seed == 1
    assert found.p_value == (1 + np.sum(found.draws >= found.statistic)) / 40
    wide = with_factor(np.random.default_rng(2).gamma(2, 0.5, len(DATA)))
    found = zj.score_test(zj.fit(FORMULA, wide), "both", covariates="~ x", bootstrap=39, seed=1)
    assert found.df == 4 and found.p_value == 1 / 40

    point = np.r_[fit.coef, 0, 0]
    scores = slopes(by_group, point, 1e-6)
    hessian = slopes(lambda c: slopes(by_group, np.r_[c, 0, 0], 1e-6).sum(axis=1), point[:3], 1e-3)
    efficient = scores[3:] - np.linalg.solve(hessian[:, :3], hessian[:, 3:]).T @ scores[:3]
    for options, merged in (({"cov": "robust"}, 1), ({"cluster": DATA["g"] // 2}, 2)):
        sums = efficient.reshape(2, -1, merged).sum(axis=2)
        with pytest.warns(zj.FitWarning, match="only"):
            found = zj.score_test(zj.fit(FORMULA, DATA, **options), "both")
        total = sums.sum(axis=1)
        assert_allclose(found.statistic, total @ np.linalg.solve(sums @ sums.T, total), rtol=0.01)


@pytest.mark.slow
def test_population_residuals_and_frequencies_integrate_the_effects_out(fit):
    means, y = means_at(fit.coef.to_numpy(), DATA), DATA[["y"]].to_numpy()
    mean = means @ WEIGHTS
    spread = np.sqrt(mean + means**2 @ WEIGHTS - mean**2)
    assert_allclose(fit.residuals(random="population"), (y[:, 0] - mean) / spread, atol=1e-6)
    low, high = (stats.poisson.cdf(at, means) @ WEIGHTS for at in (y - 1, y))
    found = stats.norm.cdf(fit.residuals("quantile", 1, random="population"))
    assert np.all((low - 1e-7 < found) & (found < high + 1e-7))
    table = fit.frequencies(4, random="population", level=0.9, seed=1).table
    expected = [np.sum(stats.poisson.pmf(k, means) @ WEIGHTS) for k in range(4)]
    assert_allclose(table["expected"][:4], expected, rtol=1e-6)
    zeros = np.sum(fit.simulate(2000, 5) == 0, axis=1)
    assert_allclose(table.iloc[0, -2:], np.quantile(zeros, [0.05, 0.95]), atol=2)
    given = fit.frequencies(4, level=0.9, seed=1).table
    assert np.ptp(given.iloc[-1, -2:]) < 0.7 * np.ptp(table.iloc[-1, -2:])
    ax = zj.plot.rootogram(fit, 4, level=0.9, seed=1)
    ends = np.array(ax.collections[0].get_segments())[:, 0, 1]
    assert_allclose(ends, given["expected"] ** 0.5 - given["conf_high"] ** 0.5)
    assert not zj.plot.qq(fit, 1, random="population").collections

    totals = pd.DataFrame(means).groupby(DATA["g"]).sum()
    observed, centre = DATA.groupby("g")["y"].sum(), totals @ WEIGHTS
    exact = (observed - centre) / np.sqrt(centre + totals**2 @ WEIGHTS - centre**2)
    found = fit.residuals("pearson", 1, random="population", by="g")
    assert found.index.equals(exact.index)
    assert_allclose(found, exact, rtol=0.15, atol=0.1)
    found = stats.norm.cdf(fit.residuals("quantile", 1, random="population", by="g"))
    assert_allclose(found, stats.poisson.cdf(observed.values[:, None], totals) @ WEIGHTS, atol=0.07)


def test_weights_are_copies_in_a_check_of_the_population():
    copies = np.arange(len(DATA)) % 3
    repeated = DATA.loc[DATA.index.repeat(copies)].reset_index(drop=True)
    tables = [
        own.check(39, 1, random="population", by=data["h"])
        for own, data in (
            (zj.fit(FORMULA, DATA, weights=copies), DATA),
            (zj.fit(FORMULA, repeated), repeated),
        )
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


@pytest.mark.slow
def test_a_held_out_group_has_its_effect_integrated_out(fit):
    folds, scores = random_folds(GROUPS, 3, 1, "groups"), np.zeros(GROUPS)
    for fold in range(3):
        others = zj.fit(FORMULA, DATA[folds[DATA["g"]] != fold])
        scores[folds == fold] = by_group(others.coef.to_numpy())[folds == fold]
    found = fit.cross_validate(3, 1)
    assert_allclose(found.log_score, scores.sum() / len(DATA), rtol=1e-5)
    assert_allclose(found.std_error, scores.std() / SIZE / GROUPS**0.5, rtol=1e-4)
    plain = zj.fit("y ~ x", DATA)
    table = zj.compare([plain, fit], folds=3, seed=1)
    alone = plain.cross_validate(3, 1, by=DATA["g"]).log_score
    assert_allclose(table["log_score"], [alone, found.log_score])
    with pytest.warns(zj.FitWarning, match="only"):
        clustered = zj.fit("y ~ x", DATA, cluster="g")
    assert alone == pytest.approx(clustered.cross_validate(3, 1).log_score)


def test_rows_that_share_an_effect_with_the_rest_are_predicted_given_those(fit):
    folds, total = random_folds(4, 2, 1, "groups")[DATA["h"]], 0
    for h in range(4):
        kept = folds != folds[h]
        coef = zj.fit(FORMULA, DATA[kept]).coef.to_numpy()
        total += np.sum(by_group(coef, DATA[kept | (DATA["h"] == h)]) - by_group(coef, DATA[kept]))
    assert_allclose(fit.cross_validate(2, 1, by=DATA["h"]).log_score, total / len(DATA), rtol=1e-5)


@pytest.mark.slow
def test_influence_of_a_group_is_the_refit_without_it(fit, monkeypatch):
    table = fit.influence()
    change = (zj.fit(FORMULA, DATA[DATA["g"] != 4]).coef - fit.coef).to_numpy()
    assert table.index.name == "g" and list(table.columns[2:4]) == ["main.Intercept", "main.x"]
    distance = change @ np.linalg.solve(fit.vcov, change) / 3
    assert_allclose(table.loc[4], [SIZE, distance, *change], rtol=1e-3, atol=1e-6)
    monkeypatch.setattr(influence, "_MOST_REFITS", 0)
    scores = slopes(by_group, fit.coef.to_numpy(), 1e-5)
    assert_allclose(
        fit.influence("main").iloc[:, 2:], -(fit.vcov @ scores).T.values[:, :2], atol=1e-5
    )


def test_a_group_that_alone_determines_a_coefficient():
    data = DATA.assign(own=DATA["g"] == 2, name=DATA["g"].map("site {}".format))
    table = zj.fit("y ~ x + own", data).influence(by=data["name"])
    assert list(table.index[np.isinf(table["cooks_distance"])]) == ["site 2"]


def test_a_coefficient_that_ran_off_is_in_no_distance():
    data = DATA.assign(y=np.where(DATA.index < 4, 0, 1 + DATA["y"] // 4))
    with pytest.warns(zj.FitWarning):
        inflated = zj.fit("y ~ x | 1", data)
    found, plain = (own.influence(by=data["h"]) for own in (inflated, zj.fit("y ~ x", data)))
    assert_allclose(found["cooks_distance"], plain["cooks_distance"], rtol=1e-4)


@pytest.mark.slow
def test_crossed_effects_have_a_single_unit():
    data = with_factor(np.exp(0.5 * (-1.0) ** DATA["h"]))
    fit = zj.fit("y ~ x + (1 | g) + (1 | h)", data)
    assert fit.check(99, 1, by="h")["p_value"].min() > 0.05
    for use in (fit.influence, fit.cross_validate):
        with pytest.raises(zj.ModelError, match="with by="):
            use()
    without = zj.fit("y ~ x + (1 | g) + (1 | h)", data[data["h"] != 1])
    assert_allclose(fit.influence(by="h").loc[1].values[2:], without.coef - fit.coef, atol=1e-4)


def test_bad_arguments_are_refused(fit):
    plain, gaps = zj.fit("y ~ x", DATA), DATA["t"].mask(DATA.index == 7)
    for use, words in (
        (lambda: fit.check(random="zero"), "another model"),
        (lambda: plain.check(random="population"), "random= applies"),
        (lambda: fit.check(time="t"), r"data\['t'\]"),
        (lambda: fit.check(time=gaps), "no value for row 7"),
        (lambda: fit.check(time=DATA["t"].map("day {}".format)), "finite numbers"),
        (lambda: fit.check(time="g", by="g"), "successive times"),
        (lambda: fit.check(space="x"), "for each coordinate"),
        (lambda: fit.check(space=[DATA["h"] // 2]), "four distinct places"),
        (lambda: fit.check(by="x"), "more than one row"),
        (lambda: fit.check(9), "Raise replicates="),
        (lambda: fit.residuals("deviance", by="g"), "With by="),
        (lambda: fit.residuals("deviance", random="population"), "needs random='conditional'"),
        (lambda: fit.frequencies(seed=1), "only with level="),
        (lambda: fit.influence(by=0 * DATA["g"]), "only one group"),
        (lambda: fit.cross_validate(13), "more than the 12 groups"),
        (lambda: zj.score_test(plain, seed=1), "simulate nothing"),
        (lambda: zj.compare([fit], by="g"), "only with folds="),
    ):
        with pytest.raises((zj.ModelError, zj.DataError), match=words):
            use()
