"""Time the Conway-Maxwell-Poisson fits: beside zijax's own ZINB, beside glmmTMB, and in groups."""

import argparse
import sys

import numpy as np
from harness import finish, machine, python, report, require, rscript, seconds, table, workload
from peers import AGREEMENT, agreement

MOST_TIMES_THE_ZINB = {"negbin": 1, "cmp": 20, "cmp_mean": 5}


def bare_pass():
    """The ZINB's log-likelihood without derivatives. No series can cost less than a closed form."""
    import floors

    import zijax as zj

    data, formula, family = floors.load("overdispersed", 10**5)
    fitted = zj.fit(formula, data, family=family)._fitted
    return floors.pass_times(fitted.problem, fitted.maximum.coef, 20)[0]


def against_zinb():
    runs = []
    for name in ("overdispersed", "underdispersed"):
        with workload(name, 10**5) as folder:
            families = ["negbin"] * (name == "overdispersed") + ["cmp", "cmp_mean"]
            runs += [(name, f, python("with_zijax.py", "fit", folder, 9, f)) for f in families]
    # The ZINB is timed where it has an interior maximum, and so is at its fastest.
    zinb, bare, lines = runs[0][2]["warm"], bare_pass(), []
    for name, family, run in runs:
        ratio = run["warm"] / zinb
        require(run["converged"], f"{family} did not converge on the {name} data")
        require(
            ratio <= MOST_TIMES_THE_ZINB[family],
            f"{family} takes {ratio:.1f} times as long as the ZINB on the {name} data",
        )
        times = run["cold"], run["warm"], bare * (run["steps"] + 1)
        lines.append([name, family, *map(seconds, times), f"{ratio:.1f}"])
    table(["10⁵ rows", "Family", "Cold", "Warm", "Floor", "Times the ZINB"], lines)


def against_glmmtmb(rows):
    with workload("overdispersed", rows) as folder:
        ours = python("with_zijax.py", "fit", folder, 5, "cmp_mean")
        theirs = rscript("with_glmmtmb.R", folder)
    ratio = theirs["warm"] / ours["warm"]
    require(ratio >= 30, f"cmp_mean is only {ratio:.0f} times as fast as glmmTMB")
    times = map(seconds, (ours["cold"], ours["warm"], theirs["warm"]))
    table(
        ["Rows", "zijax cold", "zijax warm", "glmmTMB", "Ratio"], [[rows, *times, f"{ratio:.0f}×"]]
    )
    table(AGREEMENT, [agreement("cmp_mean", ours, "glmmTMB", theirs)])


GROUPED = {"overdispersed": None, "overdispersed, inflated": "~ 1", "underdispersed": None}


def fit_groups(name, rows):
    """Groups of ten rows, whose means are about 10, with the default quadrature."""
    import zijax as zj

    rng, g = np.random.default_rng(1), np.arange(rows) // 10
    x = rng.normal(size=rows)
    mean = np.exp(2.3 + 0.3 * x + rng.normal(0, 0.5, g[-1] + 1)[g])
    if name == "underdispersed":
        trials = np.ceil(2 * mean).astype(int)
        y = rng.binomial(trials, mean / trials)
    else:
        y = rng.poisson(rng.gamma(4, mean / 4))
    y = y * (rng.uniform(size=rows) > 0.2) if GROUPED[name] else y
    data = {"y": y, "x": x, "g": g}
    fit = zj.fit("y ~ x + (1 | g)", data, family="cmp_mean", inflate=GROUPED[name])
    report(converged=fit.converged, z=(fit.coef["main", "x"] - 0.3) / fit.se["main", "x"])


def in_groups(rows):
    runs = {name: python("cmp.py", "--job", name, "--group-rows", rows) for name in GROUPED}
    for name, run in runs.items():
        require(run["converged"] and abs(run["z"]) < 4, f"The {name} groups are fitted wrongly")
        require(run["wall"] < 60, f"The {name} groups take more than a minute")
    table(
        [f"cmp_mean with (1 \\| g), {rows:,} rows", "Whole process", "Peak memory"],
        [[name, seconds(r["wall"]), f"{r['peak_mib']:.0f} MiB"] for name, r in runs.items()],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-rows", type=int, default=2000)
    parser.add_argument("--group-rows", type=int, default=45_000)
    parser.add_argument("--only", choices=["zinb", "glmmtmb", "groups"])
    parser.add_argument("--job", choices=GROUPED, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        fit_groups(options.job, options.group_rows)
        sys.exit()
    print(machine(), "\n")
    if options.only in (None, "zinb"):
        against_zinb()
    if options.only in (None, "glmmtmb"):
        against_glmmtmb(options.peer_rows)
    if options.only in (None, "groups"):
        in_groups(options.group_rows)
    finish()
