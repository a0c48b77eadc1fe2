"""Additive fits against mgcv's, on simulated data: python additive_agreement.py [DATA SETS]."""

import sys
import tempfile
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from scipy import stats

ROWS, LIMITS = 400, (0.1, 0.2)
TWO, THREE, GAUSSIAN = "s(x) + s(z)", "s(x) + s(z) + s(w)", {"family": "gaussian"}
# The response, the main terms, our arguments and mgcv's family.
CASES = {
    "Gaussian": ("normal", THREE, GAUSSIAN, "gaussian"),
    "Gaussian, GCV": ("normal", TWO, GAUSSIAN | {"smoothing": "gcv"}, "gaussian"),
    "Poisson": ("count", THREE, {}, "poisson"),
    "Poisson, UBRE": ("count", TWO, {"smoothing": "ubre"}, "poisson"),
    "Bernoulli": ("binary", THREE, {"family": "binomial"}, "binomial"),
    "gamma": ("amount", THREE, {"family": "gamma"}, "Gamma('log')"),
    "negative binomial": ("spread", THREE, {"family": "negbin"}, "nb"),
    "cr, cc and ps": ("count", "s(x, bs='cr') + s(z, bs='cc') + s(w, bs='ps')", {}, "poisson"),
    "thin plate of two": ("count", "s(x, z)", {}, "poisson"),
    "tensor": ("count", "te(x, z)", {}, "poisson"),
    "tensor of tp and ps": ("count", "te(x, z, bs=c('tp', 'ps'), k=c(6, 5))", {}, "poisson"),
    "by a factor and a number": ("count", "g + s(x, by=g) + s(z, by=w)", {}, "poisson"),
    "Poisson hurdle": ("hurdle", TWO, {"hurdle": "~ s(x) + s(w)", "zero_link": "loglog"}, "ziplss"),
}


def simulate(rows, seed):
    rng = np.random.default_rng(seed)
    x, z, w = rng.uniform(size=(3, rows))
    eta = 0.6 + np.sin(np.pi * x**1.5) + 0.6 * np.cos(2 * np.pi * z)
    mean, present = np.exp(eta), 1 - np.exp(-np.exp(0.8 * np.sin(5 * x) + 3 * (w - 0.5) ** 2))
    positive = stats.poisson.ppf(rng.uniform(np.exp(-mean), 1), mean)
    columns = {
        "normal": 50 + 10 * rng.normal(eta),
        "count": rng.poisson(mean),
        "binary": rng.binomial(1, 1 / (1 + np.exp(2.4 - 2 * eta))),
        "amount": rng.gamma(3, mean / 3),
        "spread": rng.poisson(rng.gamma(3, mean / 3)),
        "hurdle": positive * (rng.uniform(size=rows) < present),
    }
    return pd.DataFrame(columns | {"x": x, "z": z, "w": w, "g": rng.choice(["a", "b"], rows)})


def with_mgcv(name, frames, starts=1):
    response, terms, options, family = CASES[name]
    formula = f"{response} ~ {terms}"
    formula = f"list({formula}, {options['hurdle']})" if "hurdle" in options else formula
    method = "GCV.Cp" if "smoothing" in options else "REML"
    call = f"gam({formula}, family = {family}, data = data, method = '{method}', ...)"
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{k}.csv") for k in range(len(frames))]
        for frame, file in zip(frames, files, strict=True):
            frame.to_csv(file, index=False)
        return harness.rscript("with_mgcv.R", call, starts, *files)["fits"]


def with_zijax(name, frame):
    import zijax as zj

    response, terms, options, _ = CASES[name]
    return zj.fit(f"{response} ~ {terms}", frame, **options)


def gaps(fit, theirs):
    """The largest in the predictors, in mgcv's standard errors, and in a smooth's edf."""
    parts = zip(("main", "zero"), (1, -1), theirs["link"], theirs["se"], strict=False)
    apart = [
        np.abs(sign * fit.predict(kind="link", part=part)[: len(link)] - link) / se
        for part, sign, link, se in parts
    ]
    return np.max(apart), np.abs(fit.smooths()["edf"] - theirs["edf"]).max()


def main(count=20):
    """mgcv can stop at a lower peak of its criterion. Where the two differ, it gets more starts."""
    frames, rows = [simulate(ROWS, seed) for seed in range(count)], []
    for name in CASES:
        fits, theirs = [with_zijax(name, frame) for frame in frames], with_mgcv(name, frames)
        found = np.array([gaps(*pair) for pair in zip(fits, theirs, strict=True)])
        for k in (apart := np.flatnonzero(np.any(found >= LIMITS, axis=1))):
            found[k] = gaps(fits[k], *with_mgcv(name, [frames[k]], starts=30))
        left = np.any(found >= LIMITS, axis=1).sum()
        reml = "smoothing" not in CASES[name][2]  # only that has a target
        harness.require(not (left and reml), f"{name}: {left} fits differ from mgcv's best.")
        rows.append([name, len(apart), left, *(f"{gap:.3f}" for gap in found.max(axis=0))])
    harness.table([f"Of {count}", "Differ", "After more starts", "Predictors", "edf"], rows)
    harness.finish()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
