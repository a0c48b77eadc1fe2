"""Every source gives the fit of the same rows in memory, whatever its threads do."""

import random
import threading
import time

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset as ds
import pytest
from pyarrow import feather

import zijax as zj
from zijax.compilation.target import DeviceKind, pretending
from zijax.streaming import ahead, batches, delimited, feed, first_pass, reader, sample
from zijax.streaming.sources import source_of

FORMULA, ROWS = "y ~ x + site | x", 20_000


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    for module in (sample, first_pass):
        monkeypatch.setattr(module, "SIZE", 900)
    monkeypatch.setattr(batches, "BATCH_VALUES", 1)
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 2**15)
    monkeypatch.setattr(feed, "CPU_CHUNK_BYTES", 1)
    monkeypatch.setattr(feed, "CPU_KEPT_BYTES", 0)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(4)
    x, site = rng.normal(size=ROWS), rng.choice(["west", "east", "north"], ROWS)
    y = rng.poisson(np.exp(0.5 + 0.3 * x)) * (rng.logistic(size=ROWS) > x - 1)
    return pd.DataFrame({"y": y, "x": np.where(np.arange(ROWS) % 97, x, np.nan), "site": site})


def parts(frame, folder, suffix="parquet", **options):
    for k in range(4):
        part = frame[k * ROWS // 4 :][: ROWS // 4]
        getattr(part, f"to_{suffix}")(folder / f"{k}.{suffix}", **options)
    return folder


def arrow_stream(frame, path):
    with pa.ipc.new_stream(path, pa.table(frame).schema) as writer:
        writer.write_table(pa.table(frame), 7000)
    return path


def connected(frame):
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.from_arrow(pa.table(frame)).create("rows")
    return connection


def hive(frame, folder):
    frame.to_parquet(folder, partition_cols=["site"])
    return ds.dataset(folder, partitioning="hive")


SOURCES = {
    "CSV files": lambda frame, at: parts(frame, at, "csv", sep=";", decimal=","),
    "Feather": lambda frame, at: feather.write_feather(frame, at / "rows") or at / "rows",
    "Arrow stream": lambda frame, at: arrow_stream(frame, at / "rows.arrows"),
    "dataset": hive,
    "filtered dataset": lambda frame, at: ds.dataset(
        pa.table(pd.concat([frame.assign(y=-1), frame], ignore_index=True))
    ).filter(ds.field("y") >= 0),
    "scanner": lambda frame, at: ds.dataset(pa.table(frame)).scanner(),
    "reader": lambda frame, at: pa.table(frame).to_reader(3000),
    "CSV reader": lambda frame, at: frame.to_csv(at / "a") or pa.csv.open_csv(at / "a"),
    "relation": lambda frame, at: connected(frame).sql("select * from rows order by random()"),
    "result": lambda frame, at: connected(frame).execute("select * from rows"),
}


def assert_same(streamed, whole):
    pd.testing.assert_series_equal(streamed.coef, whole.coef, rtol=1e-7)
    assert (streamed.loglik, streamed.nobs) == pytest.approx((whole.loglik, whole.nobs), 1e-12)


@pytest.mark.filterwarnings("ignore:Arrow output on a DB-API result")
@pytest.mark.parametrize("kind", SOURCES)
def test_a_source_gives_the_fit_and_the_predictions_of_its_rows(kind, frame, tmp_path):
    (one := tmp_path / "one").mkdir(), (other := tmp_path / "other").mkdir()
    whole = zj.fit(FORMULA, frame)
    assert_same(zj.fit(FORMULA, SOURCES[kind](frame, one)), whole)
    found, expected = whole.predict(SOURCES[kind](frame, other)), whole.predict(frame)
    order = np.sort if kind in ("dataset", "relation") else np.asarray
    np.testing.assert_allclose(order(found), order(expected), rtol=1e-12)


def test_a_reader_that_is_spent_or_fails_is_refused(frame):
    zj.fit(FORMULA, once := pa.table(frame).to_reader())
    with pytest.raises(zj.DataError, match="only once"):
        zj.fit(FORMULA, once)

    def failing():
        yield from pa.table(frame).to_batches(5000)
        raise OSError("the server has gone")

    with pytest.raises(zj.DataError, match=r"Arrow reader: .*the server has gone"):
        zj.fit(FORMULA, pa.RecordBatchReader.from_batches(pa.table(frame).schema, failing()))


def test_a_query_that_varies_or_fails_is_refused(frame):
    connection = connected(frame)
    with pytest.raises(zj.DataError, match="other rows"):
        zj.fit(FORMULA, connection.sql("select y, site, random() as x from rows"))
    with pytest.raises(zj.DataError, match=r"DuckDB relation: .*Conversion"):
        zj.fit(FORMULA, connection.sql("select y, site, site::double as x from rows"))


def test_the_timing_and_number_of_threads_change_no_bit(frame, tmp_path, monkeypatch):
    folder, piece, seen = parts(frame, tmp_path), reader.Reader._piece, set()
    monkeypatch.setattr(ahead, "cores", lambda: 1)
    alone = zj.fit(FORMULA, folder)

    def delayed(*arguments):
        seen.add(threading.get_ident())
        time.sleep(0.01 * random.random())
        return piece(*arguments)

    monkeypatch.setattr(ahead, "cores", lambda: 5)
    monkeypatch.setattr(reader.Reader, "_piece", delayed)
    together = zj.fit(FORMULA, folder)
    assert len(seen) > 2
    np.testing.assert_array_equal(together.vcov, alone.vcov)
    np.testing.assert_array_equal(together.coef, alone.coef)


def test_threads_read_only_a_little_ahead_and_fail_in_order(monkeypatch):
    monkeypatch.setattr(ahead, "cores", lambda: 3)
    monkeypatch.setattr(ahead, "_PORTION_BYTES", 16)
    made = []

    def stream(first):
        for k in range(first, first + 100):
            made.append(k)
            yield np.array(k)
        raise OSError(f"after {first}")

    taken = []
    with pytest.raises(OSError, match="after 0"):
        for item in ahead.in_order(int, ahead.chained(map(stream, range(0, 1000, 100)))):
            taken.append(item)
            assert len(made) - len(taken) <= 12
    assert taken == [*range(100)]


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_the_chunks_that_fit_are_read_once_and_the_others_each_time(
    suffix, frame, tmp_path, monkeypatch
):
    folder, place, placed = parts(frame, tmp_path, suffix), feed.Feed._placed, []
    monkeypatch.setattr(
        feed.Feed, "_placed", lambda *a: placed.append(a[1].weights.sum()) or place(*a)
    )
    whole, moved = zj.fit(FORMULA, frame), []
    for chunks in (0, 3, 5):
        monkeypatch.setattr(feed, "CPU_KEPT_BYTES", chunks * 4096 * 64)
        assert_same(zj.fit(FORMULA, folder), whole)
        moved.append(sum(placed) / whole.nobs)
        placed.clear()
    assert moved[0] >= 2 and moved[2] == 1
    assert moved[1] == pytest.approx(1 + (moved[0] - 1) / 2, rel=0.01)


@pytest.mark.slow
def test_a_gpu_keeps_chunks_by_its_own_memory(frame, tmp_path, monkeypatch):
    folder, read, starts = parts(frame, tmp_path), reader.Reader.mapped, []
    monkeypatch.setattr(reader.Reader, "mapped", lambda *a: starts.append(a[2:]) or read(*a))
    whole = zj.fit(FORMULA, frame)
    with pretending(DeviceKind("gpu", 2 * 3 * 4096 * 64)):
        assert_same(zj.fit(FORMULA, folder), whole)
    assert starts[1] == (0,) and set(starts[2:]) == {((1 << batches.FILE_BITS) + 5000,)}


def test_a_panic_of_polars_is_no_end_of_the_rows(frame, tmp_path):
    frame[:1500].to_parquet(path := tmp_path / "rows.parquet", row_group_size=100)
    (lazy := pl.scan_parquet(path)).collect_schema()
    frame[:700].to_parquet(path, row_group_size=100)
    try:
        rows = sum(batch.size for batch in source_of(lazy).batches(["y"], (0, 1)))
    except zj.DataError as error:
        assert "Cannot read the lazy frame" in str(error)
    else:  # only if Polars itself can read the new file
        assert rows == len(lazy.select("y").collect())


def test_a_lazy_frame_stops_when_its_rows_are_not_wanted():
    before = set(threading.enumerate())
    found = source_of(pl.LazyFrame({"y": np.arange(10**6)})).batches(["y"], (0, 1))
    assert next(found).column("y")[5] == 5
    (thread,) = (one for one in set(threading.enumerate()) - before if "run" in one.name)
    found.close()
    thread.join(30)
    assert not thread.is_alive()
