"""Fixed coefficients, against glmmTMB's map, a known θ in MASS, and offsets."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from paths import ROOT

import zijax as zj

R = json.loads((ROOT / "tests/references/fixed.json").read_text())
FIXED = {("main", "z"): 0.1, ("zero", "Intercept"): -0.6}


@pytest.fixture
def fit(data):
    return zj.fit("y ~ x + z | z", data, fixed=FIXED)


@pytest.fixture
def twin(data):
    """The same model, by offsets."""
    return zj.fit("y ~ x + offset(0.1 * z) | 0 + z + offset(-0.6)", data)


def assert_same(fit, twin):
    assert_allclose(fit.coef[twin.coef.index], twin.coef, atol=1e-5)
    assert_allclose(fit.se[twin.coef.index], twin.se, rtol=1e-4)
    assert_allclose([fit.loglik, fit.df], [twin.loglik, twin.df], atol=1e-5)


def test_every_part_agrees_with_glmmtmbs_map(biochemists):
    fixed = {
        ("main", "phd"): 0.05,
        ("zero", "Intercept"): -1,
        ("dispersion", "Intercept"): np.log(3),
    }
    formula, expected = "art ~ kid5 + phd + ment | kid5 + ment", R["mapped"]
    fit = zj.fit(formula, biochemists, family="negbin", fixed=fixed)
    assert fit.coef[list(fixed)].tolist() == list(fixed.values())
    assert_allclose(fit.coef, expected["coef"], atol=1e-5)
    assert_allclose(fit.se.drop(list(fixed)), expected["se"], rtol=1e-3)
    assert_allclose([fit.loglik, fit.aic], [expected["loglik"], expected["aic"]], atol=1e-5)
    new = {"kid5": [0, 1, 2], "phd": [1, 3, 4.5], "ment": [0, 5, 20]}
    found = fit.predict_interval(new)
    assert_allclose(found["estimate"], expected["mean"], rtol=1e-5)
    assert_allclose(found["std_error"], expected["mean_se"], rtol=1e-3)


def test_a_known_theta_agrees_with_mass(biochemists):
    fixed = {("dispersion", "Intercept"): np.log(2)}
    fit = zj.fit("art ~ kid5 + ment", biochemists, family="negbin", fixed=fixed)
    assert_allclose(fit.coef["main"], R["known_theta"]["coef"], atol=1e-7)
    assert fit.aic == pytest.approx(R["known_theta"]["aic"], abs=1e-5)
    assert "theta = 2\n" in fit.summary()


def test_known_variances_give_weighted_least_squares(data):
    weights, known = np.exp(data.z.to_numpy()), {("dispersion", "Intercept"): np.log(2)}
    fit = zj.fit("y ~ 1", data, family="gaussian", prior_weights=weights, fixed=known)
    assert fit.coef.iloc[0] == pytest.approx(np.average(data.y, weights=weights))
    assert fit.se.iloc[0] == pytest.approx(2 / np.sqrt(weights.sum()))
    assert fit.parameters().estimate["sigma"] == pytest.approx(2)


def test_it_has_no_error_interval_or_test(fit, twin):
    assert_same(fit, twin)
    table = fit.tidy().set_index(["part", "term"]).loc[list(FIXED)]
    assert table.drop(columns="estimate").isna().all(axis=None)
    assert fit.summary().count("fixed") == 2
    assert_allclose(fit.term_tests().statistic, twin.term_tests().statistic, rtol=1e-4)
    for use in (lambda: zj.wald_test(fit, "x = z"), lambda: fit.profile("main", "z")):
        with pytest.raises(zj.ModelError, match="'z' is fixed"):
            use()


def test_what_follows_a_fit_agrees_with_offsets(fit, twin, data):
    new = data[:5].assign(z=lambda frame: frame.z + 3)
    for use in (
        lambda one: one.predict(new),
        lambda one: one.effects()[["estimate", "std_error"]],
        lambda one: one.confint(method="profile").dropna(),
        lambda one: one.means("x", at={"x": [0, 1]}).table[["estimate", "std_error"]],
        lambda one: one.influence(),
        lambda one: one.residuals("pearson"),
        lambda one: one.cross_validate(3, seed=1).log_score,
        lambda one: [one.r_squared(), one.log_marginal_likelihood],
    ):
        assert_allclose(use(fit), use(twin), rtol=1e-4, atol=1e-6)


def test_the_ratio_test_against_the_free_fit_is_its_profile(fit, data):
    free = zj.fit("y ~ x + z | z", data)
    one = zj.fit("y ~ x + z | z", data, fixed={("main", "z"): 0.1})
    test = zj.lrt(one, free)
    assert test.statistic == pytest.approx(free.profile("main", "z", [0.1]).deviance[0], abs=1e-6)
    assert (test.df, zj.lrt(fit, free).df, zj.lrt(fit, one).df) == (1, 2, 1)
    with pytest.raises(zj.ModelError, match="not nested"):
        zj.lrt(fit, zj.fit("y ~ x + z | z", data, fixed={("main", "z"): 0.2}))


def test_fixing_coefficients_at_their_estimates_leaves_the_others(data):
    free = zj.fit(formula := "y ~ site * x + z | z", data.assign(x=1e3 * data.x + 5e3))
    for places in ([0], [1, 4], [6, 7, 8]):
        fit = zj.fit(formula, data.assign(x=1e3 * data.x + 5e3), fixed=free.coef.iloc[places])
        assert_allclose(fit.coef, free.coef, rtol=1e-5)
        assert fit.df == free.df - len(places)


def test_a_fixed_column_makes_no_other_redundant(data):
    data = data.assign(both=data.x + data.z, again=2 * data.z)
    with pytest.warns(zj.FitWarning, match="Redundant in the main part: 'again'"):
        fit = zj.fit("y ~ x + z + both + again", data, fixed={("main", "x"): 0.3})
    plain = zj.fit("y ~ x + z", data)
    x, z = plain.coef["main"][["x", "z"]]
    assert_allclose(fit.coef["main"].iloc[1:], [0.3, z - x + 0.3, x - 0.3, np.nan], atol=1e-7)
    assert_allclose(fit.predict(data), plain.predict())


def test_a_start_gives_the_fixed_coefficients_no_other_value(fit, data):
    assert_same(zj.fit("y ~ x + z | z", data, fixed=FIXED, start=fit.coef + 0.1), fit)
    assert zj.fit("y ~ x + z | z", data, fixed=FIXED, start=fit.coef).steps < fit.steps


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ {} | z", {"cluster": "group", "weights": "copies"}),
        ("y ~ {} | z", {"sampling_weights": "copies", "cluster": "group"}),
        ("y ~ {} | z", {"cov": "hc3"}),
        ("y ~ {} + s(z) | 1", {}),
        ("y ~ {} + (1 | pair)", {}),
        ("y ~ {} + z", {"dependence": zj.GEE("exchangeable"), "group": "group"}),
        ("y ~ {}", {"firth": True}),
        ("y ~ {} | z", {"link": "sqrt"}),
    ],
)
def test_it_is_an_offset_in_other_kinds_of_model(data, formula, options):
    rows = np.arange(len(data))
    data = data.assign(group=rows // 8, pair=rows // 2, copies=1 + rows % 2)
    fit = zj.fit(formula.format("x"), data, fixed={("main", "x"): 0.3}, **options)
    assert_same(fit, twin := zj.fit(formula.format("offset(0.3 * x)"), data, **options))
    assert_allclose(fit.predict(data[:9]), twin.predict(data[:9]), rtol=1e-5)


@pytest.mark.slow
def test_the_bootstrap_holds_them_too(fit, twin):
    boot, other = (one.bootstrap(60, seed=1) for one in (fit, twin))
    free = twin.coef.index
    assert_allclose(boot.draws[free], other.draws, atol=1e-5)
    assert (boot.draws[list(FIXED)] == list(FIXED.values())).all(axis=None)
    assert boot.summary().loc[list(FIXED), ["std_error", "conf_low"]].isna().all(axis=None)
    total = boot.confint(function=lambda coef: coef["main", "x"] + coef["main", "z"])
    assert_allclose(total.iloc[0], other.confint().loc["main", "x"] + 0.1, atol=1e-5)


def test_a_drop_one_table_keeps_them(fit, twin):
    with pytest.warns(zj.FitWarning, match="no model to fit"):
        found = fit.drop_one().dropna(subset="statistic")
    assert_allclose(found.statistic, twin.drop_one().statistic.dropna(), atol=1e-6)


@pytest.mark.parametrize("with_data", [True, False])
def test_a_saved_fit_keeps_them(fit, data, tmp_path, with_data):
    fit.save(tmp_path / "fit", data=with_data)
    loaded = zj.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy())
    assert fit.summary().count("fixed") == loaded.summary().count("fixed")
    assert_allclose(loaded.predict(data), fit.predict())


@pytest.mark.parametrize(
    ("formula", "fixed", "message"),
    [
        ("y ~ x", [1.0], "must map"),
        ("y ~ x", {"x": 1}, r"must be \(part, term\)"),
        ("y ~ x", {("main", "x"): np.inf}, "finite number"),
        ("y ~ x", {("main", "x"): "1"}, "finite number"),
        ("y ~ x", pd.Series([1, 2], [("main", "x")] * 2), "more than once"),
        ("y ~ x", {("zero", "x"): 1}, "unknown part 'zero'"),
        ("y ~ site", {("main", "site"): 1}, r"no coefficient of the main part.*site\[T.north\]"),
        ("y ~ 1", {("main", "Intercept"): 1}, "no coefficient to estimate"),
        ("y ~ s(x)", {("main", "s(x)[2]"): 1}, "belongs to a smooth"),
        ("y ~ (1 | site)", {("random", "site"): 1}, "not available for the random part"),
    ],
)
def test_bad_values_are_refused(data, formula, fixed, message):
    with pytest.raises(zj.ModelError, match=message):
        zj.fit(formula, data, fixed=fixed)


def test_what_would_lose_them_is_refused(fit, data):
    for use in (
        fit.information,
        lambda: zj.stepwise(fit),
        lambda: zj.fit("y ~ x + z", data, inflate=zj.Tied(), fixed={("main", "x"): 1}),
        lambda: zj.fit("y ~ x + z", data, penalty="lasso", fixed={("main", "x"): 1}),
    ):
        with pytest.raises(zj.ModelError, match="fixed="):
            use()
