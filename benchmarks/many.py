"""One design fitted to many responses, against loops of the peers.

"plain" is a ZINB for each of 4,000 responses of 1,000 rows, beside pscl and statsmodels. "donors"
is a ZINB with an effect for each of 20 donors, for 2,000 genes in 2,000 cells, beside glmmTMB.
"""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from scipy.special import expit

FORMULA, ROWS, RESPONSES, LOOPED = "~ treated + x + offset(depth) | depth", 1000, 4000, 200
BY_DONOR, DONORS, CELLS = "~ treated + x + offset(depth) + (1 | donor)", 20, 2000


def simulate():
    """Like genes in cells: each has its own level, effects, dispersion and share of dropouts."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"treated": np.arange(ROWS) % 2, "x": rng.normal(size=ROWS)})
    data["depth"] = rng.normal(0, 0.4, ROWS)
    level, effect, slope, dropout = rng.normal(
        [1.5, 0, 0, -0.5], [0.7, 0.3, 0.2, 0.5], (RESPONSES, 4)
    ).T
    size, depth = rng.uniform(1, 6, RESPONSES), data[["depth"]].to_numpy()
    mean = np.exp(level + np.outer(data["treated"], effect) + np.outer(data["x"], slope) + depth)
    counts = rng.poisson(rng.gamma(size, mean / size))
    return data, counts * (rng.uniform(size=counts.shape) > expit(dropout - depth))


def simulate_donors(genes):
    """Half the donors are treated. In a tenth of the genes they do not differ otherwise."""
    rng, donor = np.random.default_rng(1), np.arange(CELLS) % DONORS
    data = pd.DataFrame({"donor": donor, "treated": donor % 2, "x": rng.normal(size=CELLS)})
    data["depth"] = rng.normal(0, 0.4, CELLS)
    level, effect, slope = rng.normal([0.5, 0, 0], [1, 0.3, 0.2], (genes, 3)).T
    spread = rng.uniform(0.1, 0.6, genes) * (np.arange(genes) % 10 != 9)
    eta = level + np.outer(data["treated"], effect) + np.outer(data["x"], slope)
    eta += data[["depth"]].to_numpy() + rng.normal(0, spread, (DONORS, genes))[donor]
    size, dropout = rng.uniform(1, 6, genes), rng.uniform(0.05, 0.4, genes)
    counts = rng.poisson(rng.gamma(size, np.exp(eta) / size))
    return data, counts * (rng.uniform(size=counts.shape) > dropout)


def with_r(script, data, counts, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        pd.DataFrame(counts).to_csv(Path(folder, "responses.csv"), index=False)
        return harness.rscript(script, folder, *arguments)


def with_statsmodels(data, counts):
    from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP

    main, zero = (np.c_[np.ones(ROWS), data[names]] for names in (["treated", "x"], ["depth"]))
    for y in counts.T:
        model = ZeroInflatedNegativeBinomialP(y, main, zero, offset=data["depth"].to_numpy())
        _ = model.fit(method="bfgs", maxiter=200, disp=False).bse


def plain():
    import zijax as zj

    (data, counts), some = simulate(), slice(LOOPED)
    warnings.simplefilter("ignore")
    table, times = harness.timed(
        lambda: zj.fit_many(FORMULA, data, counts, family="negbin", progress=False), 3
    )
    warnings.showwarning = lambda *_: None  # statsmodels resets the filters
    statsmodels = (
        harness.timed(lambda: with_statsmodels(data, counts[:, some]), 0)[1]["cold"] / LOOPED
    )
    pscl = with_r("many_with_pscl.R", data, counts[:, some], FORMULA)
    each, peers = times["warm"] / RESPONSES, (pscl["seconds"], statsmodels)
    row = [
        *map(harness.seconds, (times["cold"], times["warm"], each, *peers)),
        f"{min(peers) / each:.0f}×",
    ]
    harness.table(["Cold", "Warm", "A response", "pscl", "statsmodels", "Ratio"], [row])
    ours, (loglik, estimate, se) = table.query("term == 'treated'"), np.array(pscl["found"])
    gap = np.max(np.abs(ours["estimate"][some] - estimate) / se)
    print(f"{ours['status'].value_counts().to_dict()}; effects within {gap:.1g} errors of pscl's.")
    harness.require(
        np.all(ours["loglik"][some] > loglik - 1e-6) and gap < 0.05, "The answers differ."
    )
    harness.require(min(peers) > 40 * each, "It is not 40 times as fast as the faster peer.")


def donors(genes, looped):
    """By Laplace's method, as glmmTMB, and by the default quadrature. Compiling is included."""
    import zijax as zj

    (data, counts), rows = simulate_donors(genes), []
    peer = with_r("many_with_glmmtmb.R", data, counts[:, :looped], BY_DONOR, "~ 1")
    (loglik, estimate), theirs = np.array(peer["found"]), genes * peer["seconds"]
    warnings.simplefilter("ignore")
    for rule, nodes in (("Laplace's method", 1), ("15 nodes", None)):
        options = {"family": "negbin", "inflate": "~ 1", "quadrature": nodes, "progress": False}
        table, times = harness.timed(partial(zj.fit_many, BY_DONOR, data, counts, **options), 0)
        ours, took = table.query("term == 'treated'"), times["cold"]
        gap = np.max(np.abs(ours["estimate"][:looped] - estimate) / ours["std_error"][:looped])
        print(f"{ours['status'].value_counts().to_dict()}; within {gap:.1g} errors of glmmTMB.")
        harness.require(ours["loglik"].notna().all(), f"Some genes failed with {rule}.")
        as_high = nodes is None or np.all(ours["loglik"][:looped] > loglik - 1e-4)
        harness.require(as_high and gap < 0.05, f"The answers differ with {rule}.")
        times = map(harness.seconds, (took, took / genes, peer["seconds"]))
        rows.append([rule, *times, f"{theirs / took:.0f}×"])
    harness.table([f"{genes:,} genes", "Cold", "A gene", "glmmTMB", "Ratio"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["plain", "donors"])
    parser.add_argument("--genes", type=int, default=2000)
    parser.add_argument("--peer-genes", type=int, default=10)
    options = parser.parse_args()
    print(harness.machine("statsmodels"), end="\n\n")
    if options.only != "donors":
        plain()
    if options.only != "plain":
        donors(options.genes, options.peer_genes)
    harness.finish()
