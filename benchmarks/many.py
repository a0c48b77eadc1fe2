"""A ZINB for each of 4,000 responses of 1,000 rows, against loops of pscl and statsmodels."""

import tempfile
import warnings
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from scipy.special import expit

FORMULA, ROWS, RESPONSES, LOOPED = "~ treated + x + offset(depth) | depth", 1000, 4000, 200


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


def with_statsmodels(data, counts):
    from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP

    main, zero = (np.c_[np.ones(ROWS), data[names]] for names in (["treated", "x"], ["depth"]))
    for y in counts.T:
        model = ZeroInflatedNegativeBinomialP(y, main, zero, offset=data["depth"].to_numpy())
        _ = model.fit(method="bfgs", maxiter=200, disp=False).bse


def main():
    import zijax as zj

    print(harness.machine("statsmodels"), end="\n\n")
    (data, counts), some = simulate(), slice(LOOPED)
    warnings.simplefilter("ignore")
    table, times = harness.timed(
        lambda: zj.fit_many(FORMULA, data, counts, family="negbin", progress=False), 3
    )
    warnings.showwarning = lambda *_: None  # statsmodels resets the filters
    statsmodels = (
        harness.timed(lambda: with_statsmodels(data, counts[:, some]), 0)[1]["cold"] / LOOPED
    )
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        pd.DataFrame(counts[:, some]).to_csv(Path(folder, "responses.csv"), index=False)
        pscl = harness.rscript("many_with_pscl.R", folder, FORMULA)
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
    harness.finish()


if __name__ == "__main__":
    main()
