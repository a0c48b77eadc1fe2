"""The zero-inflated Poisson and negative binomial of the `data` fixture, written out with SciPy."""

import numpy as np
from scipy import optimize, stats
from scipy.special import expit

FORMULA = "y ~ x | z"


def pmf(coef, data, y):
    """`coef` is that of FORMULA, with log θ last if there is one."""
    mean, extra = parameters(coef, data)
    if len(coef) == 4:
        return extra * (y == 0) + (1 - extra) * stats.poisson.pmf(y, mean)
    size = np.exp(coef[4])
    return extra * (y == 0) + (1 - extra) * stats.nbinom.pmf(y, size, size / (size + mean))


def parameters(coef, data):
    x, z = data["x"].to_numpy(), data["z"].to_numpy()
    return np.exp(coef[0] + coef[1] * x), expit(coef[2] + coef[3] * z)


def row_logliks(coef, data):
    return np.log(pmf(coef, data, data["y"].to_numpy()))


def jacobian(function, point, step=1e-5):
    """By central differences, with the point's axis last."""
    point = np.asarray(point, float)
    rises = [function(point + move) - function(point - move) for move in step * np.eye(len(point))]
    return np.moveaxis(np.array(rises), 0, -1) / (2 * step)


def delta_method(function, fit):
    slopes = np.atleast_2d(jacobian(function, fit.coef))
    return function(fit.coef.to_numpy()), np.sqrt(np.sum(slopes @ fit.vcov.to_numpy() * slopes, 1))


def greatest(function, start):
    found = optimize.minimize(lambda point: -function(point), start, method="BFGS", jac="3-point")
    return -found.fun


def overdispersed(data, seed=5):
    rng = np.random.default_rng(seed)
    means = np.exp(1 + 0.4 * data["x"]) * rng.gamma(2, 1 / 2, len(data))
    return data.assign(y=rng.poisson(means) * (rng.uniform(size=len(data)) > expit(data["z"] - 1)))


def log_zip(y, main, zero):
    counted = stats.poisson.logpmf(y, np.exp(main)) - np.logaddexp(0, zero)
    return np.where(y == 0, np.logaddexp(-np.logaddexp(0, -zero), counted), counted)
