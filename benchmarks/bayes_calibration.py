"""Simulation-based calibration (Talts et al., 2018): a truth drawn from the prior must take a
uniform rank among the draws of its posterior."""

import sys
import warnings

import harness
import numpy as np
from numpyro.distributions import Normal
from scipy import stats
from scipy.special import expit

from zijax import FitWarning, bayes

ROWS, KEPT, BINS = 60, 99, 10
PRIORS = {"main": (1, 0.5), "zero": (-0.5, 0.7), "dispersion": (1, 0.7)}


def ranks_of(family, seed):
    """The data come from NumPy, so that a fault in zijax's law cannot cancel."""
    rng, sizes = (
        np.random.default_rng(seed),
        {"main": 2, "zero": 2, "dispersion": family == "negbin"},
    )
    x, y = np.linspace(-1, 1, ROWS), np.ones(ROWS)
    while y.all():  # a choice by the data alone leaves the ranks uniform
        truth = np.concatenate([rng.normal(*PRIORS[part], int(n)) for part, n in sizes.items()])
        size = np.exp(truth[-1])
        frailty = rng.gamma(size, 1 / size, ROWS) if family == "negbin" else 1
        y = rng.poisson(frailty * np.exp(truth[0] + truth[1] * x))
        y *= rng.uniform(size=ROWS) > expit(truth[2] + truth[3] * x)
    priors = {part: Normal(*PRIORS[part]) for part, n in sizes.items() if n}
    options = {"draws": 5 * KEPT, "warmup": 200, "chains": 1, "seed": seed, "progress": False}
    fit = bayes.fit("y ~ x | x", {"y": y, "x": x}, family=family, priors=priors, **options)
    return np.sum(fit.draws.to_numpy()[::5] < truth, axis=0)


def p_values(family, replicates):
    """Of a chi-squared test of uniform ranks, for each coefficient."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        ranks = np.array([ranks_of(family, seed) for seed in range(replicates)])
    counts = [np.bincount(own * BINS // (KEPT + 1), minlength=BINS) for own in ranks.T]
    return stats.chisquare(counts, axis=1).pvalue


def main(replicates=500):
    found = {family: p_values(family, int(replicates)) for family in ("poisson", "negbin")}
    harness.table(
        ["Family", "p values"], [(k, ", ".join(f"{p:.2f}" for p in v)) for k, v in found.items()]
    )
    harness.require(min(map(min, found.values())) > 0.001, "Some ranks are not uniform.")
    harness.finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
