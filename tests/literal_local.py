"""Local likelihood as it reads on paper: plain EM, with no binning and no acceleration."""

import numpy as np
from scipy.special import expit, logit

KERNELS = {
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "epanechnikov": lambda u: np.maximum(1 - u**2, 0),
    "uniform": lambda u: 1.0 * (np.abs(u) <= 1),
}


def memberships(y, pi, family_zero):
    return np.where(y == 0, pi / (pi + (1 - pi) * family_zero), 0)


def poisson_regression(y, design, offset, weights, beta):
    """One fit, or one for each row of `weights` and `beta`."""
    for _ in range(100):
        mean = np.exp(beta @ design.T + offset)
        information = design.T * (weights * mean)[..., None, :] @ design
        step = np.linalg.solve(information, (weights * (y - mean) @ design)[..., None])[..., 0]
        beta = beta + step
        if np.abs(step).max() < 1e-8:
            return beta
    raise AssertionError("The Poisson regression did not converge.")


def iterate(update, state, tolerance=1e-7):
    for _ in range(10_000):
        state, last = update(state), state
        if np.abs(state - last).max() < tolerance:
            return state
    raise AssertionError("The iteration did not converge.")


def three_step(y, design, w, knots, h, kernel="gaussian", offset=0.0, weights=1.0):
    """β and π at the knots, by (2.24) to (2.30) of Roemmele (2019)."""
    windows = weights * KERNELS[kernel]((w - knots[:, None]) / h)

    def at_rows(values):
        return np.interp(w, knots, values)

    def posterior(pi, predictor):
        return memberships(y, at_rows(pi), np.exp(-np.exp(predictor + offset)))

    def step_1(state):
        pi, *betas = state.T
        r = posterior(pi, sum(at_rows(beta) * x for beta, x in zip(betas, design.T, strict=True)))
        local = poisson_regression(y, design, offset, windows * (1 - r), state[:, 1:])
        return np.c_[windows @ r / windows.sum(1), local]

    start = poisson_regression(y, design, offset, 1.0 * (y > 0), np.ones(design.shape[1]))
    rough = iterate(step_1, np.tile([0.3, *start], (len(knots), 1)), 1e-5)[:, 0]

    def step_2(beta):
        rest = weights * (1 - posterior(rough, design @ beta))
        return poisson_regression(y, design, offset, rest, beta)

    beta = iterate(step_2, start)
    return beta, iterate(lambda pi: windows @ posterior(pi, design @ beta) / windows.sum(1), rough)


def local_polynomial(y, family_zero, w, knots, h, degree, clarity):
    """The log-odds at the knots, with a Gaussian kernel and the prior that the manual gives."""
    distances = (w - knots[:, None]) / h
    windows, reach = KERNELS["gaussian"](distances), (1 + distances**2) ** -2
    terms = distances[..., None] ** np.arange(degree + 1)
    each = 0.25 * windows.sum(1) / (windows.sum(1) + 2 * clarity)
    centre, ridge = np.eye(degree + 1)[0], 0.1 * clarity * (np.arange(degree + 1) > 0)

    def update(state):
        r = memberships(y, expit(np.interp(w, knots, state[:, 0])), family_zero)
        successes, trials = (
            clarity * (0.5 * reach @ r / reach.sum(1) + each),
            clarity * (0.5 + 2 * each),
        )
        fitted = state.copy()
        for g, x in enumerate(terms):
            p, p0 = expit(x @ state[g]), expit(state[g, 0])
            score = windows[g] * (r - p) @ x + centre * (successes[g] - trials[g] * p0)
            prior = np.diag(ridge + centre * trials[g] * p0 * (1 - p0))
            information = x.T * (windows[g] * p * (1 - p)) @ x + prior
            fitted[g] += np.linalg.solve(information, score - ridge * state[g])
        return fitted

    return iterate(update, np.outer(np.ones(len(knots)), logit(0.4) * centre))[:, 0]
