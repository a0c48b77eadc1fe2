"""Model choice, frequencies, residuals, influence and simulation checks."""

import brute
import numpy as np
import pytest
import statsmodels.api as sm
from brute import FORMULA
from scipy import integrate, optimize, stats

import zijax as zj


def test_compare(data):
    fits = {
        "zip": zj.fit(FORMULA, data),
        "flat": zj.fit("y ~ x | 1", data),
        "wide": zj.fit("y ~ x + z | z", data),
    }
    table = zj.compare(fits)
    aic = np.array([-2 * fit.loglik + 2 * len(fit.coef) for fit in fits.values()])
    assert list(table.index) == list(fits)
    np.testing.assert_allclose(table["delta_aic"], aic - aic.min())
    np.testing.assert_allclose(table["aic_weight"], np.exp(-aic / 2) / np.exp(-aic / 2).sum())
    np.testing.assert_allclose(table["bic"] - aic, table["df"] * (np.log(400) - 2))
    with pytest.raises(zj.DataError, match="different rows"):
        zj.compare([fits["zip"], zj.fit(FORMULA, data[1:])])
    with pytest.raises(zj.ModelError, match="density"):
        zj.compare([fits["zip"], zj.fit("y ~ x", data, family="gaussian")])
    with pytest.warns(zj.FitWarning), pytest.raises(zj.ModelError, match="did not converge"):
        zj.compare([fits["zip"], zj.fit("y ~ x", data, max_steps=1)])


@pytest.mark.filterwarnings("ignore:There are only . clusters")
def test_cross_validation_refits_without_each_cluster(data):
    fit = zj.fit(FORMULA, data, cluster="site")
    scores = [
        brute.row_logliks(zj.fit(FORMULA, data[data["site"] != site]).coef.to_numpy(), rows)
        for site, rows in data.groupby("site")
    ]
    result = fit.cross_validate(3, seed=1)
    assert result.log_score == pytest.approx(np.concatenate(scores).mean())
    assert sorted(result.folds["log_score"]) == pytest.approx(sorted(map(np.mean, scores)))
    with pytest.raises(zj.ModelError, match="3 clusters"):
        fit.cross_validate(4)


@pytest.mark.filterwarnings("ignore:The weights are not whole")
def test_cross_validation_splits_the_copies_of_a_row(data):
    half = data[:200]
    weighted, repeated = (
        zj.fit(FORMULA, half, weights=np.full(200, 2)),
        zj.fit(FORMULA, half.loc[half.index.repeat(2)]),
    )
    table = zj.compare([repeated, repeated], folds=5, seed=2)
    assert weighted.cross_validate(5, seed=2).log_score == pytest.approx(table["log_score"].iloc[0])
    assert table["log_score"].iloc[0] < repeated.loglik / 400
    assert list(table["delta_score_se"]) == [0, 0]
    grouped = zj.fit("y ~ 1", {"y": range(4), "n": [210, 95, 58, 30.5]}, weights="n")
    result = grouped.cross_validate(5, seed=1)
    assert result.folds["size"].sum() == 393.5
    assert result.log_score == pytest.approx(grouped.loglik / 393.5, abs=0.02)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_adjusted_r_squared_and_deviance_residuals(data, family):
    data = brute.overdispersed(data)
    fit, y = zj.fit(FORMULA, data, family=family), data["y"].to_numpy()
    size = np.exp(fit.coef.iloc[-1])

    def law(mean):
        return (
            stats.poisson(mean) if family == "poisson" else stats.nbinom(size, size / (size + mean))
        )

    best = np.where(y > 0, law(np.maximum(y, 1)).logpmf(y), 0)
    penalty = 2 + 2 + (0.5 if family == "poisson" else 1.5)
    expected = 1 - (best.sum() - fit.loglik + penalty) / (best - law(y.mean()).logpmf(y)).sum()
    assert fit.r_squared() == pytest.approx(expected)
    roots = np.sqrt(2 * (best - brute.row_logliks(fit.coef.to_numpy(), data)))
    np.testing.assert_allclose(
        fit.residuals("deviance"), np.sign(y - fit.predict()) * roots, atol=1e-7
    )


def test_residuals_of_a_glm_match_statsmodels(data):
    fit = zj.fit("y ~ x", data)
    peer = sm.GLM(data["y"], sm.add_constant(data["x"]), sm.families.Poisson()).fit()
    np.testing.assert_allclose(fit.residuals("deviance"), peer.resid_deviance, atol=1e-6)
    np.testing.assert_allclose(fit.residuals("anscombe"), peer.resid_anscombe_scaled, atol=1e-6)
    with pytest.raises(zj.ModelError, match="inflated at zero"):
        fit.r_squared()


def test_residuals_of_a_mixture_and_a_hurdle(data):
    fit, y = zj.fit(FORMULA, data), data["y"].to_numpy()
    mean, extra = brute.parameters(fit.coef.to_numpy(), data)
    for row, residual in enumerate(fit.residuals("anscombe")[:8]):
        odds, centre = extra[row] / (1 - extra[row]), mean[row] * (1 - extra[row])
        area = integrate.quad(lambda m, odds=odds: (m + odds * m * m) ** (-1 / 3), centre, y[row])[
            0
        ]
        assert residual == pytest.approx(area / (centre + odds * centre**2) ** (1 / 6))

    hurdle = zj.fit("y ~ x", data, hurdle="~ z")
    best = {
        k: -optimize.minimize_scalar(
            lambda m, k=k: np.log(-np.expm1(-m)) - stats.poisson.logpmf(k, m), bounds=(1e-3, 40)
        ).fun
        for k in np.unique(y[y > 1])
    }
    shortfall = np.array([best.get(k, 0) for k in y]) - np.log(hurdle.predict(kind="pmf", at="y"))
    np.testing.assert_allclose(hurdle.residuals("deviance") ** 2, 2 * shortfall, atol=1e-7)
    with pytest.raises(zj.ModelError, match="not defined"):
        hurdle.residuals("anscombe")


def test_frequencies_pool_the_tail(data):
    fit = zj.fit(FORMULA, data)
    masses = brute.pmf(fit.coef.to_numpy(), data, np.arange(80)[:, None]).sum(axis=1)
    result = fit.frequencies(5)
    observed, expected = np.bincount(data["y"].clip(upper=5)), np.r_[masses[:5], masses[5:].sum()]
    assert list(result.table.index) == ["0", "1", "2", "3", "4", "5+"]
    np.testing.assert_allclose(result.table[["observed", "expected"]].T, [observed, expected])
    assert result.abe == pytest.approx(np.abs(observed - expected).sum())
    assert result.chi2 == pytest.approx(stats.chisquare(observed, expected).statistic)
    assert 5 <= fit.frequencies().table["observed"].iloc[-1] < 15
    binned = fit.frequencies(edges=[2, 6]).table
    assert list(binned.index) == ["0", "1-2", "3-6", "7+"]
    np.testing.assert_allclose(binned["expected"], np.add.reduceat(masses, [0, 1, 3, 7]))


@pytest.mark.parametrize(
    ("inflate", "abe", "chi2"), [({0: "~ 1", 1: "~ 1"}, 16.71, 2.33), ("~ 1", 187.32, 50.67)]
)
def test_frequencies_match_aroras_table_13(inflate, abe, chi2):
    table = {"y": range(8), "n": [1010, 480, 198, 177, 98, 31, 4, 2]}
    result = zj.fit("y ~ 1", table, family="cmp", inflate=inflate, weights="n").frequencies(
        7, pool=False
    )
    assert (result.abe, result.chi2) == pytest.approx((abe, chi2), abs=0.06)


def test_frequencies_of_amounts(data):
    fit = zj.fit("x ~ z", data, family="gaussian")
    table, sigma = fit.frequencies(edges=[-1, 0.5]).table, np.exp(fit.coef.iloc[-1])
    below = stats.norm.cdf([[-np.inf], [-1], [0.5], [np.inf]], fit.predict(), sigma).sum(axis=1)
    np.testing.assert_allclose(table["expected"], np.diff(below))
    assert list(table["observed"]) == list(np.histogram(data["x"], [-9, -1, 0.5, 9])[0])
    with pytest.raises(zj.ModelError, match="continuous"):
        fit.inflated_values()


def test_spikes_are_told_from_overdispersion(data):
    spiked = data.assign(y=data["y"].where(data.index % 8 > 0, 7))
    for formula, expected in {"y ~ x": {0, 7}, FORMULA: {7}}.items():
        assert set(zj.fit(formula, spiked).inflated_values().query("inflated").index) == expected
    coded = data.assign(y=np.r_[400, [99] * 12, data["y"][13:]])
    flagged = zj.fit("y ~ x", coded).inflated_values()["inflated"]
    assert flagged[99] and not flagged[400]
    smooth = data.assign(y=np.random.default_rng(0).negative_binomial(6, 0.3, 400))
    assert not zj.fit("y ~ x", smooth).inflated_values()["inflated"].any()


@pytest.mark.slow
def test_checks_find_missing_zeros_and_overdispersion(data):
    assert all(zj.fit(FORMULA, data).check(199, seed=1)["p_value"] > 0.05)
    spread = brute.overdispersed(data)
    fit = zj.fit(FORMULA, spread)
    table = fit.check(199, seed=1)
    assert list(table["observed"]) == pytest.approx(
        [np.sum(spread["y"] == 0), np.mean(fit.residuals() ** 2)]
    )
    assert table.loc["dispersion", "p_value"] == 0.01
    plain = zj.fit("y ~ x", data).check(199, seed=1)
    assert list(plain["p_value"]) == [0.01, 0.01] and all(plain["observed"] > plain["high"])


def test_influence_against_refits_and_cooks_matrix(data):
    data.loc[7, ["x", "y"]] = 3.5, 3
    fit = zj.fit(FORMULA, data)
    table, vcov = fit.influence(), fit.vcov.to_numpy()
    for row in table["cooks_distance"].nlargest(3).index:
        change = (zj.fit(FORMULA, data.drop(row)).coef - fit.coef).to_numpy()
        assert table["cooks_distance"][row] == pytest.approx(
            change @ np.linalg.solve(vcov, change) / 4, rel=0.07
        )
    scores = brute.jacobian(lambda coef: brute.row_logliks(coef, data), fit.coef)
    matrix = 2 * scores @ vcov @ scores.T
    np.testing.assert_allclose(table["curvature"], np.diagonal(matrix), rtol=1e-5)
    np.testing.assert_allclose(
        table["direction"].abs(), np.abs(np.linalg.eigh(matrix)[1][:, -1]), atol=1e-7
    )
    vcov = vcov - np.pad(np.linalg.inv(np.linalg.inv(vcov)[:2, :2]), (0, 2))
    np.testing.assert_allclose(
        fit.influence("zero")["curvature"], 2 * np.sum(scores @ vcov * scores, 1), atol=1e-8
    )
