"""Bad input is refused with a ValueError that says what, where and how to mend it."""

import numpy as np
import pandas as pd
import pytest

import zijax as zj


def spoil(data, column, value):
    values = data[column].astype(object if isinstance(value, str) else float).to_numpy(copy=True)
    values[[5, 9]] = value
    return data.assign(**{column: values})


@pytest.mark.parametrize(
    ("formula", "column", "value", "message"),
    [
        ("y ~ x", "y", -1, r"'y' is -1 in row 5 \(and 1 more\).*whole numbers from 0.*drop"),
        ("y ~ x", "y", 2.5, "'y' is 2.5 in row 5"),
        ("y ~ x", "y", np.inf, "'y' is inf in row 5"),
        ("y ~ x", "y", "many", "'y' must be numeric.*'many' in row 5"),
        ("y ~ x | z", "z", -np.inf, "'z' is -inf in row 5.*finite"),
        ("y ~ scale(x)", "x", np.inf, "scale.*row 5"),
        ("y ~ log(t)", "t", -1, r"'log\(t\)' is nan in row 5"),
        ("y ~ I(log(t) > 0)", "t", -1, "nan in row 5"),
        ("y ~ x + offset(log(t))", "t", 0, r"offset 'log\(t\)' is -inf in row 5"),
        ("y ~ x", "w", -2, "'w' is -2 in row 5.*negative"),
        ("y ~ x", "w", np.inf, "'w' is inf in row 5"),
        ("y ~ x", "x", "n/a", r"'x' is text.*'n/a' in row 5.*C\(x\)"),
        ("y ~ x:z", "x", 1e300, "'x' reaches 1e.300 in row 5"),
    ],
)
def test_bad_values(data, formula, column, value, message):
    data = spoil(data.assign(t=1.0, w=1), column, value)
    data.loc[2, "y"] = np.nan  # rows are counted in the table, not among those kept
    with pytest.raises(zj.DataError, match=message):
        zj.fit(formula, data, weights="w")


def test_an_error_gives_the_index_too(data):
    with pytest.raises(zj.DataError, match=r"row 5 \(index 105\)"):
        zj.fit("y ~ x", spoil(data, "y", -1).set_axis(range(100, 500)))


@pytest.mark.parametrize("style", ["{:.2f}", "${:,.0f}", " {:.1e} ", "{:.0f}%", "{:.0f},5"])
def test_numbers_stored_as_text(data, style):
    data["price"] = [style.format(1000 * v) for v in np.arange(400) % 3 + 1]
    with pytest.raises(zj.DataError, match=r"'price'.*C\(price\)"):
        zj.fit("y ~ price", data)
    assert zj.fit("y ~ x + C(price) | z", data).df == 6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[:0], "no rows"),
        (lambda d: d.assign(x=np.nan), "'x' is missing in every row"),
        (lambda d: d.assign(x=None), "'x' is missing in every row"),
        (lambda d: d.rename(columns={"x": "xx"}), "no column 'x'.*'xx'"),
        (lambda d: d.rename(columns={"z": "x"}), "several columns named 'x'"),
        (lambda d: d.assign(x=pd.Timestamp("2020-01-01")), "'x'.*dates"),
        (lambda d: d.assign(x=1j), "'x' holds neither"),
        (lambda d: d.assign(x="one"), "single level"),
        (lambda d: {"y": d.y, "x": d.x[:9].to_numpy()}, "'x' has 9 values"),
        (lambda d: {"y": d.y, "x": d.x[::-1]}, "different index"),
        (lambda d: {"y": d.y, "x": np.ones((400, 2))}, "one-dimensional"),
        (lambda d: d.to_numpy(), "data must be"),
    ],
)
def test_bad_tables(data, change, message):
    with pytest.raises(zj.DataError, match=message):
        zj.fit("y ~ x", change(data))


def test_a_design_too_large_is_refused_before_it_is_built():
    rows = np.arange(300_000)
    with pytest.raises(zj.DataError, match=r"300,000 columns.*GiB.*'C\(id\)' has 300,000 levels"):
        zj.fit("y ~ C(id)", {"y": rows % 3, "id": rows})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y", "like 'y ~"),
        ("~ x", "like 'y ~"),
        ("y ~ x +", "missing"),
        ("y ~ x z", "missing"),
        ("y ~ (x", "brackets"),
        ("y ~ x | z | x", "single '|'"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ x %in% site", "Unexpected '%in%'"),
        ("y ~ power(x, z, 0)", r"power\(\) takes 2"),
        ("y ~ 2 * x", "number 2"),
        ("y ~ x + y", "also among the predictors"),
        ("y ~ x:offset(z)", "stand alone"),
        ("y ~ x - offset(z)", "stand alone"),
        ("y ~ log(site)", "arithmetic on text"),
        ("y ~ sqrt(x, z)", "Cannot compute"),
        ("y ~ I(3)", "each row"),
        ("y ~ C(site, reference='south')", "'south' is no level"),
        ("y ~ lg(x)", "cannot call 'lg'.*'log'"),
        ("y ~ 0", "no coefficient"),
    ],
)
def test_bad_formulas(data, formula, message):
    with pytest.raises(ValueError, match=message):
        zj.fit(formula, data)


@pytest.mark.parametrize(
    "term",
    [
        "print(31337)",
        "I(print(31337))",
        "np.save('made', x)",
        "x.tofile('made')",
        "I((x).tofile('made'))",
        "{open('made', 'w')}",
        "I([open('made', 'w') for i in x])",
        "I((lambda: open('made', 'w'))())",
    ],
)
def test_formulas_run_nothing_else(data, term, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(zj.FormulaError):
        zj.fit(f"y ~ x + {term}", data)
    assert not list(tmp_path.iterdir())
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"inflate": "z"}, "one-sided"),
        ({"inflate": {"0": "~ 1"}}, "finite numbers"),
        ({"inflate": {}}, "one or more"),
        ({"inflate": {1.5: "~ 1"}}, "1.5 cannot be inflated"),
        ({"inflate": {99: "~ 1"}}, "never 99"),
        ({"inflate": "~ 1", "hurdle": "~ 1"}, "more than one"),
        ({"truncate": 0}, "except 0"),
        ({"truncate": -1}, "cannot be removed"),
        ({"truncate": False}, "finite numbers"),
        ({"dispersion": "~ z"}, "no dispersion"),
        ({"zero_link": "probit"}, "needs inflate"),
        ({"inflate": {0: "~ 1", 2: "~ 1"}, "zero_link": "probit"}, "baseline-category"),
        ({"weights": [1, 2]}, "2 values"),
        ({"weights": [0] * 400}, "zero in every row"),
        ({"method": "bfgs"}, "method='bfgs'"),
        ({"cov": "cluster"}, "needs cluster"),
        ({"cov": "robust", "cluster": "site"}, "does not use cluster"),
        ({"cluster": [1] * 400}, "only one cluster"),
        ({"max_steps": 0}, "max_steps"),
        ({"start": {"main": [0]}}, "one finite number for each"),
        ({"start": {"main": [0, 0], "zero": [0]}}, "unknown part"),
        ({"start": {"main": pd.Series([0, 0], ["x", "Intercept"])}}, "labels"),
        ({"max_steps": 2**40}, "at most"),
        ({"functions": {"f": 3}}, "functions must"),
    ],
)
def test_bad_arguments(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        zj.fit("y ~ x", data, **arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, d: f.predict(d.assign(site="south")), "'site'.*'south' in row 0"),
        (lambda f, d: f.predict(d.drop(columns="z")), "no column 'z'"),
        (lambda f, d: f.predict(d.assign(x="high")), "'x'.*must be numeric"),
        (lambda f, d: f.predict(d.assign(x=np.inf)), "'x' is inf"),
        (lambda f, d: f.predict(kind="pmf"), "needs at"),
        (lambda f, d: f.predict(at=1), "does not take at"),
        (lambda f, d: f.predict(kind="quantile", at=2), "probabilities"),
        (lambda f, d: f.predict(part="zero"), "part= applies"),
        (lambda f, d: f.predict(kind="link", part="at_3"), "part='at_3'"),
        (lambda f, d: f.residuals("studentized"), "kind='studentized'"),
        (lambda f, d: f.confint(95), "between 0 and 1"),
        (lambda f, d: f.simulate(0), "at least 1"),
        (lambda f, d: f.simulate(seed=1.5), "seed"),
        (lambda f, d: f.bootstrap(resample="cluster"), "needs cluster"),
        (lambda f, d: f.bootstrap(resample="case", cluster="site"), "cannot be combined"),
        (lambda f, d: f.bootstrap(cluster="y2"), "Pass the labels"),
        (lambda f, d: f.bootstrap(cluster=[1, 2]), "2 values"),
        (lambda f, d: f.bootstrap(cluster=d.site[::-1]), "different index"),
        (lambda f, d: f.predict(kind="pmf", at=d.y[::-1]), "different index"),
        (lambda f, d: f.bootstrap(10**13), "GiB"),
    ],
)
def test_bad_requests_of_a_fit(data, call, message):
    fit = zj.fit("y ~ x + site | z", data)
    with pytest.raises(ValueError, match=message):
        call(fit, data)
