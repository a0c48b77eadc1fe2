"""Effects by group, elasticities, splits, hypotheses and functions of the coefficients."""

import json
from dataclasses import replace

import brute
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from paths import REFERENCES
from scipy import stats
from scipy.special import expit

import zijax as zj
from zijax.inference.fitted import Fitted

CASES = json.loads((REFERENCES / "effects.json").read_text())["cases"]
NUMBERS = ["estimate", "std_error"]
SITES = ["east", "north", "west"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("zip", {"inflate": "~ ment + mar"}),
        ("hurdle", {"hurdle": "~ ment + mar"}),
        ("weighted", {"inflate": "~ ment + mar", "weights": "w"}),
    ],
)
def test_agrees_with_marginaleffects(biochemists, name, options):
    data = biochemists.assign(w=np.arange(1, 916) % 3 + 1)
    fit = zj.fit("art ~ fem * ment + mar + kid5 + phd", data, **options)
    # R has "Single" before "Married".
    married = (data["mar"] == "Married").rename("married")
    ours = {
        "slopes_by": fit.effects("ment", "mean", by=["fem", married]),
        "levels_by": fit.effects("fem", "mean", by="kid5"),
        "contrast_by": fit.contrast({"kid5": 0}, {"kid5": 2}, "mean", by="fem"),
        "margins_by": fit.margins(by="kid5"),
        "eyex": fit.effects("phd", "mean", slope="eyex"),
        "eyex_by": fit.effects("ment", "mean", slope="eyex", by="fem"),
        "eydx": fit.effects("ment", "mean", slope="eydx"),
        "dyex": fit.effects("ment", "mean", slope="dyex"),
        "reference": fit.effects("ment", "mean", by=married, hypothesis="reference"),
        "sequential": fit.margins(by="kid5", hypothesis="sequential"),
        "pairwise": fit.margins(by="kid5", hypothesis="pairwise"),
        "equation": fit.effects(["ment", "phd"], "mean", hypothesis="2 * b0 - b1 = 0.1"),
        "ratio": fit.effects("ment", "mean", by="fem", hypothesis=lambda b: b[1] / b[0]),
        "joint": fit.effects(["kid5", "ment", "phd"], "mean", joint=True),
        "joint_equal": fit.effects(
            "ment", "mean", by=["fem", "mar"], hypothesis="pairwise", joint=True
        ),
        "derived": fit.derived(lambda c: np.exp(c["main", "kid5"]) / c["main", "ment"]),
    }
    for key, columns in CASES[name].items():
        table, theirs = ours[key], pd.DataFrame(columns)
        for column in theirs:  # pscl's covariance comes from finite differences
            tolerance = {"estimate": 1e-6, "p_value": 1e-2}.get(column, 5e-4)
            np.testing.assert_allclose(table[column], theirs[column], tolerance, 1e-12, err_msg=key)


def components(coef, data):
    """Of "y ~ x + site | x + z": the conditional mean and the inflation."""
    x, z, site = (data[name].to_numpy() for name in ("x", "z", "site"))
    main = coef[0] + coef[1] * x + coef[2] * (site == "north") + coef[3] * (site == "west")
    return np.exp(main), expit(coef[4] + coef[5] * x + coef[6] * z)


def by_site(values, data):
    return np.array(
        [np.average(values[data.site == s], weights=data.w[data.site == s]) for s in SITES]
    )


@pytest.fixture
def weighted(data):
    return data.assign(w=np.arange(400) % 3)


@pytest.fixture
def fit(weighted):
    return zj.fit("y ~ x + site | x + z", weighted, weights="w", cov="robust")


def assert_matches(table, function, fit, rtol=1e-6):
    np.testing.assert_allclose(
        table[NUMBERS].T, brute.delta_method(function, fit), rtol=rtol, atol=1e-10
    )


@pytest.mark.parametrize("slope", ["dydx", "eyex", "eydx", "dyex"])
def test_a_slope_splits_by_the_product_rule(fit, weighted, slope):
    def parts(coef):
        mean, extra = components(coef, weighted)
        scale = weighted["x"].to_numpy() if slope.endswith("ex") else 1
        scale = scale / ((1 - extra) * mean) if slope.startswith("ey") else scale
        zero, count = -mean * extra * (1 - extra) * coef[5], (1 - extra) * mean * coef[1]
        return np.ravel([by_site(scale * part, weighted) for part in (zero, count, zero + count)])

    table = fit.effects("x", by="site", slope=slope, split=True)
    assert list(table.columns[:5]) == ["variable", "change", "kind", "through", "site"]
    assert list(table["through"][::3]) == ["inflation", "conditional_mean", "total"]
    assert list(table["site"]) == SITES * 3
    assert_matches(table, parts, fit)


def test_a_contrast_splits_midway(fit, weighted):
    def parts(coef):
        (low, few), (high, many) = (components(coef, weighted.assign(x=x)) for x in (-1, 2))
        zero, count = (few - many) * (low + high) / 2, (high - low) * (1 - (few + many) / 2)
        whole = (1 - many) * high - (1 - few) * low
        return np.average([zero, count, whole], axis=1, weights=weighted["w"])

    assert_matches(fit.contrast({"x": -1}, {"x": 2}, split=True), parts, fit)
    back = fit.contrast({"x": 2}, {"x": -1}, split=True)
    np.testing.assert_allclose(-back["estimate"], parts(fit.coef.to_numpy()))


def test_what_the_formulas_fix_is_exactly_zero_and_has_no_test(fit):
    table = fit.effects(["site", "z"], split=True).set_index(["variable", "through"]).sort_index()
    for absent in (("site", "inflation"), ("z", "conditional_mean")):
        assert (table.loc[[absent], NUMBERS] == 0).all(axis=None)
        assert table.loc[[absent], "p_value"].isna().all()
    # With a log link, the semi-elasticity is the coefficient in every group.
    same = {"kind": "conditional_mean", "slope": "eydx", "by": "site", "hypothesis": "pairwise"}
    assert (fit.effects("x", **same)[NUMBERS] == 0).all(axis=None)
    assert fit.effects("x", **same, joint=True)["df"].item() == 0
    tiny = fit.margins({"x": [0, 1e-8]}, hypothesis="reference")
    slope = fit.contrast({"x": 0}, {"x": 1e-4}, "mean")
    np.testing.assert_allclose(1e4 * tiny[NUMBERS], slope[NUMBERS], rtol=1e-3)


def test_the_parts_cancel_in_the_marginal_form(data):
    table = zj.fit(brute.FORMULA, data, form="marginal").effects("z", split=True)
    assert table["estimate"][0] == -table["estimate"][1] < -0.1
    assert list(table.loc[2, NUMBERS]) == [0, 0] and np.isnan(table["p_value"][2])


def test_a_factors_semi_elasticity_is_its_log_ratio(fit):
    table = fit.effects("site", slope="eydx", split=True).query("through != 'inflation'")
    assert list(table["change"][::2]) == ["log(north / east)", "log(west / east)"]
    expected = fit.tidy()[NUMBERS][2:4].to_numpy()
    np.testing.assert_allclose(table[NUMBERS], np.repeat(expected, 2, axis=0))
    with pytest.warns(zj.FitWarning, match="Left out: 'site' has levels"):
        assert list(fit.effects(kind="mean", slope="eyex")["variable"]) == ["x", "z"]


def test_inflation_at_another_value_splits_too(data):
    data = data.assign(y=data["y"].mask(data["z"] + data["x"] % 1 > 1.5, 3))
    fit = zj.fit("y ~ x + site", data, inflate={3: "~ x"})

    def parts(c):
        main = c[0] + c[1] * data.x + c[2] * (data.site == "north") + c[3] * (data.site == "west")
        mean, extra = np.exp(main), expit(c[4] + c[5] * data.x)
        return np.mean([(3 - mean) * extra * (1 - extra) * c[5], (1 - extra) * mean * c[1]], axis=1)

    assert_matches(fit.effects("x", split=True)[:2], parts, fit)
    with pytest.raises(zj.ModelError, match="zero alone"):
        fit.effects("site", slope="eydx", split=True)


def test_groups_are_the_same_however_they_are_given(data):
    data = data.assign(
        old=np.where(np.arange(400) % 7, data["z"] > 0, np.nan), w=np.arange(400) % 3
    )
    data.loc[::9, "x"] = np.nan
    fit = zj.fit(brute.FORMULA, data, weights="w")
    expected = pd.concat([fit.effects("x", "mean", data=rows) for _, rows in data.groupby("old")])
    for table in (
        fit.effects("x", "mean", by=data["old"]),
        fit.effects("x", "mean", by="old", data=data),
        fit.effects("x", "mean", by=[data["old"].to_numpy()], data=data).rename(
            columns={"by": "old"}
        ),
    ):
        assert list(table["old"]) == [0, 1]
        np.testing.assert_allclose(table[NUMBERS], expected[NUMBERS])
    assert list(fit.margins(by=data["w"])["w"]) == [1, 2]


def test_a_groups_margin_keeps_within_its_own_trials(data):
    data = data.assign(m=np.where(data["site"] == "east", 2, 30))
    fit = zj.fit("cbind(y, m - y) ~ site", data.assign(y=data.y.clip(0, data.m)), family="binomial")
    expected = pd.concat([fit.margins(data=rows, trials="m") for _, rows in data.groupby("site")])
    np.testing.assert_allclose(fit.margins(by="site")[expected.columns], expected)


def test_hypotheses_use_the_joint_covariance(fit, weighted, monkeypatch):
    def margins(coef):
        found = (components(coef, weighted.assign(x=x)) for x in (0, 1))
        return np.ravel([by_site((1 - extra) * mean, weighted) for mean, extra in found])

    def table(**options):
        return fit.margins({"x": [0, 1]}, by="site", **options)

    across = table(hypothesis="sequential", across="x")
    assert across[["site", "hypothesis"]].to_numpy().tolist() == [[s, "1 - 0"] for s in SITES]
    assert_matches(across, lambda c: margins(c)[3:] - margins(c)[:3], fit)
    pairs = table(hypothesis="pairwise")
    assert list(pairs["hypothesis"][:3]) == ["north - east", "west - east", "west - north"]
    assert_matches(pairs[3:], lambda c: margins(c)[[4, 5, 5]] - margins(c)[[3, 3, 4]], fit)
    weights = np.array([[1, -1, 0, -1, 1, 0], [0, 0, -0.5, 0, 0, 2]])
    for hypothesis in (weights, ["b0 - b1 = b3 - b4", "2 * b5 = b2 / 2"], lambda b: weights @ b):
        assert_matches(table(hypothesis=hypothesis), lambda c: weights @ margins(c), fit)
    texts = ["b0 - b1 - b3 + b4", "-0.5 * b2 + 2 * b5"]
    assert list(table(hypothesis=weights)["hypothesis"]) == texts

    values, slopes = (
        weights @ margins(fit.coef.to_numpy()),
        weights @ brute.jacobian(margins, fit.coef),
    )
    statistic = values @ np.linalg.solve(slopes @ fit.vcov.to_numpy() @ slopes.T, values)
    test = table(hypothesis=weights, joint=True)
    assert list(test.iloc[0]) == pytest.approx(
        [2, statistic, stats.chi2.sf(statistic, 2)], rel=1e-4
    )
    with pytest.warns(zj.FitWarning, match="no joint test"):
        assert table(hypothesis=["b0 = b1", "b1 = b0"], joint=True)["p_value"].isna().all()
    monkeypatch.setattr(Fitted, "error_df", 9)
    test, rows = table(hypothesis=weights, joint=True), table(hypothesis=weights)
    assert test["p_value"].item() == pytest.approx(stats.f.sf(statistic / 2, 2, 9))
    np.testing.assert_allclose(rows["p_value"], 2 * stats.t.sf(abs(rows["statistic"]), 9))


@pytest.mark.filterwarnings("ignore:Separation")
def test_a_separated_group_spoils_only_what_uses_it(data):
    data.loc[:1, ["site", "y"]] = "rare", 0
    fit = zj.fit("y ~ site", data)
    with pytest.warns(zj.FitWarning, match="no interval"):
        rows = fit.margins(by="site", hypothesis=["b0 = b1", "b0 = b2"])
        functions = fit.margins(by="site", hypothesis=lambda b: [b[0] - b[1], b.mean()])
        derived = fit.derived(lambda c: np.exp(c["main"][["site[T.north]", "site[T.rare]"]]))
    for table in (rows, functions, derived):
        assert list(table["std_error"].isna()) == [False, True]
    assert functions["std_error"][0] == pytest.approx(rows["std_error"][0])


def test_random_effects_are_integrated_out_of_every_part(data):
    shifts = np.random.default_rng(2).normal(0, 0.5, 20)[np.arange(400) % 20]
    counts = np.random.default_rng(3).poisson(np.exp(1 + 0.4 * data.x + shifts))
    data = data.assign(g=np.arange(400) % 20, y=counts * (data.y > 0), w=1)
    fit = zj.fit("y ~ x + (1 | g)", data, inflate="~ x")

    def parts(c):
        mean = np.exp(c[0] + c[1] * data.x + np.exp(2 * c[4]) / 2)
        extra = expit(c[2] + c[3] * data.x)
        zero, count = -mean * extra * (1 - extra) * c[3], (1 - extra) * mean * c[1]
        return np.ravel([by_site(data.x * part, data) for part in (zero, count, zero + count)])

    assert_matches(fit.effects("x", by=data["site"], slope="dyex", split=True), parts, fit, 1e-5)


def test_a_smooth_has_elasticities_by_group(data):
    data = data.assign(t=np.exp(data["x"] / 2), w=1)
    fit = zj.fit("y ~ s(t, k=5) | z", data)
    fitted, inner = fit._fitted, data.query("0.5 < t < 2")

    def elasticities(coef):
        moved = zj.Fit(replace(fitted, maximum=replace(fitted.maximum, coef=coef)))
        down, up = (
            np.log(moved.predict(inner.assign(t=inner.t * np.exp(h)))) for h in (-1e-4, 1e-4)
        )
        return by_site((up - down) / 2e-4, inner)

    slopes = brute.jacobian(elasticities, fitted.maximum.coef, 1e-3)
    errors = np.sqrt(np.diag(slopes @ fitted.covariance @ slopes.T))
    table = fit.effects("t", "mean", by="site", slope="eyex", data=inner)
    np.testing.assert_allclose(table[NUMBERS].T, [elasticities(fitted.maximum.coef), errors], 1e-5)


def test_a_function_may_be_written_with_numpy_or_jax(fit):
    row = np.array([1, 2, 0, 1.0])

    def with_jax(coef):
        return jnp.exp(jnp.dot(row, coef["main"])) * jax.nn.sigmoid(-coef["zero", "Intercept"])

    for function in (
        with_jax,
        jax.jit(with_jax),
        lambda c: jnp.exp(row @ c["main"]) / (1 + jnp.exp(c)[4]),
    ):
        assert_matches(
            fit.derived(function), lambda c: np.exp([row @ c[:4]]) * expit(-c[4]), fit, 1e-8
        )
    table = fit.derived(lambda coef: coef, level=0.8)
    pd.testing.assert_frame_equal(table, fit.tidy(0.8), rtol=1e-6)
    named = fit.derived(lambda c: {"a": c["main", "x"], "b": c["zero", "x"] - 1}, joint=True)
    assert named["p_value"].item() == pytest.approx(zj.wald_test(fit, "x = 0, zero.x = 1").p_value)
    with pytest.warns(zj.FitWarning, match="float32"):
        fit.derived(lambda c: np.float32(c["main", "x"]) + 10)


def test_bad_requests_are_refused(fit, data):
    line = zj.fit("x ~ z", data, family="gaussian")
    for call, message in [
        (lambda: fit.effects(by="w"), r"by=data\['w'\]"),
        (lambda: fit.effects(by=[]), "one or more columns"),
        (lambda: fit.effects(by=["site", "site"]), "name of its own"),
        (lambda: fit.effects(by=[1, 2]), "label for each row"),
        (lambda: fit.effects(by=np.ones(3)), "3 values"),
        (lambda: fit.effects(by=np.full(400, np.nan)), "missing in every row"),
        (lambda: fit.effects(by=data.site.rename("kind")), "own column 'kind'"),
        (lambda: fit.margins(by=data.site.rename("estimate")), "own column 'estimate'"),
        (lambda: fit.margins({"site": "east"}, by="site"), "both values and by="),
        (lambda: fit.effects(slope="elasticity"), "slope='elasticity' is not available"),
        (lambda: fit.effects("site", slope="dyex"), "has levels"),
        (lambda: line.effects(slope="eydx"), "positive predictions"),
        (lambda: line.effects(split=True), "needs a model with inflation"),
        (lambda: fit.effects(kind="variance", split=True), "kind='variance' cannot apply"),
        (lambda: fit.effects(joint=True, level=0.9), "level= cannot apply"),
        (lambda: fit.effects(across="kind"), "across= goes with"),
        (lambda: fit.effects(hypothesis="b0 = b1", across="kind", joint=True), "across= goes with"),
        (lambda: fit.effects(joint=True, across="site"), "across='site' is not available"),
        (lambda: fit.effects("x", hypothesis="pairwise"), "no two rows"),
        (lambda: fit.effects(hypothesis="pairwize"), "Did you mean 'pairwise'"),
        (lambda: fit.effects("x", hypothesis="b0 = b3"), "b0 to b2"),
        (lambda: fit.effects("x", hypothesis="b0 / b1 = 1"), "linear equations"),
        (lambda: fit.effects("x", hypothesis=[1, -1]), "a weight for each row"),
        (lambda: fit.derived("x"), "must be callable"),
        (lambda: fit.derived(lambda coef: None), "must return a number"),
        (lambda: fit.derived(lambda coef: {"a": coef["main"]}), "one for each name"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
