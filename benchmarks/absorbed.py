"""Absorbed effects: a Poisson fit beside pyfixest's, a ZIP, and ten million rows.

It needs pyfixest, which `pip install pyfixest` adds.
"""

import sys
import warnings

import harness
import numpy as np
import pandas as pd

USUAL, LARGE = (200_000, 2000, 500), (10**7, 10**6, 1000)


def draw_data(rows, firms, years, inflated):
    rng = np.random.default_rng(1)
    firm, year = rng.integers(0, firms, rows), rng.integers(0, years, rows)
    level = rng.normal(0, 0.5, firms)[firm] + rng.normal(0, 0.3, years)[year]
    x, z = rng.normal(size=rows) + level / 2, rng.normal(size=rows)
    y = rng.poisson(np.exp(1 + 0.3 * x - 0.2 * z + level))
    y *= rng.logistic(size=rows) > z - 1 if inflated else 1
    return pd.DataFrame({"y": y, "x": x, "z": z, "firm": firm, "year": year}, copy=False)


def with_zijax(data, inflated):
    import zijax as zj

    formula = "y ~ x + z" + " | z" * inflated
    fit = zj.fit(formula, data, absorb="~ firm + year", cluster="firm")
    assert fit.converged
    return fit.coef["main"], fit.se["main"]


def with_pyfixest(data, _):
    import pyfixest as pf

    fit = pf.fepois("y ~ x + z | firm + year", data, {"CRV1": "firm"}, ssc=pf.ssc(k_adj=False))
    return fit.coef(), fit.se()


def in_its_process(tool, repeats, inflated, *sizes):
    warnings.simplefilter("ignore")
    data, fit = draw_data(*sizes, inflated), {"zijax": with_zijax, "pyfixest": with_pyfixest}[tool]
    (coef, se), times = harness.timed(lambda: fit(data, inflated), repeats)
    harness.report(**times, coef=coef.to_numpy(), se=se.to_numpy())


def main():
    print(harness.machine(), end="\n\n")
    jobs = {
        "Poisson, zijax": ("zijax", 5, 0, *USUAL),
        "Poisson, pyfixest": ("pyfixest", 5, 0, *USUAL),
        "ZIP, zijax": ("zijax", 5, 1, *USUAL),
        "Poisson, zijax, 10⁷ rows": ("zijax", 0, 0, *LARGE),
        "ZIP, zijax, 10⁷ rows": ("zijax", 0, 1, *LARGE),
    }
    found = {name: harness.python("absorbed.py", *job) for name, job in jobs.items()}
    harness.table(
        ["Fit", "Cold", "Warm", "Peak MiB"],
        [
            [name, *(harness.seconds(own[k]) for k in ("cold", "warm")), f"{own['peak_mib']:,.0f}"]
            for name, own in found.items()
        ],
    )
    ours, theirs, _, *large = found.values()
    gap = np.abs(np.subtract(ours["coef"], theirs["coef"]) / ours["se"]).max()
    apart = np.abs(np.divide(ours["se"], theirs["se"]) - 1).max()
    ratio = theirs["warm"] / ours["warm"]
    print(f"zijax is {ratio:.1f} times as fast as pyfixest. The estimates differ by {gap:.0e}")
    print(f"standard errors, and the errors by {apart:.0e} of themselves.\n")
    harness.require(gap < 1e-3 and apart < 1e-3, "zijax and pyfixest disagree.")
    harness.require(ratio >= 2, f"zijax is only {ratio:.1f} times as fast as pyfixest.")
    harness.require(all(own["peak_mib"] * 2**20 < 4e9 for own in large), "A fit took over 4 GB.")
    harness.finish()


if __name__ == "__main__":
    in_its_process(sys.argv[1], *map(int, sys.argv[2:])) if sys.argv[1:] else main()
