"""Timed jobs for statsmodels: `python with_statsmodels.py JOB FOLDER COUNT`."""

import sys
import warnings

import numpy as np
import statsmodels.api as sm
import workloads
from harness import report, timed

MODELS = {"poisson": sm.ZeroInflatedPoisson, "negbin": sm.ZeroInflatedNegativeBinomialP}


def designs(data, model):
    return [sm.add_constant(data[model[part]].to_numpy()) for part in ("main", "zero")]


def solve(model, y, main, zero, start=None):
    """BFGS is its fastest method that converges. It puts the zero part first."""
    result = MODELS[model["family"]](y, main, zero).fit(start, "bfgs", maxiter=1000, disp=False)
    order = np.r_[zero.shape[1] + np.arange(main.shape[1]), np.arange(zero.shape[1])]
    return result, result.params[order], result.bse[order]


def fit(data, model, repeats):
    (result, coef, se), times = timed(
        lambda: solve(model, data.y.to_numpy(), *designs(data, model)), repeats
    )
    report(coef=coef, se=se, loglik=result.llf, **times)


def bootstrap(data, model, replicates):
    main, zero = designs(data, model)
    result, coef, _ = solve(model, data.y.to_numpy(), main, zero)
    mean, size = np.exp(main @ coef[: main.shape[1]]), 1 / result.params[-1]
    log_odds, rng = zero @ coef[main.shape[1] :], np.random.default_rng(1)

    def replicate():
        y = rng.negative_binomial(size, size / (size + mean))
        y *= rng.logistic(size=len(y)) > log_odds
        try:
            return solve(model, y, main, zero, result.params)[1][: main.shape[1]]
        except (ValueError, np.linalg.LinAlgError):
            return np.full(main.shape[1], np.nan)

    draws, times = timed(lambda: np.array([replicate() for _ in range(replicates)]), 0)
    report(
        se=np.nanstd(draws, axis=0, ddof=1),
        failed=int(np.isnan(draws).any(axis=1).sum()),
        **{name: value / replicates for name, value in times.items()},
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    globals()[sys.argv[1]](*workloads.read(sys.argv[2]), int(sys.argv[3]))
