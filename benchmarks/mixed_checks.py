"""The size and the power of the checks and the score tests of mixed fits.

`python mixed_checks.py` runs everything, which takes hours. `--help` shows how to run a part.
Each line gives the share of data sets with a p-value of at most 0.05, and of at most 0.25.
"""

import argparse
import time
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

import zijax as zj


class Design(NamedTuple):
    groups: int
    size: int
    formula: str = "y ~ x + (1 | g)"
    intercept: float = 0.5
    crossed: float = 0
    """The standard deviation of the effects of `h`."""
    theta: float = np.inf
    zeros: float = 0
    options: tuple = ()


DESIGNS = {
    "groups": Design(20, 8),
    "pairs": Design(80, 2),
    "few": Design(6, 30),
    "sparse": Design(40, 8, intercept=-1),
    "crossed": Design(20, 8, "y ~ x + (1 | g) + (1 | h)", crossed=0.4),
    "zinb": Design(30, 10, "y ~ x + (1 | g) | 1", 1, 0, 3, 0.2, (("family", "negbin"),)),
}
FAULTS = ("none", "zeros", "dispersion", "outliers", "groups", "time", "space")
METHODS = ("conditional", "population", "score")


def draw(design, fault, rng):
    """Counts with a normal intercept of standard deviation 0.6 for each group."""
    rows = design.groups * design.size
    g, t = np.divmod(np.arange(rows), design.size)
    x, (east, north) = rng.normal(size=rows), rng.uniform(size=(2, rows))
    h, other = rng.integers(10, size=(2, rows))
    eta = design.intercept + 0.3 * x + 0.6 * rng.normal(size=design.groups)[g]
    eta += design.crossed * rng.normal(size=10)[h]
    if fault == "groups":
        eta += 0.3 * rng.normal(size=10)[other]
    elif fault == "time":
        lags = np.abs(np.subtract.outer(*[np.arange(design.size)] * 2))
        eta += 0.6 * rng.multivariate_normal(0 * lags[0], 0.7**lags, design.groups).ravel()
    elif fault == "space":
        eta += 0.5 * np.sin(2 * np.pi * east) * np.sin(2 * np.pi * north)
    if np.isfinite(design.theta):
        eta += np.log(rng.gamma(design.theta, 1 / design.theta, rows))
    if fault == "dispersion":
        eta += np.log(rng.gamma(4, 1 / 4, rows))
    y = rng.poisson(np.exp(eta)) * (rng.uniform(size=rows) >= design.zeros)
    if fault == "zeros":
        y *= rng.uniform(size=rows) >= 0.15
    elif fault == "outliers":
        y[rng.choice(rows, rows // 25, replace=False)] += 12
    return pd.DataFrame(
        {"y": y, "x": x, "g": g, "h": h, "t": t, "other": other, "east": east, "north": north}
    )


def p_values(design, data, methods, replicates, seed, other_groups):
    fit, found = zj.fit(design.formula, data, **dict(design.options)), {}
    if not fit.converged:
        return found
    for method in methods:
        if method == "score":
            for kind in ("zero_inflation", "overdispersion") if not design.options else ():
                test = zj.score_test(fit, kind, bootstrap=replicates, seed=seed, progress=False)
                found[method, kind] = test.p_value
            continue
        common = {"random": method, "progress": False}
        space = data[["east", "north"]]
        table = fit.check(
            replicates, seed, outliers=True, by="g", time=data["t"], space=space, **common
        )
        table = table.rename({"groups": "own groups"})
        found |= {(method, name): value for name, value in table["p_value"].items()}
        if other_groups:
            table = fit.check(replicates, seed, by=data["other"], **common)
            found[method, "other groups"] = table["p_value"]["groups"]
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=199)
    parser.add_argument("--quick", action="store_true", help="no size for a second factor")
    for name, choices in {"designs": DESIGNS, "faults": FAULTS, "methods": METHODS}.items():
        parser.add_argument(f"--{name}", nargs="+", choices=list(choices), default=list(choices))
    given = parser.parse_args()
    warnings.simplefilter("ignore", zj.FitWarning)
    for name in given.designs:
        for fault in given.faults:
            other = fault == "groups" or (fault == "none" and not given.quick)
            found, started = defaultdict(list), time.process_time()
            for seed in range(given.sets):
                data = draw(DESIGNS[name], fault, np.random.default_rng([seed, 24]))
                own = p_values(DESIGNS[name], data, given.methods, given.replicates, seed, other)
                for test, value in own.items():
                    found[test].append(value)
            print(f"{name}, fault {fault}: {time.process_time() - started:.0f} CPU seconds")
            for (method, test), values in found.items():
                shares = (np.mean(np.array(values) <= level + 1e-9) for level in (0.05, 0.25))
                cells = " ".join(f"{share:6.3f}" for share in shares)
                print(f"  {method:12}{test:16}{cells}  of {len(values)}", flush=True)


if __name__ == "__main__":
    main()
