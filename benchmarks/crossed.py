"""Crossed random effects beside glmmTMB, at their largest, and the salamanders as a whole process.

Name some of "beside", "growth", "largest" and "salamanders" to run only those. Together they take
about a quarter of an hour.
"""

import sys
import tempfile
from pathlib import Path

import harness
import numpy as np
import pandas as pd

FORMULA, ZERO = "y ~ x + (1 | g) + (1 | h)", "~ z"
SALAMANDERS = {
    "ZIP": ("count ~ mined + (1 | site)", "~ mined", "poisson"),
    "ZINB by species": ("count ~ spp + mined + (1 | site)", "~ spp + mined", "negbin"),
    "ZIP, AR(1)": ("count ~ mined + spp + ar1(0 + factor(sample) | site)", "~ mined", "poisson"),
    "Poisson, reduced rank": ("count ~ spp + rr(0 + spp | site, d=2)", "~ 0", "poisson"),
}


def simulate(rows, first, second):
    """Each row's levels are drawn at random, which fills the factorization the most."""
    rng = np.random.default_rng(1)
    g, h = rng.integers(first, size=rows), rng.integers(second, size=rows)
    x, z = rng.normal(size=(2, rows))
    main = 1 + 0.3 * x + rng.normal(0, 0.5, first)[g] + rng.normal(0, 0.3, second)[h]
    y = rng.poisson(np.exp(main)) * (rng.logistic(size=rows) > -1 + 0.5 * z)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "h": h})


def ours(path, repeats=0):
    found = harness.python("mixed_with_zijax.py", path, FORMULA, ZERO, "poisson", repeats)
    harness.require(found["converged"], f"{FORMULA} did not converge.")
    return found


def written(data, folder):
    data.to_csv(path := Path(folder) / "data.csv", index=False)
    return path


def beside(folder):
    path = written(simulate(10**5, 2000, 500), folder)
    own, once = ours(path, repeats=3), ours(path)
    peer = harness.rscript("mixed_with_glmmtmb.R", path, FORMULA, ZERO, "poisson")
    gap = np.max(np.abs(np.subtract(own["coef"][:4], peer["coef"])) / own["se"][:4])
    harness.require(gap < 0.02 and abs(own["loglik"] - peer["loglik"]) < 1e-3, "The fits differ.")
    pairs = {
        "a later fit": (own["warm"], peer["warm"]),
        "the first fit": (own["cold"], peer["warm"]),
        "the whole process": (once["wall"], peer["wall"]),
    }
    lines = [(k, *map(harness.seconds, v), f"{v[1] / v[0]:.0f}×") for k, v in pairs.items()]
    harness.table(["2,000 × 500 levels", "zijax", "glmmTMB", "Ratio"], lines)
    harness.require(peer["warm"] > 20 * own["warm"], "Less than 20 times as fast as glmmTMB.")
    harness.aim(peer["wall"] > 20 * once["wall"], "The process is less than 20 times as fast.")


def growth(folder):
    counts = (2000, 20_000)
    times = [ours(written(simulate(50 * g, g, 500), folder), repeats=1)["warm"] for g in counts]
    lines = [(f"{g:,} × 500", harness.seconds(t)) for g, t in zip(counts, times, strict=True)]
    harness.table(["Levels, with 50 rows in each of the first", "A later fit"], lines)
    harness.require(times[1] < 15 * times[0], "Ten times the groups take over 15 times as long.")


def largest(folder):
    own = ours(written(simulate(10**6, 50_000, 10_000), folder))
    truth = [1, 0.3, -1, 0.5, np.log(0.5), np.log(0.3)]
    gap, peak = np.max(np.abs(np.subtract(own["coef"], truth)) / own["se"]), own["peak_mib"] * 2**20
    line = "50,000 × 10,000", harness.seconds(own["wall"]), f"{peak / 1e9:.2f} GB", f"{gap:.1f}"
    harness.table(["Levels", "Whole process", "Peak memory", "Errors from the truth"], [line])
    harness.require(peak < 4e9, "A million rows take more than 4 GB.")


def salamanders(folder):
    """Each round has a first process, whose cache is empty, a later one, and one of R."""
    wide = pd.read_csv(harness.HERE.parent / "examples" / "data" / "salamanders.csv")
    path = written(wide.melt(wide.columns[:7], var_name="spp", value_name="count"), folder)
    lines = []
    for name, model in SALAMANDERS.items():
        job, theirs = (
            ("mixed_with_zijax.py", path, *model, 0),
            ("mixed_with_glmmtmb.R", path, *model),
        )
        rounds = [(*harness.twice(*job), harness.rscript(*theirs)) for _ in range(5)]
        own = [run for runs in rounds for run in runs[:2]]
        harness.require(all(run["converged"] for run in own), f"{model[0]} did not converge.")
        harness.require(own[0]["loglik"] > rounds[0][2]["loglik"] - 0.01, f"{name}: fits differ.")
        first, later, peer = np.median([[run["wall"] for run in runs] for runs in rounds], axis=0)
        harness.require(later <= peer, f"{name}: a later process is slower than glmmTMB's.")
        harness.require(first <= peer, f"{name}: the first process is slower than glmmTMB's.")
        lines.append((name, *map(harness.seconds, (first, later, peer))))
    harness.table(["Salamanders", "First process", "Later process", "glmmTMB's process"], lines)


def main(chosen):
    print(harness.machine(), end="\n\n")
    parts = {part.__name__: part for part in (beside, growth, largest, salamanders)}
    with tempfile.TemporaryDirectory() as folder:
        for name in chosen or parts:
            parts[name](folder)
    harness.finish()


if __name__ == "__main__":
    main(sys.argv[1:])
