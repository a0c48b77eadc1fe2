"""Tables 1 and 2 of Liu and Chan (2009): python liu_chan.py [REPLICATES].

The paper rescales its two test functions without saying how. The factors below give about its
share of zeros and its standard deviations. The Gaussian σ, which it also omits, is 0.5. Signs are
the paper's: α and δ are minus our zero coefficients.
"""

import math
import sys

import jax
import jax.numpy as jnp
import pandas as pd

import zijax as zj

ALPHA, DELTAS = -0.5, {"gaussian": 0.6, "poisson": 1.0}
TERMS = {"s1": "s(t)", "s2": "s(t, u)"}
SIZES_1 = {
    ("gaussian", "s1"): [100, 200],
    ("gaussian", "s2"): [200, 400],
    ("poisson", "s1"): [200, 400],
    ("poisson", "s2"): [400, 600],
}
SIZES_2 = {"s1": [100, 200, 300], "s2": [300, 400, 500]}


def s1(t):
    return 0.2 * t**11 * (10 * (1 - t)) ** 6 + 10 * (10 * t) ** 3 * (1 - t) ** 10


def s2(t, u):
    """As in Wood (2006), the paper's source. The paper drops one divisor, 0.4²."""
    first = 1.2 * jnp.exp(-(((t - 0.2) / 0.3) ** 2) - ((u - 0.3) / 0.4) ** 2)
    second = 0.8 * jnp.exp(-(((t - 0.7) / 0.3) ** 2) - ((u - 0.8) / 0.4) ** 2)
    return 0.12 * jnp.pi * (first + second)


def scenario(family, shape, tied):
    def main(replicates=1000):
    """Table 2 needs less precision, and gets half the replicates."""
    for (family, shape), sizes in SIZES_1.items():
        results = run(family, shape, True, sizes, replicates)
        table = results.summary().query("analysis == 'tied' and part == 'zero'")
        names = table["term"].map({"Intercept": "α", "main": "δ"})
        table = table.assign(mean=-table["mean"], term=names)
        table = table.pivot(index="n", columns="term", values=["mean", "sd", "coverage", "failed"])
        table.columns = [f"{what} {term}" for what, term in table.columns]
        table = table.join(tied := means_of(results))
        print(f"Table 1, {family}, {shape}\n{table.round(3).to_string()}\n", flush=True)

        others = [size for size in SIZES_2[shape] if size not in sizes]
        tied = pd.concat([tied, means_of(run(family, shape, True, others, replicates // 2))])
        free = means_of(run(family, shape, False, SIZES_2[shape], replicates // 2))
        chosen = pd.DataFrame({"free truth": 1 - free["tied wins"], "tied truth": tied["tied wins"]})
        print(f"Table 2, {family}, {shape}\n{chosen.dropna().round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
