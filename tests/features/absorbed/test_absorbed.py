"""Absorbed effects give what a column for each level gives, in zijax and in statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from paths import TESTS
from scipy.special import expit

import zijax as zj
from zijax.features.absorbed import feature, ranks, system

pytestmark = pytest.mark.filterwarnings("ignore:There are only:zijax.FitWarning")
ROWS = 900


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(5)
    firm, year, kind = (rng.integers(0, count, ROWS) for count in (12, 5, 3))
    level, x, z = rng.normal(0, 0.4, 12)[firm], *rng.normal(size=(2, ROWS))
    x, w = x + level, 1 + np.arange(ROWS) % 3
    mean, kept = np.exp(1.5 + 0.3 * x + level + year / 9), rng.random(ROWS) > expit(z - 1 + level)
    return pd.DataFrame(
        {
            "firm": [f"f{code:02}" for code in firm],
            "year": 2000 + year,
            "kind": np.array([*"abc"])[kind],
            "x": x,
            "z": z,
            "w": w,
            "count": rng.poisson(mean),
            "y": kept * rng.poisson(mean),
            "spread": kept * rng.negative_binomial(4, 4 / (4 + mean)),
            "amount": 1e4 * kept * rng.gamma(3, mean / 3),
            "won": rng.binomial(4, expit(x + level)),
        }
    )


def assert_same(absorbed, dummies, rtol=1e-6):
    shared = absorbed.coef.index
    assert absorbed.converged and ("main", "Intercept") not in shared
    assert_allclose(absorbed.coef, dummies.coef[shared], rtol, atol=1e-7)
    assert_allclose(absorbed.vcov, dummies.vcov.loc[shared, shared], 10 * rtol, atol=1e-9)
    assert_allclose(absorbed.loglik, dummies.loglik, atol=1e-6)


TWO_WAY = "~ firm + year", "C(firm) + C(year)"
MODELS = {
    "ZIP": ("y", TWO_WAY, {"inflate": "~ z"}),
    "ZINB, weighted": ("spread", TWO_WAY, {"inflate": "~ z", "family": "negbin", "weights": "w"}),
    "hurdle, robust": ("y", TWO_WAY, {"hurdle": "~ z", "cov": "robust", "weights": "w"}),
    "gamma, HC1": ("amount", TWO_WAY, {"hurdle": "~ z", "family": "gamma", "cov": "hc1"}),
    "Gaussian": ("amount", TWO_WAY, {"family": "gaussian", "dispersion": "~ z"}),
    "probit": ("cbind(won, 4 - won)", TWO_WAY, {"family": "binomial", "link": "probit"}),
    "one factor": ("y", ("~ C(firm)", "firm"), {"inflate": "~ z", "cluster": "firm"}),
    "interactions": ("count", ("~ firm:w + year:w", "C(w):firm + C(w):C(year)"), {}),
    "three factors": ("count", ("~ firm + year + w", "firm + C(year) + C(w)"), {}),
    "slopes": ("count", ("~ (1 + year | firm) + year", "firm * I(year - 2002) + C(year)"), {}),
}


@pytest.mark.filterwarnings("ignore:Redundant:zijax.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_fit_with_a_column_for_each_level(name, panel):
    response, (absorb, columns), options = MODELS[name]
    absorbed = zj.fit(f"{response} ~ x + kind", panel, absorb=absorb, **options)
    dummies = zj.fit(f"{response} ~ x + kind + {columns}", panel, **options)
    assert_same(absorbed, dummies)
    assert absorbed.df == dummies.df and absorbed.aic == pytest.approx(dummies.aic)
    new = panel[::7].assign(x=1.5)
    assert_allclose(absorbed.predict(), dummies.predict(), 1e-6)
    assert_allclose(absorbed.predict(new), dummies.predict(new), 1e-6)


def test_it_agrees_with_statsmodels(panel):
    fit = zj.fit("count ~ x + z + offset(log(w))", panel, absorb="~ firm + year", cluster="firm")
    model = smf.glm(
        "count ~ x + z + firm + C(year)", panel, family=sm.families.Poisson(), exposure=panel.w
    )
    groups = {"groups": panel.firm.factorize()[0], "use_correction": False}
    theirs = model.fit(cov_type="cluster", cov_kwds=groups, tol=1e-12)
    assert_allclose(fit.coef, theirs.params[["x", "z"]], 1e-7)
    assert_allclose(fit.se, theirs.bse[["x", "z"]] * np.sqrt(12 / 11), 1e-6)
    assert fit.loglik == pytest.approx(theirs.llf) and fit.df == theirs.df_model + 1
    effects = fit.absorbed_effects()["estimate"]["main"]
    years, firms = (effects[name].to_numpy() for name in ("year", "firm"))
    assert_allclose(years[1:] - years[0], theirs.params.filter(like="year"), atol=1e-7)
    assert_allclose(firms[1:] - firms[0], theirs.params.filter(like="firm"), atol=1e-7)
    assert firms[0] + years[0] == pytest.approx(theirs.params["Intercept"])
    assert years.mean() == pytest.approx(0, abs=1e-12)


def test_two_clusterings_add_up_as_their_sandwiches_do(panel):
    def errors(cluster):
        return zj.fit("y ~ x | z", panel, absorb="~ firm + year", cluster=cluster).vcov

    panel = panel.assign(a=np.arange(ROWS) % 41, b=np.arange(ROWS) // 20)
    expected = errors("a") + errors("b") - errors(panel.a + 100 * panel.b)
    assert_allclose(errors(["a", "b"]), expected, 1e-7)


@pytest.mark.parametrize("role", ["inflate", "hurdle"])
def test_the_zero_part_has_effects_too(role, panel):
    absorb = {"main": "~ firm + year", "zero": "~ firm"}
    absorbed = zj.fit("y ~ x", panel, absorb=absorb, cov="robust", **{role: "~ z"})
    dummies = zj.fit("y ~ x + firm + C(year)", panel, cov="robust", **{role: "~ z + firm"})
    assert_same(absorbed, dummies)
    assert absorbed.df == dummies.df
    assert_allclose(absorbed.predict(panel), dummies.predict(), 1e-6)


def test_slopes_are_reported_in_their_own_units(panel):
    fit = zj.fit("amount ~ x", panel, family="gaussian", absorb="~ (1 + year | firm)")
    theirs = smf.ols("amount ~ 0 + x + firm + firm:year", panel).fit().params
    found = fit.absorbed_effects()["estimate"]["main", "firm"].unstack()
    assert_allclose(found["year"], theirs.filter(like=":year"), 1e-6)
    assert_allclose(found["Intercept"], theirs[:12], 1e-6)


@pytest.mark.parametrize("options", [{}, {"inflate": "~ z"}, {"hurdle": "~ z"}], ids=str)
def test_a_level_of_zeros_is_reported_and_leaves_the_limiting_fit(options, panel):
    data = panel.assign(y=panel.y * (panel.firm != "f03"))
    if is_hurdle := "hurdle" in options:  # there, zeros say nothing, and ones pull down
        data["y"] = data.y.mask(data.firm == "f04", np.minimum(data.y, 1))
    with pytest.warns(zj.FitWarning, match="1 level.s. of 'firm'"):
        fit = zj.fit("y ~ x", data, absorb="~ firm + year", **options)
    with pytest.warns(zj.FitWarning):
        assert_same(fit, zj.fit("y ~ x + firm + C(year)", data, **options), 1e-4)
    effects = fit.absorbed_effects()["estimate"]["main", "firm"]
    assert effects["f04" if is_hurdle else "f03"].item() == -np.inf
    assert np.isnan(effects["f03"].item()) == is_hurdle
    assert np.isfinite(fit.residuals()).all()
    if not is_hurdle:
        assert_allclose(fit.predict(data), fit.predict(), 1e-7, atol=1e-30)


def test_separation_by_a_column_or_by_two_factors_together_is_reported(panel):
    is_cut = (panel.firm < "f02") & (panel.year > 2002)
    data = panel.assign(count=panel["count"] * ~is_cut, cut=1.0 * is_cut)
    rest = zj.fit("count ~ x", data[~is_cut], absorb="~ firm + year")
    with pytest.warns(zj.FitWarning, match="'cut' run"):
        fit = zj.fit("count ~ x + cut", data, absorb="~ firm + year")
    assert fit.status == "separation" and np.isnan(fit.se["main", "cut"])
    assert fit.coef["main", "x"] == pytest.approx(rest.coef["main", "x"], rel=1e-6)
    # Only those zeros now link the first two firms and the early years to the others.
    data = data[(data.firm < "f02") | (data.year > 2002)]
    with pytest.warns(zj.FitWarning, match=f"predictor of {is_cut.sum()} rows"):
        fit = zj.fit("count ~ x", data, absorb="~ firm + year")
    apart = zj.fit("count ~ x", data[data.cut == 0], absorb="~ firm + year")
    assert_same(fit, apart)
    assert apart.df == fit.df - 1
    with pytest.warns(zj.FitWarning, match="no chain"):
        assert (np.isnan(apart.predict(data)) == (data.cut == 1)).all()


def test_a_column_that_the_effects_explain_is_redundant(panel):
    data = panel.assign(age=panel.year - panel.firm.factorize()[0], both=panel.x + panel.year)
    with pytest.warns(zj.FitWarning) as caught:
        fit = zj.fit("count ~ age + x + both", data, absorb="~ firm + year")
    assert "'age', 'both'" in str(caught[0].message)
    plain = zj.fit("count ~ x", data, absorb="~ firm + year")
    assert_allclose(fit.coef, [np.nan, *plain.coef, np.nan], 1e-7)
    assert_allclose(fit.predict(data), plain.predict(), 1e-7)


def test_the_count_of_many_effects_is_called_a_bound(panel, monkeypatch):
    absorb = "~ firm:year + firm:w + year:w"
    exact = zj.fit("count ~ x", panel, absorb=absorb)
    columns = [
        pd.get_dummies(panel[[*p.split(":")]].astype(str).sum(axis=1))
        for p in absorb[2:].split(" + ")
    ]
    assert exact.df == 1 + np.linalg.matrix_rank(1.0 * np.hstack(columns))
    monkeypatch.setattr(ranks, "_MOST_IN_A_MATRIX", 0)
    bound = zj.fit("count ~ x", panel, absorb=absorb)
    assert exact.df < bound.df < 1.1 * exact.df
    assert "at most" in bound.summary() and "at most" not in exact.summary()


def test_profiles_and_ratio_tests_maximize_over_the_effects(panel):
    absorbed, dummies = (
        [zj.fit(f"y ~ x{kind}{more} | z", panel, **options) for kind in ("", " + kind")]
        for more, options in (("", {"absorb": "~ firm"}), (" + firm", {}))
    )
    assert zj.lrt(*absorbed).p_value == pytest.approx(zj.lrt(*dummies).p_value)
    profiles = (fits[0].profile("main", "x", [0.2, 0.4]) for fits in (absorbed, dummies))
    pd.testing.assert_frame_equal(*profiles, rtol=1e-6)
    with pytest.raises(zj.ModelError, match="absorb different effects"):
        zj.lrt(absorbed[0], zj.fit("y ~ x | z", panel, absorb="~ firm + year"))


def test_the_jackknife_removes_the_bias_of_short_levels():
    """With T rows a level, the estimate of σ² has the mean σ² (T - 1) / T (Neyman and Scott)."""
    rng, level = np.random.default_rng(2), np.arange(12_000) // 6
    x = rng.normal(size=12_000)
    data = {"g": level, "x": x, "y": x + rng.normal(size=2000)[level] + rng.normal(size=12_000)}
    with pytest.warns(zj.FitWarning, match="only 6 observations for each"):
        fit = zj.fit("y ~ x", data, family="gaussian", absorb="~ g")
    found = fit.bias_corrected(seed=1).loc["dispersion", "Intercept"]
    assert found["uncorrected"] == pytest.approx(np.log(5 / 6) / 2, abs=0.02)
    assert found["bias"] == pytest.approx(2.5 * np.log(24 / 25), abs=0.001)
    assert abs(found["estimate"]) < 0.03
    copies = pd.DataFrame(data)[:600].assign(w=1 + np.arange(600) % 2)
    weighted, repeated = (
        zj.fit("y ~ x", rows, family="gaussian", absorb="~ g", weights=w).bias_corrected(seed=1)
        for rows, w in ((copies, "w"), (copies.loc[copies.index.repeat(copies.w)], None))
    )
    assert_allclose(weighted["bias"], repeated["bias"], atol=0.002)


def test_singletons_are_counted_and_change_no_poisson_coefficient(panel):
    lone = panel[panel["count"] > 0][:3].assign(firm=["p", "q", "r"])
    fit, without = (
        zj.fit("count ~ x", d, absorb="~ firm") for d in (pd.concat([panel, lone]), panel)
    )
    assert "15 levels, of which 3 are singletons" in fit.summary()
    assert_allclose([fit.coef, fit.se], [without.coef, without.se], 1e-7)


def test_a_file_of_version_9_opens(panel):
    loaded = zj.load(TESTS / "saved/absorbed-v9.zijax")
    fit = zj.fit("y ~ x + kind | z", panel[:200], absorb="~ (1 + z | year) + w")
    pd.testing.assert_frame_equal(loaded.absorbed_effects(), fit.absorbed_effects(), atol=1e-6)
    assert_allclose(loaded.predict(panel), fit.predict(panel), 1e-6)
    assert loaded.df == fit.df


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"absorb": "firm"}, "one-sided formula"),
        ({"absorb": ["firm"]}, "absorb must be a formula"),
        ({"absorb": "~ 1"}, "needs factors"),
        ({"absorb": "~ frim"}, "no column 'frim'"),
        ({"absorb": "~ log(year)"}, "names of columns"),
        ({"absorb": "~ firm[x]"}, r"\(1 \+ x \| g\)"),
        ({"absorb": "~ firm^year"}, "a:b"),
        ({"absorb": "~ firm + (1 + z | firm)"}, "each effect once"),
        ({"absorb": "~ x"}, "explain every column|explain every row"),
        ({"absorb": {"zero": "~ firm"}}, "'zero'"),
        ({"absorb": "~ firm", "cov": "hc3"}, "not available with absorbed effects"),
        ({"absorb": "~ firm", "link": "sqrt"}, "link 'sqrt'"),
        ({"absorb": "~ firm", "penalty": "lasso"}, "not available with absorb="),
        ({"absorb": "~ firm", "method": "lbfgs"}, "with absorb="),
    ],
)
def test_what_cannot_be_absorbed_is_refused(options, words, panel):
    with pytest.raises(ValueError, match=words):
        zj.fit("count ~ x", panel, **options)


def test_what_needs_more_of_the_effects_is_refused(panel):
    fit = zj.fit("count ~ x", panel, absorb="~ firm:year")
    with pytest.raises(zj.DataError, match="level 'new:2000' in row 0"):
        fit.predict(panel[:1].assign(firm="new", year=2000))
    for use in (fit.predict_interval, fit.effects):
        with pytest.raises(zj.ModelError, match="absorb="):
            use()
    with pytest.raises(zj.ModelError, match="Only a fit with absorb="):
        zj.fit("count ~ x", panel).absorbed_effects()


def test_a_level_of_only_a_hurdles_zeros_is_reported(panel):
    is_idle = (panel["firm"] == "f03").to_numpy()
    data = panel.assign(y=panel["y"] * ~is_idle)
    with pytest.warns(
        zj.FitWarning, match="No row says anything about the main part's effect of 1"
    ):
        zj.fit("y ~ x", data, hurdle="~ z", absorb="~ firm")
    with pytest.warns(zj.FitWarning, match="Separation in the zero part"):
        fit = zj.fit("y ~ x", data, hurdle="~ z", absorb={"main": "~ firm", "zero": "~ firm"})
    with pytest.warns(zj.FitWarning, match="an inflated value is certain"):
        means = fit.predict(data)
    assert_allclose(means, fit.predict() * ~is_idle, atol=1e-12)


def test_a_slope_alone_reaches_its_limit_for_a_level_of_zeros(panel):
    is_idle = panel["firm"] == "f03"
    data = panel.assign(count=panel["count"] * ~is_idle, z=panel["z"] ** 2)
    with pytest.warns(zj.FitWarning, match="keeps rising"):
        fit = zj.fit("count ~ 0 + x", data, absorb="~ (0 + z | firm)")
    rest = smf.glm("count ~ 0 + x + firm:z", data[~is_idle], family=sm.families.Poisson()).fit()
    assert fit.converged
    assert_allclose([fit.loglik, fit.coef["main", "x"]], [rest.llf, rest.params["x"]], 1e-6)


def test_a_slope_whose_curvature_has_vanished_is_reported(panel):
    steep = pd.DataFrame({"firm": "new", "x": 0, "z": [-3, -2, -1, 0, 2], "y": [0, 0, 0, 500, 0]})
    with pytest.warns(zj.FitWarning, match="keeps rising"):
        zj.fit("y ~ x | 1", pd.concat([panel, steep]), absorb="~ (1 + z | firm)")


def test_a_long_chain_of_levels_takes_few_iterations(monkeypatch):
    monkeypatch.setattr(system, "_SLOW", 5)
    monkeypatch.setattr(system, "_MOST_ITERATIONS", 30)
    rng = np.random.default_rng(2)
    link, x = np.arange(ROWS) // 3, rng.normal(size=ROWS)
    data = pd.DataFrame({"a": link // 2, "b": (link + 1) // 2, "x": x})
    data["count"] = 1 + rng.poisson(np.exp(1 + x / 3))
    # In a chain, each pair of levels has a sum of its own.
    chain, pairs = (zj.fit("count ~ x", data, absorb=own) for own in ("~ a + b", "~ a:b"))
    assert_same(chain, pairs)


def test_a_slope_may_vary_little_within_its_levels(panel):
    """As a time in seconds does, if each level is observed for a few minutes."""
    code = panel["firm"].str[1:].astype(int)
    data = panel.assign(z=panel["z"] * (code != 3))
    data["time"] = 1.7e9 + 1e7 * code + 60 * data["z"]
    fit, plain = (zj.fit("count ~ x", data, absorb=f"~ (1 + {v} | firm)") for v in ("time", "z"))
    assert_same(fit, plain)
    assert fit.df == plain.df == 24
    assert_allclose(fit.predict(data[::7]), plain.predict()[::7], 1e-6)
    slopes = fit.absorbed_effects()["estimate"].xs("time", level="term")
    assert_allclose(60 * slopes, plain.absorbed_effects()["estimate"].xs("z", level="term"), 1e-5)
    assert np.flatnonzero(slopes.isna()).tolist() == [3]


def test_saved_slopes_do_not_depend_on_the_padding_of_the_rows(panel, tmp_path, monkeypatch):
    fit = zj.fit("count ~ x", panel, absorb="~ (1 + z | firm)")
    fit.save(tmp_path / "fit.zijax")
    usual = feature.standardized
    monkeypatch.setattr(feature, "standardized", lambda names, v: usual(names, v[:, : ROWS // 2]))
    assert_allclose(zj.load(tmp_path / "fit.zijax").predict(panel), fit.predict())
