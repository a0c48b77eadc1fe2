"""A start for a fit whose maximum lies on the edge of a link's range.

Newton's method sees a thin barrier only when it is nearly there, so it would creep from corner to
corner. As in any interior-point method, a thick barrier that is thinned by stages leads it there.
"""

from zijax.models.linked import Linked
from zijax.models.rows import Coefficients, Rows
from zijax.problem.problem import Problem
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.status import reached_supremum

_WEIGHTS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_FIRST_TRY, _STAGE = Solver(max_steps=15), Solver(max_steps=40, near=True)


def edge_start(problem: Problem, rows: Rows, solver: Solver) -> Coefficients | None:
    """On the host. None if the usual start will do."""
    model, start = problem.model, None
    if not (isinstance(model, Linked) and model.has_barrier) or solver.smoother is not None:
        return None
    if not solver.hessian or reached_supremum(estimate(model, rows, None, _FIRST_TRY).status):
        return None
    for weight in _WEIGHTS:
        start = estimate(model.with_thick_barrier(weight), rows, start, _STAGE).coef
    return start
