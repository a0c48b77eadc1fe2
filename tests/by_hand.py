"""A zero-inflated Poisson likelihood in SciPy alone, and derivatives by differences."""

import numpy as np
from scipy import optimize, stats


def zip_rows(y, log_mean, probability):
    masses = (1 - probability) * stats.poisson.pmf(y, np.exp(log_mean)) + probability * (y == 0)
    return np.log(np.asarray(masses))


def slopes(function, point, step=1e-4):
    """The last axis is that of the point."""
    point = np.asarray(point, float)
    moves = np.diag(step * np.maximum(np.abs(point), 0.1))
    found = [(function(point + m) - function(point - m)) / (2 * m.sum()) for m in moves]
    return np.stack(found, axis=-1)


def information(loglik, point):
    return -slopes(lambda at: slopes(loglik, at, 1e-3), point, 1e-3)


def maximum(loglik, start, **options):
    """By SLSQP, which takes `bounds=` and `constraints=`."""
    return optimize.minimize(
        lambda at: -loglik(at) / 100,
        start,
        jac=lambda at: -slopes(loglik, at) / 100,
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
        **options,
    ).x
