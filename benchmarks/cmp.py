"""Time the Conway-Maxwell-Poisson fits beside zijax's own ZINB and beside glmmTMB."""

import argparse

from harness import finish, machine, python, require, rscript, seconds, table, workload
from peers import AGREEMENT, agreement


def against_zinb():
    rows = []
    for name in ("overdispersed", "underdispersed"):
        with workload(name, 10**5) as folder:
            families = ["negbin"] * (name == "overdispersed") + ["cmp", "cmp_mean"]
            rows += [(name, f, python("with_zijax.py", "fit", folder, 5, f)) for f in families]
    # The ZINB is timed where it has an interior maximum, and so is at its fastest.
    zinb = rows[0][2]["warm"]
    for name, family, run in rows:
        require(run["converged"], f"{family} did not converge on the {name} data")
        require(family != "cmp" or run["warm"] <= 20 * zinb, f"cmp is slow on the {name} data")
    table(
        ["10⁵ rows", "Family", "Cold", "Warm", "Times the ZINB"],
        [
            [n, f, seconds(r["cold"]), seconds(r["warm"]), f"{r['warm'] / zinb:.1f}"]
            for n, f, r in rows
        ],
    )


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-rows", type=int, default=2000)
    options = parser.parse_args()
    print(machine(), "\n")
    against_zinb()
    against_glmmtmb(options.peer_rows)
    finish()
