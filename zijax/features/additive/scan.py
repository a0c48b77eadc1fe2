"""Each smoothing parameter over its whole range, as a quadratic log-likelihood predicts it.

That needs no pass over the rows. It shows whether the criterion has another peak, and how much
the uncertainty about the parameters adds to the errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from zijax.features.additive.criteria import Criterion, Ridges, own_df
from zijax.numerics import linear, loops
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, Quadratic
from zijax.solvers.newton import Scalar
from zijax.solvers.restriction import Point

_STEP = 0.75
_STEPS = np.arange(-12, 18)
_PROMISING = 0.5  # how far below the top a predicted peak may be, and still be worth a search

Logs = Float[Array, " chosen"]
"""Of the chosen parameters, over the values that the search began with."""


class Scan(NamedTuple):
    peak: Logs
    promising: Bool[Array, ""]
    choice_covariance: Matrix
    """What the choice of the parameters adds to the covariance."""


class _Approximation(NamedTuple):
    score: Scalar
    log_posterior: Scalar
    squared_error: Matrix


class _PosteriorMean(NamedTuple):
    """A running mean of the squared error, less that at the top, weighted by the posterior."""

    log_total: Scalar
    mean: Matrix
    top: Matrix


def _best_peak(logs: Logs, tried: Array, gains: Array) -> tuple[Logs, Bool[Array, ""]]:
    """The highest place beyond a dip along one parameter."""
    between = (tried[:, None] - logs[:, None, None]) * (tried[:, :, None] - tried[:, None]) > 0
    dips = xp.min(xp.where(between, gains[:, None], xp.inf), axis=2)
    gains = xp.where(dips < xp.minimum(gains, 0) - 1e-3, gains, -xp.inf)
    which, where = xp.unravel_index(xp.argmax(gains), gains.shape)
    return xp.set_at(logs, which, tried[which, where]), xp.max(gains) > -_PROMISING


def scan(
    criterion: Criterion,
    ridges_at: Callable[[Logs], Ridges],
    logs: Logs,
    point: Point,
    bare: Quadratic,
) -> Scan:
    """Around the penalized fit at `logs`.

    The covariance that the choice adds is the rise in the posterior mean square error when one
    parameter at a time is integrated out,
    under a prior that is flat in its effective degrees of freedom.
    """
    _, gradient, information = criterion.likelihood.from_bare(point, bare)

    def approximate(which: Array, log: Scalar) -> _Approximation:
        ridges = ridges_at(xp.set_at(logs, which, log))
        ridge, own = xp.sum(ridges, axis=0), ridges[criterion.chosen][which]
        inverted = inverse, _ = linear.invert_positive(criterion.floored(information, ridge))
        step = inverse @ (gradient - ridge * point)
        fit = (step @ (gradient - information @ step / 2), ridge, point + step, inverted)
        variances = xp.diagonal(inverse)
        prior = xp.sum(own * variances * own_df(variances, ridge))
        # A mixture's information can be indefinite, and then predicts false peaks.
        sound = xp.max(variances * ridge) < 1.1
        return _Approximation(
            xp.where(sound, criterion.score(*fit), xp.nan),
            xp.where(sound, criterion.laplace(*fit) + xp.log(prior), -xp.inf),
            xp.nan_to_num(inverse + xp.outer(step, step)),
        )

    def along(choice_covariance: Matrix, which: Array) -> tuple[Matrix, Array]:
        def add(state: _PosteriorMean, log: Scalar) -> tuple[_PosteriorMean, Scalar]:
            (log_total, mean, top), new = state, approximate(which, log)
            first = log_total == -xp.inf  # the top itself, which is only the baseline
            top = xp.where(first, new.squared_error, top)
            log_total = xp.where(first, -1e300, xp.logaddexp(log_total, new.log_posterior))
            share = xp.where(first, 0, xp.exp(new.log_posterior - log_total))
            mean = mean + share * (new.squared_error - top - mean)
            return _PosteriorMean(log_total, mean, top), new.score

        (_, mean, _), scores = loops.scan(
            add, _PosteriorMean(-xp.inf, zero, zero), xp.r_[logs[which], tried[which]]
        )
        return choice_covariance + mean, scores[1:] - scores[0]

    # The points pass through the top, and cover the steep part even from far out on a plateau.
    tried = logs[:, None] + _STEP * (_STEPS - xp.round(xp.maximum(logs - 1, 0) / _STEP)[:, None])
    zero = xp.zeros_like(information)
    choice_covariance, gains = loops.scan(along, zero, xp.arange(len(logs)))
    sizes, axes = linear.eigh(choice_covariance)
    return Scan(*_best_peak(logs, tried, gains), axes * xp.maximum(sizes, 0) @ axes.T)
