"""What Jeffreys' penalty does to bias and coverage in samples of 50, for a ZIP and a hurdle."""

import sys
import warnings

import numpy as np
from harness import table
from scipy.special import expit
from scipy.stats import chi2, norm, poisson

import zijax as zj

SIZE = 50
TRUTH = {"main Intercept": 1.0, "main x": 0.4, "zero Intercept": -0.5, "zero g": -1.0}
MODELS = {"ZIP": "inflate", "hurdle": "hurdle"}


def draw(argument, seed):
    rng, (a, b, c, d) = np.random.default_rng(seed), TRUTH.values()
    x, g = rng.normal(size=SIZE), np.arange(SIZE) % 2
    law = poisson(np.exp(a + b * x))
    counts = law.ppf(rng.uniform(law.pmf(0) * (argument == "hurdle"), 1, SIZE))
    return {"y": counts * (rng.uniform(size=SIZE) > expit(c + d * g)), "x": x, "g": g}


def analyse(argument, data, firth):
    """Each estimate's error and standard error, and the profile's deviance at the true slope."""
    fit = zj.fit("y ~ x", data, firth=firth, **{argument: "~ g"})
    errors = fit.coef.to_numpy() - list(TRUTH.values())
    if not fit.converged:
        return np.nan * errors, np.nan * errors, np.nan
    deviance = fit.profile("zero", "g", [TRUTH["zero g"]])["deviance"][0]
    return np.where(fit.se.isna(), np.nan, errors), fit.se.to_numpy(), deviance


def mean(values, form=".3f"):
    """With its Monte Carlo error."""
    return f"{values.mean():{form}} ({values.std(ddof=1) / np.sqrt(len(values)):{form}})"


def measures(errors, se):
    """Over the samples in which the estimate is finite."""
    errors, se = errors[~np.isnan(errors)], se[~np.isnan(errors)]
    covered = np.abs(errors) < norm.ppf(0.975) * se
    return mean(errors), mean(errors**2), mean(100 * covered, ".1f")


def main(count=400):
    by_term, by_method = [], []
    for name, argument in MODELS.items():
        samples, found = [draw(argument, seed) for seed in range(count)], []
        for firth in (False, True):
            results = [analyse(argument, data, firth) for data in samples]
            errors, se, deviances = map(np.array, zip(*results, strict=True))
            found.append([measures(*own) for own in zip(errors.T, se.T, strict=True)])
            shares = np.isnan(errors).any(axis=1), deviances < chi2.ppf(0.95, 1)
            method = "Firth" if firth else "ML"
            by_method.append([name, method, *(mean(100 * share, ".1f") for share in shares)])
        for term, plain, penalized in zip(TRUTH, *found, strict=True):
            by_term.append([name, term, *np.ravel([plain, penalized], order="F")])
    columns = ("Bias", "Mean squared error", "Wald coverage (%)")
    table(["Model", "Term", *(f"{c}, {m}" for c in columns for m in ("ML", "Firth"))], by_term)
    print()
    table(["Model", "Method", "Not all finite (%)", "Profile coverage of zero g (%)"], by_method)


if __name__ == "__main__":
    warnings.simplefilter("ignore", zj.FitWarning)
    main(*map(int, sys.argv[1:]))
