"""Compiled programs are kept on disk. No fault there changes a result or raises an error."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zijax as zj
from zijax.compilation import jit, keys, store

TABLE = {"y": [0, 3, 1, 4, 2, 7], "x": [1, 2, 3, 4, 5, 6]}

SCRIPT = f"""
import sys, jax, zijax as zj
events, before = [], jax.config.values
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
fit = zj.fit("y ~ x", {TABLE})
more = fit.bootstrap(3, seed=1, batch_size=1).se.sum() if "bootstrap" in sys.argv else 0
assert before.items() <= jax.config.values.items()
print(sum("backend_compile" in e for e in events), sum("jaxpr_to_mlir" in e for e in events))
print(repr(fit.loglik + more))
"""

OWN_FAMILY = f"""
import sys, jax, zijax as zj
class Own(zj.core.Family):
    def log_density(self, y, eta):
        return zj.core.Poisson().log_prob(y, dict(main=eta["main"] + float(sys.argv[1])))
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
fit = zj.fit("y ~ 1", {TABLE}, family=Own())
print(fit.coef.iloc[0], sum("backend_compile" in e for e in events))
"""

EXPLICIT = f"""
import sys, zijax as zj
cache = zj.CompilationCache(sys.argv[1])
fit = zj.fit("y ~ x", {TABLE})
print(cache.hits, cache.misses, repr(fit.loglik))
"""


def start(script, *arguments, home):
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("ZIJAX_", "XDG_"))}
    command, options = [sys.executable, "-c", script, *arguments], {"text": True}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=kept | {"HOME": str(home)}, **pipes, **options)


def words_of(process):
    printed, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")
    return printed.split()


@pytest.fixture
def folder(tmp_path, monkeypatch, compilations):
    monkeypatch.setenv("ZIJAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def fit_anew(compilations):
    """Fits as a new process would, and says how many programs it compiled."""

    def fit():
        jit._programs.clear()
        compilations.clear()
        assert zj.fit("y ~ 1", TABLE).coef.iloc[0] == pytest.approx(np.log(17 / 6), abs=1e-12)
        return len(compilations)

    return fit


@pytest.mark.slow
def test_a_later_process_neither_traces_nor_compiles(tmp_path):
    """The bootstrap calls LAPACK, which a process links by lowering one call to it."""
    first, second = (words_of(start(SCRIPT, "bootstrap", home=tmp_path)) for _ in range(2))
    assert (first[:2], second[:2]) == (["2", "2"], ["0", "1"])
    assert first[2] == second[2]
    (kept,) = {path.parent for path in tmp_path.rglob("*.zijax-program")}
    assert kept.is_relative_to(tmp_path) and kept.stat().st_mode & 0o777 == 0o700


@pytest.mark.slow
def test_twenty_processes_can_fill_it_at_once(tmp_path):
    processes = [start(SCRIPT, home=tmp_path) for _ in range(20)]
    (result,) = {words_of(process)[2] for process in processes}
    assert words_of(start(SCRIPT, home=tmp_path)) == ["0", "0", result]
    assert len([*tmp_path.rglob("*.zijax-program")]) == 1


@pytest.mark.slow
def test_a_users_family_is_stored_by_what_it_computes(tmp_path):
    found = [words_of(start(OWN_FAMILY, shift, home=tmp_path)) for shift in ("1", "2", "1")]
    np.testing.assert_allclose([float(f[0]) for f in found], np.log(17 / 6) - np.array([1, 2, 1]))
    assert [f[1] != "0" for f in found] == [True, True, False]


def test_a_stored_fused_fit_comes_back_whole(folder, compilations):
    first = zj.fit("y ~ x", TABLE, precision="float32")
    jit._programs.clear(), compilations.clear()
    again = zj.fit("y ~ x", TABLE, precision="float32")
    assert not compilations and again.tidy().equals(first.tidy())


def test_it_can_be_turned_off(folder, fit_anew, monkeypatch):
    assert [fit_anew(), fit_anew()] == [1, 0]
    monkeypatch.setenv("ZIJAX_CACHE", "off")
    assert [fit_anew(), fit_anew()] == [1, 1] and not Path("off").exists()


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:],
    ],
)
def test_a_damaged_entry_is_replaced(damage, folder, fit_anew):
    fit_anew()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [fit_anew(), fit_anew()] == [1, 0]


def test_an_entry_under_another_name_is_not_run(folder, fit_anew):
    fit_anew()
    (entry,) = folder.iterdir()
    zj.fit("y ~ 1", TABLE, family="geometric")
    (other,) = set(folder.iterdir()) - {entry}
    other.replace(entry)
    assert fit_anew() == 1


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("step", ["tempfile.mkstemp", "os.replace", "pathlib.Path.mkdir"])
def test_a_full_or_read_only_disk_only_costs_time(step, code, folder, fit_anew, monkeypatch):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(step, fail)
        assert [fit_anew(), fit_anew()] == [1, 1]
    assert not [*folder.glob("*")]


def test_a_missing_home_is_not_made(tmp_path, fit_anew, monkeypatch):
    monkeypatch.delenv("ZIJAX_CACHE")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "nobody"))
    assert [fit_anew(), fit_anew()] == [1, 1] and not [*tmp_path.iterdir()]


@pytest.mark.parametrize("mode", [0o777, 0o770])
def test_what_others_may_write_is_not_run(mode, folder, fit_anew, caplog):
    fit_anew()
    (entry,) = folder.iterdir()
    entry.chmod(mode)
    assert [fit_anew(), fit_anew()] == [1, 0]
    folder.chmod(mode)
    assert [fit_anew(), fit_anew()] == [1, 1]
    assert caplog.text.count("another user owns it or may write to it") == 1


def test_nor_is_what_another_user_owns(folder, fit_anew, monkeypatch):
    fit_anew()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert fit_anew() == 1
    with pytest.raises(zj.ModelError, match="Another user may write"):
        zj.CompilationCache(folder)


def test_the_entries_used_longest_ago_are_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    (tmp_path / "notes.txt").write_bytes(bytes(9000))
    for age, key in enumerate("abc"):
        store.write(tmp_path, key, bytes(1000))
        os.utime(tmp_path / f"{key}.zijax-program", (age, age))
    assert store.read(tmp_path, "a") == bytes(1000)
    store.write(tmp_path, "d", bytes(1000))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


@pytest.mark.parametrize("change", ["processor", "source", "upgrade", "flags", "setting"])
def test_a_program_serves_only_where_it_was_made_for(change, folder, fit_anew, monkeypatch):
    fit_anew()
    if change == "processor":
        monkeypatch.setattr(keys, "processor", lambda: "one without AVX")
        monkeypatch.setattr(keys, "_installation", keys._installation.__wrapped__)
    elif change == "source":
        monkeypatch.setattr(keys, "source_digest", lambda: "edited")
    elif change == "upgrade":  # under the running process
        monkeypatch.setattr(keys, "_IMPORTED", 0)
    elif change == "flags":
        monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " ")
    with jax.default_matmul_precision("float32" if change == "setting" else None):
        assert [fit_anew(), fit_anew()] == [1, 0]


def test_the_processor_is_known_by_its_features():
    if not (info := Path("/proc/cpuinfo")).exists():
        pytest.skip("Only Linux lists them there.")
    lines = [line for line in info.read_text().splitlines() if line.startswith(("flags", "Feat"))]
    assert lines[0].partition(":")[2] in keys.processor()


def test_a_program_that_calls_back_to_python_is_not_stored(folder):
    def doubled(x):
        return jax.pure_callback(lambda x: 2 * x, x, x)

    assert jit.quick_jit(doubled)(np.float32(2)) == 4 and not [*folder.iterdir()]


@pytest.mark.slow
def test_an_explicit_cache_serves_a_second_process(tmp_path):
    own = tmp_path / "new" / "folder"
    first, second = (words_of(start(EXPLICIT, own, home=tmp_path)) for _ in range(2))
    assert (first[:2], second[:2]) == (["0", "1"], ["1", "0"])
    assert first[2] == second[2]


def test_an_explicit_cache_starts_late_and_gives_the_settings_back(tmp_path):
    def settings():
        config = jax.config
        return config.jax_compilation_cache_dir, config.jax_persistent_cache_min_compile_time_secs

    before, values = settings(), jnp.arange(3.0)
    earlier = zj.CompilationCache(tmp_path / "earlier")
    with zj.CompilationCache(tmp_path / "own") as cache:
        earlier.close()  # it was closed already, and must not undo this one
        for _ in range(2):
            jax.jit(lambda x: 1.25 * x)(values)
    jax.jit(lambda x: 1.75 * x)(values)
    assert (cache.hits, cache.misses, earlier.misses) == (1, 1, 0)
    assert len(list(cache.folder.iterdir())) == 1 and settings() == before


def test_a_bad_folder_changes_nothing(tmp_path):
    (tmp_path / "file").touch()
    with zj.CompilationCache(tmp_path / "own") as cache:
        with pytest.raises(zj.ModelError, match="must be a path"):
            zj.CompilationCache(None)
        with pytest.raises(FileExistsError):
            zj.CompilationCache(tmp_path / "file")
        (tmp_path / "open").mkdir()
        (tmp_path / "open").chmod(0o777)
        with pytest.raises(zj.ModelError, match="Anyone may write"):
            zj.CompilationCache(tmp_path / "open")
        assert jax.config.jax_compilation_cache_dir == str(cache.folder)
