"""Timed jobs for zijax: `python with_zijax.py JOB FOLDER COUNT [FAMILY]`."""

import sys
import warnings

import psutil
import workloads
from harness import report, timed

import zijax as zj


def fit(data, model, repeats, family=None):
    def job():
        result = zj.fit(model["formula"], data, family=family or model["family"])
        return result.coef, result.se, result.loglik, result.converged, result.steps

    before = psutil.Process().memory_info().rss / 2**20
    (coef, se, loglik, converged, steps), times = timed(job, repeats)
    shown = ["main", "zero"] if model["zero"] else ["main"]
    report(
        coef=coef[shown].to_numpy(),
        se=se[shown].to_numpy(),
        loglik=loglik,
        converged=converged,
        steps=steps,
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


if __name__ == "__main__":
    globals()[sys.argv[1]](*workloads.read(sys.argv[2]), int(sys.argv[3]), *sys.argv[4:])
