"""The simulations of Roemmele (2019, chapter 2), beside his results.

    python examples/roemmele_local.py tables      Tables 2.2-2.4 and 2.7-2.9
    python examples/roemmele_local.py defaults    the coverage of zijax's own intervals
    python examples/roemmele_local.py power DIR   Figure 2.5, saved in DIR
    python examples/roemmele_local.py picture DIR one fitted curve

With --quick, each takes one design and a few data sets.
He names neither his kernel nor his grid. Ours are Gaussian and 49 knots.
"""

import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import zijax as zj


class Design(NamedTuple):
    beta: list
    top: float
    pi: object

    def local(self, **options):
        return zj.Local("x", at=self.top * np.arange(1, 10) / 10, **options)

    def scenario(self):
        return zj.Scenario(
            "y ~ x",
            inflate=self.local(),
            coef={"main": self.beta},
            probabilities={0: lambda d: self.pi(d["x"])},
            covariates=lambda key, n: {"x": self.top * jax.random.uniform(key, (n,))},
        )


DESIGNS = {
    1: Design([0.5, 1.5], 1, lambda x: 0.2 + 0.75 * jnp.sin(jnp.pi * x)),
    2: Design([0.1, 0.2], 10, lambda x: 1 / (3 + jnp.sin(x))),
}
# By design, n and bandwidth: the MSE of β₀ and β₁; RASE; the coverage of β₀ and β₁ by normal
# intervals; and the least coverage of π by normal, percentile and bias-corrected ones.
PUBLISHED = {
    (1, 200, 0.04): ".240 .131 .107 96.4 96.0 98.5 94.3 89.3",
    (1, 200, 0.08): ".073 .070 .097 94.7 95.4 26.5 79.1 91.6",
    (1, 200, 0.16): ".026 .046 .133 94.3 96.0 0 0 1.9",
    (1, 400, 0.03): ".095 .057 .090 93.0 95.2 40.4 95.5 91.2",
    (1, 400, 0.07): ".018 .026 .084 91.9 93.3 0 53.3 89.7",
    (1, 400, 0.15): ".016 .026 .130 90.3 93.5 0 0 0",
    (2, 200, 1.07): ".016 .0004 .073 89.8 91.2 74.4 57.8 84.4",
    (2, 200, 2.18): ".016 .0004 .084 89.2 91.8 19.4 10.6 31.2",
    (2, 200, 4.36): ".020 .0005 .090 82.6 90.0 5.0 3.6 8.4",
    (2, 400, 1.07): ".0002 .00003 .051 84.8 89.2 60.8 32.8 69.2",
    (2, 400, 2.18): ".00001 .00002 .071 82.6 87.6 3.4 0.2 6.4",
    (2, 400, 4.36): ".0003 .000002 .077 78.8 86.0 0.2 0 0",
}
METHODS = ["normal", "percentile", "bc"]


def rase(replicate):
    errors = replicate.fits["model"].predict("inflation") - replicate.truth.predict("inflation")
    return jnp.sqrt(jnp.mean(errors**2))


def study(design, n, replicates, inflate, **options):
    analyses = {"model": zj.Analysis("y ~ x", inflate=inflate)}
    return zj.study(
        design.scenario(), n, replicates, 1, analyses=analyses, statistics={"rase": rase}, **options
    )


def errors(results):
    beta = results.summary().query("part == 'main'")
    return [*(f"{v:.2g}" for v in beta["rmse"] ** 2), f"{results.statistics()['mean'][0]:.3f}"]


def percents(shares):
    return [f"{100 * share:.1f}" for share in shares]


def show(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def tables(quick):
    published = dict(list(PUBLISHED.items())[:1]) if quick else PUBLISHED
    for (number, n, h), his in published.items():
        design = DESIGNS[number]
        local = design.local(bandwidth=h, degree=0, grid=49)
        results = study(design, n, 10 if quick else 400, local, intervals=METHODS, bootstrap=199)
        coverage = results.intervals().groupby(["part", "interval"])["coverage"]
        least = [coverage.min()["zero", method] for method in METHODS]
        ours = errors(results) + percents([*coverage.get_group(("main", "normal")), *least])
        pairs = (f"{a} ({b})" for a, b in zip(ours, his.split(), strict=True))
        show(number, n, h, *pairs, results.summary()["failed"][0])
    for number, n in dict.fromkeys(key[:2] for key in published):
        show(number, n, "logit-linear", *errors(study(DESIGNS[number], n, 2000, "~ x")))


def defaults(quick):
    for number, design in list(DESIGNS.items())[: 1 if quick else None]:
        results = study(design, 400, 10 if quick else 2000, design.local())
        summary, held = results.summary(), []
        for replicate in range(10 if quick else 400):
            fit = zj.fit("y ~ x", results.data(replicate), inflate=zj.Local("x"))
            curve = fit.inflation_curve()
            truth = np.asarray(design.pi(curve.index.to_numpy()))
            held.append(np.all((curve["band_low"] <= truth) & (truth <= curve["band_high"])))
        show(number, *percents([*summary["coverage"], np.mean(held)]), *errors(results))
        ratios = summary["mean_se"] / summary["rmse"]
        print(f"{summary['failed'][0]} failed; standard error / RMSE: {ratios.round(2).tolist()}")


def power(quick, folder="."):
    """The alternatives are π = 0.2 + 0.75 δ sin(πx) / √(nh), at n = 200."""
    deltas, levels = np.arange(6) / 2, [0.01, 0.05, 0.1]
    figure, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
    scenario = zj.Scenario(
        "y ~ x | 1",
        coef={"main": DESIGNS[1].beta},
        probabilities={0: lambda d: 0.2 + d["height"] * jnp.sin(jnp.pi * d["x"])},
        parameters={"height": 0.0},
        covariates=lambda key, n: {"x": jax.random.uniform(key, (n,))},
    )
    for h in [0.08] if quick else [0.04, 0.08, 0.16]:
        local = zj.Local("x", bandwidth=h, degree=0, grid=49)
        results = zj.study(
            scenario,
            200,
            4 if quick else 300,
            seed=1,
            grid={"height": 0.75 * deltas / np.sqrt(200 * h)},
            analyses={
                "null": zj.Analysis("y ~ x | 1"),
                "full": zj.Analysis("y ~ x", inflate=local),
            },
            tests={"GLRT": zj.PlannedTest.lrt("null", "full", bootstrap=99)},
        )
        for ax, level in zip(axes, levels, strict=True):
            rates = results.tests(1 - level)["rejection"]
            show(h, level, *percents(rates))
            ax.plot(deltas, rates, "o-", markersize=4, label=f"h = {h}")
    for ax, level in zip(axes, levels, strict=True):
        ax.axhline(level, color="grey", linestyle=":")
        ax.set(title=f"Level {level}", xlabel="δ")
    axes[0].set_ylabel("Rejection rate")
    axes[0].legend(frameon=False)
    figure.savefig(Path(folder) / "local-power.png", dpi=110)


def picture(_, folder="."):
    """The manual's: one data set of design 1."""
    design = DESIGNS[1]
    fit = zj.fit("y ~ x", design.scenario().simulate(400, seed=1), inflate=zj.Local("x"))
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    left.plot(x := np.linspace(0, 1, 101), design.pi(x), "k--", linewidth=1, label="truth")
    zj.plot.inflation(fit, ax=left)
    zj.plot.bandwidth(fit, ax=right)
    figure.savefig(Path(folder) / "local.png", dpi=110)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (tables, defaults, power, picture)}
    if len(sys.argv) < 2 or sys.argv[1] not in jobs:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", zj.FitWarning)  # the tables count the failures
    jobs[sys.argv[1]]("--quick" in sys.argv, *(word for word in sys.argv[2:] if word != "--quick"))
