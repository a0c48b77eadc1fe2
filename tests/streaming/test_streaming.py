"""Streamed fits equal those of the same rows in memory, however the files are laid out."""

import inspect

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit

import zijax as zj
from zijax.streaming import batches, feed, first_pass, sample, sources

FORMULA = "y ~ x + site + C(batch) + rare + offset(log(t)) | x"
ROWS = 20_000


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    """So that a few thousand rows make many batches and chunks, and the sample is a small part."""
    for module in (sample, first_pass):
        monkeypatch.setattr(module, "SIZE", 900)
    monkeypatch.setattr(batches, "BATCH_VALUES", 1)
    monkeypatch.setattr(feed, "CPU_CHUNK_BYTES", 1)
    monkeypatch.setattr(feed, "CPU_KEPT_BYTES", 0)


@pytest.fixture(scope="module")
def frame():
    """Sorted by the response, with missing values, and levels that only a few late rows have."""
    rng = np.random.default_rng(6)
    x, t = rng.normal(size=ROWS), rng.uniform(1, 2, ROWS)
    y = rng.poisson(t * np.exp(0.5 + 0.3 * x)) * (rng.uniform(size=ROWS) > expit(x - 1))
    frame = pd.DataFrame({"y": y, "x": x, "t": t}).sort_values("y", ignore_index=True)
    late = np.arange(ROWS) >= ROWS - 6
    return frame.assign(
        site=np.where(late, "arctic", rng.choice(["west", "east"], ROWS)),
        batch=np.where(np.roll(late, -500), 7, rng.integers(1, 3, ROWS)),
        rare=np.roll(late, -900),
        w=rng.integers(0, 4, ROWS) + late,
        group=rng.integers(0, 300, ROWS).astype(str),
        x=frame.x.mask(rng.uniform(size=ROWS) < 0.02),
    )


def write(frame, folder, count=3, **options):
    folder.mkdir(exist_ok=True)
    for k, rows in enumerate(np.array_split(np.arange(len(frame)), count)):
        frame.iloc[rows].to_parquet(folder / f"part-{k}.parquet", row_group_size=1500, **options)
    return folder


@pytest.fixture
def files(frame, tmp_path):
    (write(frame, tmp_path / "data") / "_SUCCESS").touch()
    return tmp_path / "data"


def assert_same(streamed, whole):
    pd.testing.assert_series_equal(streamed.coef, whole.coef, rtol=1e-8)
    pd.testing.assert_series_equal(streamed.se, whole.se, rtol=1e-5)
    assert (streamed.loglik, streamed.bic) == pytest.approx((whole.loglik, whole.bic), rel=1e-12)
    assert (streamed.nobs, streamed.status) == (pytest.approx(whole.nobs, 1e-12), whole.status)


@pytest.mark.parametrize("options", [{}, {"cov": "robust", "weights": "w"}, {"cluster": "group"}])
def test_a_folder_gives_the_exact_fit(options, frame, files):
    streamed, whole = (zj.fit(FORMULA, data, **options) for data in (files, frame))
    assert_same(streamed, whole)
    assert streamed.summary().split("Status")[0] == whole.summary().split("Status")[0]


def test_a_file_a_glob_a_list_and_a_lazy_frame(frame, files, tmp_path):
    frame.to_parquet(single := tmp_path / "all.parquet")
    whole, listed = zj.fit(FORMULA, frame), sorted(files.glob("part*"))
    for data in (str(single), str(files / "part-*"), listed, pl.scan_parquet(listed)):
        assert_same(zj.fit(FORMULA, data), whole)


def test_partitions_and_declared_orders(frame, tmp_path):
    ordered = frame.assign(site=pd.Categorical(frame.site, ["west", "unused", "arctic", "east"]))
    ordered.to_parquet(tmp_path / "hive", partition_cols=["batch"])
    assert_same(zj.fit(FORMULA, tmp_path / "hive"), zj.fit(FORMULA, ordered))


def test_it_takes_few_passes(files, monkeypatch):
    passes, read = [], sources.Parquet.batches
    monkeypatch.setattr(sources.Parquet, "batches", lambda *a: passes.append(1) or read(*a))
    zj.fit("y ~ x | x", files)
    assert len(passes) <= 5
    passes.clear()
    monkeypatch.setattr(feed, "CPU_KEPT_BYTES", 2**26)
    zj.fit("y ~ x | x", files)
    assert len(passes) == 2


def test_a_term_that_only_the_sample_finds_redundant_is_kept(frame, tmp_path):
    near = frame.assign(u=frame.x + 0.5 * np.isin(np.arange(ROWS), [15_000, 15_003]), v=2 * frame.x)
    with pytest.warns(zj.FitWarning, match="main part: 'v'. Each"):
        fits = [zj.fit("y ~ x + u + v", data) for data in (write(near, tmp_path), near)]
    assert_same(*fits)


def test_smooths_ties_and_units(frame, files, monkeypatch):
    """The sample is all the rows here, so that both fits have one basis."""
    few = frame[::40].assign(y=lambda d: 100 * d.y)
    model = {"family": "gaussian", "inflate": zj.Tied()}
    fits = [zj.fit("y ~ s(x, k=5) + offset(9 * t)", d, **model) for d in (write(few, files), few)]
    np.testing.assert_allclose(fits[0].tidy().iloc[:, 2:4], fits[1].tidy().iloc[:, 2:4], rtol=1e-4)


def test_every_method_is_right_or_refuses(frame, files, tmp_path):
    """None may pass the sample off as the data."""
    zj.fit(FORMULA, files).save(tmp_path / "fit")
    streamed, whole, new = zj.load(tmp_path / "fit"), zj.fit(FORMULA, frame), frame[::999].dropna()
    given = {"profile": ("main", "x"), "contrast": ({"x": 0}, {"x": 1})}
    given |= {"member": (1,), "forecast": (1,), "derived": (lambda coef: coef.iloc[0] ** 2,)}
    answered = set()
    for name in dir(zj.Fit):
        if name.startswith(("_", "write_")) or name in (
            "save",
            "with_data",
            "summary",
            "starts",
            "steps",
        ):
            continue

        def use(fit, name=name, **options):
            found = getattr(fit, name)
            return found(*given.get(name, ()), **options) if callable(found) else found

        member = getattr(zj.Fit, name)
        takes_data = callable(member) and "data" in inspect.signature(member).parameters
        for options in [{}] + [
            {"data": new} | ({"seed": 1} if name == "simulate" else {})
        ] * takes_data:
            try:
                found = use(streamed, **options)
            except zj.ModelError:
                continue
            answered.add((name, bool(options)))
            one, other = (
                pd.DataFrame(v if np.ndim(v) else [v]) for v in (found, use(whole, **options))
            )
            # An interval's end can be near zero, and then it is less exact than its parts.
            least = 1e-6 if "conf_low" in one else 1e-9
            pd.testing.assert_frame_equal(one, other, rtol=1e-5, atol=least)
    assert {("effects", True), ("predict_interval", True), ("term_tests", False)} <= answered
    for refused in (zj.Scenario.from_fit, zj.plot.rootogram, zj.plot.qq):
        with pytest.raises(ValueError, match="streamed"):
            refused(streamed)
    with pytest.raises(ValueError, match="streamed"):
        streamed.confint(method="profile")


def test_streamed_fits_are_compared_and_tested(frame, files):
    null, full, expected = "y ~ x | x", FORMULA.replace(" + offset(log(t))", ""), []
    for data in (files, frame):
        test = zj.lrt(zj.fit(null, data), zj.fit(full, data))
        expected.append((test.statistic, test.df))
    assert expected[0] == pytest.approx(expected[1])
    with pytest.raises(ValueError, match="differ in their rows"):
        zj.compare([zj.fit(null, files), zj.fit("y ~ t | t", files)])


def test_predictions_stream_to_parquet(frame, files, tmp_path):
    fit = zj.fit(FORMULA, frame)
    fit.write_predictions(
        out := tmp_path / "out.parquet", files, ["mean", "prob_zero"], keep="site"
    )
    expected = frame[["site"]].assign(
        mean=fit.predict(frame), prob_zero=fit.predict(frame, "prob_zero")
    )
    pd.testing.assert_frame_equal(pd.read_parquet(out), expected)
    np.testing.assert_allclose(fit.predict(files, "pmf", at="y"), fit.predict(frame, "pmf", at="y"))
    before = out.read_bytes()
    write(frame.assign(site=frame.site.replace("arctic", "south")), files)
    with pytest.raises(ValueError, match=r"'south' in row 6660 of .*part-2"):
        fit.write_predictions(out, files)
    first = files / "part-0.parquet"
    for path, data in ((first, files), (files / "new", files), (files / "part-9", files / "part*")):
        with pytest.raises(ValueError, match="among the data"):
            fit.write_predictions(path, data)
    with pytest.raises(ValueError, match="no file of predictions"):
        fit.write_predictions(first, pl.scan_parquet(first))
    assert out.read_bytes() == before
    assert not list(tmp_path.glob(".zijax*"))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda part: part.drop(columns="x"), "no column 'x' in .*part-1"),
        (lambda part: part.assign(x="a"), "text or dates in .*part-1.*numbers in .*part-0"),
        (
            lambda part: part.assign(y=np.where(np.arange(len(part)) == 5000, -1, part.y), x=1),
            "-1 in row 5000 of .*part-1",
        ),
        (
            lambda part: part.assign(t=np.where(np.arange(len(part)) == 77, 0, 1), x=1),
            "-inf in row 77 of .*part-1",
        ),
        (lambda part: part.assign(x=pd.Timestamp(2020, 1, 1)), "'x' is text or dates in .*part-1"),
        (lambda part: part.assign(x=[[1]] * len(part)), "'x' of .*part-1.*neither numbers"),
        (lambda part: b"y,x\n1,2\n", "Cannot read .*part-1"),
        (lambda part: part.to_parquet()[:-20], "Cannot read .*part-1"),
        (
            lambda part: (whole := part.to_parquet())[:4] + bytes(900) + whole[904:],
            "Cannot read .*part-1",
        ),
    ],
)
def test_a_bad_file_is_named(spoil, message, files):
    spoilt = spoil(pd.read_parquet(path := files / "part-1.parquet"))
    path.write_bytes(spoilt if isinstance(spoilt, bytes) else spoilt.to_parquet())
    with pytest.raises(zj.DataError, match=message):
        zj.fit(FORMULA, files)


@pytest.mark.parametrize("column", ["x", "y"])
def test_data_that_change_between_passes_are_refused(column, frame):
    shifting = (
        pl.from_pandas(frame[["y", "x"]].dropna()).lazy().with_columns(pl.col(column).shuffle())
    )
    with pytest.raises(zj.DataError, match="other rows"):
        zj.fit("y ~ x | x", shifting)


@pytest.mark.parametrize("weights", [None, "w", "t"])
def test_transforms_get_the_constants_of_all_the_rows(weights, frame, files):
    formula = "y ~ poly(x, 3) + I(center(t)^2) | scale(exp(2 * x))"
    assert_same(*(zj.fit(formula, data, weights=weights) for data in (files, frame)))


def test_a_file_gives_the_model_of_the_frame_that_wrote_it(frame, tmp_path):
    few = frame[["y", "x", "site"]].assign(g=pd.Categorical(np.arange(ROWS) % 3 * 5 + 5))[::-1]
    few.set_index(pd.Index(np.arange(ROWS) ** 2, name="id")).to_parquet(tmp_path / "pandas")
    polars = pl.from_pandas(few.drop(columns="g")[7:]).cast({"site": pl.Categorical})
    polars = polars.sort("site", descending=True)
    polars.write_parquet(tmp_path / "polars")
    for name, whole in (("pandas", few), ("polars", polars)):
        assert_same(zj.fit("y ~ .", tmp_path / name), zj.fit("y ~ .", whole))


def test_files_are_in_natural_order_and_folders_keep_their_types(frame, tmp_path):
    write(frame, tmp_path / "twelve", 12)
    fit = zj.fit(FORMULA, frame)
    np.testing.assert_allclose(fit.predict(tmp_path / "twelve"), fit.predict(frame))
    for code, dose, flag in (("01", "0.5", "True"), ("02", "2", "false")):
        (folder := tmp_path / f"code={code}/dose={dose}/flag={flag}").mkdir(parents=True)
        frame[:1].to_parquet(folder / "part")
    source = sources.source_of(sorted(tmp_path.glob("code=*")))
    found = [b.arrow.to_pylist()[0] for b in source.batches(["code", "dose", "flag"], (0, 1))]
    assert [(row["code"], row["dose"], row["flag"]) for row in found] == [
        ("01", 0.5, True),
        ("02", 2, False),
    ]


def test_bad_requests_are_refused(files, tmp_path):
    refused = {
        "no Parquet file": {"data": tmp_path / "absent*"},
        "twice": {"data": [files, files / "part-0.parquet"]},
        "names of columns": {"weights": np.ones(ROWS)},
        "'newton' or 'lbfgs'": {"method": "em"},
        "Local": {"inflate": zj.Local("x")},
        "no rows to fit": {
            "data": pl.scan_parquet(files / "part-0.parquet").filter(pl.col("y") < 0)
        },
    }
    for message, options in refused.items():
        with pytest.raises(ValueError, match=message):
            zj.fit(**{"formula": "y ~ x", "data": files} | options)


@pytest.mark.slow
@pytest.mark.parametrize("inflate", ["~ x", zj.Diagonal("~ 1", law="poisson")])
def test_a_pair_is_fitted_and_predicted_as_in_memory(inflate, frame, tmp_path):
    rng = np.random.default_rng(2)
    shared = rng.poisson(0.7, 5000) * (frame.y[::4] > 0)
    pairs = frame[::4].assign(a=frame.y + shared, b=shared + rng.poisson(1.0 * (frame.y[::4] > 0)))
    pairs[["a", "b"]] = np.where(rng.uniform(size=(5000, 1)) < 0.2, 1, pairs[["a", "b"]])
    folder, model = write(pairs, tmp_path / "pairs"), {"inflate": inflate}
    streamed, whole = (
        zj.fit("cbind(a, b) ~ x", data, family="bivariate_poisson", **model)
        for data in (folder, pairs)
    )
    assert_same(streamed, whole)
    means = whole.predict(pairs)
    np.testing.assert_allclose(streamed.predict(folder), means, rtol=1e-7)
    streamed.write_predictions(path := tmp_path / "out.parquet", folder, ["mean", "prob_equal"])
    written = pd.read_parquet(path)
    assert list(written) == ["mean_1", "mean_2", "prob_equal"]
    np.testing.assert_allclose(written[["mean_1", "mean_2"]], means, rtol=1e-7)
