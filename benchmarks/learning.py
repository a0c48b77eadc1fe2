"""Penalties, searches, networks, trees and the regressor, each at a usual size and at ten times
that; and how often screening finds ten effects among 20,000 candidates."""

import runpy
import sys
import time
import warnings

import harness
import numpy as np
import pandas as pd
from scipy.special import expit

import zijax as zj
from zijax.sklearn import ZeroInflatedRegressor

MAIN, ZERO = np.array([0.3, -0.3, 0.25, -0.25, 0.2]), np.array([1, -1, 0.9, -0.9, 0.8])


def simulate(rows, columns, seed=1):
    """The first five columns act on the mean, and the next five on the zeros."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns))
    y = rng.poisson(np.exp(1.5 + x[:, :5] @ MAIN))
    return x, y * (rng.uniform(size=rows) > expit(x[:, 5:10] @ ZERO - 0.7))


def frame(rows, columns):
    x, y = simulate(rows, columns)
    return pd.DataFrame(x).add_prefix("x").assign(y=y)


def screened(x, y):
    return zj.screen("y ~ 1 | 1", {"y": y}, x)


def network(rows):
    example = runpy.run_path(str(harness.HERE.parent / "examples" / "network.py"))
    return example["network_of"], example["simulate"](rows)


def with_scad(data, **options):
    return zj.fit("y ~ . | .", data, penalty="scad", **options)


JOBS = {
    "SCAD path of 60 points, 1,000 rows and 50 + 50 columns: rows": lambda k: (
        with_scad,
        frame(1000 * k, 50),
    ),
    "the same: columns": lambda k: (with_scad, frame(1000, 50 * k)),
    "the same with ten folds: rows": lambda k: (
        lambda d: with_scad(d, tune=zj.Tuning("cv", seed=1)),
        frame(1000 * k, 50),
    ),
    "the same with ten folds: columns": lambda k: (
        lambda d: with_scad(d, tune=zj.Tuning("cv", seed=1)),
        frame(1000, 50 * k),
    ),
    "screening 1,000 rows of 20,000 candidates: candidates": lambda k: (
        screened,
        *simulate(1000, 20_000 * k),
    ),
    "stepwise BIC, 1,000 rows and 10 + 10 terms: rows": lambda k: (
        zj.stepwise,
        zj.fit("y ~ . | .", frame(1000 * k, 10)),
    ),
    "three networks, 5,000 rows: rows": lambda k: network(5000 * k),
    "a tree with ten folds, 1,000 rows and 10 columns: rows": lambda k: (
        lambda d: zj.fit_tree("y ~ . | 1", d, seed=1),
        frame(1000 * k, 10),
    ),
    "the regressor, 10,000 rows and 20 columns: rows": lambda k: (
        ZeroInflatedRegressor().fit,
        *simulate(10_000 * k, 20),
    ),
}


def costs(name):
    cells = []
    for factor in (1, 10):
        job, *arguments = JOBS[name](factor)
        times = harness.timed(lambda job=job, arguments=arguments: job(*arguments), 1)[1]
        cells.append(f"{harness.seconds(times['warm'])} ({harness.seconds(times['cold'])})")
    return *name.split(": "), *cells


def screening_study(replicates):
    found, false, times = [], [], []
    for seed in range(replicates):
        x, y = simulate(1000, 20_000, seed)
        started, selected = time.perf_counter(), screened(x, y).selected
        times.append(time.perf_counter() - started)
        found.append([f"x{j}" in selected["main" if j < 5 else "zero"] for j in range(10)])
        false.append(sum(map(len, selected.values())) - sum(found[-1]))
    shares = 100 * np.mean(found, axis=0)
    print(
        f"Found, % of {replicates}: main {shares[:5]}, zero {shares[5:]}; all ten "
        f"{100 * np.all(found, 1).mean():.0f}."
    )
    print(
        f"False ones, on average: {np.mean(false):.2f}. Median time: "
        f"{harness.seconds(np.median(times))}."
    )
    harness.require(shares.min() > 50, "Screening misses an effect in half of the replicates.")


def main(replicates=30):
    print(harness.machine(), end="\n\n")
    warnings.simplefilter("ignore", zj.FitWarning)
    harness.table(["Work", "Ten times the", "Usual (first)", "Ten times (first)"], map(costs, JOBS))
    screening_study(int(replicates))
    harness.finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
