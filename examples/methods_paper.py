"""A whole methods paper: a robust zero-inflated Poisson against two rivals, under contamination.

`python methods_paper.py FOLDER I` runs shard I of four, as one job of an array would.
`python methods_paper.py FOLDER` runs any that are not done, merges them, and writes the results.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import zijax as zj

SHARDS, REPLICATES = 4, 200
ZIP = zj.core.Inflated(zj.core.Poisson())


def contaminate(key, data, p):
    """Some rows of the lower half of x get a count that is too large."""
    hit = jax.random.bernoulli(key, 2 * p["share"], data["y"].shape) & (data["x"] < 0)
    return {"y": data["y"] + hit * p["excess"]}


scenario = zj.Scenario(
    "y ~ x | 1",
    coef={"main": [1, 0.5], "zero": [-1]},
    covariates=lambda key, n: {"x": jax.random.normal(key, (n,))},
).altered(contaminate, parameters={"share": 0.0, "excess": 10.0})


def downweighted(key, data, fits):
    """The new method: refit with weights that vanish for counts which the fit finds improbable."""
    y, designs = data["y"], {"main": jnp.c_[jnp.ones_like(data["x"]), data["x"]]}

    def refit(_, state):
        eta = {"main": designs["main"] @ state["coef"]["main"], "zero": state["coef"]["zero"][0]}
        fit = zj.core.fit(ZIP, y, designs, weights=jax.nn.sigmoid(2 * (ZIP.log_prob(y, eta) + 8)))
        return {"coef": fit.coef, "se": fit.se, "converged": fit.converged}

    first = fits["likelihood"]
    last = jax.lax.fori_loop(0, 4, refit, {"coef": first.coef, "se": first.se, "converged": True})
    slope = last["coef"]["main"][1], last["se"]["main"][1]
    return {"slope": slope, "converged": last["converged"]}


def negative_binomial(data):
    """The rival from statsmodels, which allows for a long tail but not for extra zeros."""
    import statsmodels.api as sm

    fit = sm.NegativeBinomial(data["y"], sm.add_constant(data["x"])).fit(disp=False)
    return {"slope": (fit.params["x"], fit.bse["x"]), "converged": fit.mle_retvals["converged"]}


def run(folder, shard):
    return zj.study(
        scenario,
        n=[100, 400],
        replicates=REPLICATES,
        seed=2027,
        grid={"share": [0, 0.02, 0.05], "excess": [10, 20]},
        analyses={
            "likelihood": zj.Analysis("y ~ x | 1"),
            "downweighted": zj.JaxEstimator(downweighted),
            "statsmodels NB": zj.PythonEstimator(negative_binomial, timeout=30),
        },
        estimands={"slope": ("main", "x")},
        checkpoint=folder,
        shard=(shard, SHARDS),
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "methods-paper")
    for shard in map(int, sys.argv[2:] or range(SHARDS)):
        run(folder, shard)
    if not sys.argv[2:]:
        results = zj.merge_shards(folder)
        print(table := results.table(title="A slope of 0.5 under contamination"))
        print(results.paired("likelihood")[["n", "share", "excess", "analysis", "mse_ratio"]])
        (folder / "table.tex").write_text(table.to_latex())
        figure, axes = plt.subplots(2, 2, figsize=(12, 10), layout="constrained")
        zj.plot.nested_loop(results, "bias", ax=axes[0, 0])
        zj.plot.lollipop(results, "coverage", ax=axes[0, 1])
        for ax, name in zip(axes[1], ["likelihood", "downweighted"], strict=True):
            zj.plot.zip_plot(results, analysis=name, n=400, at={"share": 0.02, "excess": 10}, ax=ax)
        figure.savefig(folder / "figures.png", dpi=110)
