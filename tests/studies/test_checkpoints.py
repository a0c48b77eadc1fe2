"""A study survives being killed or interrupted, and knows its own checkpoint."""

import os
import shutil
import signal
import subprocess
import sys
import time

import jax
import pandas as pd
import pytest
from paths import ROOT, SAVED, TESTS

import zijax as zj
from zijax.compilation import keys
from zijax.compilation.target import DeviceKind, pretending
from zijax.numerics.logarithms import log
from zijax.parallel import programs
from zijax.solvers.status import Status
from zijax.studies import cells
from zijax.studies.record import Cell
from zijax.studies.scheduling import Job

pytestmark = pytest.mark.optimized


def run(replicates, folder=None, *, slope=0.5, low=0.0, power=2, **options):
    scenario = zj.Scenario(
        "y ~ x",
        coef={"main": [1, slope]},
        covariates=lambda key, n: {"x": jax.random.uniform(key, (n,), minval=low)},
    )
    options = {
        "seed": 4,
        "grid": {("main", "Intercept"): [0, 1]},
        "tests": {"slope": "x = 0"},
        "statistics": {"moment": lambda r: (r.data["y"] ** power).mean()},
        "progress": False,
    } | options
    return zj.study(scenario, 40, replicates, checkpoint=folder, **options)


def assert_same(first, second):
    for what in ("estimates", "fits", "tests", "statistics"):
        pd.testing.assert_frame_equal(
            first.replicates(what), second.replicates(what), check_exact=True
        )


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_results(tmp_path):
    # The child asks for far more than it can finish, so it is always killed at work.
    code = f"import test_checkpoints as t; t.run(5_000_000, {str(tmp_path)!r}, batch_size=4)"
    folders = {"PYTHONPATH": os.pathsep.join(map(str, [ROOT, TESTS, TESTS / "studies"]))}
    with subprocess.Popen([sys.executable, "-c", code], env=os.environ | folders) as child:
        deadline = time.monotonic() + 300
        while (
            not any(tmp_path.glob("replicates-*"))
            and child.poll() is None
            and time.monotonic() < deadline
        ):
            time.sleep(0.02)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    stored, before = zj.load(tmp_path), contents(tmp_path)
    count = stored.summary()["replicates"][0] + 1000
    assert not stored.complete and count > 1000
    # With a batch size, a short study has the program of a long one, and so its rounding.
    assert_same(run(count, tmp_path, seed=None, batch_size=4), run(count, batch_size=4))
    assert before.items() < contents(tmp_path).items()


@pytest.mark.slow
def test_ctrl_c_keeps_what_is_finished(tmp_path, monkeypatch):
    add = Cell.add

    def add_then_interrupt(cell, indices, piece):
        add(cell, indices, piece)
        if indices[-1] > 100:
            os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.warns(zj.FitWarning, match="interrupted after"):
        patch.setattr(Cell, "add", add_then_interrupt)
        partial = run(2000, tmp_path / "kept")
    signal.signal(signal.SIGINT, previous)
    assert not partial.complete and 100 < partial.summary()["replicates"][0] < 2000
    assert_same(partial, zj.load(tmp_path / "kept"))
    partial.save(tmp_path / "saved")
    for name in ("kept", "saved"):
        assert_same(run(2000, tmp_path / name), run(2000))


@pytest.mark.slow
def test_the_bar_shows_the_time_left(capsys):
    run(2000, progress=True)
    assert "4000/4000 [" in (shown := capsys.readouterr().err) and "<00:00" in shown


@pytest.mark.slow
def test_another_studys_checkpoint_is_refused_and_left_alone(tmp_path, monkeypatch):
    run(40, tmp_path)
    before = contents(tmp_path)
    for options, reason in [
        ({"seed": 5}, "seed"),
        ({"slope": 0.6}, "true values"),
        ({"tests": {"slope": "x = 1"}}, "tests"),
        ({"level": 0.9}, "intervals"),
        ({"low": 0.1}, "covariates"),
        ({"power": 3}, "statistics"),
    ]:
        with pytest.raises(zj.ModelError, match=f"another study.*{reason}"):
            run(50, tmp_path, **options)
    monkeypatch.setattr(jax, "__version__", "a later one")
    for options in ({"low": 0.1}, {"power": 3}):
        with pytest.raises(zj.ModelError, match="other results"):
            run(50, tmp_path, **options)
    assert contents(tmp_path) == before
    assert_same(run(50, tmp_path), run(50))
    # These were small enough for the host, and a fused program may go on from them.
    pd.testing.assert_frame_equal(run(80, tmp_path).replicates(), run(80).replicates(), rtol=1e-9)


def test_a_damaged_file_is_named_and_can_be_made_again(tmp_path):
    whole = run(40, tmp_path)
    victim = min(tmp_path.glob("replicates-*"))
    victim.write_bytes(victim.read_bytes()[:-30])
    with pytest.raises(zj.FileFormatError, match=victim.name):
        run(40, tmp_path)
    victim.unlink()
    assert_same(run(40, tmp_path), whole)


def test_format_version_1_opens_and_resumes(tmp_path):
    stored = zj.load(SAVED / "study-v1")
    assert stored.complete and len(stored.replicates()) == 2 * 2 * 8
    resumed = run(12, shutil.copytree(SAVED / "study-v1", tmp_path / "copy"))
    pd.testing.assert_frame_equal(
        resumed.replicates().query("replicate < 8").reset_index(drop=True), stored.replicates()
    )
    pd.testing.assert_frame_equal(stored.summary(), run(8).summary(), rtol=1e-5)


@pytest.mark.slow
def test_a_released_checkpoint_of_grouped_rows_resumes(tmp_path):
    def covariates(key, n):
        x, z = jax.random.normal(key, (n,)), jax.random.gamma(key, 2.0, (n,))
        return {"x": x, "z": z, "g": jax.numpy.arange(n) // 5}

    coef = {"main": [1, 0.1], "random": [-1]}
    scenario = zj.Scenario("y ~ z + (1|g)", coef=coef, covariates=covariates)
    folder = shutil.copytree(SAVED / "study-grouped-v1", tmp_path / "copy")
    resumed = zj.study(scenario, 60, 6, analyses=zj.Analysis("y~z", cluster="g"), checkpoint=folder)
    old = resumed.replicates().query("replicate < 5").reset_index(drop=True)
    pd.testing.assert_frame_equal(old, zj.load(SAVED / "study-grouped-v1").replicates())


@pytest.mark.slow
def test_a_change_in_a_formulas_function_is_refused_even_if_few_replicates_show_it(tmp_path):
    def capped(cap):
        functions = {"f": lambda x: jax.numpy.minimum(x, cap)}
        analysis = zj.Analysis("y ~ f(x)", functions=functions)
        return run(40, tmp_path, analyses=analysis, tests=None)

    results = capped(2.0)
    cap = results.data(0, at={("main", "Intercept"): 0})["x"].max()  # so the first is unchanged
    with pytest.raises(zj.ModelError, match=r"another study: replicate [1-9]"):
        capped(cap)


def upgrade(monkeypatch, *, changes_programs):
    """Other source under the same version, which may compile the same functions differently."""
    monkeypatch.setattr(keys, "source_digest", lambda: "edited")
    if changes_programs:
        hashed = programs._hashed
        monkeypatch.setattr(programs, "_hashed", lambda text: hashed(text + "edited"))


def count_replicates(monkeypatch):
    counts, stream = [], Job.stream

    def counted(job, part, indices, bar):
        counts.append(len(indices))
        return stream(job, part, indices, bar)

    monkeypatch.setattr(Job, "stream", counted)
    return counts


@pytest.fixture
def unoptimized():
    """Each change of a function compiles a new study, which then runs for an instant."""
    jax.config.update("jax_disable_most_optimizations", True)


def with_own_code(replicates, folder, low=0.0, bend=1.0, power=2, unit=1.0, shift=0.0):
    class Shifted(zj.core.Family):
        support = zj.core.Support(0, discrete=True)

        def log_density(self, y, eta):
            return jax.scipy.stats.poisson.logpmf(y, self.moments(eta)[0])

        def moments(self, eta):
            return (jax.numpy.exp(eta["main"] + shift),) * 2

    scenario = zj.Scenario(
        "y ~ x",
        curves={"main": lambda d: 1 + jax.numpy.sin(bend * d["x"])},
        covariates=lambda key, n: {"x": jax.random.uniform(key, (n,), minval=low)},
    )
    return zj.study(
        scenario,
        40,
        replicates,
        seed=4,
        analyses=zj.Analysis("y ~ f(x)", family=Shifted(), functions={"f": lambda x: unit * x}),
        statistics={"moment": lambda r: (r.data["y"] ** power).mean()},
        checkpoint=folder,
        progress=False,
    )


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimized")
@pytest.mark.parametrize("changes_programs", [False, True])
def test_after_an_upgrade_a_changed_function_is_refused(tmp_path, monkeypatch, changes_programs):
    with_own_code(4, tmp_path)
    before = contents(tmp_path)
    upgrade(monkeypatch, changes_programs=changes_programs)
    # The last two change the estimates, and leave the likelihood as it was.
    for change in ({"low": 0.1}, {"bend": 2.0}, {"power": 3}, {"unit": 2.0}, {"shift": 0.5}):
        with pytest.raises(zj.ModelError, match="another study"):
            with_own_code(8, tmp_path, **change)
    assert contents(tmp_path) == before


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimized")
@pytest.mark.parametrize(("changes_programs", "rerun"), [(False, 1), (True, 4)])
def test_after_an_upgrade_the_same_functions_resume(tmp_path, monkeypatch, changes_programs, rerun):
    with_own_code(4, tmp_path)
    expected = with_own_code(8, None)
    upgrade(monkeypatch, changes_programs=changes_programs)
    counts = count_replicates(monkeypatch)
    pd.testing.assert_frame_equal(with_own_code(8, tmp_path).replicates(), expected.replicates())
    assert sum(counts) == rerun + 4
    counts.clear()
    with_own_code(8, tmp_path)
    assert sum(counts) == 1  # the header now has the new fingerprints


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimized")
@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_a_checkpoint_moves_between_a_cpu_and_a_gpu(tmp_path, monkeypatch):
    class Own(zj.core.Poisson):
        def log_density(self, y, eta):
            return super().log_density(y, eta)

    def grown(replicates, folder=tmp_path):
        statistics = {"log": lambda r: log(r.data["x"]).mean()}
        analysis = zj.Analysis("y ~ x", family=Own())
        return run(
            replicates, folder, grid=None, tests=None, analyses=analysis, statistics=statistics
        )

    grown(4)
    counts = count_replicates(monkeypatch)
    with pretending(DeviceKind("gpu", 2**34)):
        grown(7)
    moved = grown(9)
    assert counts == [1, 3, 1, 2]  # the fingerprints match, so only one is run again
    whole = grown(9, None)
    for what in ("estimates", "statistics"):
        pd.testing.assert_frame_equal(moved.replicates(what), whole.replicates(what), rtol=1e-7)


def test_the_replicate_that_is_run_again_has_converged():
    record = zj.load(SAVED / "study-v1")._record
    record.cells[0].results["status/model"][:3] = Status.MAX_STEPS
    record.cells[1].results["status/model"][:] = Status.BOUNDARY
    assert [own.indices.tolist() for own in cells._first_replicates(record)] == [[3], [0]]


def test_after_an_upgrade_saving_does_not_mix_two_studies(tmp_path, monkeypatch):
    run(4, tmp_path)
    before = contents(tmp_path)
    upgrade(monkeypatch, changes_programs=True)
    for results in (run(8, power=3), run(2)):
        with pytest.raises(zj.ModelError, match="another study"):
            results.save(tmp_path)
    assert contents(tmp_path) == before
    (results := run(8)).save(tmp_path)
    assert_same(zj.load(tmp_path), results)
