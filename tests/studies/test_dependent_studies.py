"""A study of dependent rows or pairs fits each replicate as `fit` would fit its frame."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import zijax as zj

PANEL = {"time": "t", "group": "g"}
FIXED = {"main": [1, 0.3], "zero": [-1]}
MODELS = {
    "mixed": ("y ~ x + (1 | g) | 1", {}, FIXED | {"random": [-0.5]}),
    "lags": ("y ~ lag(x) | I(lag(y) > 0)", PANEL, {"main": [1, 0.3], "zero": [0, -1]}),
    "gee": ("y ~ x | 1", {"dependence": zj.GEE("ar1"), **PANEL}, FIXED),
    "ingarch": (
        "y ~ x | 1",
        {"dependence": zj.INGARCH(1, 0), **PANEL},
        FIXED | {"past_count_1": [-1]},
    ),
    "switching": (
        "y ~ x | 1",
        {"dependence": zj.MarkovSwitching(), **PANEL},
        FIXED | {"persistence": [1.5]},
    ),
    "state": ("y ~ x | 1", {"dependence": zj.AR1(), **PANEL}, FIXED | {"random": [-0.5, 1]}),
    "pair": (
        "cbind(a, b) ~ x | 1",
        {"family": "bivariate_poisson"},
        {"main_1": [1, 0.3], "main_2": [0, -0.3], "shared": [0], "zero": [-1]},
    ),
}


def covariates(key, n):
    return {"x": jax.random.normal(key, (n,)), "g": jnp.arange(n) // 10, "t": jnp.arange(n) % 10}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_replicates_are_ordinary_fits_whose_intervals_cover(name):
    formula, options, coef = MODELS[name]
    drawn = options | ({"dependence": zj.GEE("ar1", 0.5)} if name == "gee" else {})
    truth = zj.Scenario(formula, coef=coef, covariates=covariates, **drawn)
    study = zj.study(truth, n=500, replicates=150, seed=1)
    fit = zj.fit(formula, truth.simulate(500, seed=1, replicate=3), **options)
    own = study.replicates("estimates").query("replicate == 3")
    np.testing.assert_allclose(own[["estimate", "std_error"]].T, [fit.coef, fit.se], atol=1e-5)
    summary = study.summary()
    np.testing.assert_allclose(summary["truth"], np.concatenate(list(coef.values())), atol=1e-9)
    assert (summary["coverage"] > 0.87).all() and (summary["failed"] == 0).all()
    assert (summary["bias"].abs() < 0.45 * summary["sd"]).all()


def test_a_fit_of_series_becomes_a_scenario_on_its_own_rows():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"y": rng.poisson(3, 200), "t": range(200), "f": rng.choice(["a", "b"], 200)}
    )
    fit = zj.fit("y ~ f + scale(lag(y))", data, time="t")
    truth = zj.Scenario.from_fit(fit)
    summary = zj.study(truth, replicates=200, seed=1).summary()
    assert (summary["n"] == 199).all() and (summary["coverage"] > 0.88).all()
    np.testing.assert_allclose(summary["sd"], fit.se, rtol=0.2)
    with pytest.raises(zj.ModelError, match="times would repeat"):
        truth.simulate(398)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ scale(lag(y))", PANEL, "yet to draw"),
        ("y ~ lag(y)", {"time": "t"}, "twice"),
        ("y ~ x", {"dependence": zj.GEE(), "group": "g"}, "needs correlation="),
        (
            "y ~ x",
            {
                "dependence": zj.INGARCH(1, 0),
                "coef": {"main": [0, 0], "past_count_1": [0.1]},
                **PANEL,
            },
            "not stationary",
        ),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        zj.Scenario(
            formula, covariates=covariates, **{"coef": {"main": [0, 0]}} | options
        ).simulate(50)
