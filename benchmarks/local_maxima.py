"""How often a small fit with weak inflation ends below the best of many starts."""

import sys
import warnings

import numpy as np
from harness import table
from scipy.special import expit

import zijax as zj

DESIGNS = {
    "50 rows, π near 0.13": (50, 1.0, [-2, 0.5]),
    "100 rows, π near 0.08": (100, 0.7, [-2.5, 0.5]),
    "200 rows, π = 0.05": (200, 0.5, [-3, 0]),
    "100 rows, π near 0.28, mean near 1": (100, 0.0, [-1, 0.5]),
    "100 rows, π near 0.13, two covariates": (100, 1.0, [-2, 0.5, 0]),
}
"""The rows, the main intercept, and the coefficients of the zero part."""


def shortfalls(size, intercept, zero, seed):
    """Of one climb from a level start, and of the default fit."""
    rng = np.random.default_rng([seed, size])
    x, *z = rng.normal(size=(len(zero), size))
    y = rng.poisson(np.exp(intercept + 0.4 * x)) * (
        rng.uniform(size=size) > expit(zero[0] + zero[1:] @ np.array(z))
    )
    names = [f"z{j}" for j in range(len(z))]
    formula, data = (
        f"y ~ x | {' + '.join(names)}",
        {"y": y, "x": x} | dict(zip(names, z, strict=True)),
    )
    level = {"main": [intercept, 0.4], "zero": [-1] + [0] * len(z)}
    one, default, best = (
        zj.fit(formula, data, **options).loglik
        for options in ({"start": level}, {}, {"starts": 20})
    )
    return max(one, best) - np.array([one, default])


def main(count=200):
    lines = []
    for name, design in DESIGNS.items():
        missed = np.array([shortfalls(*design, seed) for seed in range(count)]) > 1e-3
        lines.append([name, *(f"{share:.1%}" for share in missed.mean(axis=0))])
    table(["Design", "One start", "The default"], lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore", zj.FitWarning)
    main(*map(int, sys.argv[1:]))
