"""Come close to the maximum of many rows without their Hessian, by that of a sample.

Each step takes only a gradient, and shrinks the error by about the relative error of the
sample's Hessian. Newton's method then needs one exact pass, to finish and to give the covariance.
"""

from typing import NamedTuple

import numpy as np

from zijax.solvers.derivatives import Matrix, gradient
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.restriction import Point

_MOST_STEPS = 8
_LONGEST_STEP = 1.0
"""A longer one needs the checks of Newton's method."""
_LEAST_PROGRESS = 0.5
_USUAL_RATE = 0.03
"""One step may shrink the error by more than this, but the next cannot be counted on to."""
_CLOSE = 6e-7
"""Newton's method stops at once if its step is shorter than about twice this."""


class Approached(NamedTuple):
    point: Point
    steps: int = 0
    has_arrived: bool = False


def _updated(inverse: Matrix, step: Point, change: Point) -> Matrix:
    """BFGS, by the fall of the gradient along a step."""
    if not (curvature := step @ change) > 0:
        return inverse
    moved = inverse @ change / curvature
    own = (1 + change @ moved) / curvature
    return inverse + np.outer(step, own * step - moved) - np.outer(moved, step)


def approach(
    likelihood: Likelihood, point: Point, information: Matrix, max_steps: int
) -> Approached:
    """On the host. If a step does not at least halve the gradient, it ends before that step."""

    def gradient_at(point: Point) -> Point:
        found = gradient(likelihood.model, likelihood.rows, likelihood.coef(point))
        return (
            found if likelihood.reparameterization is None else found @ likelihood.jacobian(point)
        )

    try:
        root = np.linalg.inv(np.linalg.cholesky(information))
    except np.linalg.LinAlgError:
        return Approached(point)
    inverse: Matrix = root.T @ root
    slopes = gradient_at(point)
    step = inverse @ slopes
    for steps in range(most := min(_MOST_STEPS, max_steps)):
        if not np.max(np.abs(step)) < _LONGEST_STEP:
            return Approached(point, steps)
        following = gradient_at(point + step)
        rate = np.linalg.norm(root @ following) / np.linalg.norm(root @ slopes)
        if not rate < _LEAST_PROGRESS:
            return Approached(point, steps)
        point, inverse = point + step, _updated(inverse, step, slopes - following)
        slopes, step = following, inverse @ following
        if max(rate, _USUAL_RATE) * np.max(np.abs(step)) < _CLOSE:
            return Approached(point + step, steps + 1, True)
    return Approached(point, most)
