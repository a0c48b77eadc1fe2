"""Profile intervals, intervals for predictions, and effects."""

import brute
import jax.numpy as jnp
import numpy as np
import pytest
from brute import FORMULA
from jax.scipy.special import gammaln
from scipy import optimize, stats
from scipy.special import expit, logit

import zijax as zj

Z = stats.norm.ppf(0.975)
COUNTS = np.arange(150)[:, None]


@pytest.fixture
def spread(data):
    return brute.overdispersed(data)


def test_profile_intervals_end_where_the_likelihood_has_fallen(spread):
    fit = zj.fit(FORMULA, spread, family="negbin")
    ends = fit.confint(0.9, "profile").to_numpy()
    for j, value in [(1, ends[1, 0]), (2, ends[2, 0]), (3, ends[3, 1]), (4, ends[4, 1])]:
        height = brute.greatest(
            lambda rest, j=j, v=value: brute.row_logliks(np.insert(rest, j, v), spread).sum(),
            np.delete(fit.coef, j),
        )
        assert 2 * (fit.loglik - height) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-3)
    curve = fit.profile("zero", "z", [ends[3, 1], fit.coef["zero", "z"], ends[3, 0]])
    np.testing.assert_allclose(curve["deviance"], np.array([1, 0, 1]) * 2.705543, atol=1e-3)


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_a_profile_bounds_a_coefficient_that_ran_off(data):
    data = data.assign(y=data["y"].where(data["y"] < 7, 5))
    fit = zj.fit(FORMULA, data, family="negbin")
    assert fit.status == "boundary"
    low, high = fit.confint(method="profile").loc["dispersion", "Intercept"]
    height = brute.greatest(lambda c: brute.row_logliks([*c, low], data).sum(), fit.coef[:4])
    assert (high, 2 * (fit.loglik - height)) == (np.inf, pytest.approx(Z**2, abs=1e-3))
    with pytest.raises(zj.ModelError, match="ran off"):
        zj.wald_test(fit, "dispersion.Intercept = 0")
    with pytest.warns(zj.FitWarning, match="no interval"):
        table = fit.parameters()
    assert list(table["std_error"].isna()) == [False, True]


def test_a_robust_profile_is_as_wide_as_the_robust_wald_interval(spread):
    fit = zj.fit(FORMULA, spread, cov="robust")
    widths = [np.ptp(fit.confint(method=m).loc["main", "x"]) for m in ("profile", "wald")]
    assert widths[0] == pytest.approx(widths[1], rel=0.01)
    assert widths[0] > 1.3 * 2 * Z * zj.fit(FORMULA, spread).se["main", "x"]


@pytest.mark.parametrize(
    ("kind", "at", "scale"),
    [
        ("mean", None, np.log),
        ("variance", None, np.log),
        ("conditional_mean", None, np.log),
        ("inflation", None, logit),
        ("prob_zero", None, logit),
        ("dispersion", None, np.log),
        ("link", None, lambda v: v),
        ("pmf", 2, logit),
        ("cdf", 3, logit),
    ],
)
def test_intervals_for_predictions(spread, kind, at, scale):
    fit, new = zj.fit(FORMULA, spread, family="negbin", cov="robust"), spread[5:9]

    def prediction(coef):
        masses, (mean, extra) = brute.pmf(coef, new, COUNTS), brute.parameters(coef, new)
        return {
            "mean": (1 - extra) * mean,
            "variance": np.sum((COUNTS - (1 - extra) * mean) ** 2 * masses, axis=0),
            "conditional_mean": mean,
            "inflation": extra,
            "prob_zero": masses[0],
            "dispersion": np.full(4, np.exp(coef[4])),
            "link": np.log(mean),
            "pmf": masses[2],
            "cdf": masses[:4].sum(axis=0),
        }[kind]

    table = fit.predict_interval(new, kind, at=at)
    assert table.index.equals(new.index)
    np.testing.assert_allclose(
        table[["estimate", "std_error"]].T, brute.delta_method(prediction, fit), rtol=1e-6
    )
    centre, se = brute.delta_method(lambda coef: scale(prediction(coef)), fit)
    np.testing.assert_allclose(
        scale(table[["conf_low", "conf_high"]].T), [centre - Z * se, centre + Z * se], atol=1e-6
    )


def test_a_quantiles_interval_inverts_the_band_of_the_cdf(spread):
    fit, new = zj.fit(FORMULA, spread, family="negbin"), spread[:6].assign(x=np.arange(6.0))
    table = fit.predict_interval(new, "quantile", at=0.8)
    for column, band in (("conf_low", "conf_high"), ("conf_high", "conf_low")):
        assert all(fit.predict_interval(new, "cdf", at=table[column])[band] >= 0.8)
        assert all(fit.predict_interval(new, "cdf", at=table[column] - 1)[band] < 0.8)
    assert (
        all(table["conf_low"] <= table["estimate"]) and table["conf_high"][5] > table["estimate"][5]
    )


def test_a_prediction_interval_carries_the_error_of_the_mean(data):
    fit, new = zj.fit("y ~ x", data), {"x": [0.0, 18.0, np.nan]}
    table, link = fit.predict_interval(new, "response"), fit.predict_interval(new, "link")
    means = np.exp(
        link["estimate"][1] + link["std_error"][1] * stats.norm.ppf(np.linspace(0, 1, 4001)[1::2])
    )
    ends = [
        optimize.brentq(lambda y, p=p: stats.poisson.cdf(y, means).mean() - p, 0, 1e6)
        for p in (0.025, 0.975)
    ]
    np.testing.assert_allclose(table.loc[1, ["conf_low", "conf_high"]], ends, rtol=0.02)
    assert list(table.loc[0, ["conf_low", "conf_high"]]) == list(
        stats.poisson.ppf([0.025, 0.975], table["estimate"][0])
    )
    assert table.loc[2].isna().all()


def test_natural_scales(spread):
    fit = zj.fit(FORMULA, spread, family="negbin")
    ratios = fit.ratios()
    np.testing.assert_allclose(np.log(ratios[["conf_low", "conf_high"]]), fit.confint())
    assert list(ratios["meaning"][:4]) == [
        "baseline rate",
        "rate ratio",
        "baseline odds",
        "odds ratio",
    ]
    table = fit.parameters()
    expected = brute.delta_method(
        lambda c: np.array([brute.parameters(c, spread)[1].mean(), np.exp(c[4])]), fit
    )
    np.testing.assert_allclose(table[["estimate", "std_error"]].T, expected, rtol=1e-6)
    assert dict(table["averaged"]) == {"probability zero": True, "theta": False}
    np.testing.assert_allclose(list(table.loc["theta"][-2:]), list(ratios.iloc[4, -2:]))


def test_effects_pass_through_interactions_transforms_offsets_and_weights(data):
    data = data.assign(t=np.exp(2 * data["z"]), w=np.arange(400) % 3)
    formula = "y ~ x * site + I(x^2) + offset(log(t) / 9) | log(t) + x"
    fit = zj.fit(formula, data, weights="w")
    names = list(fit.coef.index)

    def predictions(coef, d):
        c, x = dict(zip(names, coef, strict=True)), d["x"]
        main = c["main", "Intercept"] + c["main", "x"] * x + c["main", "I(x^2)"] * x**2
        for site in ("north", "west"):
            main += (d["site"] == site) * (
                c["main", f"site[T.{site}]"] + c["main", f"x:site[T.{site}]"] * x
            )
        mean = np.exp(main) * d["t"] ** (1 / 9)
        extra = expit(
            c["zero", "Intercept"] + c["zero", "log(t)"] * np.log(d["t"]) + c["zero", "x"] * x
        )
        return np.array([(1 - extra) * mean, mean, extra])

    def change(before, after, width=1):
        def average(coef):
            ends = [predictions(coef, data.assign(**setting)) for setting in (before, after)]
            return np.average((ends[1] - ends[0]) / np.asarray(width), axis=1, weights=data["w"])

        return brute.delta_method(average, fit)

    table = fit.effects().set_index(["variable", "change"]).sort_index(kind="stable")
    x, t = data["x"], data["t"]
    for label, expected in {
        ("x", "slope"): change({"x": x - 1e-4}, {"x": x + 1e-4}, 2e-4),
        ("t", "slope"): change({"t": t * 0.9999}, {"t": t * 1.0001}, 2e-4 * t),
        ("site", "west - east"): change({"site": "east"}, {"site": "west"}),
    }.items():
        assert list(table.loc[label, "kind"]) == ["mean", "conditional_mean", "inflation (zero)"]
        np.testing.assert_allclose(
            table.loc[label, ["estimate", "std_error"]].T, expected, rtol=1e-5, atol=1e-9
        )
    before, after = {"x": -1, "site": "north"}, {"x": 2}
    contrast = fit.contrast(before, after)
    np.testing.assert_allclose(
        contrast[["estimate", "std_error"]].T, change(before, after), rtol=1e-6
    )
    margins = fit.margins({"site": ["east", "west"]})
    assert np.diff(margins["estimate"]) == pytest.approx(
        table.loc["site", "west - east"]["estimate"].iloc[0]
    )


def test_effects_do_not_depend_on_how_a_curve_is_written(data):
    tables = [
        zj.fit(f"y ~ {curve}", data).effects(data=data[::2])[["estimate", "std_error"]]
        for curve in ("x + I(x^2) + I(x^3)", "poly(x, 3)", "bs(x, df=3)")
    ]
    np.testing.assert_allclose(tables[1:], [tables[0]] * 2, rtol=1e-6)


def test_variables_without_a_slope(data):
    data = data.assign(flag=1 * (data["z"] > 0), grade=np.arange(400) % 3, t=data["x"].clip(0))
    table = zj.fit("y ~ flag + C(grade, reference=1)", data).effects()
    assert list(table["change"]) == ["1 - 0", "0 - 1", "2 - 1"]
    stepped = zj.fit("y ~ x + I(z > 0)", data)
    with pytest.warns(zj.FitWarning, match="can jump"):
        assert list(stepped.effects()["variable"]) == ["x"]
    for call, message in [
        (lambda: stepped.effects("z"), "can jump"),
        (lambda: stepped.effects("site"), "not available"),
        (lambda: stepped.contrast({"x": "low"}, {}), "finite numbers"),
        (lambda: stepped.margins(kind="cdf", at=1), "no average"),
        (lambda: stepped.predict_interval(kind="pmf", at=[0, 1]), "one number"),
        (lambda: stepped.predict(kind="dispersion"), "no dispersion"),
        (stepped.parameters, "no mixing"),
        (zj.fit("y ~ sqrt(t)", data).effects, "no slope"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_family_known_by_its_density_alone_has_the_same_effects(data):
    class Plain(zj.core.Family):
        def log_density(self, y, eta):
            return y * eta["main"] - jnp.exp(eta["main"]) - gammaln(y + 1)

    own, known = (zj.fit("y ~ x", data, family=family) for family in (Plain(), "poisson"))
    for kind in ("mean", "variance"):
        tables = [fit.effects(kind=kind)[["estimate", "std_error"]] for fit in (own, known)]
        np.testing.assert_allclose(*tables, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Separation")
def test_a_separated_level_has_no_delta_interval(data):
    data.loc[0, ["site", "y"]] = "rare", 0
    fit = zj.fit("y ~ site", data)
    with pytest.warns(zj.FitWarning, match="no interval"):
        effects, rows = fit.effects(), fit.predict_interval(data[:2], "prob_zero")
    assert list(effects["p_value"].isna()) == [False, True, False]
    assert list(rows["conf_low"].isna()) == [True, False]


@pytest.mark.parametrize(("term", "shift", "spread"), [("log1p(t)", 1, 1), ("log(t)", 0, 6)])
def test_slopes_of_skewed_variables(data, term, shift, spread):
    t = 1e6 * np.exp(spread * data["z"]) * ((data["x"] > 0) | (shift == 0))
    fit = zj.fit(f"y ~ {term}", data.assign(t=t))
    exact = np.mean(fit.predict() * fit.coef.iloc[1] / (shift + t))
    assert fit.effects()["estimate"].item() == pytest.approx(exact, rel=1e-7)


def test_a_variable_that_gives_the_trials_cannot_move_alone(data):
    data = data.assign(m=data["y"] + 1 + np.arange(400) % 5)
    fit = zj.fit("cbind(y, m - y) ~ m", data, family="binomial")
    with pytest.raises(zj.ModelError, match="number of trials"):
        fit.margins({"m": 2})
    assert fit.margins({"m": 2}, data=data, trials=1)["estimate"].item() == pytest.approx(
        expit(fit.coef @ [1, 2])
    )
