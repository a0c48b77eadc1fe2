"""Several devices and several real processes, on loopback, give the answers of one."""

import json
import subprocess
import sys
from contextlib import contextmanager

import jax
import numpy as np
import pandas as pd
import pytest
import worker
from batch_drivers import fused_batches
from scipy.special import expit
from worker import FORMULA, SCENARIO, estimates, numbers

import zijax as zj
from zijax.streaming import first_pass, sample

ROWS = 12_301


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Five files of unequal size, sorted by x, of which only the fourth has one of the sites."""
    for module in (sample, first_pass):
        monkeypatch.setattr(module, "SIZE", worker.SAMPLE_ROWS)
    rng = np.random.default_rng(3)
    x, z = np.sort(rng.normal(size=ROWS)), rng.normal(size=ROWS)
    y = rng.poisson(np.exp(1 + 0.3 * x)) * (rng.uniform(size=ROWS) > expit(z - 1))
    site = np.where(np.arange(ROWS) // 40 == 200, "alp", rng.choice(["dale", "bay"], ROWS))
    frame = pd.DataFrame({"y": y, "x": x, "z": z, "site": site, "group": np.arange(ROWS) % 97})
    for name in ("data", "bad"):
        (tmp_path / name).mkdir()
        for k, rows in enumerate(np.split(np.arange(ROWS), [1100, 5000, 7000, 12_000])):
            frame.iloc[rows].to_parquet(tmp_path / name / f"{k}.parquet", index=False)
    (tmp_path / "bad" / "3.parquet").write_text("no table")
    frame.to_parquet(tmp_path / "all.parquet", row_group_size=7000)
    zj.fit("y ~ x | z", frame[::31]).save(tmp_path / "fit")
    return tmp_path


@contextmanager
def started(job, folder, count, devices=1):
    port = worker.free_port()
    sizes = enumerate(np.broadcast_to(devices, count))
    commands = ([job, folder, rank, count, size, port] for rank, size in sizes)
    processes = [
        subprocess.Popen([sys.executable, worker.__file__, *map(str, c)]) for c in commands
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def run(job, folder, count, devices=1):
    with started(job, folder, count, devices) as processes:
        status = 143 if count == 2 else 0  # two processes end with a study that gets SIGTERM
        assert [process.wait(400) for process in processes] == [status] * count
    return [json.loads((folder / f"{job}-{rank}.json").read_text()) for rank in range(count)]


def assert_equal(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
@fused_batches()
def test_three_local_devices(folder):
    (found,), frame = run("local", folder, 1, devices=3), pd.read_parquet(folder / "data")
    assert_equal(found["fit"], numbers(zj.fit(FORMULA, frame)))
    assert_equal(found["given"], numbers(zj.fit(FORMULA, frame[:1001], cov="robust")))
    kinds, sizes = zip(*found["exchanged"], strict=True)
    assert (set(kinds), max(sizes)) == ({"all-reduce"}, 4 * 4)  # no more than a Hessian
    assert_equal(found["files"], numbers(zj.fit(FORMULA, folder / "data", cluster="group")))
    assert_equal(found["draws"], zj.load(folder / "fit").bootstrap(101, seed=1).draws)
    assert_equal(found["study"], estimates(zj.study(SCENARIO, 40, 50, seed=1)))


@pytest.mark.slow
@pytest.mark.parametrize("devices", [[1, 2], [1, 1, 1]], ids=["unequal", "three"])
@fused_batches()
def test_processes_share_the_files(devices, folder):
    count, fit = len(devices), zj.fit(FORMULA, folder / "data", cluster="group")
    found = run("hosts", folder, count, devices)
    assert sorted(number for own in found for number in own["opened"]) == [0, 1, 2, 3, 4]
    for own in found:
        assert_equal(own["files"], numbers(fit))
        assert_equal(own["one file"], numbers(zj.fit(FORMULA, folder / "all.parquet")))
        assert "3.parquet" in own["bad"]
        assert "processes differ" in own["apart"]
        if count == 2:
            assert_equal(own["fit"], numbers(zj.fit(FORMULA, pd.read_parquet(folder / "data"))))
            assert_equal(
                own["draws"], zj.load(folder / "fit").bootstrap(101, found[0]["seed"]).draws
            )
            assert_equal(own["study"], estimates(zj.study(SCENARIO, 40, 50, seed=1)))
    if count == 2:
        assert [own["dealt"] for own in found] == [[[0, 1]], [[2, 3], [4]]]
        assert [own["halved"] for own in found] == [[[*range(100, 124)], [4, 4, 2, 2]]] * 2
        assert_equal([own["follows"] for own in found], [worker.what_follows(fit, folder)] * 2)
        residuals = pd.read_parquet(folder / "residuals").sort_values("x")["quantile"]
        assert_equal(residuals, fit.residuals("quantile", 1))
        saved = np.reshape(estimates(zj.load(folder / "study")), (2, -1))
        finished = saved.shape[1]
        assert 20 < finished < 50
        np.testing.assert_array_equal(saved, np.reshape(found[0]["study"], (2, -1))[:, :finished])
    written = pd.read_parquet(folder / f"out-{count}").sort_values("x")
    assert_equal(written["mean"], fit.predict(folder / "data"))


def test_one_given_device_and_bad_meshes(data):
    expected = zj.fit("y ~ x | z", data).coef
    assert_equal(zj.fit("y ~ x | z", data, mesh=jax.devices()[0]).coef, expected)
    for mesh in ("gpu", [], 2, jax.devices() * 2):
        with pytest.raises(ValueError, match="mesh must be"):
            zj.fit("y ~ x", data, mesh=mesh)
