"""The bias and the coverage of every model of dependent rows or pairs, by seeded studies."""

import sys

import harness
import jax
import jax.numpy as jnp

import zijax as zj

ROWS, LENGTH = 1000, 10
PANEL, SERIES = {"time": "t", "group": "g"}, {"time": "step"}
FIXED = {"main": [1, 0.3], "zero": [-1]}
RATES = {"main_1": [1, 0.3], "main_2": [0.5, -0.3]}
FEEDBACK = {"past_count_1": [-1], "past_mean_1": [-1]}
PAIR = {"family": "bivariate_poisson"}
CMP = zj.Margin("cmp", inflate={0: "~ 1", 2: "~ 1"})
MODELS = {
    "intercepts correlated across the parts": (
        "y ~ x + (1 | p | g) | (1 | p | g)",
        {"coef": FIXED | {"random": [-0.5, 0, -0.5]}},
    ),
    "GEE, exchangeable": (
        "y ~ x | 1",
        {"dependence": zj.GEE("exchangeable", 0.4), "group": "g", "coef": FIXED},
    ),
    "GEE, AR(1)": ("y ~ x | 1", {"dependence": zj.GEE("ar1", 0.6), **PANEL, "coef": FIXED}),
    "lags in both parts": (
        "y ~ x + log1p(lag(y)) | I(lag(y) > 0)",
        {**SERIES, "coef": {"main": [0.7, 0.3, 0.3], "zero": [0, -1]}},
    ),
    "INGARCH, Poisson": (
        "y ~ x | 1",
        {"dependence": zj.INGARCH(), **SERIES, "coef": FIXED | FEEDBACK},
    ),
    "INGARCH, negative binomial": (
        "y ~ x | 1",
        {
            "family": "negbin",
            "dependence": zj.INGARCH(),
            **PANEL,
            "coef": FIXED | FEEDBACK | {"dispersion": [1.5]},
        },
    ),
    "Markov switching": (
        "y ~ x | 1",
        {"dependence": zj.MarkovSwitching(), **SERIES, "coef": FIXED | {"persistence": [1.5]}},
    ),
    "latent AR(1)": (
        "y ~ x | 1",
        {"dependence": zj.AR1(), **SERIES, "coef": FIXED | {"random": [-0.7, 1]}},
    ),
    "bivariate Poisson, Poisson diagonal": (
        "cbind(a, b) ~ x",
        {
            **PAIR,
            "inflate": zj.Diagonal(),
            "coef": RATES | {"shared": [0], "diagonal": [-1], "diagonal_mean": [0]},
        },
    ),
    "bivariate Poisson, geometric diagonal": (
        "cbind(a, b) ~ x",
        {
            **PAIR,
            "inflate": zj.Diagonal(law="geometric"),
            "coef": RATES | {"shared": [0], "diagonal": [-1], "diagonal_mean": [0]},
        },
    ),
    "bivariate Poisson, discrete diagonal": (
        "cbind(a, b) ~ x",
        {
            **PAIR,
            "inflate": zj.Diagonal(law="discrete", top=1),
            "coef": RATES | {"shared": [0], "diagonal": [-1], "diagonal_1": [0]},
        },
    ),
    "copula of a twice-inflated CMP and a Poisson": (
        "cbind(a, b) ~ x",
        {
            "family": zj.Copula(CMP, "poisson"),
            "coef": RATES
            | {
                "main_1": [2, 0.3],
                "zero_1": [-1],
                "at_2_1": [-1],
                "dispersion_1": [0.3],
                "correlation": [-0.5],
            },
        },
    ),
}


def covariates(key, n):
    step = jnp.arange(n)
    return {
        "x": jax.random.normal(key, (n,)),
        "step": step,
        "g": step // LENGTH,
        "t": step % LENGTH,
    }


def measured(name, replicates):
    formula, options = MODELS[name]
    truth = zj.Scenario(formula, covariates=covariates, **options)
    found = zj.study(truth, n=ROWS, replicates=replicates, seed=1, progress=False).summary()
    coverage, bias = 100 * found["coverage"], (found["bias"] / found["sd"]).abs()
    harness.require(coverage.min() > 90, f"{name}: an interval covers only {coverage.min():.1f}%.")
    worst = " ".join(found.loc[bias.idxmax(), ["part", "term"]]).replace("|", r"\|")
    spread = f"{coverage.min():.1f} to {coverage.max():.1f}"
    return name, spread, f"{bias.max():.2f} ({worst})", found["failed"].max()


def main(replicates=300):
    lines = (measured(name, int(replicates)) for name in MODELS)
    harness.table(["Model", "Coverage, %", "Largest bias, in sd", "Failed"], lines)
    harness.finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
