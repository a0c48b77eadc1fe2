"""A study of the ZIP at n = 250: its speed and answers against a pscl loop, and 10⁶ replicates."""

import sys

import harness
import numpy as np

TRUTH = np.array([3, -1.5, 0.5, -0.5])
REPLICATES, R_REPLICATES, MILLION = 10_000, 4000, 1_000_000
NAMES = ["mean", "sd", "mean_se", "coverage"]


def scenario():
    import jax

    import zijax as zj

    return zj.Scenario(
        "y ~ x | x",
        coef={"main": TRUTH[:2], "zero": TRUTH[2:]},
        covariates=lambda key, n: {"x": jax.random.uniform(key, (n,))},
    )


def with_zijax(replicates, repeats):
    import resource

    import zijax as zj

    truth = scenario()
    if not repeats:
        zj.study(truth, 250, REPLICATES, seed=1, progress=False)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    results, times = harness.timed(
        lambda: zj.study(truth, 250, replicates, seed=1, progress=False), repeats
    )
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    summary, more = harness.timed(results.summary, 0)
    harness.report(
        **times,
        summary_seconds=more["cold"],
        grown_mib=grown / (2**20 if sys.platform == "darwin" else 2**10),
        failed=int(summary["failed"][0]),
        values=summary[NAMES].to_numpy().T,
        errors=summary[[f"{name}_mcse" for name in NAMES]].to_numpy().T,
    )


def first_call(replicates, *sizes):
    import zijax as zj

    truth = scenario()
    harness.report(
        **harness.timed(lambda: zj.study(truth, sizes, replicates, 1, progress=False), 1)[1]
    )


def summarize(coef, se):
    """Independently of zijax, with errors from forty batches."""

    def of(rows):
        covered = np.abs(coef[rows] - TRUTH) <= 1.959964 * se[rows]
        return [coef[rows].mean(0), coef[rows].std(0, ddof=1), se[rows].mean(0), covered.mean(0)]

    batches = [of(slice(k, None, 40)) for k in range(40)]
    return np.array(of(slice(None))), np.std(batches, axis=0, ddof=1) / np.sqrt(40)


def main():
    print(harness.machine(), end="\n\n")
    ours = harness.python("study.py", REPLICATES, 5)
    theirs = harness.rscript("study_with_pscl.R", R_REPLICATES)
    each = (ours["warm"] + ours["summary_seconds"]) / REPLICATES
    ratio = theirs["seconds"] / R_REPLICATES / each
    times = [ours["cold"], ours["warm"], each, theirs["seconds"] / R_REPLICATES]
    harness.table(
        ["zijax cold", "zijax warm", "a replicate", "pscl, a replicate", "Ratio"],
        [[*map(harness.seconds, times), f"{ratio:.0f}×"]],
    )
    harness.require(ratio >= 250, f"The study is only {ratio:.0f} times as fast as pscl's loop.")

    values, errors = summarize(np.array(theirs["coef"]), np.array(theirs["se"]))
    gaps = (ours["values"] - values) / np.hypot(ours["errors"], errors)
    harness.table(
        ["zijax, pscl", "β₀", "β₁", "α₀", "α₁"],
        [
            [name, *(f"{a:.4f}, {b:.4f}" for a, b in zip(one, other, strict=True))]
            for name, one, other in zip(NAMES, ours["values"], values, strict=True)
        ],
    )
    print(f"The largest difference is {np.abs(gaps).max():.1f} Monte Carlo errors.\n")
    harness.require(np.abs(gaps).max() < 3.3, "The two studies disagree.")

    jobs = [(20, [250]), (1000, [1000]), (1000, [50, 100, 250, 500, 1000])]
    firsts = [harness.python("study.py", "first", count, *sizes) for count, sizes in jobs]
    harness.table(
        ["Replicates", "n", "First call", "Again"],
        [
            [
                f"{count:,}",
                ", ".join(map(str, sizes)),
                *(harness.seconds(own[k]) for k in ("cold", "warm")),
            ]
            for (count, sizes), own in zip(jobs, firsts, strict=True)
        ],
    )

    large = harness.python("study.py", MILLION, 0)
    stored = MILLION * (8 * (2 * len(TRUTH) + 1) + 2) / 2**20
    sizes = (f"{mib:.0f}" for mib in (large["peak_mib"], large["grown_mib"], stored))
    harness.table(
        [
            "10⁶ replicates",
            "Their summary",
            "Failed",
            "Peak MiB",
            "Of that, added by the run",
            "Stored results",
        ],
        [
            [
                *map(harness.seconds, (large["cold"], large["summary_seconds"])),
                large["failed"],
                *sizes,
            ]
        ],
    )
    harness.require(large["grown_mib"] < stored + 16, "Memory grew beyond the stored results.")
    harness.finish()


if __name__ == "__main__":
    if sys.argv[1:2] == ["first"]:
        first_call(*map(int, sys.argv[2:]))
    else:
        with_zijax(*map(int, sys.argv[1:])) if sys.argv[1:] else main()
