"""Studies that plan a trial, and studies in trouble, say what their numbers are worth."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import zijax as zj
from zijax.results import archive

pytestmark = pytest.mark.slow

PLAIN = zj.Scenario("y ~ 1", coef={"main": [1]})


def test_statistics_leave_out_and_count_what_ran_off():
    truth = zj.Scenario("y ~ 1", family="negbin", coef={"main": [1], "dispersion": [3]})
    statistics = {
        "log": lambda r: r.fits["model"].coef["dispersion"][0],
        "plain": lambda r: r.fits["model"].predict("dispersion")[0],
    }
    study = zj.study(truth, 50, 200, seed=1, statistics=statistics)
    table, summary = study.statistics().set_index("statistic"), study.summary().iloc[1]
    assert set(table.not_finite) == set(table.boundary) == {summary.undetermined}
    assert summary.undetermined > 30 and table["mean"]["log"] == pytest.approx(summary["mean"])
    inside = study.summary(interior_only=True).iloc[1]
    assert study.statistics(interior_only=True)["median"][0] == pytest.approx(inside["median"])


def test_a_sample_size_keeps_clusters_whole_and_reports_the_size():
    def covariates(key, n):
        return {"g": jnp.arange(n) // 7, "arm": jnp.arange(n) // 7 % 2}

    truth = zj.Scenario("y ~ arm", coef={"main": [1, 0.5]}, covariates=covariates)
    clustered = zj.Analysis("y ~ arm", cluster="g")
    with pytest.warns(zj.FitWarning, match="rejects a true null"):
        found = zj.sample_size(
            truth, "arm = 0", analyses=clustered, replicates=600, seed=1, start=35
        )
    assert not np.any(np.r_[found.n, found.table.n] % 7)
    null = zj.Scenario("y ~ arm", coef={"main": [1, 0]}, covariates=covariates)
    tests = zj.study(null, found.n, 600, seed=1, analyses=clustered, tests="arm = 0").tests()
    assert 0.08 < found.size == pytest.approx(tests.rejection[0] * (1 - tests.failed[0] / 600))


def test_a_pilot_grows_by_rows_with_a_warning_or_by_groups(data):
    pilot = zj.fit(
        "y ~ x + (1 | g)", data.assign(g=np.arange(400) // 40, y=data.y + np.arange(400) // 40)
    )
    with pytest.warns(zj.FitWarning, match="new_groups=True"):
        assert zj.Scenario.from_fit(pilot).simulate(800, seed=1).g.nunique() == 10
    growing = zj.Scenario.from_fit(pilot, new_groups=True)
    assert set(growing.simulate(1200, seed=1).g.value_counts()) == {40}
    errors = (
        zj.study(growing, [400, 1600], 30, seed=1).summary().query("term == 'Intercept'").mean_se
    )
    assert errors.iloc[0] / errors.iloc[1] == pytest.approx(2, rel=0.15)


@pytest.mark.filterwarnings("ignore:Boundary")
def test_new_groups_leave_a_treatment_alone(data):
    pilot = zj.fit(
        "y ~ site + (1 | g/site)",
        data.assign(g=np.arange(400) // 40, y=data.y + np.arange(400) // 40),
    )
    drawn = zj.Scenario.from_fit(pilot, new_groups=True).simulate(800, seed=1)
    assert (drawn.g.nunique(), drawn.site.nunique()) == (20, 3)


def test_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    write = archive.write

    def full(path, *content):
        if path.name.startswith("replicates"):
            raise OSError("No space left on device")
        write(path, *content)

    with monkeypatch.context() as patch:
        patch.setattr(archive, "write", full)
        with pytest.warns(zj.FitWarning, match="No space left"):
            study = zj.study(PLAIN, 20, 10, seed=1, checkpoint=tmp_path)
    study.save(tmp_path)
    assert study.complete and zj.load(tmp_path).summary().equals(study.summary())


def test_a_damaged_header_is_recovered(tmp_path):
    expected = zj.study(PLAIN, 20, 10, seed=1, checkpoint=tmp_path).replicates()
    pieces = {path: path.stat().st_mtime_ns for path in tmp_path.glob("replicates*")}
    (tmp_path / "study.zijax").write_bytes(b"torn")
    pd.testing.assert_frame_equal(zj.load(tmp_path).replicates(), expected)
    (tmp_path / "study-copy.zijax").unlink()  # as in a folder of an earlier release
    with pytest.raises(zj.FileFormatError, match="same seed"):
        zj.load(tmp_path)
    with pytest.raises(zj.FileFormatError, match="another study"):
        zj.study(PLAIN, 20, 10, seed=2, checkpoint=tmp_path)
    zj.study(PLAIN, 20, 10, seed=1, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(zj.load(tmp_path).replicates(), expected)
    assert pieces == {path: path.stat().st_mtime_ns for path in tmp_path.glob("replicates*")}


@pytest.mark.slow
def test_a_search_that_cannot_go_below_its_table_says_so():
    truth = zj.Scenario("y ~ x", coef={"main": [1, 1]}, covariates={"x": np.arange(100) % 2})
    with pytest.warns(zj.FitWarning, match="already 1.00 at n=100"):
        zj.sample_size(truth, "x = 0", replicates=100, seed=1)
