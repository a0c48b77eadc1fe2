"""Scores on new rows, against SciPy's laws, closed forms and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from paths import SAVED
from scipy import integrate, special, stats
from sklearn import metrics

import zijax as zj
from zijax.families.support import Support
from zijax.reporting.ranked import ranked_scores
from zijax.reporting.ranked_tweedie import tweedie_scores

COUNTS = np.arange(200)[:, None]


def zip_pmf(fit, data, **options):
    """Counts by rows."""
    mean, zero = (fit.predict(data, kind, **options) for kind in ("conditional_mean", "inflation"))
    return (1 - zero) * stats.poisson.pmf(COUNTS, mean) + zero * (COUNTS == 0)


def brute_scores(pmf, y, weights=None):
    y, mean = np.asarray(y), (COUNTS * pmf).sum(axis=0)
    ranked = ((pmf.cumsum(axis=0) - (y <= COUNTS)) ** 2).sum(axis=0)
    return {
        "log_score": np.average(np.log(pmf[y, np.arange(len(y))]), weights=weights),
        "rps": np.average(ranked, weights=weights),
        "deviance": metrics.mean_poisson_deviance(y, mean, sample_weight=weights),
        "predicted": np.average(mean, weights=weights),
        "observed": np.average(y, weights=weights),
    }


def assert_scores(table, expected, rel=1e-6):
    assert table.iloc[0][list(expected)].to_dict() == pytest.approx(expected, rel=rel)


def lorenz_gini(rates, exposure, totals):
    sums = pd.DataFrame({"x": exposure, "y": totals}).groupby(np.round(rates, 9)).sum()
    x, y = np.vstack([[0, 0], sums.cumsum() / sums.sum()]).T
    return 1 - 2 * metrics.auc(x, y)


def ranked_of(law, support, y, atom=0.0, share=0.0):
    def tails(t, rows):
        return (1 - share) * law.cdf(t) + share * (t >= atom), (1 - share) * law.sf(t) + share * (
            t < atom
        )

    return ranked_scores(tails, support, np.array(y, float), np.full(len(y), law.mean()))


@pytest.mark.parametrize(
    "law", [stats.poisson(0.01), stats.poisson(40), stats.poisson(2e5), stats.nbinom(0.3, 1e-4)]
)
@pytest.mark.parametrize(("atom", "share"), [(0, 0), (0, 0.3), (5001, 0.01)])
def test_the_ranked_score_of_counts_is_its_sum(law, atom, share):
    y, counts = [0, 1, 8, 9, 37, 5001, 199_873, 250_000], np.arange(300_000)
    cdf = (1 - share) * law.cdf(counts) + share * (counts >= atom)
    expected = [np.sum((cdf - (counts >= own)) ** 2) for own in y]
    np.testing.assert_allclose(ranked_of(law, Support(), y, atom, share), expected, rtol=2e-5)


def normal_distance(mean, sd):
    """E|X|."""
    return mean * (2 * stats.norm.cdf(mean / sd) - 1) + 2 * sd * stats.norm.pdf(mean / sd)


@pytest.mark.parametrize(("mean", "sd", "share"), [(0, 1, 0), (3e-7, 1e-7, 0.2), (1e4, 1, 0.4)])
def test_the_crps_of_an_inflated_normal_has_a_closed_form(mean, sd, share):
    y, rest = np.array([0, mean, mean + 0.3 * sd, mean - 50 * sd]), 1 - share
    between = rest**2 * normal_distance(0, 2**0.5 * sd) + 2 * share * rest * normal_distance(
        mean, sd
    )
    expected = rest * normal_distance(mean - y, sd) + share * np.abs(y) - between / 2
    found = ranked_of(stats.norm(mean, sd), Support(-np.inf, np.inf, False, (0,)), y, 0, share)
    np.testing.assert_allclose(found, expected, rtol=3e-6)


@pytest.mark.parametrize("shape", [0.05, 2, 1e4])
@pytest.mark.parametrize(("atom", "share"), [(0, 0), (0, 0.97), (-2, 0.3)])
def test_the_crps_of_an_inflated_gamma_has_a_closed_form(shape, atom, share):
    y, rest = np.array([atom, 1e-30, shape, 3 * shape + 40]), 1 - share
    distance = y * (2 * stats.gamma.cdf(y, shape) - 1) - shape * (
        2 * stats.gamma.cdf(y, shape + 1) - 1
    )
    between = 2 * rest**2 / special.beta(0.5, shape) + 2 * share * rest * (shape - atom)
    expected = rest * distance + share * np.abs(y - atom) - between / 2
    found = ranked_of(stats.gamma(shape), Support(0, np.inf, False, (atom,)), y, atom, share)
    np.testing.assert_allclose(found, expected, rtol=2e-6)


def test_the_crps_of_a_share_and_of_a_heavy_tail():
    law, y = stats.beta(0.4, 0.6), [1e-6, 0.3, 1]
    expected = [
        integrate.quad(lambda t: (0.8 * law.cdf(t)) ** 2, 0, own)[0]
        + integrate.quad(lambda t: (1 - 0.8 * law.cdf(t)) ** 2, own, 1)[0]
        for own in y
    ]
    np.testing.assert_allclose(
        ranked_of(law, Support(0, 1, False, (1,)), y, 1, 0.2), expected, 1e-6
    )
    y, sd = np.array([0.01, 1, 500]), 3
    z, cdf = np.log(y) / sd, stats.norm.cdf
    expected = y * (2 * cdf(z) - 1) - 2 * np.exp(sd**2 / 2) * (cdf(z - sd) - cdf(-sd / 2**0.5))
    np.testing.assert_allclose(
        ranked_of(stats.lognorm(sd), Support(discrete=False), y), expected, 1e-6
    )


@pytest.mark.parametrize(("rate", "power"), [(0.01, 1.5), (2, 1.1), (30, 1.9)])
def test_the_tweedie_sums_are_the_integral(rate, power):
    y, shape, claims = np.array([0, 0.2, 1, 300]), (2 - power) / (power - 1), np.arange(1, 120)

    def tails(t, rows):
        upper = special.gammaincc(claims * shape, t[:, None] * rate * shape)
        return 1 - (upper := upper @ stats.poisson.pmf(claims, rate)), upper

    expected = ranked_scores(tails, Support(discrete=False, added=(0,)), y, np.ones(4))
    np.testing.assert_allclose(
        tweedie_scores(y, np.ones(4), np.full(4, rate), power), expected, 1e-6
    )


def test_a_fits_scores_with_weights(data):
    data = data.assign(w=np.arange(400) % 3)
    fit, new = zj.fit("y ~ x | z", data[:200], weights="w"), data[200:]
    table = zj.scores(fit, new)
    assert_scores(
        table, brute_scores(zip_pmf(fit, new), new["y"], new["w"]) | {"nobs": new["w"].sum()}
    )
    assert_scores(table, {"gini": lorenz_gini(fit.predict(new), new["w"], new["w"] * new["y"])})
    copies = new.loc[new.index.repeat(new["w"])]
    pd.testing.assert_frame_equal(zj.scores(fit, copies, weights=1), table, rtol=1e-6)


def test_exposure_makes_rates_and_tied_rates_have_no_order(data):
    data = data.assign(t=np.exp(data["x"]))
    fit = zj.fit("y ~ site + offset(log(t))", data)
    rates, observed = fit.predict(data.assign(t=1)), data["y"] / data["t"]
    for power in (1, 0, 1.4):
        deviance = metrics.mean_tweedie_deviance(
            observed, rates, sample_weight=data["t"], power=power
        )
        expected = {"deviance": deviance, "gini": lorenz_gini(rates, data["t"], data["y"])}
        expected |= dict.fromkeys(["predicted", "observed"], data["y"].sum() / data["t"].sum())
        assert_scores(zj.scores(fit, data, exposure="t", power=power), expected)
    constant = zj.fit("y ~ offset(log(t))", data)
    assert zj.scores(constant, data, "gini", exposure="t")["gini"].item() == pytest.approx(0)


def test_binomial_scores(data):
    data = data.assign(won=1 * (data["y"] > 2), n=1 + np.arange(400) % 3)
    fit, kinds = (
        zj.fit("won ~ x", data, family="binomial"),
        ["log_score", "deviance", "gini", "rps"],
    )
    chance, won = fit.predict(data), data["won"]
    loss, area = metrics.log_loss(won, chance), metrics.roc_auc_score(won, chance)
    values = [
        -loss,
        2 * loss,
        (2 * area - 1) * (1 - won.mean()),
        metrics.brier_score_loss(won, chance),
    ]
    assert_scores(zj.scores(fit, data), dict(zip(kinds, values, strict=True)))
    fit = zj.fit("cbind(won, n - won) ~ x", data, family="binomial")
    deviance = np.sum(fit.residuals("deviance") ** 2) / data["n"].sum()
    assert_scores(zj.scores(fit, data, "deviance"), {"deviance": deviance})


def test_a_gamma_fit(data):
    data = data.assign(y=np.random.default_rng(0).gamma(2, np.exp(data["x"])))
    fit, y = zj.fit("y ~ x", data, family="gamma"), data["y"]
    mean = fit.predict(data)
    shape = mean**2 / fit.predict(data, "variance")
    law, larger = (stats.gamma(shape + k, scale=mean / shape) for k in (0, 1))
    ranked = y * (2 * law.cdf(y) - 1) - mean * (
        2 * larger.cdf(y) - 1 + 1 / (shape * special.beta(0.5, shape))
    )
    expected = {"log_score": law.logpdf(y).mean(), "rps": ranked.mean()}
    assert_scores(
        zj.scores(fit, data), expected | {"deviance": metrics.mean_gamma_deviance(y, mean)}
    )


def test_all_fits_are_scored_on_the_rows_that_all_can_use(data):
    fits = {"small": zj.fit("y ~ x", data), "large": zj.fit("y ~ x | z", data)}
    holes = data.assign(
        z=data["z"].mask(data.index % 7 == 0), y=data["y"].mask(data.index % 5 == 0)
    )
    table = zj.scores(fits, holes)
    for name, fit in fits.items():
        assert table.loc[name].equals(zj.scores({name: fit}, holes.dropna()).loc[name])


@pytest.mark.slow
def test_new_groups_are_integrated_over(data):
    data = data.assign(g=np.arange(400) // 20)
    data["y"] = np.random.default_rng(1).poisson(np.exp(0.5 + 0.3 * data["x"] + np.sin(data["g"])))
    fit, new = zj.fit("y ~ x + (1 | g)", data[:300]), data[280:320]
    nodes, weights = np.linspace(-8, 8, 321), stats.norm.pdf(np.linspace(-8, 8, 321)) / 20
    shifts = np.exp(nodes * fit.variance_components()["estimate"].item())[:, None, None]
    mixed = np.tensordot(
        weights, stats.poisson.pmf(COUNTS, shifts * fit.predict(new, random="zero")), 1
    )
    pmf = np.where(new["g"] < 15, stats.poisson.pmf(COUNTS, fit.predict(new)), mixed)
    assert_scores(zj.scores(fit, new), brute_scores(pmf, new["y"]), rel=1e-5)
    assert_scores(zj.scores(fit, new, random="population"), brute_scores(mixed, new["y"]), rel=1e-5)


@pytest.mark.slow
def test_a_tree(data):
    tree, new = zj.fit_tree("y ~ x | 1", data[:300], max_depth=1, prune=0), data[300:]
    assert len(tree.leaves()) == 2
    assert_scores(zj.scores(tree, new), brute_scores(zip_pmf(tree, new), new["y"]))


@pytest.mark.slow
def test_a_network_that_did_not_converge(data):
    with pytest.warns(zj.FitWarning):
        network = zj.fit_network("y ~ 1 | z", data, {"main": "~ x"}, epochs=2, seed=1)
    with pytest.warns(zj.FitWarning, match="did not converge"):
        table = zj.scores(network, data)
    assert_scores(table, brute_scores(zip_pmf(network, data), data["y"]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_a_posterior_is_scored_by_its_predictive_law():
    posterior = zj.load(SAVED / "posterior-v2.zijax")
    new = pd.DataFrame({"g": list("abcdab"), "h": [0, 1, 0, 1, 0, 99], "y": [0, 1, 2, 0, 9, 4]})
    mean = np.exp(posterior.predict_draws(new, "link"))[:, None]
    zero = special.expit(posterior.draws["zero", "Intercept"].to_numpy())[:, None, None]
    pmf = np.mean((1 - zero) * stats.poisson.pmf(COUNTS, mean) + zero * (COUNTS == 0), axis=0)
    assert_scores(zj.scores(posterior, new), brute_scores(pmf, new["y"]))
    shown = zj.table(posterior, ratios=True, below="std_error", stars=True, digits=3).to_frame()
    logs = posterior.draws["main", "Intercept"]
    assert list(shown.iloc[:2, 0]) == [f"{np.exp(logs.mean()):.3f}", f"({np.exp(logs).std():.3f})"]


@pytest.mark.slow
def test_a_pair_has_a_joint_log_score(data):
    data = data.assign(b=data["y"] + np.random.default_rng(0).poisson(1, 400))
    data["y"] += np.random.default_rng(1).poisson(1, 400)
    fit = zj.fit("cbind(y, b) ~ x", data, family="bivariate_poisson")
    assert zj.scores(fit, data).iloc[0].to_dict() == pytest.approx(
        {"log_score": fit.loglik / 400, "nobs": 400}
    )
    pmf = stats.poisson.pmf(COUNTS, fit.predict(data)[:, 1])
    assert_scores(zj.scores(fit.member("b"), data), brute_scores(pmf, data["b"]))
    with pytest.raises(zj.ModelError, match="member"):
        zj.scores(fit, data, "rps")


def test_a_series_is_scored_one_step_ahead(data):
    data = data.assign(t=np.arange(400))
    fit = zj.fit("y ~ log1p(lag(y))", data[:300], time="t")
    means = np.exp(fit.coef.iloc[0] + fit.coef.iloc[1] * np.log1p(data["y"][299:-1].to_numpy()))
    expected = brute_scores(stats.poisson.pmf(COUNTS, means), data["y"][300:])
    assert_scores(zj.scores(fit, data[300:]), expected)


def test_a_fit_saved_without_its_data_gives_the_same(data, tmp_path):
    fit = zj.fit("y ~ x + site | z", data)
    fit.save(tmp_path / "fit", data=False)
    loaded = zj.load(tmp_path / "fit")
    assert zj.scores(loaded, data).equals(zj.scores(fit, data))
    assert str(zj.table(loaded)) == str(zj.table(fit))
    assert zj.pool([loaded, loaded]).summary() == zj.pool([fit, fit]).summary()


def test_bad_input_is_refused(data):
    fit = zj.fit("y ~ x", data)
    for fits, new, options, message in [
        (data, data, {}, "not a DataFrame"),
        (fit, data.drop(columns="y"), {}, "no column 'y'"),
        (fit, data.assign(y=-1), {}, "This model takes"),
        (fit, data.assign(x=np.nan), {}, "No row"),
        (fit, data, {"kinds": "brier"}, "kinds='brier'"),
        (fit, data, {"exposure": "x"}, "must be positive"),
        (fit, data, {"weights": "x"}, "cannot be negative"),
        (fit, data, {"power": 2}, "power below 2"),
        (fit, data, {"power": 0.5}, "power must"),
        (fit, data, {"power": 1, "kinds": "rps"}, "power= applies"),
        (fit, data, {"random": "zero"}, "random= applies"),
        ([fit, zj.fit("I(y + 1) ~ x", data)], data, {}, "different responses"),
    ]:
        with pytest.raises((zj.ModelError, zj.DataError), match=message):
            zj.scores(fits, new, **options)


def test_a_density_is_not_set_beside_a_probability(data):
    fits = [zj.fit("I(y + 1) ~ x", data, family=family) for family in ("poisson", "gamma")]
    assert "log_score" not in zj.scores(fits, data)
    with pytest.raises(zj.ModelError, match="density"):
        zj.scores(fits, data, "log_score")


def test_the_plots_draw_the_means_of_bins(data):
    fit, (left, middle, right) = zj.fit("y ~ x | z", data), Figure().subplots(1, 3)
    found = data.assign(
        mean=fit.predict(data), zero=fit.predict(data, "prob_zero"), none=data["y"] == 0
    )
    means = found.groupby(pd.qcut(found["mean"], 5), observed=True)[["mean", "y"]].mean()
    zj.plot.calibration({"$_a": fit}, data, bins=5, ax=left)
    np.testing.assert_allclose(left.lines[0].get_xydata(), means)
    zj.plot.calibration(fit, data, "prob_zero", bins=4, ax=middle)
    zeros = found.groupby(pd.qcut(found["zero"], 4), observed=True)[["zero", "none"]].mean()
    np.testing.assert_allclose(middle.lines[0].get_xydata(), zeros)
    zj.plot.lift(fit, data, bins=5, exposure=2, ax=right)
    drawn = [right.lines[0].get_ydata(), [bar.get_height() for bar in right.patches]]
    np.testing.assert_allclose(np.transpose(drawn), means / data["y"].mean())
    right.figure.draw_without_rendering()


def test_prior_weights_are_the_exposure_of_a_rate(data):
    claims = np.random.default_rng(2).gamma(2 * data["y"], 0.5)
    data = data.assign(t=(t := np.exp(data["z"] / 2)), rate=claims / t)
    fit = zj.fit("rate ~ x", data, family=zj.core.Tweedie(power=1.3), prior_weights="t")
    new, kinds = data[:6], ["deviance", "gini", "observed"]
    mean = fit.predict(data)
    values = [
        metrics.mean_tweedie_deviance(data["rate"], mean, sample_weight=t, power=1.3),
        lorenz_gini(mean, t, claims),
        claims.sum() / t.sum(),
    ]
    assert_scores(zj.scores(fit, data, kinds), dict(zip(kinds, values, strict=True)))

    rate = mean[:6] ** 0.7 * t[:6].to_numpy() / (0.7 * np.exp(fit.coef["dispersion"].item()))
    shapes, y = COUNTS[1:60] * 7 / 3, new["rate"].to_numpy()
    chances, scale = stats.poisson.pmf(COUNTS[1:60], rate), mean[:6] / (rate * 7 / 3)

    def tails(points, rows):
        upper = np.sum(chances[:, rows] * special.gammaincc(shapes, points / scale[rows]), axis=0)
        return 1 - upper, upper

    density = np.sum(chances * stats.gamma.pdf(y, shapes, scale=scale), axis=0)
    ranked = ranked_scores(tails, Support(discrete=False, added=(0,)), y, mean[:6])
    expected = {"log_score": np.log(np.where(y > 0, density, np.exp(-rate))).mean()}
    assert_scores(zj.scores(fit, new), expected | {"rps": ranked.mean()})
    with pytest.raises(zj.ModelError, match="Leave exposure= out"):
        zj.scores(fit, data, exposure="t")
