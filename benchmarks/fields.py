"""Matérn fields: python benchmarks/fields.py [exact|accuracy|large [PLACES ...]]

exact: the time beside glmmTMB's. accuracy: Vecchia's approximation against the exact fit, and
predictions on a large grid against kriging. large: the time and memory of many places.
Each is a ZIP with one row at each place, and a field with a deviation of 0.8 on the unit square.
"""

import sys
import tempfile
import time
from pathlib import Path

import harness
import numpy as np
import pandas as pd

import zijax as zj

SIZES = {"exact": [250, 500, 1000, 2000], "accuracy": [1000], "large": [10_000, 30_000, 100_000]}
MOST_FOR_GLMMTMB = 1000


def simulated(size, nu=0.5, waves=4000):
    """The field is a sum of random waves from Matérn's spectrum, which is independent of zijax."""
    rng = np.random.default_rng(1)
    places, x, field = rng.uniform(size=(2, size)), rng.normal(size=size), np.zeros(size)
    reach = 0.1 / np.sqrt(2 * nu)
    for _ in range(waves):
        frequency = rng.normal(size=2) / np.sqrt(rng.chisquare(2 * nu)) / reach
        field += np.sqrt(2 / waves) * np.cos(frequency @ places + rng.uniform(0, 2 * np.pi))
    y = rng.poisson(np.exp(1 + 0.3 * x + 0.8 * field)) * (rng.uniform(size=size) > 0.2)
    return pd.DataFrame({"y": y, "x": x, "lon": places[0], "lat": places[1]}).round(8)


def fitted(data, options="nu=0.5"):
    fit = zj.fit(f"y ~ x + matern(lon, lat, {options})", data, inflate="~ 1")
    assert fit.converged
    return fit


def grid(side=100):
    lon, lat = np.reshape(np.meshgrid(*[np.linspace(0, 1, side)] * 2), (2, -1))
    return pd.DataFrame({"x": 0.0, "lon": lon, "lat": lat})


def one_fit(path, predicts):
    """In a process of its own. The times include compilation."""
    data, started = pd.read_csv(path), time.perf_counter()
    fit, middle = fitted(data), time.perf_counter()
    if predicts == "True":
        fit.predict_interval(grid())
    seconds = {"seconds": middle - started, "grid_seconds": time.perf_counter() - middle}
    harness.report(loglik=fit.loglik, **seconds)


def timed(size, peer):
    with tempfile.TemporaryDirectory() as folder:
        simulated(size).to_csv(path := Path(folder) / "data.csv", index=False)
        found = harness.python("fields.py", "one", path, not peer)
        if peer and size <= MOST_FOR_GLMMTMB:
            theirs = harness.rscript("fields_with_glmmtmb.R", path)
            found |= {f"glmmtmb_{key}": theirs[key] for key in ("wall", "seconds", "loglik")}
    return [{"places": size} | found]


def accuracy(size):
    """The largest differences, in standard errors for estimates and as shares for errors."""
    for nu in (0.5, 1.5):
        exact = fitted(data := simulated(size, nu), f"nu={nu}, neighbours='all'")
        for count in (10, 20, 40):
            fit = fitted(data, f"nu={nu}, neighbours={count}")
            yield {
                "nu": nu,
                "of": f"{count} neighbours",
                "loglik": fit.loglik - exact.loglik,
                "estimates": np.abs((fit.coef - exact.coef) / exact.se).max(),
                "errors": np.abs(fit.se / exact.se - 1).max(),
            }
        many = exact.predict_interval(grid(), "link")[::21].to_numpy()
        few = exact.predict_interval(grid()[::21], "link").to_numpy()
        yield {
            "nu": nu,
            "of": "a grid of 10,000",
            "estimates": np.abs((many[:, 0] - few[:, 0]) / few[:, 1]).max(),
            "errors": np.abs(many[:, 1] / few[:, 1] - 1).max(),
        }


def main(topic=None, *sizes):
    for name in [topic] if topic else SIZES:
        for size in map(int, sizes or SIZES[name]):
            lines = accuracy(size) if name == "accuracy" else timed(size, name == "exact")
            print(name, pd.DataFrame(lines).round(4).to_string(index=False), sep="\n", flush=True)


if __name__ == "__main__":
    one_fit(*sys.argv[2:]) if sys.argv[1:2] == ["one"] else main(*sys.argv[1:])
