"""A start for a fit whose maximum lies on the edge of a link's range.

The usual solver sees a thin barrier only when it is nearly there, so it would creep from corner to
corner. As in any interior-point method, a thick barrier that is thinned by stages leads there.
"""

import numpy as np

from zijax.models.linked import Linked
from zijax.models.rows import Coefficients, Rows
from zijax.problem.problem import Problem
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.status import reached_supremum

_WEIGHTS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_FIRST_TRY = Solver(max_steps=12)
_MOST_STEPS, _MOST_HALVINGS, _LONGEST_STEP = 20, 30, 2.0


def _climbed(likelihood: Likelihood, point: Coefficients, least_gain: float) -> Coefficients:
    """By halving Newton's whole step. A trust region would turn it, and so into the barrier."""
    local = likelihood(point)
    for _ in range(_MOST_STEPS if local.finite else 0):
        curvatures, axes = np.linalg.eigh(local.information)
        slopes = local.gradient @ axes
        step = axes @ (slopes / np.maximum(np.abs(curvatures), 1e-8))
        if not step @ local.gradient > least_gain:
            break
        step = step * min(1, _LONGEST_STEP / np.abs(step).max())
        for _ in range(_MOST_HALVINGS):
            if (trial := likelihood(point + step)).finite and trial.value > local.value:
                break
            step = step / 2
        else:
            break
        point, local = point + step, trial
    return point


def edge_start(problem: Problem, rows: Rows, solver: Solver) -> Coefficients | None:
    """On the host. None if the usual start will do."""
    model, start = problem.model, None
    if not (isinstance(model, Linked) and model.has_barrier) or solver.smoother is not None:
        return None
    if not solver.hessian or reached_supremum(estimate(model, rows, None, _FIRST_TRY).status):
        return None
    for weight in _WEIGHTS:
        likelihood, point, units = _FIRST_TRY.set_up(model.with_thick_barrier(weight), rows, start)
        start = units * _climbed(likelihood, point, weight * float(likelihood.unit))
    return start
