"""Designs, against formulaic's own and against columns made by hand."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from checks import assert_same_fit

import zijax as zj
from zijax.inference.target import target_of
from zijax.problem.binding import bind
from zijax.problem.specifying import specify


def design(terms, data, new=None, **arguments):
    problem = bind(specify(f"y ~ {terms}"), data, **arguments)
    scaled = target_of(problem, new).rows.designs["main"]
    columns = np.linalg.solve(problem.scalings["main"].transform.T, scaled)
    return pd.DataFrame(columns.T, columns=problem.names["main"])


@pytest.fixture
def wide(data):
    rng = np.random.default_rng(0)
    return data.assign(arm=rng.choice(["a", "b"], 400), dose=rng.choice([10, 2, 1], 400))


@pytest.mark.parametrize(
    ("terms", "columns"),
    [  # those of R's model.matrix
        ("(x - 1)", "x"),
        ("z + (0 + x)", "z x"),
        ("1 + ((x) - 1)", "x"),
        ("(0 + x + z)^2", "x z x:z"),
        ("(0 + x) * z", "x z x:z"),
        ("(0 + site)", "site[east] site[north] site[west]"),
        ("(0 + x) + 1", "Intercept x"),
        ("x + z - (z - 1)", "Intercept x"),
        ("x + z - (z + 1)", "x"),
        ("(0 + x + z)^1", "x z"),  # but R refuses this power
    ],
)
def test_the_last_zero_or_one_decides_on_the_intercept(data, terms, columns):
    assert list(design(terms, data).columns) == columns.split()


@pytest.mark.parametrize(
    "terms",
    [
        "x + site",
        "0 + site + arm",
        "site * arm",
        "x * site - 1",
        "site:x",
        "x + site / arm",
        "site:arm",
        "(x + z + arm)**2",
        "x * z * site - x:z:site",
        "C(dose) + np.exp(x):arm",
        "scale(x) + center(z)",
    ],
)
def test_designs_equal_formulaics(wide, terms):
    expected = formulaic.model_matrix(terms, wide)
    ours = design(terms, wide)
    assert sorted(ours.columns) == sorted(expected.columns)
    np.testing.assert_allclose(ours, expected[ours.columns].to_numpy(float), atol=1e-10)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(x^2)", lambda d: d.x**2),
        ("I(-x**2 + 3 * z / 2)", lambda d: -(d.x**2) + 1.5 * d.z),
        ("log(dose, 2)", lambda d: np.log2(d.dose)),
        ("I(x > 0 & z < 1)", lambda d: (d.x > 0) & (d.z < 1)),
        ("I(!(x > 0) | site == 'west')", lambda d: (d.x <= 0) | (d.site == "west")),
        ("I(site %in% c('east', 'west'))", lambda d: d.site != "north"),
        ("I(dose %% 2)", lambda d: d.dose % 2),
        ("ifelse(-1 < x < 1, z, 0)", lambda d: d.z * (d.x.abs() < 1)),
        ("sin(2 * pi * x)", lambda d: np.sin(2 * np.pi * d.x)),
        ("pmax(x, 0.5)", lambda d: d.x.clip(lower=0.5)),
    ],
)
def test_expressions_are_named_as_typed(wide, term, column):
    np.testing.assert_allclose(design(term, wide)[term], column(wide).astype(float), atol=1e-10)


@pytest.mark.parametrize(
    "name", ["my var", "a.b", "a|b ~ (c", "class", "in", "größe", "2020", "pi"]
)
def test_any_name_works_in_backticks(data, name):
    ours = design(f"`{name}` + exp(`{name}`)", data.rename(columns={"x": name}))
    np.testing.assert_allclose(ours[name], data.x, atol=1e-12)
    np.testing.assert_allclose(ours.iloc[:, 2], np.exp(data.x))


def test_the_dot_leaves_out_columns_with_other_roles(data):
    data = data.assign(w=2, t=1.0)
    assert list(design(". - z + offset(t)", data, weights="w").columns) == [
        "Intercept", "x", "site[T.north]", "site[T.west]",
    ]  # fmt: skip


def test_references_and_sum_contrasts(data):
    treated = design("C(site, reference='west')", data)
    np.testing.assert_allclose(
        treated.iloc[:, 1:], pd.get_dummies(data.site)[["east", "north"]], atol=1e-12
    )
    summed = design("C(site, contrast='sum')", data)
    expected = formulaic.model_matrix("C(site, contr.sum)", data)
    np.testing.assert_allclose(summed, expected.to_numpy(), atol=1e-12)


@pytest.mark.parametrize(
    "term", ["scale(x)", "poly(x, 3)", "bs(x, df=5)", "bs(scale(x), knots=[0])"]
)
def test_transforms_remember_the_fitted_rows_and_count_weights(data, term):
    data["w"] = np.arange(400) % 3 + 1
    weighted = design(term, data, weights="w")
    np.testing.assert_allclose(
        design(term, data, data[7:9], weights="w"), weighted[7:9], atol=1e-12
    )
    np.testing.assert_allclose(
        design(term, data.loc[data.index.repeat(data.w)], data), weighted, atol=1e-12
    )


def test_own_functions(data):
    functions = {"both": lambda x: np.c_[x, x**3], "initial": lambda s: [text[0] for text in s]}
    ours = design("both(x) + initial(site)", data, functions=functions)
    np.testing.assert_allclose(ours["both(x)[2]"], data.x**3, atol=1e-12)
    np.testing.assert_allclose(ours["initial(site)[T.w]"], data.site == "west", atol=1e-12)


def test_the_bar_is_short_for_inflate(data):
    assert_same_fit(zj.fit("y ~ x | z", data), zj.fit("y ~ x", data, inflate={0: "~ z"}))


def test_each_offset_stays_in_its_part(biochemists):
    def fit(*offsets):
        main, zero, dispersion = (f"ment + offset({value})" for value in offsets)
        return zj.fit(
            f"art ~ {main}",
            biochemists,
            family="negbin",
            hurdle=f"~ {zero}",
            dispersion=f"~ {dispersion}",
        )

    shifts = fit(0, 0, 0).coef - fit("0.2) + offset(0.3", 2, -1).coef
    np.testing.assert_allclose(shifts, [0.5, 0, 2, 0, -1, 0], atol=1e-7)


def test_an_offset_alone_fixes_a_parameter(biochemists):
    fixed = zj.fit("art ~ ment", biochemists, family="negbin", dispersion="~ 0 + offset(0)")
    assert_same_fit(fixed, zj.fit("art ~ ment", biochemists, family="geometric"))
    assert "dispersion" in fixed.summary()


def test_knots_reach_the_largest_value_whatever_its_weight(data):
    weights = np.where(data.x == data.x.max(), 0.01, 1.0)
    problem = bind(specify("y ~ bs(x, df=4)"), data, weights)
    assert problem.recipe.learned["bs(x, df=4)"]["1"]["knots"][-1] == data.x.max()
