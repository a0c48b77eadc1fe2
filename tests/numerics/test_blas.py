"""A small fit keeps BLAS on one thread, and leaves the user's setting as it was."""

import subprocess
import sys

import threadpoolctl

import zijax as zj
from zijax.inference import solving
from zijax.numerics import blas


def threads():
    return {own["num_threads"] for own in blas._libraries().info()}


def test_a_small_fit_runs_on_one_thread(data, monkeypatch):
    seen = []
    monkeypatch.setattr(solving, "check_own_family", lambda *_: seen.append(threads()))
    with threadpoolctl.threadpool_limits(2):
        zj.fit("y ~ x", data)
        assert seen == [{1}] and threads() == {2}


def test_the_last_to_leave_restores_the_setting():
    first, second = blas.one_thread(), blas.one_thread()
    with threadpoolctl.threadpool_limits(2):
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}


def test_a_library_that_is_loaded_meanwhile_is_limited_too():
    program = """
import numpy, threadpoolctl
from zijax.numerics import blas
def threads():
    return {own["num_threads"] for own in threadpoolctl.threadpool_info()}
threadpoolctl.threadpool_limits(2)
with blas.one_thread():
    import scipy.linalg
    threadpoolctl.threadpool_limits(2)
    with blas.one_thread():
        assert threads() == {1}
assert threads() == {2}
"""
    subprocess.run([sys.executable, "-c", program], check=True)
