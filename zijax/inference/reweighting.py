"""What the errors of a fit are built from: its scores by group, and its refits to other weights."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from zijax.compilation.host import host
from zijax.compilation.jit import quick_jit
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted
from zijax.models.rows import Rows
from zijax.numerics.types import Array
from zijax.problem.feature import Feature
from zijax.solvers.derivatives import cluster_scores
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.status import Status, reached_supremum

_estimate = quick_jit(estimate)


def group_influences(
    fitted: Fitted, codes: Int[np.ndarray, " rows"], count: int
) -> Float[np.ndarray, "coefficients groups"]:
    """How far each group of independent rows moves the estimate, to first order."""
    problem, (centre, bread, _) = fitted.problem, fitted.maximum.influence
    with host():
        rows = problem.host_rows.prepared_for(problem.model)
        return np.asarray(bread @ cluster_scores(problem.model, rows, centre, codes, count))


class Refits(NamedTuple):
    coef: Float[np.ndarray, "refits coefficients"]
    """The solver's."""
    troubled: int
    """How many failed, or left undetermined a coefficient that the fit determines."""


def refits(fitted: Fitted, reweightings: Iterable[Callable[[Rows], Rows]]) -> Refits:
    problem, is_interior = fitted.problem, fitted.status == Status.CONVERGED
    solver, found, troubled = problem.solver(Solver(near=is_interior)), [], 0
    start = fitted.maximum.coef if is_interior else None
    with driving(problem) as rows:
        for reweighted in reweightings:
            maximum = jax.device_get(
                _estimate.if_fused(problem.model, reweighted(rows), start, solver)
            )
            lost = maximum.undetermined(problem.parameters.transform) & ~fitted.undetermined
            troubled += bool(lost.any() or not reached_supremum(maximum.status))
            found.append(maximum.coef)
    return Refits(np.array(found), troubled)


def with_covariance(fitted: Fitted, covariance: Array, feature: Feature) -> Fitted:
    """With errors that are not the model's own, and the feature that tells of them."""
    problem = replace(
        fitted.problem, specification=fitted.problem.specification.with_feature(feature)
    )
    return replace(fitted, problem=problem, cov="robust", covariance=np.asarray(covariance))
