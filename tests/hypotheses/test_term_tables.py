"""Type II and III Wald tests and the drop-one table, against car, drop1 and separate fits."""

import json

import numpy as np
import pandas as pd
import pytest
from paths import REFERENCES
from scipy import stats

import zijax as zj
from zijax.hypotheses import dropping
from zijax.solvers.estimate import Solver

STORED = json.loads((REFERENCES / "term_tests.json").read_text())
DATA = pd.DataFrame(STORED["data"])
HOLED = DATA.query("not (a == 'q' and b == 'u')")
TYPES = {2: "second", 3: "third"}
quiet = pytest.mark.filterwarnings("ignore::zijax.FitWarning")


def assert_as_in_r(table, stored, tolerance, part="main"):
    expected = pd.DataFrame(stored).set_index("term").astype(float).fillna({"df": 0})
    found = table[table.part.isin([part, ""])].set_index("term")
    assert sorted(found.index) == sorted(expected.index)
    np.testing.assert_allclose(
        found.loc[expected.index, expected.columns], expected, tolerance, tolerance
    )


def assert_same_tests(one, other):
    columns = ["df", "statistic", "p_value"]
    np.testing.assert_allclose(one[columns], other[columns], 1e-5, 1e-9)


def indexed(table):
    return table.set_index(["part", "term"])


@pytest.mark.parametrize("formula", STORED["poisson"])
def test_a_poisson_regression_agrees_with_r(formula):
    fit, stored = zj.fit(formula, DATA), STORED["poisson"][formula]
    for kind, name in TYPES.items():
        assert_as_in_r(fit.term_tests(kind), stored[name], 1e-6)
    assert_as_in_r(fit.drop_one(), stored["drop"], 1e-7)


def test_each_part_agrees_with_glmmtmb():
    fit = zj.fit("zeros ~ b * c + x | x * c", DATA)
    for kind, name in TYPES.items():
        for part, stored in STORED["two_parts"][name].items():
            assert_as_in_r(fit.term_tests(type=kind), stored, 1e-3, part)


def test_a_mixed_model_agrees_with_glmmtmb():
    fit = zj.fit("grouped ~ b * c + x + (1 | g)", DATA, quadrature=1)
    for kind, name in TYPES.items():
        assert_as_in_r(fit.term_tests(kind), STORED["mixed"][name], 1e-3)
    assert_as_in_r(fit.drop_one(), STORED["mixed"]["drop"], 1e-5)


def test_no_coding_changes_the_tests_and_type_3_is_that_of_sum_contrasts():
    formula = "zeros ~ {a} * {c} + x + x:{c}:{a} + {c}:x + {a}:x | x * {c}"
    plain = zj.fit(formula.format(a="a", c="c"), DATA)
    other = zj.fit(formula.format(a="C(a, Poly([0, 1, 5, 9]))", c="C(c, 'n')"), DATA)
    summed = zj.fit(formula.format(a="C(a, Sum)", c="C(c, Sum)"), DATA)
    assert_same_tests(plain.term_tests(3), summed.term_tests())
    assert_same_tests(other.term_tests("III"), summed.term_tests())
    assert_same_tests(plain.term_tests(2), other.term_tests("II"))
    assert list(plain.term_tests(2).query("part == 'all'").term) == ["c", "x", "c:x"]


@pytest.mark.parametrize("terms", ["0 + {a} * {b}", "{a}:{b} + {c}:{a}", "x:{a} + {b} + {a}:{b}"])
def test_type_3_without_the_lower_terms(terms):
    summed = zj.fit("y ~ " + terms.format(**{k: f"C({k}, Sum)" for k in "abc"}), DATA)
    plain = zj.fit("y ~ " + terms.format(a="a", b="b", c="c"), DATA)
    assert_same_tests(plain.term_tests(3), summed.term_tests())


@pytest.mark.parametrize("cov", ["observed", "robust"])
def test_type_2_over_both_parts(cov):
    fit = zj.fit("zeros ~ x * c | x", DATA, cov=cov)
    both = zj.wald_test(fit, "x = zero.x = x:c[T.n] = 0").statistic
    expected = both - zj.wald_test(fit, "x:c[T.n] = 0").statistic
    row = indexed(fit.term_tests(2)).loc["all", "x"]
    assert (row.df, row.statistic) == (2, pytest.approx(expected))


@quiet
@pytest.mark.parametrize(
    ("rows", "terms", "smaller"),
    [
        (DATA, "0 + a + b", {"a": ("0 + b", "a + b"), "b": ("a", "a + b")}),
        (HOLED, "a * b", {"a": ("b", "a + b"), "b": ("a", "a + b"), "a:b": ("a + b", "a * b")}),
        (HOLED, "a * b * I(1e6 * x)", {"a:b": ("(a + b) * x", "a * b + (a + b) * x")}),
        (HOLED, "a * b * I(x / 1e6)", {"a:b:I(x / 1e6)": ("(a + b + x)^2", "a * b * x")}),
        (DATA, "a + I(a == 'p') + x", {"a": ("I(a == 'p') + x", "a + x")}),
    ],
)
def test_type_2_compares_sums_of_squares_in_a_linear_model(rows, terms, smaller):
    def squares(terms):
        fit = zj.fit(f"z ~ {terms}", rows, family="gaussian")
        return fit, np.sum((rows.z - fit.predict()) ** 2)

    fit, least = squares(terms)
    table = fit.term_tests(2).set_index("term")
    for term, pair in smaller.items():
        (null, before), (full, after) = map(squares, pair)
        assert table.df[term] == full.df - null.df
        assert table.statistic[term] == pytest.approx(len(rows) * (before - after) / least, 1e-5)


def test_an_empty_cell():
    with pytest.warns(zj.FitWarning, match="Redundant"):
        fit = zj.fit("y ~ a * b + x", HOLED)
    assert_as_in_r(fit.drop_one(), STORED["empty_cell"], 1e-7)
    with pytest.warns(zj.FitWarning, match="'a' in the main part, 'b' in"):
        table = fit.term_tests(3).set_index("term")
    assert list(table.df) == [2, 1, 1, 5]
    # Only the levels v and w have a mean over all the levels of a.
    cells = zj.fit("y ~ 0 + interaction(a, b) + x", HOLED)
    weights = [[name.endswith("v]") - name.endswith("w]") for _, name in cells.coef.index]]
    assert table.statistic["b"] == pytest.approx(zj.wald_test(cells, weights).statistic)


@quiet
@pytest.mark.parametrize("level", ["p", "s"])
def test_a_level_without_weight_is_as_if_absent(level):
    weighted = zj.fit("y ~ a * b", DATA, weights=1.0 * (DATA.a != level))
    subset = zj.fit("y ~ a * b", DATA[DATA.a != level])
    for kind in TYPES:
        assert_same_tests(weighted.term_tests(kind), subset.term_tests(kind))
    assert_same_tests(weighted.drop_one(), subset.drop_one())


def test_a_term_that_others_span_has_no_test():
    with pytest.warns(zj.FitWarning, match="Redundant"):
        fit = zj.fit("y ~ x + c + I(2 * x + 1)", DATA)
    with pytest.warns(zj.FitWarning, match="none where df is 0"):
        table = fit.term_tests(2)
    for found in (table, fit.drop_one()[1:]):
        assert list(found.df) == [0, 1, 0]
        assert list(found.p_value.isna()) == [True, False, True]
    assert list(fit.term_tests().term) == ["x", "c"]


def test_a_separated_cell_leaves_only_the_likelihood_ratio():
    data = DATA.assign(y=DATA.y * ((DATA.b != "w") | (DATA.c != "n")))
    with pytest.warns(zj.FitWarning, match="Separation"):
        fit = zj.fit("y ~ b * c + x", data)
    for kind in TYPES:
        with pytest.warns(zj.FitWarning, match="3 of these terms have no Wald test"):
            assert list(fit.term_tests(kind).dropna().term) == ["x"]
    expected = zj.lrt(zj.fit("y ~ b + c + x", data), fit).statistic
    with pytest.warns(zj.FitWarning, match="Without 'x' in the main part, .* 'separation'"):
        assert indexed(fit.drop_one()).statistic["main", "b:c"] == pytest.approx(expected)


def test_a_wide_factor():
    data = DATA.assign(k=np.arange(len(DATA)) % 70, y=DATA.y + 1)
    fit = zj.fit("y ~ C(k) + b * c", data)
    assert fit._fitted.problem.parameters.is_wide
    summed = zj.fit("y ~ C(k, Sum) + C(b, Sum) * C(c, Sum)", data)
    assert_same_tests(fit.term_tests(3), summed.term_tests())
    assert_same_tests(fit.drop_one(), summed.drop_one())


def test_a_survey_agrees_with_r():
    fit = zj.fit("y ~ b * c + ns(x, 2)", DATA, sampling_weights=1 + DATA.z, cluster="g")
    for kind, name in TYPES.items():
        found, stored = fit.term_tests(kind), STORED["survey"][name]
        assert list(found.term) == stored["term"] and fit.error_df == 29
        np.testing.assert_allclose(found.statistic * found.df, stored["statistic"], 1e-6)
        np.testing.assert_allclose(found.p_value, stats.f.sf(found.statistic, found.df, 29))


@quiet
@pytest.mark.parametrize(
    ("more", "options"), [("s(z, k=4, sp=1)", {}), ("x", {"inflate": zj.Tied(free="~ z")})]
)
def test_smooths_and_ties_keep_their_rows(more, options):
    plain = zj.fit(f"zeros ~ b * c + {more}", DATA, **options)
    summed = zj.fit(f"zeros ~ C(b, Sum) * C(c, Sum) + {more}", DATA, **options)
    assert_same_tests(plain.term_tests(3), summed.term_tests())
    assert_same_tests(plain.term_tests(2)[2:], plain.term_tests()[2:])


@pytest.mark.parametrize("kind", [1, "2", True, 2.5, [2]])
def test_other_types_are_refused(kind):
    with pytest.raises(zj.ModelError, match="type must be"):
        zj.fit("y ~ x", DATA).term_tests(kind)


def test_drop_one_agrees_with_pscl_and_compiles_nothing(compilations):
    fit = zj.fit("zeros ~ b * c + x | x + c", DATA)
    compilations.clear()
    table = fit.drop_one()
    fit.term_tests(2), fit.term_tests(3)
    assert not compilations
    assert list(zip(table.part, table.term, table.df, strict=True)) == [
        ("", "<none>", 0), ("main", "x", 1), ("main", "b:c", 2), ("zero", "x", 1), ("zero", "c", 1),
        ("all", "x", 2),
    ]  # fmt: skip
    logliks = np.array(list(STORED["inflated"].values()))
    np.testing.assert_allclose(table.loglik, logliks, atol=1e-6)
    np.testing.assert_allclose(table.aic, 2 * (fit.df - table.df - logliks), atol=1e-5)
    expected = stats.chi2.sf(2 * (logliks[0] - logliks[1:]), table.df[1:])
    np.testing.assert_allclose(table.p_value[1:], expected, 1e-5)


def test_drop_one_estimates_the_dispersion_again():
    table = zj.fit("spread ~ a * c + x", DATA, family="negbin").drop_one()
    np.testing.assert_allclose(table.loglik, list(STORED["negbin"].values()), atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("zeros ~ x + {} + offset(z) | c", {"cluster": "g", "weights": 1 + DATA.g % 3}),
        ("y ~ x + {}", {"cov": "robust"}),
        ("y ~ 0 + {} + c", {}),
        ("zeros ~ x + {} + c", {"inflate": zj.Tied()}),
        ("y ~ log1p(lag(y)) + {}", {"time": "t"}),
    ],
)
@quiet
def test_drop_one_is_lrt_on_the_same_rows(formula, options, tmp_path):
    data = DATA.assign(t=np.arange(len(DATA)))
    holed = data.assign(b=data.b.mask(data.t > 280))
    zj.fit(formula.format("b"), holed, **options).save(tmp_path / "fit")
    row = indexed(zj.load(tmp_path / "fit").drop_one()).loc["main", "b"]
    data["x"] = data.x.mask(holed.b.isna())
    data = data if "weights" in options else data.dropna()
    null = zj.fit(formula.replace("+ {}", ""), data, **options)
    test = zj.lrt(null, zj.fit(formula.format("b"), data, **options))
    assert (row.df, row.reference) == (test.df, test.reference)
    np.testing.assert_allclose([row.aic, row.p_value], [null.aic, test.p_value], 1e-6)


def test_a_refit_that_fails_says_so(monkeypatch):
    fit, solve = zj.fit("zeros ~ x | 1", DATA), dropping.solve
    hasty = Solver.of("newton", 1)
    monkeypatch.setattr(dropping, "solve", lambda *a, **k: solve(*a, solver=hasty, **k))
    with pytest.warns(zj.FitWarning, match="'x' in the main part, the fit did not converge"):
        row = fit.drop_one().iloc[1]
    assert row.status == "max_steps" and row[["loglik", "aic", "p_value"]].isna().all()


@quiet
@pytest.mark.parametrize(
    ("formula", "options"), [("zeros ~ x + c", {"inflate": zj.Tied("x")}), ("y ~ 0 + x", {})]
)
def test_a_term_that_the_model_needs_says_so(formula, options):
    fit = zj.fit(formula, DATA, **options)
    with pytest.warns(zj.FitWarning, match="'x' in the main part, there is no model"):
        row = fit.drop_one().iloc[1]
    assert row.status == "not_fitted" and np.isnan(row.p_value)


@pytest.mark.parametrize(
    "options", [{"sampling_weights": np.exp(DATA.x), "cluster": "g"}, {"cov": "quasi"}]
)
def test_without_a_true_likelihood_there_is_no_aic(options):
    null, full = (zj.fit(f"y ~ ns(x, 3){more}", DATA, **options) for more in ("", " + b"))
    table, test = full.drop_one(), zj.lrt(null, full)
    assert {"loglik", "aic"}.isdisjoint(table) and "F(" in test.reference
    assert (table.p_value[2], table.reference[2]) == (pytest.approx(test.p_value), test.reference)


@quiet
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1", {}, "no terms"),
        ("y ~ x", {"dependence": zj.GEE(), "group": "g"}, "has no likelihood"),
        ("y ~ x + s(z, k=4, sp=1)", {}, "no known law"),
        ("zeros ~ x | 1", {"max_steps": 1}, "did not converge"),
        ("zeros ~ x + c", {"inflate": zj.Tied(), "cov": "robust"}, "robust likelihood-ratio"),
    ],
)
def test_drop_one_refuses(formula, options, message):
    with pytest.raises(zj.ModelError, match=message):
        zj.fit(formula, DATA, **options).drop_one()
