"""Every kind of table and column gives the same fit."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from checks import assert_same_fit

import zijax as zj

FORMULA = "y ~ x + site | flag"

CONVERSIONS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "categorical": lambda d: d.astype(
        {"site": pd.CategoricalDtype(["east", "unused", "north", "west"])}
    ),
    "decimals": lambda d: d.assign(x=[None if np.isnan(x) else Decimal(x) for x in d.x]),
    "shuffled index": lambda d: d.set_axis(np.arange(400)[::-1] % 7),
    "lists": lambda d: d.astype(object).where(d.notna(), None).to_dict("list"),
    "masked": lambda d: dict(d.items()) | {"x": np.ma.masked_array(d.x.fillna(9), d.x.isna())},
    "polars": pl.from_pandas,
    "polars categorical": lambda d: pl.from_pandas(d).cast({"site": pl.Categorical}),
    "polars enum": lambda d: pl.from_pandas(d).cast({"site": pl.Enum(["east", "north", "west"])}),
    "arrow": pa.Table.from_pandas,
    "arrow dictionary": lambda d: pa.Table.from_pandas(d.astype({"site": "category"})),
    "pandas over a dictionary": lambda d: pa.Table.from_pandas(
        d.astype({"site": "category"})
    ).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.fixture
def gappy(data):
    data = data.assign(y=data.y.astype(float), flag=(data.z > 0).astype("boolean"))
    for row, name in enumerate(["y", "x", "site", "flag", "z"]):
        data.loc[3 * row, name] = None
    return data


@pytest.mark.parametrize("kind", CONVERSIONS)
def test_tables_with_missing_values(gappy, kind):
    complete = gappy.drop([0, 3, 6, 9]).astype({"flag": float})
    expected, table = zj.fit(FORMULA, complete), CONVERSIONS[kind](gappy)
    fit = zj.fit(FORMULA, table)
    assert_same_fit(fit, expected)
    assert list(fit.coef.index) == list(expected.coef.index)
    assert "396 (4 rows with missing values dropped)" in fit.summary()
    np.testing.assert_array_equal(fit.rows, complete.index)
    predictions = fit.predict(table)
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(predictions)), [3, 6, 9])
    np.testing.assert_allclose(predictions[fit.rows], expected.predict())


def test_declared_order_sets_the_reference(data):
    order = ["west", "east", "north"]
    for table in (
        data.astype({"site": pd.CategoricalDtype(order)}),
        pl.from_pandas(data).cast({"site": pl.Enum(order)}),
    ):
        terms = zj.fit("y ~ x + site | z", table).coef["main"].index
        assert list(terms[2:]) == ["site[T.east]", "site[T.north]"]


def test_levels_match_across_number_types(data):
    data["dose"] = np.arange(400) % 3
    for column, term in ((data.dose, "C(dose)"), (data.dose.astype("category"), "dose")):
        fit = zj.fit(f"y ~ x + {term} | z", data.assign(dose=column))
        for new in (
            data.dose,
            data.dose * 1.0,
            data.dose.astype(str),
            data.dose.astype("category"),
        ):
            np.testing.assert_allclose(fit.predict(data.assign(dose=new)), fit.predict())


def test_a_fit_and_its_data_cannot_change_each_other(data):
    columns = {name: data[name].to_numpy(float, copy=True) for name in "yxz"}
    fit = zj.fit("y ~ x | z", columns)
    np.testing.assert_array_equal(columns["x"], data.x)
    before = fit.residuals(), fit.coef.copy()
    for array in columns.values():
        array[:] = 0
    coef, link = fit.coef, fit.predict(kind="link")
    coef.iloc[:], link[:] = 0, 0
    np.testing.assert_array_equal(fit.residuals(), before[0])
    pd.testing.assert_series_equal(fit.coef, before[1])


def test_a_frequency_table_may_list_impossible_values_with_no_count():
    table = {"y": [0, 1, 2, 3, 4], "n": [0, 40, 25, 9, 0]}
    fit = zj.fit("y ~ 1", table, truncate=0, weights="n")
    assert fit.nobs == 74
    np.testing.assert_allclose(fit.predict(), (40 + 50 + 27) / 74)
