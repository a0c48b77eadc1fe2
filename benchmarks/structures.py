"""How the time of a serial structure grows with a series, and how often rr's start finds the top.

Name "growth" or "starts" to run only that one, and add "small" for a short trial.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import zijax as zj

SERIAL = {
    "AR1()": ("y ~ x", {"dependence": zj.AR1(), "time": "t"}),
    "ar1()": ("y ~ x + ar1(0 + t)", {}),
    "ou()": ("y ~ x + ou(0 + t)", {}),
    "AR(3)": ("y ~ x", {"dependence": zj.AR(3), "time": "t"}),
}


def series(size):
    """Poisson counts, of which a tenth are missing."""
    rng = np.random.default_rng(1)
    x, state = rng.normal(size=size), lfilter([0.4], [1, -0.7], rng.normal(size=size))
    table = pd.DataFrame({"y": rng.poisson(np.exp(1 + 0.3 * x + state)), "x": x, "t": range(size)})
    return table[rng.uniform(size=size) > 0.1]


def growth(small):
    """Processor seconds of a fit, after a first one has compiled the family."""
    zj.fit("y ~ x + ar1(0 + t)", series(500))
    for name, (formula, options) in SERIAL.items():
        for size in (2000, 20_000) if small else (2000, 20_000, 200_000):
            data, start = series(size), time.process_time()
            fit = zj.fit(formula, data, **options)
            seconds = time.process_time() - start
            print(f"{name:6} {size:>7,} times {seconds:6.2f} s  {fit.status}", flush=True)


def community(seed, species=8, sites=25):
    """Sparse counts with three factors, one row for each species at each site."""
    rng = np.random.default_rng(seed)
    effects = rng.normal(size=(sites, 3)) @ rng.normal(0, 0.7, (3, species))
    site, kind = np.divmod(np.arange(sites * species), species)
    return pd.DataFrame({"y": rng.poisson(np.exp(effects.ravel())), "site": site, "kind": kind})


def starts(small):
    """The first of the starts is the default one."""
    formula = "y ~ C(kind) + rr(0 + C(kind) | site, d=2)"
    for seed in range(1 if small else 20):
        with warnings.catch_warnings(action="ignore"):
            fit = zj.fit(formula, community(seed), quadrature=1, starts=3 if small else 10)
        heights = fit._fitted.starts.loglik
        print(f"data {seed}: {fit.loglik - heights[0]:.3f} below the best of {heights.round(2)}")


if __name__ == "__main__":
    for run in [own for own in (growth, starts) if own.__name__ in sys.argv] or (growth, starts):
        run("small" in sys.argv)
