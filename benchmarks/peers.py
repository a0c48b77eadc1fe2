"""Time zijax beside statsmodels, glum and R's pscl, and check that their answers agree.

Needs glum, Rscript with pscl and jsonlite, and about a quarter of an hour on an idle machine.
The exit status is 1 if answers disagree or a target is missed.
"""

import argparse
from functools import partial

import numpy as np
from harness import aim, finish, machine, python, require, rscript, seconds, table, workload

FITS = {
    "zip": ("ZIP, 2 + 2 columns", 200),
    "zinb": ("ZINB, 2 + 2 columns", 300),
    "wide": ("ZIP, 20 + 10 columns", 100),
}
PEERS = {
    "pscl": partial(rscript, "with_pscl.R"),
    "statsmodels": partial(python, "with_statsmodels.py"),
}
AGREEMENT = [
    "Work",
    "Peer",
    "Our log-likelihood less theirs",
    "Coefficients, in SE",
    "SE, relative",
]


def peers(*arguments):
    return {name: run(*arguments) for name, run in PEERS.items()}


def compare(label, ours, theirs, target, check=require):
    ratio = min(peer["warm"] for peer in theirs.values()) / ours["warm"]
    check(ratio >= target, f"{label}: {ratio:.1f} times the faster peer, short of {target}")
    runs = [ours, *theirs.values()]
    return [
        label,
        seconds(ours["cold"]),
        *(seconds(run["warm"]) for run in runs),
        f"{ratio:.3g}×",
        " / ".join(f"{run['peak_mib']:.0f}" for run in runs),
    ]


def agreement(label, ours, name, peer):
    if name == "statsmodels" and np.isnan(peer["loglik"]):
        return [label, name, "it ended at NaN", "", ""]
    coef = np.max(np.abs(np.subtract(peer["coef"], ours["coef"])) / ours["se"])
    se = np.max(np.abs(np.divide(peer["se"], ours["se"]) - 1))
    higher = ours["loglik"] - peer["loglik"]
    require(ours["converged"] and -1e-4 < higher < 0.05, f"{label}: {name}'s maximum differs")
    require(coef < 0.25, f"{label}: {name}'s coefficients differ")
    # statsmodels' ZIP errors are not those of the exact Hessian, so only R can judge.
    require(se < 0.01 or name == "statsmodels", f"{label}: {name}'s errors differ")
    return [label, name, f"{higher:.1e}", f"{coef:.1e}", f"{se:.1e}"]


def show(times, agreements):
    tools = ["zijax warm", "pscl", "statsmodels"]
    table(["Work", "zijax cold", *tools, "Ratio", "Peak MiB, in that order"], times)
    table(AGREEMENT, agreements)


def large(options):
    times, agreements = [], []
    for name, (label, target) in FITS.items():
        with workload(name, options.rows) as folder:
            # A machine's pace drifts while a peer runs, so we run before, between and after them.
            own, theirs = partial(python, "with_zijax.py", "fit", folder, 21), {}
            runs = [own()]
            for peer, run in PEERS.items():
                theirs[peer] = run("fit", folder, 0)
                runs.append(own())
        print(f"{label}, in each run: {', '.join(seconds(run['warm']) for run in runs)}.\n")
        ours = sorted(runs, key=lambda run: run["warm"])[1]
        times.append(compare(f"{label}, {options.rows:,} rows", ours, theirs, target))
        agreements += [agreement(label, ours, *peer) for peer in theirs.items()]
    show(times, agreements)


def many_columns(options):
    label = f"Poisson, 100 columns, {options.rows:,} rows"
    with workload("poisson", options.rows) as folder:
        rounds = [
            (python("with_zijax.py", "fit", folder, 5), python("with_glum.py", folder, 1))
            for _ in range(3)
        ]
    rounds.sort(key=lambda pair: pair[1]["warm"] / pair[0]["warm"])
    ratios = ", ".join(f"{peer['warm'] / own['warm']:.1f}" for own, peer in rounds)
    print(f"Against glum, in each round: {ratios}.\n")
    ours, theirs = rounds[1]
    headings = ["Work", "zijax cold", "zijax warm", "glum", "Ratio", "Peak MiB, in that order"]
    table(headings, [compare(label, ours, {"glum": theirs}, 5)])
    table(AGREEMENT, [agreement(label, ours, "glum", theirs)])


def small(options):
    times, agreements = [], []
    with workload("biochemists", 0) as folder:
        # These take a moment, and a machine's pace drifts, so take the middle one of some rounds.
        rounds = [
            (python("with_zijax.py", "fit", folder, 201), peers("fit", folder, 21))
            for _ in range(7)
        ]
        rounds.sort(key=lambda one: one[1]["pscl"]["warm"] / one[0]["warm"])
        ratios = [f"{their['pscl']['warm'] / own['warm']:.1f}" for own, their in rounds]
        print(f"One small fit, against pscl, in each round: {', '.join(ratios)}.\n")
        ours, theirs = rounds[len(rounds) // 2]
        # The host drives a small fit, which saves seconds once and costs milliseconds later.
        times.append(compare("bioChemists ZINB, one fit", ours, theirs, 10, aim))
        require(theirs["pscl"]["warm"] > 3 * ours["warm"], "A small fit is not 3 times as fast.")
        agreements += [agreement("bioChemists ZINB", ours, *peer) for peer in theirs.items()]
        ours = python("with_zijax.py", "bootstrap", folder, 2000)
        theirs = peers("bootstrap", folder, options.peer_replicates)
    times.append(compare("bioChemists ZINB bootstrap, a replicate", ours, theirs, 100))
    noise = np.sqrt(0.5 / 2000 + 0.5 / options.peer_replicates)
    for name, peer in theirs.items():
        gap = np.max(np.abs(np.divide(peer["se"], ours["se"]) - 1))
        require(gap < 4 * noise, f"bootstrap: {name}'s errors differ")
        agreements.append(["bootstrap, main part", name, "", "", f"{gap:.1e}"])
    show(times, agreements)
    failures = ", ".join(f"{name} {peer['failed']}" for name, peer in theirs.items())
    print(f"Of 2,000 replicates, {ours['failed']} failed and {ours['boundary']} ran off.")
    print(f"Failures in the peers' {options.peer_replicates}: {failures}.\n")


def scaling(options):
    rows = []
    for name, columns in (("zip", 4), ("zinb", 4), ("wide", 30)):
        with workload(name, options.rows) as fewer, workload(name, 10 * options.rows) as more:
            # The sizes take turns, since a machine's pace drifts.
            rounds = [
                (python("with_zijax.py", "fit", fewer, 9), python("with_zijax.py", "fit", more, 3))
                for _ in range(3)
            ]
            # JAX lets go of a fit's arrays only at its next call, so measure one fit alone.
            single = python("with_zijax.py", "fit", more, 0)
        rounds.sort(key=lambda pair: pair[1]["warm"] / pair[0]["warm"])
        runs = rounds[1]
        least, growth, most = (larger["warm"] / smaller["warm"] for smaller, larger in rounds)
        added = single["peak_mib"] - single["before_mib"]
        share = added / (8 * columns * 10 * options.rows / 2**20)
        require(growth <= 12, f"{name}: ten times the rows take {growth:.1f} times as long")
        require(share <= 3, f"{name}: memory is {share:.1f} times the designs")
        times = [seconds(run["warm"]) for run in runs]
        ratios = f"{growth:.1f} ({least:.1f} to {most:.1f})"
        rows.append([FITS[name][0], *times, ratios, f"{added:.0f}", f"{share:.1f}"])
    sizes = [f"{k * options.rows:,} rows" for k in (1, 10)]
    table(["Work", *sizes, "Ratio", "MiB that the larger fit adds", "Times its designs"], rows)


if __name__ == "__main__":
    sections = {"large": large, "columns": many_columns, "small": small, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=sections)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--peer-replicates", type=int, default=300)
    chosen = parser.parse_args()
    print(machine("statsmodels"), "\n")
    for section in [chosen.only] if chosen.only else sections:
        sections[section](chosen)
    finish()
