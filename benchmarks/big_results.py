"""What follows a streamed fit, timed at each size: python big_results.py [ROWS ...] [JOB ...].

ROWS is a multiple of 10^6, such as 1e8, and by default 10^7. Each job has a process of its own, so
that the peak memory is its own. With 10^8 rows, the data and the residuals take 4 GB of disk.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import harness
import numpy as np
from big import FILE_ROWS, FORMULA, simulate

REPLICATES, POINTS, FOLDS = 16, 6, 3
MOST_MIB = 1900


def residuals(zj, fit, files, scratch):
    from pyarrow import parquet

    fit.write_residuals(path := scratch / "residuals.parquet", ["pearson", "quantile"], seed=1)
    first = parquet.ParquetFile(path).read_row_group(0).to_pandas()
    return np.allclose(first.std(), 1, atol=0.03)


def frequencies(zj, fit, files, scratch):
    found = fit.frequencies()
    return found.table["observed"].sum() == fit.nobs and found.abe < 10 * np.sqrt(fit.nobs)


def effects(zj, fit, files, scratch):
    found = fit.effects(kind="mean").set_index("variable")["estimate"]
    return np.isclose(found["x"], 0.4 * simulate(FILE_ROWS).y.mean(), rtol=0.02)


def scores(zj, fit, files, scratch):
    found = zj.scores(fit, files, ["log_score", "deviance", "gini", "predicted", "observed"])
    return np.isclose(found["log_score"].item(), fit.loglik / fit.nobs, rtol=1e-9)


def ranked_score(zj, fit, files, scratch):
    """The truth scores about as well on any of the rows."""
    few = zj.scores(fit, simulate(20_000), "rps")["rps"].item()
    return np.isclose(zj.scores(fit, files, "rps")["rps"].item(), few, rtol=0.05)


def score_test(zj, fit, files, scratch):
    return zj.score_test(fit, "overdispersion").p_value > 1e-4


def bootstrap(zj, fit, files, scratch):
    boot = fit.bootstrap(REPLICATES, seed=1, progress=False, checkpoint=scratch / "checkpoint")
    return (boot.status == "converged").all() and np.allclose(boot.se / fit.se, 1, atol=0.5)


def _penalized(zj, fit, files, tuning):
    found = zj.fit(FORMULA, files, penalty="lasso", tune=tuning)
    return found.penalty_path.table["converged"].all() and np.allclose(
        found.coef, fit.coef, atol=0.02
    )


def path(zj, fit, files, scratch):
    return _penalized(zj, fit, files, zj.Tuning(points=POINTS))


def cross_validation(zj, fit, files, scratch):
    return _penalized(zj, fit, files, zj.Tuning("cv", points=POINTS, folds=FOLDS, seed=1))


JOBS = {
    residuals: "Pearson and quantile residuals, to a file",
    frequencies: "frequencies",
    effects: "effects on the mean",
    scores: "log score, deviance and Gini index",
    ranked_score: "ranked probability score",
    score_test: "score test",
    bootstrap: f"{REPLICATES} bootstrap replicates",
    path: f"lasso path of {POINTS} points",
    cross_validation: f"the same with {FOLDS} folds",
}


def run_job(name, folder, count):
    import zijax as zj
    from zijax.streaming import sources

    warnings.simplefilter("ignore", zj.FitWarning)
    files = sorted(Path(folder).iterdir())[: int(count)]
    fit, passes, read = zj.fit(FORMULA, files), [], sources.Parquet.batches
    sources.Parquet.batches = lambda *given, **more: passes.append(1) or read(*given, **more)
    with tempfile.TemporaryDirectory() as scratch:
        is_right, times = harness.timed(lambda: globals()[name](zj, fit, files, Path(scratch)), 0)
    harness.report(seconds=times["cold"], passes=len(passes), is_right=bool(is_right))


def main(arguments):
    names = {job.__name__: title for job, title in JOBS.items()}
    sizes = sorted(int(float(word)) for word in arguments if word not in names) or [10**7]
    if any(size % FILE_ROWS or not size for size in sizes):
        sys.exit(f"The numbers of rows must be multiples of {FILE_ROWS:,}.")
    print(harness.machine("pyarrow"), end="\n\n")

    def rows(folder):
        for name in [word for word in arguments if word in names] or names:
            for size in sizes:
                run = harness.python("big_results.py", "run_job", name, folder, size // FILE_ROWS)
                harness.require(run["is_right"], f"{name} is wrong with {size:,} rows.")
                harness.require(run["peak_mib"] < MOST_MIB, f"{name} took more than 2 GB.")
                time, peak = harness.seconds(run["seconds"]), f"{run['peak_mib']:,.0f}"
                yield names[name], f"{size:,}", time, run["passes"], peak

    with tempfile.TemporaryDirectory() as folder:
        for k in range(sizes[-1] // FILE_ROWS):
            simulate(FILE_ROWS, k).to_parquet(Path(folder, f"{k:03}.parquet"))
        harness.table(["Job", "Rows", "Cold", "Reads", "Peak MiB"], rows(folder))
    harness.finish("The answers are right, and each job stays within 2 GB.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["run_job"]:
        run_job(*sys.argv[2:])
    else:
        main(sys.argv[1:])
