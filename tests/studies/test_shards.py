"""A study in shards, a study that grows, and one that runs until it is precise."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from jax import random
from paths import SAVED
from test_checkpoints import contents, count_replicates
from test_checkpoints import run as run_released

import zijax as zj

SCENARIO = zj.Scenario(
    "y ~ x", coef={"main": [1, 0.5]}, covariates=lambda key, n: {"x": random.normal(key, (n,))}
)
MODEL, NEGBIN = zj.Analysis("y ~ x"), zj.Analysis("y ~ x", family="geometric")


def correlation(data, rng):
    if rng.uniform() < 0.3:
        np.log(0)
    return {"slope": (data["y"].corr(data["x"]), 0.1)}


def run(replicates=10, n=40, analyses=None, seed=3, slopes=(0, 0.5), **options):
    analyses = analyses or {"model": MODEL}
    with ThreadPoolExecutor(2) as pool:
        has_python = any(isinstance(own, zj.PythonEstimator) for own in analyses.values())
        options |= {"executor": pool} if has_python else {}
        options |= {"analyses": analyses, "estimands": {"slope": ("main", "x")}}
        return zj.study(SCENARIO, n, replicates, seed, grid={("main", "x"): slopes}, **options)


def assert_same(one, other, **tolerance):
    for what in ("estimates", "estimands", "fits"):
        pd.testing.assert_frame_equal(
            one.replicates(what), other.replicates(what), check_exact=not tolerance, **tolerance
        )
    pd.testing.assert_frame_equal(one.messages(), other.messages())


EVERY_KIND = {
    "model": MODEL,
    "python": zj.PythonEstimator(correlation),
    "either": zj.Procedure(
        lambda f: "model" if f.estimate["model", "slope"] > 0 else "python", ["model", "python"]
    ),
}


@pytest.mark.parametrize(
    "options",
    [
        {"analyses": EVERY_KIND},
        pytest.param({"replicates": 301}, marks=[pytest.mark.slow, pytest.mark.optimized]),
        pytest.param(
            {"replicates": 61, "batch_size": 8}, marks=[pytest.mark.slow, pytest.mark.optimized]
        ),
    ],
    ids=["host", "stages", "vectorized"],
)
def test_merged_shards_are_exactly_one_run(tmp_path, options):
    shards = [run(shard=(i, 3), checkpoint=tmp_path, **options) for i in (2, 0, 1)]
    assert shards[0].complete and set(shards[0].replicates()["replicate"] % 3) == {2}
    whole = run(**options)
    assert_same(zj.merge_shards(tmp_path), whole)
    assert_same(merged := zj.merge_shards(shards), whole)
    pd.testing.assert_frame_equal(merged.estimands(), whole.estimands(), check_exact=True)


def test_a_merge_names_every_shard_that_is_wrong(tmp_path):
    for number, folder in [(0, "a"), (1, "a"), (1, "b"), (4, "a")]:
        run(shard=(number, 5), checkpoint=tmp_path / folder)
    run(shard=(3, 5), seed=4, checkpoint=tmp_path / "b")
    max((tmp_path / "a" / "shard-4-of-5").glob("replicates-*")).unlink()
    with pytest.raises(zj.ModelError) as caught:
        zj.merge_shards([tmp_path / "b", tmp_path / "a"])
    for words in (
        "missing: 2, 3",
        "Shard 1 is doubled",
        "Shard 4 .* has 2 of 4",
        "Shard 3 .* their seed",
    ):
        assert caught.match(words)
    with pytest.warns(zj.FitWarning, match="missing: 2, 3"):
        assert not zj.merge_shards(tmp_path / "a", partial=True).complete
    with pytest.raises(zj.FileFormatError, match="merge_shards"):
        zj.load(tmp_path / "a")
    with pytest.raises(zj.ModelError, match="holds shards"):
        run(checkpoint=tmp_path / "a")


def test_shards_of_other_functions_are_not_merged():
    def scaled(factor):
        estimator = zj.PythonEstimator(lambda data: {"slope": factor * data["x"][0]})
        return {"own": estimator}

    with pytest.raises(zj.ModelError, match="differ in their functions"):
        zj.merge_shards([run(4, analyses=scaled(k + 1.0), shard=(k, 2)) for k in range(2)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shard": (4, 4)}, "numbered 0 to 3"),
        ({"shard": 1}, r"must be \(i, k\)"),
        ({"shard": (0, 2), "seed": None}, "same seed"),
        ({"shard": (0, 2), "mcse": {"bias": 0.1}}, "when to stop"),
        ({"mcse": {"power": 0.1}}, "measure in mcse"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(zj.ModelError, match=message):
        run(**options)


@pytest.mark.slow
def test_a_finished_study_grows_without_redoing_the_rest(tmp_path, monkeypatch):
    calls = []

    class Counting:
        def __call__(self, data):
            calls.append(len(data))
            return {"slope": data["x"].mean()}

    statistics = {"se": lambda r: r.fits["model"].se["main"][1]}
    first = {"model": MODEL, "python": zj.PythonEstimator(Counting())}
    run(6, analyses=first, statistics=statistics, checkpoint=tmp_path)
    before, counts = contents(tmp_path), count_replicates(monkeypatch)
    calls.clear()
    more = {"geometric": NEGBIN, **first, "best": zj.Procedure.best(["geometric", "model"])}
    options = {"analyses": more, "statistics": statistics, "tests": "x = 0", "slopes": (1, 0, 0.5)}
    grown = run(8, [30, 40], checkpoint=tmp_path, **options)
    assert calls.count(40) == 2 * (1 + 2) + 8  # a check and two more in each old cell; a new cell
    assert counts[:2] == [1, 1] and sum(counts[2:]) == 6 * 8
    assert {k: v for k, v in before.items() if k.startswith("rep")}.items() < contents(
        tmp_path
    ).items()
    assert_same(grown, run(8, [30, 40], **options), rtol=1e-7)
    assert_same(zj.load(tmp_path), grown)
    with pytest.raises(zj.ModelError, match=r"another study.*lacks the cell \{'n': 30"):
        run(8, checkpoint=tmp_path, **options)
    with pytest.raises(zj.ModelError, match=r"another study.*analyses.*'geometric'"):
        run(8, [30, 40], checkpoint=tmp_path, **options | {"analyses": first})


def test_only_the_new_analysis_is_fitted(tmp_path, monkeypatch):
    from zijax.studies.fitting import Fitter

    run(5, slopes=[0], checkpoint=tmp_path)
    fitted, fit = [], Fitter.__call__
    monkeypatch.setattr(
        Fitter, "__call__", lambda own, *rest: fitted.append(own.model) or fit(own, *rest)
    )
    run(5, slopes=[0], analyses={"model": MODEL, "geometric": NEGBIN}, checkpoint=tmp_path)
    assert [type(model).__name__ for model in fitted[-6:]] == ["Poisson", *["Geometric"] * 5]


def test_a_checkpoint_of_version_1_grows_too(tmp_path):
    folder = shutil.copytree(SAVED / "study-v1", tmp_path / "copy")
    options = {
        "analyses": {"model": MODEL, "other": NEGBIN},
        "grid": {("main", "Intercept"): [2, 0, 1]},
    }
    grown = run_released(10, folder, **options)
    old = grown.replicates().query("analysis == 'model' and replicate < 8 and `main.Intercept` < 2")
    pd.testing.assert_frame_equal(
        old.reset_index(drop=True), zj.load(SAVED / "study-v1").replicates()
    )
    pd.testing.assert_frame_equal(zj.load(folder).summary(), grown.summary())


def test_format_version_2_opens_and_resumes(tmp_path):
    stored = zj.load(SAVED / "study-v2")
    assert stored.complete and len(stored.messages()) > 0
    assert_same(stored, run(6, analyses=EVERY_KIND), rtol=1e-6)
    resumed = run(
        8, analyses=EVERY_KIND, checkpoint=shutil.copytree(SAVED / "study-v2", tmp_path / "v2")
    )
    assert_same(resumed, run(8, analyses=EVERY_KIND), rtol=1e-6)


@pytest.mark.slow
def test_each_cell_stops_at_its_own_precision(tmp_path):
    options = {"n": [20, 80], "slopes": [0.5], "mcse": {"bias": 0.004}}
    table = run(5000, checkpoint=tmp_path, **options).estimands()
    assert table["bias_mcse"].max() <= 0.004
    assert np.all(table["replicates"] < 1.4 * (table["sd"] / 0.004) ** 2 + 100)
    assert table["replicates"][0] > 3 * table["replicates"][1]
    for again in (zj.load(tmp_path), run(5000, checkpoint=tmp_path, **options)):
        pd.testing.assert_frame_equal(again.estimands(), table)
    with pytest.warns(zj.FitWarning, match="needs about"):
        run(300, **options)
    # A power of 100% in the first round does not pass for exact.
    assert run(5000, 80, slopes=[0.5], mcse={"rejection": 0.003}).estimands()["replicates"][0] > 400
