"""The size of each test and the coverage of each interval, by simulation.

Everything goes through the public functions, on data that NumPy draws. `tests/` runs the same
designs with fewer replicates.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import zijax as zj

ROWS = 400
X, Z = np.random.default_rng(0).normal(size=(2, ROWS))
GROUP = np.arange(ROWS) // 4
MEAN, EXTRA = np.exp(0.7 + 0.3 * X), expit(-0.7 + 0.8 * Z)
NEW = {"x": [0.5], "z": [-0.5]}


def table(y):
    return {"y": y, "x": X, "z": Z, "group": GROUP}


def rejects(test):
    return test.p_value <= 0.05


def misses(ends, truth):
    ends = ends.iloc[0] if ends.ndim == 2 else ends
    return not ends["conf_low"] <= truth <= ends["conf_high"]


def poisson_null(rng):
    data = table(rng.poisson(MEAN))
    null, seed = zj.fit("y ~ x", data), int(rng.integers(2**32))
    sloped, checks = zj.fit("y ~ x | z", data), null.check(39, seed, progress=False)
    return {
        "LRT, Poisson in ZIP": rejects(zj.lrt(null, zj.fit("y ~ x | 1", data))),
        "LRT, Poisson in negative binomial": rejects(
            zj.lrt(null, zj.fit("y ~ x", data, family="negbin"))
        ),
        "LRT, Poisson in CMP": rejects(zj.lrt(null, zj.fit("y ~ x", data, family="cmp"))),
        "LRT, Poisson in ZIP with a covariate*": rejects(test := zj.lrt(null, sloped)),
        "the same, without the warning of separation*": rejects(test)
        and sloped.status != "separation",
        "the same by ½χ²₀ + ½χ²₁*": stats.chi2.sf(test.statistic, 1) <= 0.1,
        "the same by the bootstrap": rejects(
            zj.lrt(null, sloped, bootstrap=19, seed=seed, progress=False)
        ),
        "LRT, Poisson in ZINB (two boundaries)*": rejects(
            zj.lrt(null, zj.fit("y ~ x | 1", data, family="negbin"))
        ),
        "score, zero inflation": rejects(zj.score_test(null)),
        "score, zero inflation along a covariate": rejects(zj.score_test(null, covariates="~ x")),
        "score, overdispersion": rejects(zj.score_test(null, "overdispersion")),
        "score, both": rejects(zj.score_test(null, "both")),
        "check, zeros": checks["p_value"]["zeros"] <= 0.05,
        "check, dispersion": checks["p_value"]["dispersion"] <= 0.05,
        "inflated_values, any count flagged*": null.inflated_values()["inflated"].any(),
    }


def inflated_null(rng):
    data = table(rng.poisson(MEAN) * (rng.uniform(size=ROWS) > EXTRA))
    fit, flat = zj.fit("y ~ x | z", data), zj.fit("y ~ x + z | z", data)
    mean, extra = np.exp(0.85), expit(-1.1)
    return {
        "Wald, two equations": rejects(zj.wald_test(fit, "x = 0.3, zero.z = 0.8")),
        "Wald, a term": flat.term_tests()["p_value"][1] <= 0.05,
        "LRT, a term": rejects(zj.lrt(fit, flat)),
        "LRT, ZIP in ZINB": rejects(zj.lrt(fit, zj.fit("y ~ x | z", data, family="negbin"))),
        "LRT, inflation at 2": rejects(
            zj.lrt(fit, zj.fit("y ~ x", data, inflate={0: "~ z", 2: "~ 1"}))
        ),
        "score, overdispersion in a ZIP": rejects(zj.score_test(fit, "overdispersion")),
        "score, inflation at 2": rejects(zj.score_test(fit, "inflation", at=2)),
        "Wald interval": misses(fit.confint().loc["zero", "z"], 0.8),
        "profile interval": misses(fit.confint(method="profile").loc["zero", "z"], 0.8),
        "interval, mean": misses(fit.predict_interval(NEW), (1 - extra) * mean),
        "interval, variance": misses(
            fit.predict_interval(NEW, "variance"), (1 - extra) * mean * (1 + extra * mean)
        ),
        "interval, P(0)": misses(
            fit.predict_interval(NEW, "prob_zero"), extra + (1 - extra) * np.exp(-mean)
        ),
        "interval, cdf": misses(
            fit.predict_interval(NEW, "cdf", at=3), extra + (1 - extra) * stats.poisson.cdf(3, mean)
        ),
        "interval, average mixing probability": misses(fit.parameters(), EXTRA.mean()),
        "interval, marginal effect": misses(
            fit.effects("z", "mean"), np.mean(-0.8 * EXTRA * (1 - EXTRA) * MEAN)
        ),
        "interval, contrast": misses(
            fit.contrast({"x": 0}, {"x": 1}, "mean"), np.mean(1 - EXTRA) * (np.e - np.exp(0.7))
        ),
        "prediction interval, counts*": misses(
            fit.predict_interval(NEW, "response"), rng.poisson(mean) * (rng.uniform() > extra)
        ),
    }


def overdispersed_null(rng):
    fit = zj.fit("y ~ x", table(rng.poisson(2 * MEAN * rng.gamma(2, 1 / 2, ROWS))), family="negbin")
    return {
        "score, zero inflation in a negative binomial": rejects(zj.score_test(fit)),
        "interval, θ": misses(fit.parameters(), 2),
    }


def clustered(rng):
    """Counts are Poisson row by row, but those of a group move together."""
    normal = np.sqrt(0.5) * (rng.normal(size=ROWS) + rng.normal(size=ROWS)[GROUP])
    data = table(stats.poisson.ppf(stats.norm.cdf(normal), MEAN)) | {"z": Z[GROUP]}
    null, full = (zj.fit(f, data, cluster="group") for f in ("y ~ x", "y ~ x + z"))
    return {
        "clustered: Wald": rejects(zj.wald_test(full, "z = 0")),
        "clustered: LRT": rejects(zj.lrt(null, full)),
        "clustered: score, zero inflation": rejects(zj.score_test(null)),
        "clustered: score, overdispersion": rejects(zj.score_test(null, "overdispersion")),
        "clustered: profile interval": misses(full.confint(method="profile").loc["main", "z"], 0),
        "clustered: interval, mean": misses(full.predict_interval(NEW), np.exp(0.85)),
    }


def equally_wrong(rng):
    x, z = rng.normal(size=(2, ROWS))
    data = {"y": rng.poisson(np.exp(0.7 + 0.3 * (x + z))), "x": x, "z": z}
    return {"Vuong": rejects(zj.vuong(zj.fit("y ~ x", data), zj.fit("y ~ z", data)))}


def amounts(rng):
    fit = zj.fit("y ~ x", table(rng.lognormal(0.3 * X, 0.5)), family="lognormal")
    quantile, new = stats.lognorm.ppf(0.9, 0.5, scale=np.exp(0.15)), rng.lognormal(0.15, 0.5)
    return {
        "interval, quantile": misses(fit.predict_interval(NEW, "quantile", at=0.9), quantile),
        "prediction interval, amounts": misses(fit.predict_interval(NEW, "response"), new),
    }


DESIGNS = [poisson_null, inflated_null, overdispersed_null, clustered, equally_wrong, amounts]


def error_rates(design, replicates):
    """Each should be 0.05, but for those marked *, which are approximate or conservative."""
    rng = np.random.default_rng(DESIGNS.index(design) + 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zj.FitWarning)  # half the fits of a null are at a boundary
        return pd.DataFrame([design(rng) for _ in range(replicates)]).mean()


if __name__ == "__main__":
    for design in DESIGNS:
        for name, rate in error_rates(design, int([*sys.argv, 2000][1])).items():
            print(f"| {name} | {100 * rate:.1f} |", flush=True)
