"""Small jobs that together reach every compiled program. Each gives numbers to compare."""

import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
from batch_drivers import fused_batches

import zijax as zj
from zijax import api, bayes
from zijax.inference import driving, joint_target, solving

_rng = np.random.default_rng(11)
DATA = pd.DataFrame(_rng.normal(size=(120, 2)), columns=["x", "z"]).assign(
    g=np.arange(120) // 10,
    t=np.arange(120),
    y=lambda d: (
        _rng.poisson(np.exp(1.2 + 0.4 * d.x + _rng.normal(0, 0.5, 12)[d.g]))
        * (_rng.logistic(size=120) > d.z - 0.7)
    ),
)
SCENARIO = zj.Scenario(
    "y ~ x",
    coef={"main": [1, 0.5]},
    covariates=lambda key, n: {"x": jax.random.uniform(key, (n,))},
)
DF = {"df": lambda r: r.fits["model"].df}


class Equal(zj.CovarianceStructure):
    def parameters(self, size):
        return {"log_sd": -0.5}

    def root(self, parameters, size):
        return jax.numpy.exp(parameters["log_sd"]) * np.eye(size)


def fitted(formula, data=DATA, **options):
    fit = zj.fit(formula, data, **options)
    return [fit.coef, fit.se, fit.loglik]


def plain_fit():
    fit = zj.fit("y ~ x | z", DATA, cov="robust")
    return [fit.coef, fit.se, fit.log_marginal_likelihood, fit.information(), fit.membership()]


def bootstrap():
    found = zj.fit("y ~ x | z", DATA).bootstrap(99, seed=1)
    return [found.draws, found.confint(0.5, "bca")]


def study(**options):
    found = zj.study(SCENARIO, 40, 9, seed=1, **options)
    return [found.replicates(), SCENARIO.simulate(40, seed=1)]


def streamed(**options):
    with tempfile.TemporaryDirectory() as folder:
        DATA.to_parquet(file := Path(folder) / "data.parquet")
        start = zj.fit("y ~ x", file, cluster="g", **options)
        return [start.coef, start.se, *fitted("y ~ x", file, start=start.coef, **options)]


def after_streaming():
    with tempfile.TemporaryDirectory() as folder:
        DATA.to_parquet(file := Path(folder) / "data.parquet")
        fit, tuning = zj.fit("y ~ x", file), zj.Tuning("cv", points=2, folds=2, seed=1)
        lasso = zj.fit("y ~ x", file, penalty="lasso", tune=tuning)
        return [fit.frequencies().table["expected"], fit.bootstrap(2, 1).draws, lasso.coef]


def resident(**options):
    data = {name: jax.numpy.asarray(DATA[name].to_numpy()) for name in ("y", "x", "g")}
    with mock.patch.object(api, "HOST_ROWS", 0):
        fit = zj.fit("y ~ x + C(g)", data, **options)
    assert type(fit._fitted.problem).__name__ == "DeferredProblem"
    return [fit.coef, fit.se, fit.loglik]


def mixed():
    fit = zj.fit("y ~ x + (1 | g)", DATA, cov="robust", quadrature=3)
    fit.summary()
    predicted = [fit.predict_interval(), fit.predict(DATA[:3]), fit.group_effects()]
    return [fit.coef, fit.se, *predicted, fit.simulate(2, seed=1, random="conditional")]


def gee():
    fit = zj.fit("y ~ x", DATA, dependence=zj.GEE("exchangeable"), group="g")
    return [fit.coef, fit.se, fit.working_correlation]


def after_a_fit():
    fit, other = zj.fit("y ~ x", DATA), zj.fit("y ~ z", DATA)
    kinds = ("mean", None), ("cdf", 1), ("quantile", 0.5), ("response", None)
    return [
        *(fit.residuals(kind) for kind in ("pearson", "deviance", "anscombe")),
        fit.residuals("quantile", seed=1),
        *(fit.predict_interval(kind=kind, at=at) for kind, at in kinds),
        *(zj.fit("y ~ x | z", DATA).r_squared(), fit.influence(), fit.check(3, seed=1)),
        *(zj.score_test(fit).statistic, zj.vuong(fit, other).statistic),
    ]


def small_batches():
    """The host fits these, and compiles only their draws and their summaries."""
    truth = zj.Scenario("y ~ x", coef={"main": [1, 0.5]}, covariates=DATA[["x"]])
    nested = {"intervals": "calibrated", "bootstrap": 2, "inner": 2, "resample": "case"}
    null, full = (zj.fit(f"y ~ {more}lag(y)", DATA, time="t") for more in ("", "x + "))
    return [
        zj.study(truth, 120, 1, seed=1, statistics=DF, **nested).replicates(),
        zj.lrt(null, full, bootstrap=2, seed=1).p_value,
        *fitted("y ~ x", starts=2),
    ]


def series():
    switching = zj.fit("y ~ 1 | 1", DATA, dependence=zj.MarkovSwitching(), time="t")
    past = zj.fit("y ~ x | 1", DATA, dependence=zj.INGARCH(), time="t", group="g", cov="robust")
    lagged = zj.fit("y ~ log1p(lag(y)) + (1 | g)", DATA, time="t", group="g")
    past.summary()
    return [
        *(switching.loglik, switching.forecast(2, seed=1), past.loglik, past.predict()),
        *(past.predict_interval(), past.check(29, seed=1)),
        zj.score_test(lagged, bootstrap=19, seed=1).p_value,
        *fitted("y ~ x + (1 | g)", dependence=zj.AR1(), time="t")[2:],
    ]


def learning():
    screened = zj.screen("y ~ 1", DATA, ["x", "z"])
    return [len(screened.selected), zj.fit_tree("y ~ x", DATA, seed=1).log_score(DATA)]


def posteriors():
    """Rounding changes a chain's path, so this says only whether its mean is right."""
    posterior = bayes.fit("y ~ x", DATA, draws=100, warmup=50, seed=1)
    posterior.predict(), posterior.log_marginal_likelihood(), posterior.criteria()
    posterior.simulate(2, seed=1)
    bayes.fit("y ~ x + (1 | g)", DATA, method="svi", steps=100, seed=1)
    bayes.fit("y ~ x", DATA, method="prior", seed=1)
    return [np.abs(posterior.coef - zj.fit("y ~ x", DATA).coef).max() < 0.05]


def own_code():
    own = type("Own", (zj.core.Poisson,), {"__module__": __name__})()
    structured = fitted("y ~ equal(1 | g)", structures={"equal": Equal()})
    return [*fitted("y ~ x", family=own), *structured]


def plain(formula="y ~ x", **options):
    """The batches below differ in what they do with a fit, so the simplest model serves."""
    return zj.fit(formula, DATA, inflate=None, **options)


def from_a_sample():
    many = DATA.sample(2000, replace=True, random_state=1)
    with mock.patch.object(solving, "_SMALL_SAMPLE", 64):
        return fitted("y ~ x", many, inflate=None)


def networks():
    fit = zj.fit_network("y ~ 1 | 1", DATA, {"main": "~ x"}, epochs=2, seed=1)
    return [fit.predict(DATA)]


def estimands():
    found = zj.study(SCENARIO, 40, 2, seed=1, estimands={"mean": zj.Estimand.mean()})
    return [found.estimands()[["truth", "mean"]]]


BATCHES = {
    "starts": lambda: [plain(starts=2).coef],
    "profile": lambda: [plain().confint(method="profile")],
    "folds": lambda: [plain().cross_validate(3, seed=1).log_score],
    "folds of a path": lambda: [
        plain("y ~ x + z", penalty="lasso", tune=zj.Tuning("cv", seed=1)).coef
    ],
    "ratios": lambda: [zj.lrt(plain("y ~ 1"), plain(), bootstrap=19, seed=1).p_value],
    "stepwise": lambda: [zj.stepwise(plain("y ~ x + z")).fit.coef],
    "groups": lambda: [zj.fit_groups("y ~ x", DATA, DATA.g % 3, inflate=None)],
    "responses": lambda: [zj.fit_many("~ x", DATA, ["y", "g"], inflate=None)],
    "networks": networks,
}
"""Also as if they were large."""
FUSED = {
    "from a sample": from_a_sample,
    "plain": plain_fit,
    "bootstrap": bootstrap,
    "study": lambda: study(statistics=DF),
    "streamed": streamed,
    "resident": resident,
    "mixed": mixed,
    "gee": gee,
    "lasso": lambda: fitted("y ~ x + z", penalty="lasso")[:1],
    "smooth": lambda: fitted("y ~ s(x, k=5)", inflate=zj.Tied())[2:],
    "local": lambda: fitted("y ~ x", inflate=zj.Local("z", bandwidth=1.5)),
    "series of terms": lambda: fitted("y ~ x | z", family="cmp", method="em")[2:],
    "first order": lambda: fitted("y ~ x", method="adam", cov="none")[2:],
    "prior": lambda: [bayes.fit("y ~ x", DATA, method="prior", seed=1).coef],
}
"""To be run as if they were large."""
SMALL = {
    "after a fit": after_a_fit,
    "after streaming": after_streaming,
    "small batches": small_batches,
    "series": series,
    "learning": learning,
    "posteriors": posteriors,
    "own code": own_code,
    "small mixed": mixed,
    "minibatches": lambda: [plain(method="adam").coef],
    "own penalty": lambda: [plain(penalty=lambda coef: coef["main"][1] ** 4).coef],
    "estimands": estimands,
}
SHARED = {
    "fit": lambda mesh: fitted("y ~ x | z", cov="robust", mesh=mesh),
    "mixed": lambda mesh: fitted("y ~ x + (1 | g)", quadrature=1, mesh=mesh),
    "streamed": lambda mesh: streamed(mesh=mesh),
    "resident": lambda mesh: resident(mesh=mesh),
    "bootstrap": lambda mesh: [zj.fit("y ~ x", DATA).bootstrap(20, 1, mesh=mesh).draws],
    "study": lambda mesh: study(mesh=mesh),
    "responses": lambda mesh: [zj.fit_many("~ x", DATA, ["y", "g"], inflate=None, mesh=mesh)],
}
"""Those that take a mesh."""


def numbers_of(job, as_if_large=False):
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore", category=zj.FitWarning))
        if as_if_large:
            stack.enter_context(fused_batches())
            for module in (driving, joint_target):
                stack.enter_context(mock.patch.object(module, "HOST_ROWS", 0))
        found = [a.select_dtypes("number") if isinstance(a, pd.DataFrame) else a for a in job()]
    return np.concatenate([np.ravel(np.asarray(own, float)) for own in found]).tolist()
