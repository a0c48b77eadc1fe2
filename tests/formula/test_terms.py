"""Terms as users of R and patsy write them give those packages' columns."""

import json

import numpy as np
import pandas as pd
import patsy
import pytest
from paths import REFERENCES

import zijax as zj
from zijax.formula.table import Table
from zijax.problem.binding import bind
from zijax.problem.specifying import specify
from zijax.studies.covariates import host_designs

STORED = json.loads((REFERENCES / "terms.json").read_text())
DATA = pd.DataFrame(STORED["data"]).assign(y=np.arange(40) % 4)
DATA = DATA.astype({"g": "category", "h": "category", "day": "datetime64[s]"})


def columns(term, rows=DATA, fitted=DATA):
    recipe = bind(specify(f"y ~ {term}"), fitted).recipe
    return host_designs(recipe, Table(rows))[0]["main"][1:], recipe


@pytest.mark.parametrize("term", STORED["terms"])
def test_a_term_gives_the_columns_of_r(term, tmp_path):
    expected, (found, recipe) = STORED["terms"][term], columns(term)
    np.testing.assert_allclose(found, expected["fitted"], atol=1e-8)
    if term.startswith(("cut", "interaction", "factor")):
        assert list(recipe.codings[term].levels) == [s.replace(" ", "") for s in expected["levels"]]
    if "new" in expected:
        np.testing.assert_allclose(columns(term, STORED["new"])[0], expected["new"], 1e-8, 1e-8)
    fit = zj.fit(f"y ~ {term}{' - 1' * ('intercept' in term)}", DATA, family="gaussian")
    fit.save(tmp_path / "fit")
    few = DATA[5:7].astype({"g": str, "h": str})
    np.testing.assert_allclose(zj.load(tmp_path / "fit").predict(few), fit.predict()[5:7])


@pytest.mark.parametrize(
    "term",
    [
        "C(g, Treatment('b'))", "C(g, Treatment(reference='c'))", "C(g, Treatment)", "C(g, Sum)",
        "C(g, Sum('a'))", "C(g, levels=['c', 'a', 'b'])", "C(k % 3, levels=[2, 0, 1])", "Q('a b')",
        "np.log(Q('a b'))", "standardize(x)", "I(x / np.std(x))", "np.power(z, 2)", "I(2 * k % 3)",
    ],
)  # fmt: skip
def test_a_term_gives_the_columns_of_patsy(term):
    data = DATA.assign(**{"a b": DATA.z})
    np.testing.assert_allclose(columns(term, data, data)[0], patsy.dmatrix(term, data).T[1:])


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("k %% 3", "I(k %% 3)"),
        ("as.numeric(as.character(factor(k)))", "k"),
        ("as.numeric(day)", "I(k + 19723)"),
        ("I(day == '2024-01-03')", "I(k == 2)"),
        ("I(day > '2024-01-03')", "I(k > 2)"),
        ("I(local == '2024-01-03')", "I(k == 2)"),
        ("I('2024-01-03' <= local)", "I(k >= 2)"),
        ("as.numeric(day - start)", "k"),
        ("cut(k, c(-1, 5, 11), labels=FALSE)", "I(1 + (k > 5))"),
        ("I(x * T)", "I(x * z)"),
        ("poly(T, 2, raw=T)", "z + I(z^2)"),
        ("factor(g, c('b', 'a', 'c'), labels=c('B', 'A', 'C'))", "relevel(g, 'b')"),
    ],
)
def test_two_ways_to_write_a_term(term, same):
    data = DATA.assign(T=DATA.z, day=pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA.k, "D"))
    data = data.assign(start=data.day.min(), local=data.day.dt.tz_localize("America/Lima"))
    np.testing.assert_allclose(columns(term, data, data)[0], columns(same, data, data)[0])


@pytest.mark.parametrize("term", ["cut(z, 3)", "cut(z, quantile(z), include.lowest=T)"])
def test_breaks_ignore_rows_of_weight_zero(term):
    counted = DATA.z.between(2, 8)
    weighted = zj.fit(f"y ~ {term}", DATA, family="gaussian", weights=1.0 * counted)
    subset = zj.fit(f"y ~ {term}", DATA[counted], family="gaussian")
    pd.testing.assert_series_equal(weighted.coef, subset.coef)
    np.testing.assert_array_equal(weighted.rows, np.flatnonzero(counted))


def test_a_stream_takes_the_mean_of_all_its_dates(tmp_path, monkeypatch):
    for module in ("sample", "first_pass"):
        monkeypatch.setattr(f"zijax.streaming.{module}.SIZE", 16)
    DATA.to_parquet(tmp_path / "rows.parquet")
    streamed, whole = (
        zj.fit("y ~ I(day - mean(day))", data) for data in (tmp_path / "rows.parquet", DATA)
    )
    pd.testing.assert_series_equal(streamed.coef, whole.coef, atol=1e-6)


def test_a_random_smooth_is_a_random_intercept(data):
    data["g"] = data.y + np.arange(400) % 5
    smooth, plain = (zj.fit(f"y ~ {t} + x", data) for t in ('s(g, bs="re")', "(1 | g)"))
    pd.testing.assert_series_equal(smooth.coef, plain.coef)
    with pytest.raises(zj.FormulaError, match=r"\(0 \+ x \| g\)"):
        zj.fit("y ~ s(x, g, bs='re')", data)


def test_positions_that_could_be_taken_for_values_are_pointed_out():
    data = DATA.assign(dose=pd.Categorical(DATA.k % 3 * 10))
    with pytest.warns(zj.FitWarning, match="as.character"):
        found = columns("as.numeric(dose)", data, data)[0]
    np.testing.assert_array_equal(found[0], DATA.k % 3 + 1)


def test_effects_hold_a_mean_and_know_a_jump():
    centred, plain = (zj.fit(f"y ~ {t}", DATA).effects() for t in ("I(x - mean(x))", "x"))
    assert centred.estimate[0] == pytest.approx(plain.estimate[0])
    combined = zj.fit("y ~ interaction(h, m)", DATA.assign(m=DATA.k % 3), family="gaussian")
    assert list(combined.effects("m").change) == ["1 - 0", "2 - 0"]
    for term in ("round(x)", "cut(x, 3)"):
        with pytest.raises(zj.ModelError, match="can jump"):
            zj.fit(f"y ~ {term}", DATA, family="gaussian").effects("x")


@pytest.mark.slow
def test_a_study_computes_them_on_the_device():
    import jax

    def covariates(key, n):
        return dict(zip("xz", jax.random.uniform(key, (2, n)), strict=True))

    terms = (
        "ns(x, knots=0.5, Boundary.knots=c(0.1, 0.9)) + cut(z, c(0, 0.4, 1)) + C(round(x), "
        "levels=c(1, 0))"
    )
    truth = zj.Scenario(
        f"y ~ {terms}", coef={"main": [1, 0.5, -0.5, 0.3, 0.2]}, covariates=covariates
    )
    study = zj.study(truth, 200, 2, seed=1)
    found = study.replicates().query("replicate == 1").estimate
    np.testing.assert_allclose(found, zj.fit(f"y ~ {terms}", study.data(1)).coef, atol=1e-7)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cs(x)", r"as cs\(0 \+ x \| g\)"),
        ("cr(x, df=3)", r"ns\(x"),
        ("sqr(z)", "Did you mean 'sqrt'"),
        ("cumsum(x)", "Choose from"),
        ("cut(x, c(0, 1))", "no value in row"),
        ("C(g, levels=c('a', 'b'))", "no value in row"),
        ("factor(g, labels=c(1, 2))", "each of 3 levels"),
        ("factor(ifelse(x > 0, 'a', 'b'), 'b', labels=c(1, 2))", "needs levels="),
        ("I(x - min(day))", "arithmetic on dates"),
        ("I(x > min(day))", "arithmetic on dates"),
        ("I(day %in% c(min(day), max(day)))", "not by %in%"),
        ("max(x, 0)", "pmax"),
        ("I((k + 2^60) %% 3)", "last digits"),
        ("relevel(g, 7)", "counts the levels"),
        ("ns(x, df=3, knots=0)", "not both"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(ValueError, match=message):
        zj.fit(f"y ~ {term}", DATA)


@pytest.mark.parametrize(
    ("name", "ours"),
    [
        ("nbinom2", "family='negbin'."), ("nbinom1", "'negbin1'"), ("compois", "'cmp_mean'"),
        ("truncated_poisson", "'poisson', truncate=0"), ("ziGamma", "'gamma', inflate="),
        ("Gamma", "'gamma'"), ("beta_family", "'beta'"), ("zinb", "'negbin', inflate="),
        ("quasipoisson", "'poisson', cov='quasi'"), ("zip", "'poisson', inflate="),
        ("NBII", "'negbin1'"), ("ZAGA", "'gamma', hurdle="), ("BEINF", "'beta', inflate={0:"),
        ("skewnormal", "Choose from"), ("inverse.gaussian", "'inverse_gaussian'"),
    ],
)  # fmt: skip
def test_a_peers_name_for_a_family_gets_ours(name, ours):
    with pytest.raises(zj.ModelError) as caught:
        zj.fit("y ~ x", DATA, family=name)
    assert ours in str(caught.value)


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("I(k %in% c('2', 3) | x > 1)", "I(k == 2 | k == 3 | x > 1)"),
        ("I(k == '2')", "I(k == 2)"),
        ("I(factor(x > 0) == 'TRUE')", "I(x > 0)"),
        ("as.numeric(factor(day))", "wave"),
        ("as.numeric(factor(gappy))", "wave"),
        ("as.numeric(as.factor(gappy))", "I(wave + (wave > 1))"),
        ("pmin(x, z, 1L)", "pmin(pmin(x, z), 1)"),
        ("C(g, sum)", "C(g, Sum)"),
    ],
)
def test_codes_and_quoted_values_are_read_as_in_r(term, same):
    wave = 1 + np.arange(40) % 3
    data = DATA.assign(
        wave=wave,
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(wave**3, "D"),
        gappy=pd.Categorical(np.array(["a", "b", "c"])[wave - 1], ["a", "unused", "b", "c"]),
    )
    np.testing.assert_array_equal(columns(term, data, data)[0], columns(same, data, data)[0])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("as.numeric(capped)", "is nan in row 2"),
        ("I(k %in% c('two'))", "text 'two'"),
        ("ns(I(x * 1e110), 3)", "Rescale"),
        ("s(I(x * 1e-139))", "Rescale"),
        ("scale(x * 1e200)", "Rescale"),
        ("I((x * 1e-200)^2)", "Rescale"),
        ("signif(x, 1)", "Choose from"),
        ("I(z / sum(z))", "mean"),
        ("C(g, contr.SAS)", "treatment, sum"),
        ("factor(cased, labels=c('first', 'second'))", "another order"),
        ("C(g, contr.treatment(3, base=2))", "reference="),
    ],
)
def test_what_would_give_other_numbers_than_were_meant_is_refused(term, message):
    data = DATA.assign(capped=np.resize(["2", "10", "30+"], 40), cased=["Zoo", "apple"] * 20)
    with pytest.raises(ValueError, match=message):
        zj.fit(f"y ~ {term}", data)
