"""The bias and the coverage of smooths beside random effects, of REML and of marginalized effects.

Usage: mixed_estimators.py [replicates]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import zijax as zj

AT = np.linspace(0.05, 0.95, 10)


def smooths(rng):
    """A ZIP of 600 rows, with slopes in 40 groups that 10 others cross."""
    z, x, g, h = (
        rng.uniform(size=600),
        rng.normal(size=600),
        np.arange(600) // 15,
        rng.integers(10, size=600),
    )
    own, slope, other = rng.normal(0, [[0.5], [0.25], [0.4]], (3, 40))
    mean = np.exp(1.5 + np.sin(5 * z) + (0.3 + slope[g]) * x + own[g] + other[h])
    data = {"y": rng.poisson(mean) * (rng.uniform(size=600) > 0.2), "x": x, "z": z, "g": g, "h": h}
    fit = zj.fit("y ~ x + s(z) + (1 + x || g) + (1 | h)", data, inflate="~ 1")
    curve, truth = fit.smooth_curve("s(z)", at=AT), np.sin(5 * AT) - np.sin(5 * z).mean()
    spreads = fit.variance_components()["estimate"].to_numpy()
    return {
        "edf": fit.smooths()["edf"].item(),
        "band covers": np.mean((curve["conf_low"] < truth) & (truth < curve["conf_high"])),
        **of_slope(fit, 0.3),
        **dict(zip(["sd 0.5", "sd 0.25", "sd 0.4"], spreads, strict=True)),
    }


def reml(rng):
    """A Poisson model of 8 groups of 10, with a covariate that is constant in each."""
    g = np.arange(80) // 10
    data = {"y": rng.poisson(np.exp(2 + 0.1 * g + rng.normal(0, 0.7, 8)[g])), "x": g, "g": g}
    found = {}
    for name, options in {"ML": {"quadrature": 1}, "REML": {"reml": True}}.items():
        fit = zj.fit("y ~ x + (1 | g)", data, **options)
        found[f"{name}: variance 0.49"] = fit.variance_components()["estimate"].item() ** 2
    return found


def marginalized(rng):
    """A ZIP of 100 groups of 6, whose overall mean is exp(1 + 0.3 x)."""
    g, x = np.arange(600) // 6, np.arange(600) % 2
    own, slope = rng.normal(0, 0.5, (2, 100))
    mean = np.exp(1 + 0.3 * x + own[g] + slope[g] * x - 0.25 * (1 + x**2) / 2) / 0.8
    data = {"y": rng.poisson(mean) * (rng.uniform(size=600) > 0.2), "x": x, "g": g}
    options = {"form": "marginal", "marginalized": True, "quadrature": 4}
    return of_slope(zj.fit("y ~ x + (1 + x || g)", data, inflate="~ 1", **options), 0.3)


def of_slope(fit, truth):
    low, high = fit.confint().loc["main", "x"]
    return {f"slope {truth}": fit.coef["main", "x"], "slope covered": low < truth < high}


if __name__ == "__main__":
    warnings.simplefilter("ignore", zj.FitWarning)
    for replicate in (smooths, reml, marginalized):
        began, found, count = time.process_time(), [], int(sys.argv[1]) if sys.argv[1:] else 200
        for seed in range(count):
            try:
                found.append(replicate(np.random.default_rng(seed)))
            except zj.ModelError:  # it did not converge, and has no intervals
                continue
        seconds = (time.process_time() - began) / count
        print(f"{replicate.__name__}: {len(found)} of {count} converged, {seconds:.2f} CPU s each")
        print(pd.DataFrame(found, dtype=float).agg(["mean", "sem"]).T.round(3), flush=True)
