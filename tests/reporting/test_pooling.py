"""Rubin's rules against mice; references/make_pooling.R made the values."""

import json

import numpy as np
import pandas as pd
import pytest
from paths import REFERENCES
from scipy import stats

import zijax as zj

MICE = json.loads((REFERENCES / "pooling.json").read_text())
SETS = [
    pd.DataFrame({"y": MICE["y"], "z": MICE["z"], "x": x, "g": list(g)})
    for x, g in zip(MICE["x"], MICE["g"], strict=True)
]


def fitted(formula="y ~ x + g", sets=SETS, **options):
    return [zj.fit(formula, data, **options) for data in sets]


def assert_agrees(table, expected, rtol=1e-6):
    for name, values in expected.items():
        np.testing.assert_allclose(table[name], values, rtol=rtol, err_msg=name)


@pytest.mark.parametrize(("case", "df"), [("large", None), ("small", 116)])
def test_coefficients_agree_with_mice(case, df):
    assert_agrees(zj.pool(fitted(), df=df).tidy(), MICE[case])


def test_an_inflated_model_agrees_with_pscl_and_mice():
    assert_agrees(zj.pool(fitted("y ~ x + g | z")).tidy(), MICE["inflated"], rtol=1e-4)


def test_the_other_views_of_the_coefficients():
    fits = fitted("y ~ x + g | z")
    pooled = zj.pool(fits)
    total = sum(fit.vcov for fit in fits) / 5 + 1.2 * np.cov(
        [fit.coef for fit in fits], rowvar=False
    )
    np.testing.assert_allclose(pooled.vcov, total, atol=1e-14)
    assert pooled.coef.index.equals(fits[0].coef.index) and pooled.nobs == 120
    ends = stats.t.interval(0.8, pooled.tidy()["df"], pooled.coef, pooled.se)
    np.testing.assert_allclose(pooled.confint(0.8).T, ends)
    ratios = pooled.ratios(0.8)
    np.testing.assert_allclose(ratios.iloc[:, 1:].T, np.exp([pooled.coef, *ends]))
    assert ratios["meaning"].equals(fits[0].ratios()["meaning"])
    assert f"{pooled.se['main', 'x']:.4f}" in pooled.summary() and "FMI" in pooled._repr_html_()


def test_without_missing_values_nothing_changes():
    fits = fitted(sets=SETS[:1] * 3)
    table = zj.pool(fits).tidy()
    pd.testing.assert_frame_equal(table[fits[0].tidy().columns], fits[0].tidy())
    assert (table["df"] == np.inf).all() and (table["fmi"] == 0).all()


def test_a_design_gives_the_complete_data_df():
    fits = fitted(sampling_weights=np.exp(SETS[0]["z"] / 4), cluster=np.arange(120) // 10)
    assert fits[0].error_df == 11
    pooled, given = zj.pool(fits), zj.pool(fits, df=11)
    assert pooled.tidy().equals(given.tidy()) and (pooled.tidy()["df"] < 11).all()
    assert pooled.effects("x").equals(zj.pool([fit.effects("x") for fit in fits], df=11))


def test_effects_agree_with_mice():
    fits = fitted()
    table = zj.pool(fits).effects(iter(["x"]))
    assert_agrees(table, MICE["slope"], rtol=1e-5)
    assert list(table["variable"]) == ["x"] and table.equals(zj.pool(f.effects("x") for f in fits))
    np.testing.assert_allclose(table["p_value"], 2 * stats.t.sf(table["statistic"], table["df"]))


def test_margins_and_contrasts_are_pooled_row_by_row():
    pooled = zj.pool(fits := fitted())
    margins = pooled.margins({"g": ["a", "b"]}, level=0.9)
    means = [
        [f.predict(d.assign(g=g)).mean() for g in "ab"] for f, d in zip(fits, SETS, strict=True)
    ]
    np.testing.assert_allclose(margins["estimate"], np.mean(means, axis=0))
    ends = stats.t.interval(0.9, margins["df"], margins["estimate"], margins["std_error"])
    np.testing.assert_allclose(margins[["conf_low", "conf_high"]].T, ends)
    assert "p_value" not in margins
    change = pooled.contrast({"g": "a"}, {"g": "b"})
    assert change["estimate"].item() == pytest.approx(np.diff(margins["estimate"]).item())


def test_effects_by_group_and_their_differences():
    pooled, options = zj.pool(fitted()), {"by": SETS[0]["z"] > 0}
    slopes, gap = pooled.effects("x", **options), pooled.effects("x", hypothesis=[-1, 1], **options)
    assert gap["estimate"].item() == pytest.approx(np.diff(slopes["estimate"]).item())
    with pytest.raises(zj.ModelError, match="joint=True"):
        pooled.effects("x", joint=True)


def test_a_frame_keeps_the_null_value_of_its_tests():
    def frames(statistic):
        tables = [pd.DataFrame({"estimate": [value], "std_error": 0.5}) for value in (1.5, 2.5)]
        return [own.assign(statistic=statistic(own["estimate"])) for own in tables]

    pooled = zj.pool(frames(lambda ratio: (ratio - 1) / 0.5))
    assert pooled["statistic"].item() == pytest.approx(1.0)  # the total variance is 0.25 + 0.75
    with pytest.raises(zj.ModelError, match="scale of the test"):
        zj.pool(frames(lambda ratio: np.log(ratio) * ratio / 0.5))


def test_a_coefficient_that_ran_off_once_has_no_pooled_value():
    separated = SETS[0].assign(y=SETS[0]["y"].where(SETS[0]["g"] != "c", 0))
    with pytest.warns(zj.FitWarning):
        fits = fitted(sets=[separated, *SETS[1:]])
    with pytest.warns(zj.FitWarning, match="1 pooled estimate"):
        assert list(zj.pool(fits).coef.isna()) == [False, False, False, True]


def test_terms_that_learn_from_imputed_values():
    with pytest.warns(zj.FitWarning, match="scale.x.* differ in meaning"):
        zj.pool(fitted("y ~ scale(x) + scale(z)"))
    pooled = zj.pool(fitted("y ~ g + s(x, k=4)", SETS[:2]))
    assert len(pooled.coef) == len(pooled.ratios()) == 3 and "s(x, k=4)" in pooled.summary()


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + z", {}, "different formulas"),
        ("I(2 * y) ~ x + g", {}, "different responses"),
        ("y ~ x + g | 1", {}, "different models"),
        ("y ~ x + g", {"cov": "robust"}, "kinds of standard error"),
        ("y ~ x + g", {"max_steps": 1}, "Fit 2 did not converge"),
    ],
)
def test_fits_of_different_models_are_refused(formula, options, message):
    with pytest.raises(zj.ModelError, match=message):
        zj.pool([zj.fit("y ~ x + g", SETS[0]), zj.fit(formula, SETS[1], **options)])


def test_other_bad_input_is_refused():
    fits = fitted()
    for given, options, message in [
        (fits[0], {}, "two or more"),
        (fits[:1], {}, "two or more"),
        (fits, {"df": 0}, "df must"),
        (fits, {"level": 0.9}, "give level="),
        ([fits[0], fits[1].tidy()], {}, "not Fit and DataFrame"),
        ([fits[0], *fitted(sets=[SETS[1].replace({"g": {"c": "d"}})])], {}, r"g\[T.d\]"),
        (fitted(sets=SETS[:2], penalty=zj.Penalty("lasso", 0.1)), {}, "no standard errors"),
        ([fits[0].effects("x"), fits[1].effects("g")], {}, "number of rows"),
        ([fits[k].margins({"x": k}) for k in (0, 1)], {}, "Row 0 is"),
        ([fit.ratios() for fit in fits], {}, "'std_error'"),
    ]:
        with pytest.raises(zj.ModelError, match=message):
            zj.pool(given, **options)


def test_means_and_their_pairs_agree_with_emmeans_and_mice():
    pooled = zj.pool(fitted())
    means = pooled.means("g", at={"x": 0.5}, scale="link")
    assert_agrees(means.table, MICE["means"])
    assert_agrees(means.pairs(adjust="none").table, MICE["pairs"])
    table, logs = pooled.means("g", part="main", at={"x": 0.5}).table, MICE["means"]
    ends = stats.t.interval(0.95, logs["df"], logs["estimate"], logs["std_error"])
    expected = np.exp([logs["estimate"], *ends])
    np.testing.assert_allclose(table[["estimate", "conf_low", "conf_high"]].T, expected, rtol=1e-6)
    assert "5 imputations" in repr(means)


def test_pooled_contrasts_keep_their_scale_and_their_adjustment():
    fits, logs = fitted(), {name: np.array(values) for name, values in MICE["pairs"].items()}
    ratios = zj.pool([fit.means("g").pairs(comparison="ratio") for fit in fits]).table
    assert ratios.equals(zj.pool(fits).means("g").pairs(comparison="ratio").table)
    df, statistic = logs["df"].min(), logs["estimate"] / logs["std_error"]
    law = stats.studentized_range(3, df)
    expected = {"estimate": np.exp(logs["estimate"]), "statistic": statistic, "df": df}
    assert_agrees(ratios, expected | {"p_value": law.sf(2**0.5 * np.abs(statistic))}, rtol=1e-5)
    reach = np.log(ratios["conf_high"] / ratios["estimate"]) / logs["std_error"]
    assert law.cdf(2**0.5 * reach[0]) == pytest.approx(0.95)

    pooled = zj.pool(fits)
    table = pooled.means("g", scale="link").against("a").table
    covariance = np.ascontiguousarray(pooled.vcov.to_numpy()[2:, 2:])
    bound = np.abs(table["statistic"][0]) * np.sqrt(np.diagonal(covariance))
    inside = stats.multivariate_t(shape=covariance, df=df, seed=0).cdf(bound, lower_limit=-bound)
    assert table["p_value"][0] == pytest.approx(1 - inside, abs=3e-3)


def test_means_of_different_things_are_refused():
    first, second = fitted(sets=SETS[:2])
    means = zj.pool([first.means("g"), second.means("g")])
    for other, message in [
        (second.means("g", scale="link"), "same call"),
        (second.means("g").pairs(), "label columns"),
        (zj.fit("y ~ g", SETS[1]).means("g"), "different formulas"),
        (means, "pooled already"),
    ]:
        with pytest.raises(zj.ModelError, match=message):
            zj.pool([first.means("g"), other])
    with pytest.raises(zj.ModelError, match="only to pairs"):
        means.against("a", adjust="tukey")
