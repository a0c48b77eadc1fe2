"""Streaming, the host's share, float32 and wide factors: python big.py [PART ...].

It runs on whatever devices JAX finds, and prints them. The largest files take 2 GB of disk.
"""

import os
import sys
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import harness
import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, dataset
from scipy.special import expit

FORMULA, TRUTH = "y ~ x + site | z", np.array([1, 0.4, 0.2, -0.2, -0.7, 1])
SIZES, FILE_ROWS = (10**6, 10**7, 10**8), 10**6
READERS = {"Parquet": "parquet", "Feather": "feather", "CSV": "csv", "CSV, gzip": "csv.gz"}
READERS |= dict.fromkeys(["Arrow dataset", "Polars", "DuckDB", "DuckDB, read once"])


def simulate(rows, seed=0):
    rng = np.random.default_rng(seed)
    (x, z), site = rng.normal(size=(2, rows)), rng.integers(0, 3, rows)
    mean = np.exp(TRUTH[0] + TRUTH[1] * x + np.r_[0, TRUTH[2:4]][site])
    y = rng.poisson(mean) * (rng.uniform(size=rows) > expit(TRUTH[4] + TRUTH[5] * z))
    site = pd.Categorical.from_codes(site, ["east", "north", "west"])
    return pd.DataFrame({"y": y, "x": x, "z": z, "site": site})


def streamed_job(folder, count):
    import zijax as zj
    from zijax.streaming import sources

    passes, read = [], sources.Parquet.batches
    sources.Parquet.batches = lambda *arguments: passes.append(1) or read(*arguments)
    files = sorted(Path(folder).iterdir())[: int(count)]
    fit, times = harness.timed(lambda: zj.fit(FORMULA, files), 1)
    errors = np.abs((fit.coef - TRUTH) / fit.se).max()
    harness.report(**times, passes=len(passes) // 2, errors=errors, status=fit.status)


def streamed():
    with tempfile.TemporaryDirectory() as folder:
        for k in range(SIZES[-1] // FILE_ROWS):
            simulate(FILE_ROWS, k).to_parquet(Path(folder, f"{k:03}.parquet"))
        runs = [harness.python("big.py", "streamed_job", folder, n // FILE_ROWS) for n in SIZES]
    rows = [
        (
            f"{size:,}",
            *map(harness.seconds, (run["cold"], run["warm"])),
            f"{1e9 * run['warm'] / size:.0f}",
            run["passes"],
            f"{run['peak_mib']:,.0f}",
            f"{run['errors']:.1f}",
        )
        for size, run in zip(SIZES, runs, strict=True)
    ]
    harness.table(
        ["Rows", "Cold", "Warm", "ns a row", "Reads", "Peak MiB", "Largest z from the truth"], rows
    )
    for run in runs:
        harness.require(run["status"] == "converged" and run["errors"] < 4, "A fit is wrong.")
        harness.require(run["peak_mib"] < 1900, "A streamed fit took more than 2 GB.")
    harness.require(runs[2]["warm"] < 12 * runs[1]["warm"], "The time is not linear.")
    # One file does not fill the queue of the reading threads, so the smallest run is no baseline.
    harness.require(runs[2]["peak_mib"] < 1.1 * runs[1]["peak_mib"], "The memory is not flat.")


def _write(frame, folder, number):
    frame.to_parquet(Path(folder, f"{number}.parquet"))
    frame.to_feather(Path(folder, f"{number}.feather"))
    table = pa.table(frame.round(6).astype({"site": str}))
    for name in (f"{number}.csv", f"{number}.csv.gz"):
        with pa.output_stream(Path(folder, name)) as file:
            csv.write_csv(table, file)


def _opened(kind, folder):
    if kind == "Arrow dataset":
        return dataset.dataset(sorted(Path(folder).glob("*.parquet")))
    if kind == "Polars":
        import polars

        return polars.scan_parquet(f"{folder}/*.parquet")
    if kind.startswith("DuckDB"):
        import duckdb

        relation = duckdb.connect().read_parquet(f"{folder}/*.parquet")
        return relation if kind == "DuckDB" else relation.to_arrow_reader(2**17)
    return f"{folder}/*.{READERS[kind]}"


def reader_job(kind, folder):
    """The first pass, and the host's part of a later one: all but coding and summing."""
    from zijax.parallel.devices import Devices
    from zijax.problem.specifying import specify
    from zijax.streaming import feed, first_pass, sources
    from zijax.streaming.reader import Reader, StreamRequest

    source = sources.source_of(_opened(kind, folder))
    reader = Reader.of(StreamRequest(specify(FORMULA), source, None, None, {}), Devices.of())
    clocks = [(time.perf_counter(), time.process_time())]
    problem, count = first_pass.read_problem(reader)
    clocks.append((time.perf_counter(), time.process_time()))
    chunks = feed.Feed(reader, problem, count, lambda rows: rows)._host_chunks(feed._Kept([]))
    weight = sum(chunk.weights.sum() for chunk, _ in chunks)
    clocks.append((time.perf_counter(), time.process_time()))
    harness.report(ns=1e9 * np.diff(clocks, axis=0).ravel() / count, rows=weight)


def readers(files=10):
    with tempfile.TemporaryDirectory() as folder:
        for k in range(files):
            _write(simulate(FILE_ROWS, k), folder, k)
        runs = {kind: harness.python("big.py", "reader_job", kind, folder) for kind in READERS}
    harness.table(
        ["Source", "First pass, ns a row", "of CPU", "Later pass, ns a row", "of CPU", "Peak MiB"],
        [[k, *(f"{v:,.0f}" for v in (*run["ns"], run["peak_mib"]))] for k, run in runs.items()],
    )
    harness.require({run["rows"] for run in runs.values()} == {files * FILE_ROWS}, "Rows are lost.")


def host_job(rows):
    """The calling thread's CPU time is the host's, since XLA computes in other threads."""
    import jax

    import zijax as zj
    from zijax import api
    from zijax.compilation.target import DeviceKind, current_target, pretending

    def times(data, formula=FORMULA):
        zj.fit(formula, data)
        found = []
        for _ in range(3):
            began = time.thread_time(), time.process_time()
            zj.fit(formula, data)
            found.append(np.subtract((time.thread_time(), time.process_time()), began))
        return np.min(found, axis=0)

    frame, target = simulate(int(rows)), current_target()
    with jax.enable_x64(True):
        numbers = frame.assign(site=frame.site.cat.codes)
        arrays = {name: jax.device_put(own.to_numpy()) for name, own in numbers.items()}
    with mock.patch.object(api, "_suits_the_device", lambda *_: False):
        found = {"A frame, coded by the host": times(frame)}
    # A CPU runs the GPU's code here, which shows the host's time and says nothing of a GPU's.
    with pretending(DeviceKind("gpu", 2**34)) if target.is_cpu else nullcontext():
        found["A frame, coded by the device"] = times(frame)
        found["JAX arrays"] = times(arrays, FORMULA.replace("site", "C(site)"))
    harness.report(found=found)


def host(sizes=SIZES[:2]):
    rows = []
    for size in sizes:
        with mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1"):  # or its time would be missed
            found = harness.python("big.py", "host_job", size)["found"]
        whole = next(iter(found.values()))[1]
        rows += [
            (f"{size:,}", way, harness.seconds(own), f"{own / whole:.0%}")
            for way, (own, _) in found.items()
        ]
    harness.table(["Rows", "Data", "The host's CPU time", "Of the first fit's CPU time"], rows)


def precision_job():
    import zijax as zj
    from zijax.check_devices import _uniform_x

    frame, rows = simulate(10**7), []
    for family in ("poisson", "negbin"):
        if family == "negbin":
            frame["y"] = np.random.default_rng(1).poisson(frame["y"])
        (double, slow), (single, quick) = (
            harness.timed(lambda p=p, f=family: zj.fit(FORMULA, frame, family=f, precision=p), 2)
            for p in ("float64", "float32")
        )
        gap, errors = (single.coef - double.coef) / double.se, single.se / double.se - 1
        rows.append(
            [
                f"{family}, 10⁷ rows",
                slow["warm"],
                quick["warm"],
                gap.abs().max(),
                errors.abs().max(),
            ]
        )
    truth = zj.Scenario(
        "y ~ x | x", coef={"main": [3, -1.5], "zero": [0.5, -0.5]}, covariates=_uniform_x
    )
    (double, slow), (single, quick) = (
        harness.timed(lambda p=p: zj.study(truth, 250, 10_000, 1, progress=False, precision=p), 2)
        for p in ("float64", "float32")
    )
    double, single = double.replicates(), single.replicates()
    gap, errors = (
        (single.estimate - double.estimate) / double.std_error,
        single.std_error / double.std_error - 1,
    )
    rows.append(["a study", slow["warm"], quick["warm"], gap.abs().max(), errors.abs().max()])
    harness.report(rows=rows)


def precision():
    rows = harness.python("big.py", "precision_job")["rows"]
    harness.require(all(row[3] < 0.01 for row in rows), "float32 is more than 1% of an error off.")
    shown = [(f, *map(harness.seconds, times), f"{a:.0e}", f"{b:.0e}") for f, *times, a, b in rows]
    harness.table(["Work", "float64", "float32", "Estimates, in errors", "Errors, relative"], shown)


def wide_job(levels, method, cov):
    import zijax as zj

    frame, rng = simulate(10**6), np.random.default_rng(2)
    frame["level"] = rng.integers(0, int(levels), len(frame))
    fit, times = harness.timed(
        lambda: zj.fit("y ~ x + site + C(level) | z", frame, method=method, cov=cov), 0
    )
    harness.report(**times, steps=fit.steps, loglik=fit.loglik, status=fit.status)


def wide():
    cases = [(2000, "newton", "observed"), (2000, "lbfgs", "observed"), (2000, "lbfgs", "none")]
    cases += [(2000, "adam", "none"), (20_000, "lbfgs", "none")]
    runs = [harness.python("big.py", "wide_job", *case) for case in cases]
    rows = [
        (*case, harness.seconds(run["cold"]), run["steps"], f"{run['peak_mib']:,.0f}")
        for case, run in zip(cases, runs, strict=True)
    ]
    harness.table(["Levels", "method", "cov", "Cold", "Steps", "Peak MiB"], rows)
    harness.require(np.ptp([run["loglik"] for run in runs[:4]]) < 1e-4, "The methods disagree.")
    harness.require(all(run["status"] == "converged" for run in runs), "A wide fit failed.")


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].endswith("_job"):
        globals()[sys.argv[1]](*sys.argv[2:])
    else:
        print(harness.machine("pyarrow", "optax"), end="\n\n")
        for part in sys.argv[1:] or ["streamed", "readers", "host", "precision", "wide"]:
            globals()[part]()
        harness.finish()
