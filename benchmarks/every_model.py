"""One model of every family and structure, each with 600 rows that NumPy draws to suit it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln
from scipy.special import expit

import zijax as zj

GROUPS, TIMES = 40, 15


class Model(NamedTuple):
    formula: str
    """Its term `x` has a clear effect."""
    options: dict


class PoissonLindley(zj.core.Family):
    def log_density(self, y, eta):
        theta = jnp.exp(-eta["main"])
        return 2 * jnp.log(theta) + jnp.log(theta + 2 + y) - (y + 3) * jnp.log1p(theta)


def ridge(coef):
    return jnp.sum(coef["zero"] ** 2)


def bounded_score(row):
    return jnp.tanh(row.score["main"] / 20)


def draw_data():
    rng, size = np.random.default_rng(3), GROUPS * TIMES
    x, z = rng.normal(size=size), rng.uniform(-1, 1, size)
    group, time = np.divmod(np.arange(size), TIMES)
    mean, share = np.exp(1.2 + 0.3 * x), expit(0.5 * x)
    kept = rng.uniform(size=size) > expit(-1 + z)
    count, shared = rng.poisson(mean), rng.poisson(0.8, size)
    state, runs, fed = np.zeros((3, size))
    level = 0.0
    for row in range(size):
        first = time[row] == 0
        state[row] = rng.normal(0, 0.5) if first else rng.normal(0.7 * state[row - 1], 0.36)
        runs[row] = rng.uniform() > (0.3 if first else 0.7 - 0.55 * runs[row - 1])
        level = mean[row] + 3 if first else mean[row] + 0.3 * fed[row - 1] + 0.3 * level
        fed[row] = kept[row] * rng.poisson(level)
    inflated = {
        "count": count,
        "spread": rng.negative_binomial(3, 3 / (3 + 2 * mean)),
        "wide": rng.geometric(1 / (1 + mean)) - 1,
        "won": rng.binomial(10, share),
        "clumped": rng.binomial(10, rng.beta(6 * share, 6 * (1 - share))),
        "amount": rng.gamma(3, mean / 3),
        "share": rng.beta(6 * share, 6 * (1 - share)),
        "claims": rng.gamma(2 * count, 0.5),
        "grouped": rng.poisson(mean * np.exp(rng.normal(0, 0.4, GROUPS))[group]),
        "drifting": rng.poisson(mean * np.exp(state)),
        "first": count + shared,
        "second": rng.poisson(mean) + shared,
    }
    frame = pd.DataFrame({name: kept * values for name, values in inflated.items()})
    draws = rng.poisson(2, size)
    return frame.assign(
        x=x, z=z, group=group, time=time, plain=count, fed=fed, runs=runs * count,
        positive=np.maximum(count, 1),
        sixes=np.where(rng.uniform(size=size) < 0.15, 6, kept * count),
        home=np.where(kept, frame["first"], draws), away=np.where(kept, frame["second"], draws),
        exposure=(exposure := rng.uniform(0.5, 2, size)),
        premium=kept * rng.gamma(3 * exposure, mean / (3 * exposure)),
        duration=kept * rng.wald(mean, 10),
    )  # fmt: skip


def inflated(response, family):
    return Model(f"{response} ~ x", {"family": family, "inflate": "~ z"})


def series(formula, **options):
    return Model(formula, {"inflate": "~ z", "group": "group", "time": "time", **options})


MODELS = {
    "poisson": inflated("count", "poisson"),
    "geometric": inflated("wide", "geometric"),
    **{
        family: inflated("spread", family)
        for family in ("negbin", "negbin1", "genpoisson", "cmp", "cmp_mean")
    },
    "binomial": inflated("cbind(won, 10 - won)", "binomial"),
    "betabinomial": inflated("cbind(clumped, 10 - clumped)", "betabinomial"),
    **{family: inflated("amount", family) for family in ("gaussian", "lognormal", "gamma")},
    "inverse_gaussian": inflated("duration", "inverse_gaussian"),
    "beta": inflated("share", "beta"),
    "tweedie": inflated("claims", "tweedie"),
    "power series": inflated(
        "count", zj.core.PowerSeries(log_coefficient=lambda y: -gammaln(y + 1))
    ),
    "your own family": inflated("spread", PoissonLindley()),
    "bivariate_poisson": inflated("cbind(first, second)", "bivariate_poisson"),
    "copula": inflated("cbind(first, second)", zj.Copula("poisson")),
    "diagonal inflation": Model(
        "cbind(home, away) ~ x",
        {"family": "bivariate_poisson", "inflate": zj.Diagonal("~ z", law="poisson")},
    ),
    "no inflation": Model("plain ~ x", {}),
    "several values": Model("sixes ~ x", {"inflate": {0: "~ z", 6: "~ 1"}}),
    "hurdle": Model("count ~ x", {"hurdle": "~ z", "zero_link": "cloglog"}),
    "truncated": Model("positive ~ x", {"truncate": 0}),
    "marginal form": Model("count ~ x", {"inflate": "~ z", "form": "marginal"}),
    "modified form": Model("count ~ x", {"inflate": "~ z", "form": "modified"}),
    "link and prior weights": Model(
        "premium ~ x",
        {"family": "gamma", "hurdle": "~ z", "link": "sqrt", "prior_weights": "exposure"},
    ),
    "tied": Model("count ~ x + z", {"inflate": zj.Tied()}),
    "smooth": Model("count ~ x", {"inflate": "~ s(z)"}),
    "local": Model("count ~ x", {"inflate": zj.Local("z", bandwidth=0.5)}),
    "penalized": Model("count ~ x + z", {"inflate": "~ z", "penalty": "scad"}),
    "survey design": Model(
        "count ~ x", {"inflate": "~ z", "sampling_weights": 1, "strata": "time"}
    ),
    "HC3 errors": Model("count ~ x", {"inflate": "~ z", "cov": "hc3"}),
    "firth": Model("count ~ x", {"inflate": "~ z", "firth": True}),
    "fixed coefficients": Model(
        "count ~ x + z", {"inflate": "~ z", "fixed": {("main", "z"): 0.05}}
    ),
    "nonlinear tie": Model(
        "count ~ x + z",
        {"inflate": "~ a + b * tanh(main) + c * z", "nonlinear": {"a": 0, "b": 0, "c": 0}},
    ),
    "constraints": Model(
        "count ~ x + z", {"inflate": "~ z", "constraints": "zero.z = 1 - z, z <= 1"}
    ),
    "your own penalty": Model("count ~ x", {"inflate": "~ z", "penalty": ridge}),
    "your own equation": Model("count ~ x", {"inflate": "~ z", "equation": bounded_score}),
    "absorbed effects": Model("grouped ~ x", {"inflate": "~ z", "absorb": "~ time"}),
    "random effects": Model("grouped ~ x + (1 | group)", {"inflate": "~ z"}),
    "REML": Model("grouped ~ x + (1 | group)", {"inflate": "~ z", "reml": True}),
    "marginalized effects": Model(
        "grouped ~ x + (1 | group)", {"inflate": "~ z", "marginalized": True}
    ),
    "GEE": Model(
        "grouped ~ x", {"inflate": "~ z", "dependence": zj.GEE("exchangeable"), "group": "group"}
    ),
    "lags": series("fed ~ x + log1p(lag(fed))"),
    "INGARCH": series("fed ~ x", dependence=zj.INGARCH(1, 1)),
    "Markov switching": series("runs ~ x", dependence=zj.MarkovSwitching()),
    "latent AR(1)": series("drifting ~ x", dependence=zj.AR1()),
}
