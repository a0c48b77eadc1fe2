"""Simulations I and II of Arora (2018), with a thousand data sets at each size instead of one.

The truth is a Conway-Maxwell-Poisson law inflated at zero and at k. Each data set gets all seven of
the thesis's models. This takes a few minutes.
With --quick it takes one design at one size.
"""

import sys

import jax.numpy as jnp
import numpy as np
from arora_tables import MODELS

import zijax as zj

# λ, ν, k, and the probabilities of an extra zero and an extra k.
DESIGNS = {"I": (8, 2, 1, 0.5, 0.2), "II": (3, 1.5, 2, 0.4, 0.1)}
PAIRS = [
    ("Poisson", "ZIP"),
    ("ZIP", "ZkIP"),
    ("CMP", "ZICMP"),
    ("ZICMP", "ZkICMP"),
    ("ZkIP", "ZkICMP"),
]


def simulation(rate, power, k, extra_zero, extra_k, sizes=(200, 500, 1000, 2000), replicates=1000):
    def inflate(count):
        return dict.fromkeys([0, k][:count], "~ 1") or None

    def probability(part):
        return lambda r: r.fits["ZkICMP"].predict("inflation", part=part)[0]

    truth = zj.Scenario(
        "y ~ 1",
        family="cmp",
        inflate=inflate(2),
        coef={"main": [np.log(rate)], "dispersion": [np.log(power)]},
        probabilities={0: extra_zero, k: extra_k},
    )
    return zj.study(
        truth,
        sizes,
        replicates,
        seed=1,
        analyses={
            name: zj.Analysis("y ~ 1", family=family, inflate=inflate(count))
            for name, (family, count) in MODELS.items()
        },
        tests={f"{null} in {full}": zj.PlannedTest.lrt(null, full) for null, full in PAIRS},
        statistics={
            "lambda": lambda r: jnp.exp(r.fits["ZkICMP"].coef["main"][0]),
            "nu": lambda r: jnp.exp(r.fits["ZkICMP"].coef["dispersion"][0]),
            "pi_1": probability("zero"),
            "pi_2": probability(f"at_{k}"),
        },
    )


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    for name, design in list(DESIGNS.items())[: 1 if quick else None]:
        results = simulation(*design, [200], 50) if quick else simulation(*design)
        for title, table, across, values in [
            ("ZkICMP estimates", results.statistics(), "statistic", ["median", "robust_sd"]),
            ("Power of the likelihood-ratio tests", results.tests(), "test", "rejection"),
            (
                "Chosen by AIC",
                results.selection().query("criterion == 'aic'"),
                "analysis",
                "chosen",
            ),
        ]:
            wide = table.pivot(index="n", columns=across, values=values).round(3)
            print(f"\nSimulation {name}, {design}: {title}\n{wide.to_string()}", flush=True)
