"""A small fit keeps BLAS on one thread, and leaves the user's setting as it was."""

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
