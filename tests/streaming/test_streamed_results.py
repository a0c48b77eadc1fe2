"""Residuals, frequencies, effects and scores of streamed rows are those of the rows in memory."""

# ruff: noqa: F401, F811  (fixtures are imported)

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal
from paths import TESTS
from streamed import FORMULA, ROWS, draw_rows, passes, small_pieces, write

import zijax as zj
from zijax.reporting import streamed_scores

FRAME = draw_rows()


@pytest.fixture
def files(tmp_path):
    return write(FRAME, tmp_path / "data")


@pytest.fixture
def fits(files):
    """Streamed, and in memory."""
    return [zj.fit(FORMULA, data, weights="w") for data in (files, FRAME)]


def assert_alike(fits, use):
    assert_frame_equal(*map(use, fits), rtol=2e-6, atol=1e-8)


@pytest.mark.slow
def test_every_kind_of_residual(fits, tmp_path):
    streamed, whole = fits
    kinds, path = ["response", "pearson", "quantile", "deviance", "anscombe"], tmp_path / "out"
    streamed.write_residuals(path, kinds, 5, keep="group")
    written = pd.read_parquet(path)
    assert written.group.equals(FRAME.group) and written.pearson.isna().equals(FRAME.z.isna())
    for kind in kinds:
        np.testing.assert_allclose(written[kind][whole.rows], whole.residuals(kind, 5), atol=1e-7)
    np.testing.assert_array_equal(streamed.residuals("quantile", 5), written["quantile"].dropna())
    with pytest.raises(zj.ModelError, match="no file of predictions"):
        streamed.write_predictions(path, tmp_path / "data")
    with pytest.raises(zj.ModelError, match="in memory"):
        whole.write_residuals(path)


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_rows_without_weight_that_cannot_be_coded(tmp_path):
    frame, (unknown, infinite) = FRAME.copy(), FRAME.index[(FRAME.w == 0) & FRAME.z.notna()][:2]
    frame.loc[unknown, "site"], frame.loc[infinite, "x"] = "yonder", np.inf
    streamed, whole = (zj.fit(FORMULA, d, weights="w") for d in (write(frame, tmp_path), frame))
    expected = np.where(whole.rows == unknown, np.nan, whole.residuals())
    np.testing.assert_allclose(streamed.residuals(), expected, atol=1e-7)


@pytest.mark.slow
def test_frequencies(fits, files, passes):
    for options in ({}, {"top": 4, "pool": False}, {"edges": [0, 3, 7]}):
        assert_alike(fits, lambda fit, options=options: fit.frequencies(**options).table)
    assert len(passes) == 6
    assert_alike(fits, zj.Fit.inflated_values)
    amounts = [zj.fit("amount ~ x", d, family="gaussian", weights="w") for d in (files, FRAME)]
    assert_alike(amounts, lambda fit: fit.frequencies().table)
    for refused in (lambda f: f.frequencies(level=0.9), lambda f: f.residuals(by="site")):
        with pytest.raises(zj.ModelError, match="streamed"):
            refused(fits[0])


@pytest.mark.slow
def test_effects_are_averaged_over_all_rows(fits, files, passes):
    streamed, whole = fits
    assert_alike(fits, zj.Fit.effects)
    assert len(passes) == 1
    assert_alike(fits, lambda fit: fit.effects(iter(["x"]), split=True, slope="eydx", by="site"))
    assert_alike(fits, lambda fit: fit.contrast({"x": 0}, {"x": 1}, by="site", joint=True))
    grid, by = {"z": [0, 1]}, ["band", "w"]
    expected = whole.margins(grid, by=[FRAME.band, FRAME.w])
    for found in (streamed.margins(grid, by=by), whole.margins(grid, by=by, data=files)):
        assert_frame_equal(found, expected, rtol=2e-6)
    used = FRAME.dropna()
    by_hand = np.average(whole.predict(used.assign(z=1)), weights=used.w)
    assert streamed.margins({"z": 1}).estimate[0] == pytest.approx(by_hand)
    with pytest.raises(zj.ModelError, match="by= names"):
        streamed.effects(by=FRAME.band)


def test_a_value_that_the_sample_misses_makes_an_effect_a_slope(tmp_path):
    frame = FRAME.assign(x=np.where(FRAME.index == 4321, 0.5, FRAME.noise > 0))
    fits = [zj.fit(FORMULA, data) for data in (write(frame, tmp_path), frame)]
    assert 0.5 not in fits[0]._fitted.problem.columns["x"]
    assert_alike(fits, lambda fit: fit.effects("x", "mean"))


@pytest.mark.slow
def test_scores_of_streamed_rows(fits, tmp_path, monkeypatch):
    frame = FRAME.assign(z=FRAME.z.mask(FRAME.index < ROWS / 3), t=1 + FRAME.noise**2)
    folder, named = write(frame, tmp_path / "new"), {"a": fits[0], "b": fits[1]}
    assert_frame_equal(*(zj.scores(named, d, exposure="t") for d in (folder, frame)), rtol=1e-10)
    monkeypatch.setattr(streamed_scores, "MOST_RATES", 1000)
    binned, exact = (zj.scores(fits[0], d, "gini").gini.item() for d in (folder, frame))
    assert 0 < abs(binned - exact) < 1e-4
    with pytest.raises(zj.ModelError, match="column names"):
        zj.scores(fits[0], folder, weights=frame.w)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize("options", [{"weights": "w"}, {"cov": "robust"}, {"cluster": "group"}])
def test_score_tests(options, files):
    fits = [zj.fit("y ~ x", data, **options) for data in (files, FRAME)]
    for kind in ("zero_inflation", "both"):
        streamed, whole = (zj.score_test(fit, kind).statistic for fit in fits)
        assert streamed == pytest.approx(whole, 1e-6)
    with pytest.raises(zj.ModelError, match="covariates="):
        zj.score_test(fits[0], covariates="~ x")


def test_a_saved_fit_is_given_its_rows_again(fits, files, tmp_path):
    fit, expected = fits[0], fits[0].residuals()
    fit.save(path := tmp_path / "fit")
    np.testing.assert_array_equal(copy.deepcopy(fit).residuals(), expected)
    moved = files.rename(tmp_path / "moved")
    for loaded in (zj.load(path), pickle.loads(pickle.dumps(fit))):
        for use in (zj.Fit.residuals, zj.Fit.effects, zj.Fit.frequencies, zj.Fit.bootstrap):
            with pytest.raises(zj.ModelError, match="with_data"):
                use(loaded)
        np.testing.assert_array_equal(loaded.with_data(moved).residuals(), expected)
    reordered = loaded.with_data(write(FRAME[::-1], tmp_path / "reversed"))
    assert_frame_equal(reordered.frequencies().table, fits[1].frequencies().table, rtol=1e-6)
    with pytest.raises(zj.DataError, match="another order"):
        reordered.residuals()
    swapped = FRAME.site.to_numpy(copy=True)
    swapped[[0, -1]] = swapped[[-1, 0]]
    for changed in (FRAME.assign(x=-FRAME.x), FRAME.assign(site=swapped), FRAME[1:]):
        with pytest.raises(zj.DataError, match="differ from those that were fitted"):
            loaded.with_data(write(changed, tmp_path / "changed"))
    with pytest.raises(zj.ModelError, match="holds its rows"):
        fits[1].with_data(moved)


def test_files_that_changed_since_the_fit_are_refused(fits, files, tmp_path):
    shift = [0]  # a query has no time stamp, so only its rows can tell
    moving = pl.col("y").map_batches(lambda y: y + shift[0], pl.Int64, is_elementwise=True)
    lazy = zj.fit(FORMULA, pl.from_pandas(FRAME).lazy().with_columns(moving), weights="w")
    lazy.write_residuals(path := tmp_path / "out")
    before = path.read_bytes()
    write(FRAME.assign(y=np.roll(FRAME.y, 1)), files)
    shift[0] = 1
    for fit in (fits[0], lazy):
        for use in (zj.Fit.frequencies, zj.Fit.bootstrap, lambda fit: fit.write_residuals(path)):
            with pytest.raises(zj.DataError, match=r"changed|differ"):
                use(fit)
    assert path.read_bytes() == before


def test_a_streamed_fit_of_version_8_knows_its_rows():
    rows = TESTS / "saved" / "streamed-rows.parquet"
    loaded = zj.load(TESTS / "saved" / "streamed-v8.zijax").with_data(rows)
    whole = zj.fit(FORMULA, pd.read_parquet(rows))
    np.testing.assert_allclose(loaded.residuals(), whole.residuals(), atol=1e-6)
