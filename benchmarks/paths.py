"""Penalty paths on 1,000 rows: the lasso beside glmnet, inflated and SCAD paths beside the lasso.

Each time is that of `zj.fit` on a frame. Every point of every path is checked against the
optimality conditions, which are written out here. The floor is one product of the design with a
vector for each point, which that check alone needs.

A shared machine has slow spells, so the jobs take turns for three rounds. Each tool's time is the
least of its three medians.

Name some of the groups `lasso`, `scad`, `folds` and `wide` to run only those.
"""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import harness
import numpy as np
import pandas as pd

ROWS, CLOSE, ROUNDS = 1000, 1e-8, 3
MAIN, ZERO = np.array([0.3, -0.3, 0.25, -0.25, 0.2]), np.array([1, -1, 0.9, -0.9, 0.8])


class Job(NamedTuple):
    columns: int
    """Of each part."""
    penalty: str = "lasso"
    inflated: bool = False
    folds: int = 0
    repeats: int = 3


JOBS = {
    "Poisson lasso, 1,000 columns": Job(1000, repeats=9),
    "ZIP lasso, 1,000 + 1,000 columns": Job(1000, inflated=True),
    "Poisson SCAD, 1,000 columns": Job(1000, "scad"),
    "ZIP lasso, 500 + 500 columns": Job(500, inflated=True),
    "ZIP SCAD, 500 + 500 columns": Job(500, "scad", inflated=True),
    "Poisson lasso, 1,000 columns, ten folds": Job(1000, folds=10, repeats=1),
    "Poisson lasso, 10,000 columns": Job(10_000, repeats=1),
    "ZIP lasso, 10,000 + 10,000 columns": Job(10_000, inflated=True, repeats=1),
}
LASSO, ZIP, SCAD, HALF_ZIP, HALF_ZIP_SCAD, FOLDS, WIDE, WIDE_ZIP = JOBS
GROUPS = {
    "lasso": [LASSO, ZIP],
    "scad": [LASSO, SCAD, HALF_ZIP, HALF_ZIP_SCAD],
    "folds": [FOLDS],
    "wide": [WIDE, WIDE_ZIP],
}


def expit(values):
    return np.exp(-np.logaddexp(0, -values))


def draw_data(job):
    """The first five columns act on the mean, and the next five on the zeros."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(ROWS, job.columns))
    y = rng.poisson(np.exp(1.5 + x[:, :5] @ MAIN))
    return x, y * (rng.uniform(size=ROWS) > expit(x[:, 5:10] @ ZERO - 0.7) if job.inflated else 1)


def violation(job, x, y, path):
    """The largest over the path, in standard scores of one row."""
    coef = {part: path.coef[part].to_numpy().T for part in path.coef.columns.unique("part")}
    eta, y = {part: own[0] + x @ own[1:] for part, own in coef.items()}, y[:, None]
    mean, spreads = np.exp(eta["main"]), x.std(axis=0)[:, None]
    scores = {"main": y - mean}
    if job.inflated:
        extra = (y == 0) * expit(eta["zero"] + mean)
        scores = {"main": (1 - extra) * (y - mean), "zero": extra - expit(eta["zero"])}
    worst = 0
    for part, own in scores.items():
        strengths, informations = (
            path.table[f"{name}_{part}"].to_numpy() for name in ("strength", "information")
        )
        slopes, sizes = (x - x.mean(axis=0)).T @ own / ROWS / spreads, coef[part][1:] * spreads
        falling = (3.7 * strengths - np.abs(sizes) * informations) / 2.7
        bounds = np.clip(falling, 0, strengths) if job.penalty == "scad" else strengths
        gaps = np.where(sizes != 0, abs(slopes - bounds * np.sign(sizes)), abs(slopes) - bounds)
        gaps = np.vstack([gaps, abs(own.mean(axis=0))])
        worst = max(worst, np.max(gaps / np.sqrt(informations)))
    return worst


def in_its_process(name, folder):
    import zijax as zj

    warnings.simplefilter("ignore", zj.FitWarning)
    x, y = draw_data(job := JOBS[name])
    data, formula = pd.DataFrame(x).add_prefix("x").assign(y=y), "y ~ ." + " | ." * job.inflated
    tune = zj.Tuning("cv", folds=job.folds, seed=1) if job.folds else None
    fit, times = harness.timed(
        lambda: zj.fit(formula, data, penalty=job.penalty, tune=tune), job.repeats
    )
    path, vectors = fit.penalty_path, np.ones(((1 + job.inflated) * (1 + job.folds), ROWS))
    floor = len(path.table) * harness.timed(lambda: vectors @ x, 21)[1]["warm"]
    arrays = {"x": x.T, "y": y, "strengths": path.table["strength_main"], "ours": path.coef}
    for key, values in arrays.items():
        np.ascontiguousarray(values, float).tofile(Path(folder, key))
    harness.report(**times, floor=floor, points=len(path.table), gap=violation(job, x, y, path))


def measure(name):
    job = JOBS[name]
    with tempfile.TemporaryDirectory() as folder:
        found = harness.python("paths.py", "--job", name, folder)
        harness.require(found["gap"] < 1.01 * CLOSE, f"{name}: a point is no maximum.")
        if job.penalty == "lasso" and not job.inflated:
            arguments = folder, job.folds, job.repeats, CLOSE
            found["glmnet"] = harness.rscript("paths_with_glmnet.R", *arguments)
            ours, theirs = (np.fromfile(Path(folder, key)) for key in ("ours", "coef"))
            found["apart"] = np.abs(ours - theirs).max()
            harness.require(found["apart"] < 1e-6, f"{name}: zijax and glmnet disagree.")
    return found


def quickest(runs):
    found = {key: min(own[key] for own in runs) for key in runs[0] if key != "glmnet"}
    return found | (
        {"glmnet": quickest([own["glmnet"] for own in runs])} if "apart" in found else {}
    )


def cells(name, own):
    times = [harness.seconds(own[key]) for key in ("cold", "warm", "floor")]
    ours = [name, own["points"], *times, f"{own['peak_mib']:,.0f}", f"{own['gap']:.0e}"]
    if not (peer := own.get("glmnet")):
        return [*ours, "", "", ""]
    both = f"{harness.seconds(peer['warm'])} ({harness.seconds(peer['by_default'])})"
    return [
        *ours,
        both,
        f"{peer['violation']:.0e} at {peer['threshold']:.0e}",
        f"{own['apart']:.0e}",
    ]


def main(groups):
    print(harness.machine(), end="\n\n")
    names = dict.fromkeys(name for group in groups or GROUPS for name in GROUPS[group])
    rounds = [{name: measure(name) for name in names} for _ in range(ROUNDS)]
    found = {name: quickest([own[name] for own in rounds]) for name in names}
    headings = ["Path", "Points", "Cold", "Warm", "Floor", "Peak MiB", "Violation"]
    headings += ["glmnet (at its default)", "Its violation", "Coefficients differ by"]
    harness.table(headings, [cells(*pair) for pair in found.items()])
    targets = [
        (LASSO, LASSO, "glmnet", 2),
        (ZIP, LASSO, "glmnet", 10),
        (SCAD, LASSO, "zijax", 3),
        (HALF_ZIP_SCAD, HALF_ZIP, "zijax", 3),
    ]
    for name, other, tool, most in (target for target in targets if target[0] in found):
        ratio = found[name]["warm"] / found[other].get(tool, found[other])["warm"]
        print(words := f"{name} takes {ratio:.2f} times as long as {tool}'s {other}.")
        harness.require(ratio <= most, f"{words} The target is {most}.")
    harness.finish()


if __name__ == "__main__":
    in_its_process(*sys.argv[2:]) if sys.argv[1:2] == ["--job"] else main(sys.argv[1:])
