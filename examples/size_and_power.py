"""The size and power of the boundary likelihood-ratio test and of the score tests.

Run: python examples/size_and_power.py [folder for the picture]
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import zijax as zj

Planned = zj.PlannedTest


def uniform(key, n):
    return {"x": jax.random.uniform(key, (n,))}


def inflation(replicates):
    """Poisson counts with means from 1.6 to 2.7, and a share pi of extra zeros."""
    truth = zj.Scenario(
        "y ~ x | 1",
        coef={"main": [0.5, 0.5]},
        probabilities={0: "pi"},
        parameters={"pi": 0},
        covariates=uniform,
    )
    tests = {
        "boundary LRT": Planned.lrt("poisson", "zip"),
        "score, one-sided": Planned.score("poisson", alternative="greater"),
        "score, two-sided": Planned.score("poisson"),
        "score, both departures": Planned.score("poisson", "both"),
    }
    analyses = {"poisson": zj.Analysis("y ~ x"), "zip": zj.Analysis("y ~ x | 1")}
    grid = {"pi": [0, 0.02, 0.04, 0.06, 0.09, 0.12, 0.16]}
    return zj.study(truth, 200, replicates, 1, grid=grid, analyses=analyses, tests=tests)


def overdispersion(replicates):
    """A fifth of extra zeros, and otherwise the variance μ + alpha μ²."""
    truth = zj.Scenario(
        "y ~ x | 1",
        family="negbin",
        coef={"main": [1, 0.5]},
        curves={"dispersion": lambda d: -jnp.log(d["alpha"] + 1e-12)},
        probabilities={0: 0.2},
        parameters={"alpha": 0},
        covariates=uniform,
    )
    tests = {
        "boundary LRT": Planned.lrt("zip", "zinb"),
        "score": Planned.score("zip", "overdispersion"),
    }
    analyses = {"zip": zj.Analysis("y ~ x | 1"), "zinb": zj.Analysis("y ~ x | 1", family="negbin")}
    grid = {"alpha": [0, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2]}
    return zj.study(truth, 200, replicates, 1, grid=grid, analyses=analyses, tests=tests)


if __name__ == "__main__":
    figure, axes = plt.subplots(1, 2, figsize=(9.6, 3.5), layout="constrained")
    titles = ["Poisson against ZIP", "ZIP against ZINB"]
    for design, ax, title in zip([inflation, overdispersion], axes, titles, strict=True):
        results = design(10_000)
        table = results.tests()
        print(table.pivot(index=table.columns[1], columns="test", values="rejection"), end="\n\n")
        zj.plot.power(results, ax=ax).set_title(title)
    figure.savefig(Path([*sys.argv, "."][1]) / "power.png", dpi=110)
