"""Tables 1 and 2 of Liu and Chan (2009): python liu_chan.py [REPLICATES | --quick].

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
    def main(c):
        curve = s1(c["t"]) / 4 if shape == "s1" else 5 * s2(c["t"], c["u"])
        return curve + (family == "gaussian") * {"s1": 0.6, "s2": 1.0}[shape]

    def free(c):
        return 1 - 2 * jnp.sin(jnp.pi * c["t"]) if shape == "s1" else c["u"] ** 2 - 2 * c["t"]

    def covariates(key, n):
        return dict(zip("tu", jax.random.uniform(key, (2, n)), strict=True))

    coef = {"dispersion": [math.log(0.5)]} if family == "gaussian" else {}
    return zj.Scenario(
        "y ~ 1",
        family=family,
        inflate=zj.Tied() if tied else "~ 1",
        coef=coef | ({"zero": [-ALPHA, -DELTAS[family]]} if tied else {}),
        curves={"main": main} | ({} if tied else {"zero": free}),
        covariates=covariates,
    )


def covered(analysis, part):
    """The share of rows whose true predictor is inside its 95% interval."""

    def share(r):
        fit = r.fits[analysis]
        error = fit.predict("link", part=part) - r.truth.predict("link", part=part)
        return jnp.mean(jnp.abs(error) < 1.959964 * fit.link_se(part))

    return share


def tied_wins(r):
    """A fit at a boundary has no marginal likelihood, and loses."""
    tied, free = (
        jnp.nan_to_num(r.fits[k].log_marginal_likelihood, nan=-1e300) for k in ("tied", "free")
    )
    return tied > free


STATISTICS = {
    "acp tied": covered("tied", "main"),
    "acp free": covered("free", "main"),
    "acp free zero": covered("free", "zero"),
    "tied wins": tied_wins,
    "free irregular": lambda r: r.fits["free"].status != zj.core.Status.CONVERGED,
    "zeros": lambda r: jnp.mean(r.data["y"] == 0),
}


def run(family, shape, tied, sizes, replicates):
    formula, term = f"y ~ {TERMS[shape]}", TERMS[shape]
    analyses = {
        "tied": zj.Analysis(formula, family=family, inflate=zj.Tied()),
        "free": zj.Analysis(formula, family=family, inflate=f"~ {term}"),
    }
    truth = scenario(family, shape, tied)
    return zj.study(
        truth, sizes, replicates, analyses=analyses, statistics=STATISTICS, seed=1, progress=False
    )


def means_of(results):
    return results.statistics().pivot(index="n", columns="statistic", values="mean")


def main(replicates=1000, quick=False):
    """Table 2 needs less precision, and gets half the replicates."""
    designs = {("poisson", "s1"): [200]} if quick else SIZES_1
    for (family, shape), sizes in designs.items():
        compared = [100, 200] if quick else SIZES_2[shape]
        results = run(family, shape, True, sizes, replicates)
        table = results.summary().query("analysis == 'tied' and part == 'zero'")
        names = table["term"].map({"Intercept": "α", "main": "δ"})
        table = table.assign(mean=-table["mean"], term=names)
        table = table.pivot(index="n", columns="term", values=["mean", "sd", "coverage", "failed"])
        table.columns = [f"{what} {term}" for what, term in table.columns]
        table = table.join(tied := means_of(results))
        print(f"Table 1, {family}, {shape}\n{table.round(3).to_string()}\n", flush=True)

        others = [size for size in compared if size not in sizes]
        tied = pd.concat([tied, means_of(run(family, shape, True, others, replicates // 2))])
        free = means_of(run(family, shape, False, compared, replicates // 2))
        chosen = pd.DataFrame(
            {"free truth": 1 - free["tied wins"], "tied truth": tied["tied wins"]}
        )
        print(f"Table 2, {family}, {shape}\n{chosen.dropna().round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main(20, quick=True) if "--quick" in sys.argv else main(*map(int, sys.argv[1:]))
