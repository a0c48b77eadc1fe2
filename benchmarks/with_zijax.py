"""Timed jobs for zijax: `python with_zijax.py JOB FOLDER COUNT [FAMILY]`."""

import sys
import warnings
from pathlib import Path

import jax
import psutil
import workloads
from harness import report, timed

import zijax as zj


def fit(data, model, repeats, family=None):
    def job():
        result = zj.fit(model["formula"], data, family=family or model["family"])
        return result.coef, result.se, result.loglik, result.converged

    before = psutil.Process().memory_info().rss / 2**20
    (coef, se, loglik, converged), times = timed(job, repeats)
    shown = ["main", "zero"]
    report(
        coef=coef[shown].to_numpy(),
        se=se[shown].to_numpy(),
        loglik=loglik,
        converged=converged,
        before_mib=before,
        **times,
    )


def bootstrap(data, model, replicates):
    warnings.simplefilter("ignore", zj.FitWarning)
    result = zj.fit(model["formula"], data, family=model["family"])
    boot, times = timed(lambda: result.bootstrap(replicates, seed=1, progress=False), 3)
    report(
        se=boot.se["main"].to_numpy(),
        failed=boot.failed,
        boundary=boot.boundary,
        **{name: value / replicates for name, value in times.items()},
    )


def unoptimized_fit(data, model, repeats):
    jax.config.update("jax_disable_most_optimizations", True)
    fit(data, model, repeats)


def open_cache():
    return zj.CompilationCache(Path(sys.argv[2]) / "compiled")


def cached_fit(data, model, repeats):
    with open_cache():
        fit(data, model, repeats)


def cached_work(data, model, replicates):
    from study import scenario

    warnings.simplefilter("ignore", zj.FitWarning)
    work, options = [], {"seed": 1, "progress": False}

    def first_call(label, job):
        with open_cache() as cache:
            result, times = timed(job, 0)
        work.append([label, times["cold"], cache.hits, cache.misses])
        return result

    result = first_call("fit", lambda: zj.fit(model["formula"], data, family=model["family"]))
    first_call("bootstrap", lambda: result.bootstrap(replicates, **options))
    first_call("study", lambda: zj.study(scenario(), 250, 5 * replicates, **options))
    report(work=work)


def sizes(data, model, count):
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for size in range(1000, 500, -500 // count):
        zj.fit(model["formula"], data[:size], family=model["family"])
    report(compilations=sum(name.endswith("backend_compile_duration") for name in events))


if __name__ == "__main__":
    globals()[sys.argv[1]](*workloads.read(sys.argv[2]), int(sys.argv[3]), *sys.argv[4:])
