"""One table gives one fit, in whichever library and type it is stored."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import zijax as zj
from zijax.formula.columns import as_factor
from zijax.numerics.decimals import as_whole, widened
from zijax.sklearn import ZeroInflatedRegressor

SIZE = 90
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]


def in_pandas(*dtypes):
    return {
        f"pandas {t}": lambda v, t=t: pd.DataFrame({"v": pd.Series(v, dtype=object).astype(t)})
        for t in dtypes
    }


def in_polars(*dtypes):
    return {f"polars {t}": lambda v, t=t: pl.DataFrame({"v": pl.Series(v).cast(t)}) for t in dtypes}


def in_arrow(*types):
    return {f"arrow {t}": lambda v, t=t: pa.table({"v": pa.array(v).cast(t)}) for t in types}


def in_dictionaries(*types):
    def make(values, kind):  # each chunk has a dictionary of its own
        whole = pa.array(values).cast(kind)
        return pa.table(
            {"v": pa.chunked_array([c.dictionary_encode() for c in (whole[:2], whole[2:])])}
        )

    return {f"arrow dictionary of {t}": lambda v, t=t: make(v, t) for t in types}


def in_numpy(*dtypes):
    def make(values, dtype):
        known = next(value for value in values if value is not None)
        filled = np.array([known if value is None else value for value in values], dtype)
        return {"v": np.ma.array(filled, mask=[value is None for value in values])}

    return {"list": lambda v: {"v": v}} | {f"masked {t}": lambda v, t=t: make(v, t) for t in dtypes}


def in_decimals(places):
    def exact(values):
        return [None if value is None else Decimal(str(value)) for value in values]

    return {
        "decimal objects": lambda v: {"v": exact(v)},
        "arrow decimals": lambda v: pa.table({"v": pa.array(exact(v), pa.decimal128(30, places))}),
        "polars decimals": lambda v: pl.DataFrame(
            {"v": pl.Series(exact(v), dtype=pl.Decimal(30, places))}
        ),
    }


NULLABLE = [name.replace("uint", "UInt").replace("int", "Int") for name in INTEGERS]
DAYS = [datetime.date(2024, 2, 28) + datetime.timedelta(k) for k in range(3)]
KINDS = {
    "small integers": (
        [2, 10, 100],
        ["C(v)", "I(v == 10)"],
        in_pandas(*NULLABLE, "float32", "category", object, "int16[pyarrow]")
        | in_polars(*(getattr(pl, name) for name in NULLABLE), pl.Int128, pl.Float32)
        | in_arrow(*INTEGERS)
        | in_dictionaries("int8", "uint64")
        | in_numpy("int8", "uint64")
        | in_decimals(0),
    ),
    "decimals": (
        [0.1, 0.2, 1.5],
        ["v", "I(v > 0.2)", "I(v <= 0.1)", "I(v %in% c(0.1, 1.5))", "cut(v, c(0, 0.1, 0.2, 2))"],
        in_pandas("float16", "float32", "float64", "Float32", "Float64", "float32[pyarrow]", object)
        | in_polars(pl.Float32, pl.Float64)
        | in_arrow("float16", "float32", "float64")
        | in_numpy("float32", "float64")
        | in_decimals(2),
    ),
    "decimal levels": (
        [0.1, 1.0, 1.5],
        ["C(v)", "C(v, Treatment(0.1))"],
        in_pandas("float32", "Float32", "category")
        | in_polars(pl.Float32)
        | in_dictionaries("float32", "float64")
        | {"categories": lambda v: pd.DataFrame({"v": v}).astype("float32").astype("category")},
    ),
    "long integers": (
        [10**18 + 1, 10**18 + 2, 10**18 + 3],
        ["C(v)", f"I(v == {10**18 + 2})"],
        in_pandas("Int64", "UInt64", object, "category", "int64[pyarrow]")
        | in_polars(pl.Int64, pl.UInt64, pl.Int128)
        | in_arrow("int64", "uint64")
        | in_dictionaries("int64")
        | in_numpy("int64")
        | in_decimals(0),
    ),
    "booleans": (
        [False, True, True],
        ["v", "C(v)", "I(v == TRUE)"],
        in_pandas("boolean", object, "category", "bool[pyarrow]")
        | in_polars(pl.Boolean)
        | in_arrow("bool")
        | in_dictionaries("bool")
        | in_numpy(bool),
    ),
    "text": (
        ["a", "B", "é"],
        ["v", "I(v != 'B')"],
        in_pandas("str", "string[python]", object, "category", pd.ArrowDtype(pa.large_string()))
        | in_polars(pl.String, pl.Categorical, pl.Enum(["é", "unused", "a", "B"]), pl.Binary)
        | in_arrow("string", "large_string", pa.string_view(), "binary")
        | in_dictionaries("string", "large_string")
        | in_numpy(str),
    ),
    "dates": (
        DAYS,
        ["C(v)", "I(v == '2024-02-29')"],
        in_pandas("datetime64[ns]", "datetime64[s]", object, "category", "date32[pyarrow]")
        | in_polars(pl.Date, pl.Datetime("us"), pl.Datetime("ms", "UTC"))
        | in_arrow("date32", "date64", pa.timestamp("s"), pa.timestamp("us", "UTC"))
        | in_dictionaries("date32")
        | in_numpy("datetime64[D]"),
    ),
}
CASES = [(kind, name) for kind, (_, _, stores) in KINDS.items() for name in stores]


def with_response(table, y):
    if isinstance(table, pa.Table):
        return table.append_column("y", pa.array(y))
    if isinstance(table, pl.DataFrame):
        return table.with_columns(y=y)
    return table.assign(y=y) if isinstance(table, pd.DataFrame) else table | {"y": y}


def streamed(table, path):
    if isinstance(table, pl.DataFrame):
        return [table.lazy()]
    if isinstance(table, pd.DataFrame):
        table = pa.table(table)
    if isinstance(table, pa.Table):
        pq.write_table(table, path)
        return [path]
    return []


def cell_means(term, values, codes, y):
    """A Gaussian fit of a saturated term gives these; a slope gives a line."""
    if term == "v" and isinstance(values[0], float):
        x = np.array(values)[codes]
        return np.polyval(np.polyfit(x, y, 1), x)
    cells = {"C": [0, 1, 2], "v": [0, 1, 2], "c": [0, 1, 2], "I": [0, 1, 0]}[term[0]]
    cells = {"I(v > 0.2)": [0, 0, 1], "I(v <= 0.1)": [0, 1, 1]}.get(term, cells)
    cells = [0, 1, 1] if values[0] is False else cells
    return pd.Series(y).groupby(np.array(cells)[codes]).transform("mean")


@pytest.mark.parametrize(("kind", "store"), CASES)
def test_every_type_gives_the_same_fit_and_predictions(kind, store, tmp_path):
    (values, terms, stores), rng = KINDS[kind], np.random.default_rng(1)
    codes, known = rng.integers(3, size=SIZE), np.arange(SIZE) % 11 != 5
    y = rng.normal(codes**2)
    listed = [
        values[code] if is_known else None for code, is_known in zip(codes, known, strict=True)
    ]
    table = with_response(stores[store](listed), y)
    for number, term in enumerate(terms):
        expected = np.full(SIZE, np.nan)
        expected[known] = cell_means(term, values, codes[known], y[known])
        others = streamed(table, tmp_path / "table.parquet") * (number == 0)
        for fitted in (table, *others):
            fit = zj.fit(f"y ~ {term}", fitted, family="gaussian")
            assert fit.nobs == known.sum()
            for rows in (table, {"v": listed}, *others):
                np.testing.assert_allclose(fit.predict(rows), expected, atol=1e-7, err_msg=term)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.integers(-999_999, 999_999), st.integers(-14, 15))
def test_a_float32_is_the_decimal_that_it_was_made_from(digits, exponent):
    number = float(f"{digits}e{exponent}")
    found = widened(np.array([number], np.float32))[0]
    assert np.float32(found) == np.float32(number)
    assert found == number or (abs(number) > 2**23 and abs(digits) > 99_999)


def test_floats_never_leave_their_own_rounding():
    bits = np.random.default_rng(0).integers(2**32, size=100_000).astype(np.uint32)
    for narrow in (bits.view(np.float32), np.arange(2**16).astype(np.uint16).view(np.float16)):
        np.testing.assert_array_equal(widened(narrow).astype(narrow.dtype), narrow)
    counts = np.r_[np.arange(10**5), 2**24 - np.arange(10**5)]
    np.testing.assert_array_equal(widened(counts.astype(np.float32)), counts)


def test_a_level_is_known_in_either_type_of_float(data):
    data["dose"] = np.arange(400) % 3 / 3
    narrow = data.astype({"dose": "float32"})
    for formula in ("y ~ C(dose)", "y ~ x + (1 | dose)"):
        data["y"] = narrow["y"] = data.y + np.arange(400) % 3
        for fitted, other in ((data, narrow), (narrow, data)):
            fit = zj.fit(formula, fitted)
            np.testing.assert_allclose(fit.predict(other), fit.predict())


@pytest.mark.parametrize(
    "labels",
    [
        lambda g: g + 10**17,
        lambda g: (g + 2**62).astype(np.uint64) * 2,
        lambda g: pd.Timestamp("2024-03-01", tz="Europe/Paris") + pd.to_timedelta(g, "h"),
        lambda g: pd.to_timedelta(g, "D"),
        lambda g: pd.period_range("2020-01", periods=40, freq="M")[g],
    ],
)
def test_groups_and_clusters_by_any_labels(labels, data, tmp_path):
    data["g"] = np.arange(400) // 10
    data["y"] += data.g % 3
    other = data.assign(g=labels(data.g.to_numpy()))
    plain, mixed = (zj.fit("y ~ x + (1 | g)", rows) for rows in (data, other))
    assert mixed.loglik == pytest.approx(plain.loglik)
    mixed.save(tmp_path / "fit")
    np.testing.assert_allclose(zj.load(tmp_path / "fit").predict(other[95:]), plain.predict()[95:])
    other.to_parquet(tmp_path / "rows.parquet")
    expected = zj.fit("y ~ x", data, cluster="g").se
    for rows, cluster in ((other, "g"), (other, other.g), (tmp_path / "rows.parquet", "g")):
        np.testing.assert_allclose(zj.fit("y ~ x", rows, cluster=cluster).se, expected, 1e-6)
    series = {"time": "t", "group": "g"}
    lagged = [
        zj.fit("y ~ lag(y)", d.assign(t=np.arange(400) % 10), **series) for d in (data, other)
    ]
    assert lagged[0].loglik == pytest.approx(lagged[1].loglik)


def test_labels_that_are_rounded_already_are_refused_and_long_numbers_stay_numbers(data):
    data["g"] = np.arange(400) // 10 * 10**4 + 10**18
    with pytest.raises(zj.DataError, match="2\\^53"):
        zj.fit("y ~ (1 | g)", data.astype({"g": float}))
    assert zj.fit("y ~ I(g / 1e18)", data.assign(g=data.g + (data.x * 1e17).astype(int))).df == 2


def test_intervals_keep_their_order_in_arrow_and_parquet(data, tmp_path):
    rows = data[["y"]].assign(band=pd.cut(data.x * 10, [-90, -5, 5, 10, 90]))
    expected = zj.fit("y ~ band", rows).coef
    rows.assign(band=rows.band.astype("interval")).to_parquet(tmp_path / "rows.parquet")
    for table in (pa.table(rows), tmp_path / "rows.parquet"):
        pd.testing.assert_series_equal(zj.fit("y ~ band", table).coef, expected)


def test_partitions_keep_their_spelling(data, tmp_path):
    for folder, names in (("three", ["1.1", "1.10", "1.2"]), ("two", ["1.10", "1.10", "1.2"])):
        data["version"] = np.resize(names, 400)
        pq.write_to_dataset(pa.table(data), tmp_path / folder, partition_cols=["version"])
        fit = zj.fit("y ~ C(version)", tmp_path / folder)
        pd.testing.assert_series_equal(fit.coef, zj.fit("y ~ C(version)", data).coef)
        alone = fit.predict(tmp_path / folder / "version=1.1[0]" / "*")
        np.testing.assert_allclose(alone, data.y[data.version == "1.10"].mean())


@pytest.mark.parametrize("mark", ["_delta_log/0.json", "metadata/v1.metadata.json", ".hoodie/a"])
def test_a_folder_that_keeps_deleted_rows_is_refused(mark, data, tmp_path):
    for name in (mark, "data/part.parquet"):
        (tmp_path / name).parent.mkdir()
        data.to_parquet(tmp_path / name)
    for path in (tmp_path, tmp_path / "data", tmp_path / "**" / "*.parquet"):
        with pytest.raises(zj.DataError, match="deleted"):
            zj.fit("y ~ x", path)
    assert zj.fit("y ~ x", [tmp_path / "data" / "part.parquet"]).nobs == 400


def test_a_response_of_yes_and_no(data, tmp_path):
    expected = zj.fit("I(y > 0) ~ x", data, family="binomial").coef
    words = np.where(data.y > 0, "Yes", "No")
    data.assign(y=words).to_parquet(tmp_path / "rows.parquet")
    backwards = data.assign(y=pd.Categorical(words, ["Yes", "No"]))
    for rows in (data.assign(y=words), backwards, tmp_path / "rows.parquet"):
        np.testing.assert_allclose(zj.fit("y ~ x", rows, family="binomial").coef, expected)
    many = zj.fit_many("~ x", backwards, ["y"], family="binomial")
    np.testing.assert_allclose(many.estimate, expected, 1e-5)
    with pytest.raises(zj.DataError, match="Say which is a success"):
        zj.fit("y ~ x", data.assign(y=np.where(data.y > 0, "dead", "alive")), family="binomial")


def test_counts_a_rounding_error_from_whole(data):
    t = np.exp(data.z)
    blurred, fit = data.assign(y=data.y / t * t), zj.fit("y ~ x | z", data)
    assert (blurred.y != data.y).any()
    assert zj.fit("y ~ x | z", blurred).loglik == fit.loglik
    assert zj.fit_many("~ x | z", blurred, ["y"]).loglik[0] == pytest.approx(fit.loglik)
    assert "Poisson" in repr(ZeroInflatedRegressor().fit(data[["x"]], blurred.y).fit_)
    for kind in ("pmf", "cdf"):
        np.testing.assert_array_equal(*(fit.predict(d, kind, at="y") for d in (blurred, data)))
    trials = (zj.fit("cbind(y, 20 - y) ~ x", d, family="binomial").loglik for d in (blurred, data))
    assert len(set(trials)) == 1
    apart = np.array([1e-6, 1.00001, 1e6 + 0.01, 1e12 + 0.5])
    np.testing.assert_array_equal(as_whole(apart), apart)


def test_single_values_as_new_rows(data):
    fit = zj.fit("y ~ x + site", data)
    expected = fit.predict(data[3:4])
    for row in (
        data.iloc[3],
        data.iloc[3].to_dict(),
        {"x": np.array(data.x[3]), "site": data.site[3:4]},
    ):
        np.testing.assert_allclose(fit.predict(row), expected)
    assert fit.predict({"x": [0, 1, 2], "site": "east"}).shape == (3,)


def test_a_row_without_weight_needs_no_finite_terms(data):
    data = data.assign(t=np.r_[0, 0, np.exp(data.z[2:])], w=np.r_[0, 0, 0, np.ones(397)])
    formula = "y ~ scale(log(t)) + offset(log(t))"
    fit, expected = zj.fit(formula, data, weights="w"), zj.fit(formula, data[3:])
    np.testing.assert_allclose(fit.coef, expected.coef)
    assert fit.rows[0] == 2
    assert fit.margins(data=data).estimate[0] == pytest.approx(expected.margins().estimate[0])


@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_units_that_no_variance_can_follow(unit, data):
    with pytest.raises(zj.DataError, match="Rescale"):
        zj.fit("y ~ x", data.assign(x=data.x * unit))
    with pytest.raises(zj.DataError, match="Rescale"):
        zj.fit("x ~ z", data.assign(x=data.x * unit), family="gaussian")
    with pytest.raises(zj.DataError, match="Rescale"):
        zj.fit("y ~ (0 + x | site)", data.assign(x=data.x * unit))
    found = zj.fit("y ~ x", data.assign(x=data.x * unit**0.6))
    assert found.se.iloc[1] * unit**0.6 == pytest.approx(zj.fit("y ~ x", data).se.iloc[1])


@pytest.mark.parametrize("names", [("false", "true", "unknown"), ("1.0", "1", "x")])
def test_one_partition_is_read_as_it_was_among_the_others(names, data, tmp_path):
    data["kind"] = np.resize(names, 400)
    pq.write_to_dataset(pa.table(data), tmp_path / "all", partition_cols=["kind"])
    rows = data[data.kind == names[0]]
    pq.write_to_dataset(pa.table(rows), tmp_path / "one", partition_cols=["kind"])
    for term in ("C(kind)", f"I(kind == '{names[0]}')"):
        fit = zj.fit(f"y ~ {term}", tmp_path / "all")
        np.testing.assert_allclose(fit.predict(tmp_path / "one"), rows.y.mean())
    fit.write_predictions(tmp_path / "out", tmp_path / "one", keep="kind")
    assert set(pd.read_parquet(tmp_path / "out").kind) == {names[0]}


def test_a_group_is_known_in_another_type(data):
    place = np.arange(400) % 5
    data["y"] += 2 * place
    for fitted, new in [
        (pd.cut(place, [-1, 0, 1, 4]), pd.cut(place, [-1.0, 0, 1, 4])),
        (pd.Categorical([b"g%d" % k for k in place]), [b"g%d" % k for k in place]),
    ]:
        fit = zj.fit("y ~ (1 | g)", data.assign(g=fitted))
        np.testing.assert_allclose(fit.predict(data.assign(g=new)), fit.predict())
    fit = zj.fit("y ~ (1 | g)", data.assign(g=pd.Categorical([f"{k}.50" for k in place])))
    with pytest.warns(zj.FitWarning, match="'0.5' is taken for another than '0.50'"):
        fit.predict({"g": [0.5]})


def test_a_float32_response_equals_the_value_that_it_is_inflated_at():
    share = np.where(np.arange(60) % 3, np.linspace(0.2, 0.9, 60).round(2), 0.1)
    rows, narrow = {"share": share}, share.astype("float32")
    expected = zj.fit("share ~ 1", rows, family="beta", inflate={0.1: "~ 1"}).loglik
    options = {"family": "beta", "inflate": {np.float32(0.1): "~ 1"}}
    assert zj.fit("share ~ 1", {"share": narrow}, **options).loglik == pytest.approx(expected)
    many = zj.fit_many("~ 1", rows, narrow[:, None], **options)
    assert many["loglik"].iloc[0] == pytest.approx(expected)


@pytest.mark.parametrize("odd", [7, -3, 2.5, np.nan, np.inf, 1e6, 2.0**40, -0.0])
def test_many_whole_numbers_become_the_levels_that_pandas_finds(odd):
    values = np.r_[np.random.default_rng(0).choice([2.0, 3, 5, 900], 5000), odd]
    (codes, levels), found = pd.factorize(values, sort=True), as_factor(values)
    np.testing.assert_array_equal(found.codes, codes)
    np.testing.assert_array_equal(np.array(found.levels, float), levels)
