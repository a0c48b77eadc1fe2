"""The persistent cache spares a later compilation, changes no number, and can be closed."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import zijax as zj

SCRIPT = """
import sys, zijax as zj
cache = zj.CompilationCache(sys.argv[1])
fit = zj.fit("y ~ x", {"y": [0, 3, 1, 4, 2, 7], "x": [1, 2, 3, 4, 5, 6]})
print(cache.hits, cache.misses, repr(fit.loglik))
"""


def test_a_second_process_reads_what_the_first_compiled(tmp_path):
    command = [sys.executable, "-c", SCRIPT, tmp_path / "new" / "folder"]
    first, second = (subprocess.check_output(command, text=True).split() for _ in range(2))
    assert (first[:2], second[:2]) == (["0", "1"], ["1", "0"])
    assert first[2] == second[2]


def test_it_starts_late_and_gives_the_settings_back(tmp_path):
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
