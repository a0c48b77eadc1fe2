"""Zero-inflated mixed models: against glmmTMB, and by the number of groups."""

import sys
import tempfile
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from scipy.special import expit

GROUPS = 5000
CASES = {
    "ZIP, random intercept": ("y ~ x + (1 | g)", "~ z", "poisson"),
    "ZINB, random intercept": ("wide ~ x + (1 | g)", "~ z", "negbin"),
    "ZIP, slope, and intercept in both parts": (
        "rich ~ x + (1 + x | g)",
        "~ z + (1 | g)",
        "poisson",
    ),
    "ZIP, nested": ("nested ~ x + (1 | school/g)", "~ z", "poisson"),
    "ZIP, crossed with 50 levels": ("crossed ~ x + (1 | g) + (1 | h)", "~ z", "poisson"),
}


def simulate(groups):
    """Twenty rows a group on average, in groups of 1 to several hundred."""
    rng, rows = np.random.default_rng(1), 20 * groups
    shares = rng.lognormal(0, 1, groups)
    g = np.r_[np.arange(groups), rng.choice(groups, rows - groups, p=shares / shares.sum())]
    h, (x, z) = rng.integers(50, size=rows), rng.normal(size=(2, rows))
    own, slope, shy, school = rng.normal(size=(4, groups))
    main, zero = 1 + 0.3 * x + 0.5 * own[g], -1 + 0.5 * z

    def counts(main, zero=zero):
        return rng.poisson(np.exp(main)) * (rng.uniform(size=rows) > expit(zero))

    responses = {
        "y": counts(main),
        "wide": counts(main + np.log(rng.gamma(3, 1 / 3, rows))),
        "rich": counts(main + 0.2 * slope[g] * x, zero + 0.7 * shy[g]),
        "nested": counts(main + 0.4 * school[g // 10]),
        "crossed": counts(main + 0.3 * rng.normal(size=50)[h]),
    }
    return pd.DataFrame(responses | {"x": x, "z": z, "g": g, "h": h, "school": g // 10})


def timed_fit(case, groups, nodes):
    import zijax as zj

    (formula, zero, family), data = CASES[case], simulate(int(groups))
    options = {"family": family, "inflate": zero, "quadrature": int(nodes) or None}
    fit, times = harness.timed(lambda: zj.fit(formula, data, **options), 3)
    harness.report(
        **times, coef=fit.coef[:4].to_numpy(), se=fit.se[:4].to_numpy(), loglik=fit.loglik
    )


def against_glmmtmb(case, path):
    ours = harness.python("mixed.py", case, GROUPS, 1)
    theirs = harness.rscript("mixed_with_glmmtmb.R", path, *CASES[case])
    gap = np.max(np.abs(np.subtract(ours["coef"], theirs["coef"])) / ours["se"])
    harness.require(
        gap < 0.02 and ours["loglik"] > theirs["loglik"] - 1e-3, f"{case}: fits differ."
    )
    ratio = theirs["warm"] / ours["warm"]
    harness.require(ratio > 5, f"{case}: only {ratio:.1f} times as fast as glmmTMB.")
    times = map(harness.seconds, (ours["cold"], ours["warm"], theirs["warm"]))
    return case, *times, f"{ratio:.0f}×", f"{gap:.1g}"


def main():
    print(harness.machine(), end="\n\n")
    with tempfile.TemporaryDirectory() as folder:
        simulate(GROUPS).to_csv(path := Path(folder) / "data.csv", index=False)
        lines = [against_glmmtmb(case, path) for case in CASES]
    harness.table(["Laplace", "First fit", "Later", "glmmTMB", "Ratio", "Gap in errors"], lines)
    case, sizes = next(iter(CASES)), (GROUPS // 10, GROUPS, 10 * GROUPS)
    times = {(g, k): harness.python("mixed.py", case, g, k)["warm"] for g in sizes for k in (1, 0)}
    lines = [(f"{g:,}", *(harness.seconds(times[g, k]) for k in (1, 0))) for g in sizes]
    harness.table(["Groups", "Laplace", "15 nodes"], lines)
    for k in (1, 0):
        growth = times[sizes[-1], k] / times[GROUPS, k]
        harness.require(growth < 15, f"Ten times the groups take {growth:.1f} times as long.")
    harness.finish()


if __name__ == "__main__":
    timed_fit(*sys.argv[1:]) if sys.argv[1:] else main()
