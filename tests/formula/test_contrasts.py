"""Sum, polynomial and Helmert contrasts, against R's model.matrix and patsy."""

import json

import jax
import numpy as np
import pandas as pd
import patsy
import pytest
from paths import REFERENCES

import zijax as zj
from zijax.formula.contrasts import polynomials
from zijax.formula.table import Table
from zijax.formula.traced import as_arrays, trace_designs, with_factors
from zijax.problem.binding import bind
from zijax.problem.specifying import specify
from zijax.studies.covariates import host_designs

STORED = json.loads((REFERENCES / "term_tests.json").read_text())
DATA = pd.DataFrame(STORED["data"])
SCORED = "zeros ~ C(a, Poly([0, 1, 5, 20])) * C(c, sum) | C(b, helmert)"


def design(terms, data=DATA):
    recipe = bind(specify(f"y ~ {terms}"), data).recipe
    return host_designs(recipe, Table(data))[0]["main"]


@pytest.mark.parametrize("terms", STORED["contrasts"])
def test_the_columns_are_those_of_r(terms):
    np.testing.assert_allclose(design(terms)[:, :25], STORED["contrasts"][terms], atol=1e-10)


@pytest.mark.parametrize(
    "terms",
    ["C(a, Poly)", "C(a, Poly([1, 2, 4, 8]))", "C(a, Poly(scores=[4, 2, 1, 8]))", "C(a, Helmert)"],
)
def test_the_columns_are_those_of_patsy(terms):
    np.testing.assert_allclose(design(terms), patsy.dmatrix(terms, DATA).T, atol=1e-13)


def test_polynomials_of_high_degree():
    np.testing.assert_allclose(polynomials(range(12))[1:], STORED["polynomials"], atol=1e-10)
    many = polynomials(range(150))
    np.testing.assert_allclose(many @ many.T, np.eye(150), atol=1e-12)
    np.testing.assert_allclose(polynomials(1e9 + np.arange(12)), polynomials(range(12)), atol=1e-13)


@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("C(a, 'poly')", "C(a, Poly)"),
        ("C(a, 'sum')", "C(a, Sum)"),
        ("C(a, contrast='helmert')", "C(a, Helmert)"),
        ("C(a, 'q', 'sum')", "C(a, Sum('q'))"),
        ("C(a, 'sum', reference='q')", "C(a, Sum('q'))"),
        ("C(a, 'poly', scores=c(-2, 0, 1, 7))", "C(a, Poly([-2, 0, 1, 7]))"),
        ("as.ordered(a)", "C(a, Poly)"),
        ("C(named, 'sum')", "C(a, 'q')"),
        ("C(gappy, Poly([1, 2, 3, 4]))", "C(b, Poly([1, 3, 4]))"),
        ("C(gappy, Poly([1, 3, 4]))", "C(b, Poly([1, 3, 4]))"),
        ("gappy", "b"),
    ],
)
def test_spellings(terms, same):
    data = DATA.assign(
        named=DATA.a.map({"p": "a", "q": "sum", "r": "t", "s": "u"}),
        gappy=pd.Categorical(DATA.b, ["u", "unused", "v", "w"], ordered=True),
    )
    np.testing.assert_array_equal(design(terms, data), design(same, data))


def test_names():
    names = bind(specify("y ~ ordered(g %% 5) + C(b, Helmert)"), DATA).names["main"]
    assert [name[name.index("[") :] for name in names[1:]] == [
        *("[.L]", "[.Q]", "[.C]", "[^4]", "[H.v]", "[H.w]")
    ]


def test_a_rare_middle_level_is_scaled_soundly():
    data = DATA.assign(k=np.r_[1, 1, np.resize([0, 2], len(DATA) - 2)])
    fit = zj.fit("y ~ C(k, Poly([0.1, 0.2, 0.3]))", data)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(zj.fit("y ~ C(k)", data).loglik, abs=1e-8)


def test_new_rows_files_and_streams_keep_the_scores(tmp_path):
    fit, plain = zj.fit(SCORED, DATA), zj.fit("zeros ~ a * c | b", DATA)
    new = DATA.query("a == 's' and b != 'u'")
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(zj.load(tmp_path / "fit").predict(new), plain.predict(new), 1e-6)
    (tmp_path / "rows").mkdir()
    for level, rows in DATA.groupby("a"):
        rows.to_parquet(tmp_path / "rows" / f"{level}.parquet")
    pd.testing.assert_series_equal(zj.fit(SCORED, tmp_path / "rows").coef, fit.coef, atol=1e-5)


def test_the_device_gives_the_same_columns(x64):
    terms = "C(a, 'poly', scores=c(0, 1, 5, 20)) * C(g %% 3, helmert) + ordered(g %% 4)"
    problem = bind(specify(f"y ~ {terms}"), DATA)

    @jax.jit
    def traced(arrays):
        return trace_designs(problem.recipe, with_factors(arrays, problem.columns), len(DATA))[0]

    np.testing.assert_allclose(traced(as_arrays(problem.columns))["main"], design(terms))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(a, Poly([1, 2, 3]))", "4 levels in the rows used, but 3 scores"),
        ("C(a, Poly([1, 2, 2, 3]))", "distinct numbers"),
        ("C(a, Poly(['1', '2', '3', '4']))", "distinct numbers"),
        ("C(a, poly, scores=x)", "distinct numbers"),
        ("C(a, Poly([1, 2, 3, 4]), scores=1:4)", "scores twice"),
        ("C(a, Sum, scores=1:4)", "only to the 'poly'"),
        ("C(a, Poly, reference='q')", "no reference"),
        ("C(a, Poly, contrast='sum')", "contrast twice"),
        ("C(a, 'p', reference='q')", "reference level twice"),
        ("C(a, contr.sum(3))", "4 levels, and not 3"),
        ("C(a, poly, 1)", "every contrast gets a column"),
        ("C(a, contrast='polly')", "Did you mean 'poly'"),
        ("C(a, reference='poly')", "no level"),
        ("C(a, Diff)", "polynomial and Helmert"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(ValueError, match=message):
        design(terms)
