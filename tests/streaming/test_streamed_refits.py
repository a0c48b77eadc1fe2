"""Bootstraps and penalties of streamed rows, against refits in memory; and their checkpoints."""

# ruff: noqa: F401, F811  (fixtures are imported)

import pickle
import shutil
import signal
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from paths import ROOT, TESTS
from scipy import stats
from streamed import (
    FORMULA,
    draw_rows,
    passes,
    poisson_weights,
    small_pieces,
    uniforms,
    write,
)

import zijax as zj
from zijax.results import archive
from zijax.streaming import feed, units

FRAME = draw_rows()
pytestmark = pytest.mark.slow


@pytest.fixture
def files(tmp_path):
    return write(FRAME, tmp_path / "data")


@pytest.fixture
def kept_chunks(small_pieces, monkeypatch):
    """For jobs of many passes."""
    monkeypatch.setattr(feed, "CPU_KEPT_BYTES", 2**26)


@pytest.mark.parametrize("mean", [1, 40, 5000])
def test_the_counts_are_poisson_quantiles(mean, x64):
    points, means = np.r_[1e-15, np.linspace(0.001, 0.999, 62), 1 - 1e-9], np.resize([1, mean], 64)
    found = units.PoissonCounts.up_to(mean)(points, 1.0 * means)
    np.testing.assert_array_equal(found, stats.poisson.ppf(points, means))


@pytest.mark.parametrize(("weights", "cluster"), [(None, None), ("w", None), ("w", "group")])
def test_replicates_are_refits_with_their_weights(weights, cluster, files, passes):
    fit = zj.fit(FORMULA, files, weights=weights)
    passes.clear()
    boot = fit.bootstrap(5, seed=7, cluster=cluster)
    assert len(passes) <= 6 and (boot.status == "converged").all()
    for k in (0, 4):
        refit = zj.fit(FORMULA, FRAME, weights=poisson_weights(FRAME, 7, k, weights, cluster))
        np.testing.assert_allclose(boot.draws.loc[k], refit.coef, atol=1e-8)
    fewer = fit.bootstrap(3, seed=7, cluster=cluster, batch_size=2)
    assert_frame_equal(fewer.draws, boot.draws[:3], check_exact=True)


@pytest.mark.filterwarnings("ignore:.*extreme draw")
@pytest.mark.parametrize("cluster", [None, "group"])
def test_its_errors_are_near_the_sandwich(cluster, files, kept_chunks):
    options = {"cluster": cluster} if cluster else {"cov": "robust"}
    whole = zj.fit(FORMULA, FRAME, **options)
    boot = zj.fit(FORMULA, files, cluster=cluster).bootstrap(80, seed=1)
    assert boot.resample == ("cluster" if cluster else "case")
    np.testing.assert_allclose(boot.se, whole.se, rtol=0.25)  # three Monte Carlo errors
    held = whole.bootstrap(2, 1, resample=boot.resample)
    ours, theirs = (b._acceleration(b._fitted.problem.parameters.transform) for b in (boot, held))
    np.testing.assert_allclose(ours, theirs, atol=1e-8)
    assert_frame_equal(pickle.loads(pickle.dumps(boot)).confint(), boot.confint())


@pytest.mark.filterwarnings("ignore:.*extreme draw")
def test_studentized_intervals(files):
    whole, fit = zj.fit(FORMULA, FRAME, cov="robust"), zj.fit(FORMULA, files)
    refits = [
        zj.fit(FORMULA, FRAME, weights=poisson_weights(FRAME, 2, k), cov="robust") for k in range(3)
    ]
    pivots = np.quantile([(own.coef - whole.coef) / own.se for own in refits], [0.75, 0.25], axis=0)
    found = fit.bootstrap(3, 2).confint(0.5, "studentized")
    np.testing.assert_allclose(found.T, whole.coef.values - whole.se.values * pivots, atol=1e-6)


def test_a_replicate_says_that_it_is_separated(tmp_path):
    frame = (
        FRAME.dropna()[:900].reset_index().assign(site=lambda d: d.site.replace("north", "east"))
    )
    rare = [*frame.index[frame.y == 0][:3], frame.index[frame.y > 0][0]]
    frame.loc[rare, "site"] = "north"
    with pytest.warns(zj.FitWarning, match="separated"):
        boot = zj.fit("y ~ site", write(frame, tmp_path)).bootstrap(8, seed=3)
    lost = [poisson_weights(frame, 3, k)[rare[-1]] == 0 for k in range(8)]
    assert list(boot.status != "converged") == lost == list(boot.undetermined.any(axis=1))


def test_what_a_streamed_bootstrap_refuses(files, tmp_path):
    fit = zj.fit(
        FORMULA, write(FRAME.assign(half=FRAME.w / 2, gap=FRAME.noise.mask(FRAME.w == 1)), files)
    )
    refused = {
        "no parametric": {"resample": "parametric"},
        "name of a column": {"cluster": FRAME.group},
        "no label in row": {"cluster": "gap"},
        "no column 'grup'": {"cluster": "grup"},
        "'newton' or 'lbfgs'": {"method": "em"},
        "at most 1,024": {"batch_size": 5000},
        "read as data": {"checkpoint": files / "inside"},
        "no checkpoint": {"checkpoint": tmp_path},
    }
    for message, options in refused.items():
        with pytest.raises(ValueError, match=message):
            fit.bootstrap(2, **options)
    with pytest.raises(zj.DataError, match="not whole"):
        zj.fit(FORMULA, files, weights="half").bootstrap(2)
    with pytest.raises(zj.ModelError, match="applies to streamed"):
        zj.fit(FORMULA, FRAME, checkpoint=tmp_path / "new")
    with pytest.raises(zj.ModelError, match="applies to a streamed"):
        zj.fit(FORMULA, FRAME).bootstrap(2, checkpoint=tmp_path / "new")


@pytest.mark.filterwarnings("ignore:The last point")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + site + noise | z", {"penalty": "adaptive_lasso", "weights": "w"}),
        ("amount ~ x + noise", {"penalty": zj.Penalty("elastic_net"), "family": "gaussian"}),
    ],
)
def test_a_path_is_that_of_the_rows_in_memory(formula, options, files, kept_chunks):
    tuning = zj.Tuning(points=5, depth=0.01)
    streamed, whole = (zj.fit(formula, d, tune=tuning, **options) for d in (files, FRAME))
    ours, theirs = streamed.penalty_path, whole.penalty_path
    assert_frame_equal(ours.table, theirs.table, rtol=1e-6)
    assert_frame_equal(ours.coef, theirs.coef, rtol=1e-6, atol=1e-7)
    assert ours.chosen == theirs.chosen and streamed.coef["main", "noise"] == 0
    np.testing.assert_allclose(streamed.residuals(), whole.residuals(), atol=1e-6)
    if "weights" in options:
        assert_frame_equal(streamed.refit().tidy(), whole.refit().tidy(), rtol=1e-4, atol=1e-9)


def test_a_refit_keeps_the_rows_of_the_penalized_fit(files, tmp_path, kept_chunks):
    """The variable that is dropped has missing values."""
    lasso = zj.Penalty("lasso", 0.9, exempt="x")
    streamed, whole = (zj.fit("y ~ x + z", d, penalty=lasso).refit() for d in (files, FRAME))
    streamed.save(tmp_path / "fit")
    found = zj.load(tmp_path / "fit").with_data(files)
    assert len(found.coef) == 2 and found.post_selection
    np.testing.assert_allclose(found.residuals(), whole.residuals(), atol=1e-6)


@pytest.mark.filterwarnings("ignore:The last point")
def test_cross_validation_against_folds_in_memory(files, kept_chunks):
    tuning, formula = zj.Tuning("cv", points=3, depth=0.01, folds=3, seed=4), "y ~ x + noise"
    options = {"penalty": "lasso", "tune": tuning, "weights": "w"}
    table = zj.fit(formula, files, cluster="group", **options).penalty_path.table
    folds, x = (3 * uniforms(FRAME, 4, 0, "group")).astype(int), FRAME[["x", "noise"]].to_numpy()
    spreads = np.sqrt(np.diag(np.cov(x.T, aweights=FRAME.w, ddof=0)))
    # The middle point, by SciPy. Each fold scales the threshold by its own information.
    threshold, total = table.strength_main[1] / np.sqrt(table.information_main[1]), 0
    design = np.c_[np.ones(len(x)), (x - np.average(x, 0, FRAME.w)) / spreads]
    for fold in range(3):
        shares, coef = (folds != fold) * FRAME.w / FRAME.w[folds != fold].sum(), np.zeros(3)
        for _ in range(150):  # proximal gradient steps
            mean = np.exp(design @ coef)
            strength = threshold * np.sqrt(np.mean(np.asarray(shares * mean) @ design**2))
            coef = coef + 0.3 * np.asarray(shares * (FRAME.y - mean)) @ design
            coef[1:] = np.sign(coef[1:]) * np.maximum(np.abs(coef[1:]) - 0.3 * strength, 0)
        total += (folds == fold) * FRAME.w @ stats.poisson.logpmf(FRAME.y, np.exp(design @ coef))
    assert table.log_score[1] == pytest.approx(total / FRAME.w.sum(), abs=1e-7)
    with pytest.raises(zj.ModelError, match="copies that a weight"):
        zj.fit(formula, files, **options)


JOBS = {
    "fit": lambda files, **more: zj.fit(FORMULA, files, cov="robust", **more).tidy(),
    "path": lambda files, **more: (
        zj.fit("y ~ x + noise", files, penalty="lasso", tune=CV, **more).penalty_path.table
    ),
    "bootstrap": lambda files, **more: (
        zj.fit(FORMULA, files).bootstrap(3, 1, batch_size=2, **more).draws
    ),
}
CV = zj.Tuning("cv", points=3, depth=0.01, folds=3, seed=4)


@pytest.mark.filterwarnings("ignore:The last point")
@pytest.mark.parametrize("name", JOBS)
def test_an_interrupted_job_resumes(name, files, tmp_path, monkeypatch, kept_chunks):
    job, folder, threads = JOBS[name], tmp_path / "checkpoint", set(threading.enumerate())
    made, totals, limit = [], feed.Feed.totals, np.inf

    def counted(*arguments):
        if len([*folder.glob("pass-*")]) >= limit:
            raise KeyboardInterrupt
        made.append(1)
        return totals(*arguments)

    monkeypatch.setattr(feed.Feed, "totals", counted)
    unbroken, count, limit = job(files), len(made), 2
    with pytest.raises(KeyboardInterrupt):
        job(files, checkpoint=folder)
    limit = np.inf
    made.clear()
    assert_frame_equal(job(files, checkpoint=folder), unbroken, check_exact=True)
    assert len(made) == count - 2
    for thread in set(threading.enumerate()) - threads:
        thread.join(5)
        assert not thread.is_alive()


KILLED = """
import os, signal, sys
import conftest, jax, zijax as zj
from zijax.streaming import feed, first_pass, sample
jax.config.update("jax_disable_most_optimizations", True)
sample.SIZE = first_pass.SIZE = 900
feed.CPU_CHUNK_BYTES = 1
replace = os.replace
def dying(source, target):
    if str(target).endswith("pass-000003.zijax"):
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)
os.replace = dying
zj.fit(sys.argv[1], sys.argv[2]).bootstrap(3, checkpoint=sys.argv[3])
"""


def test_a_bootstrap_that_is_killed_while_it_writes_resumes(files, tmp_path, monkeypatch):
    fit, folder = zj.fit(FORMULA, files), tmp_path / "checkpoint"
    monkeypatch.setenv("PYTHONPATH", f"{ROOT}:{TESTS}")
    killed = subprocess.run([sys.executable, "-c", KILLED, FORMULA, files, folder], check=False)
    assert killed.returncode == -signal.SIGKILL and len([*folder.glob("pass-*")]) == 2
    resumed = fit.bootstrap(4, checkpoint=folder)  # with the seed that the first run chose
    assert_frame_equal(resumed.draws, fit.bootstrap(4, resumed.seed).draws, check_exact=True)


def test_a_checkpoint_of_anything_else_is_refused(files, tmp_path):
    folder, formula = tmp_path / "checkpoint", "y ~ bent(x) + site | z"
    given = {"formula": formula, "data": files, "functions": {"bent": np.sin}, "checkpoint": folder}
    fit = zj.fit(**given)
    refused = {
        "its formulas": {"formula": FORMULA},
        "its weights": {"weights": "w"},
        "its family": {"zero_link": "probit"},
        "a term gives other values": {"functions": {"bent": np.tanh}},
        "other data": {"data": write(FRAME.assign(y=np.roll(FRAME.y, 1)), tmp_path / "other")},
    }
    for message, options in refused.items():
        with pytest.raises(zj.ModelError, match=message):
            zj.fit(**given | options)
    with pytest.raises(zj.ModelError, match="its job is 'fit'"):
        fit.bootstrap(2, checkpoint=folder)
    fit.bootstrap(1, 1, checkpoint=tmp_path / "boot")
    with pytest.raises(zj.ModelError, match="the seed 1"):
        fit.bootstrap(1, 2, checkpoint=tmp_path / "boot")
    with pytest.warns(zj.FitWarning, match="other steps"):
        np.testing.assert_allclose(zj.fit(**given, start=0.9 * fit.coef).coef, fit.coef, atol=1e-8)
    (first := folder / "pass-000001.zijax").write_bytes(first.read_bytes()[:-30])
    with pytest.raises(zj.FileFormatError, match=r"pass-000001.* is damaged"):
        zj.fit(**given)
    archive.write(folder / "job.zijax", "zijax streamed job", 2, {})
    with pytest.raises(zj.FileFormatError, match="Upgrade"):
        zj.fit(**given)


def test_a_checkpoint_of_version_1_resumes(tmp_path, passes):
    """It holds the first pass of this call. Never rewrite it."""
    folder = shutil.copytree(TESTS / "saved" / "streamed-checkpoint-v1", tmp_path / "checkpoint")
    rows, start = (
        TESTS / "saved" / "streamed-rows.parquet",
        {"main": [0.5, 0, 0, 0], "zero": [-1, 1]},
    )
    fit = zj.fit(FORMULA, rows, start=start, checkpoint=folder)
    resumed = len(passes)
    np.testing.assert_allclose(fit.coef, zj.fit(FORMULA, rows, start=start).coef, atol=1e-9)
    assert resumed == len(passes) - resumed - 1
    np.testing.assert_allclose(fit.coef, zj.fit(FORMULA, pd.read_parquet(rows)).coef, atol=1e-7)
