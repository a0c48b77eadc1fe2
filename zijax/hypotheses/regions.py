"""Whether the constraints of a full model leave room for all of a null model."""

import numpy as np
from jaxtyping import Float

from zijax.compilation.host import host
from zijax.problem.problem import Problem
from zijax.solvers.estimate import in_own_units
from zijax.solvers.polyhedron import Polyhedron

_CLOSE = 1e-7


def in_units(problem: Problem) -> tuple[Polyhedron, Float[np.ndarray, " coefficients"]]:
    """Its region for coefficients that are pure numbers, and their units."""
    with host():
        units = np.asarray(in_own_units(problem.model, problem.host_rows)[2])
    return problem.parameters.region.through(np.diag(units)), units


def edges_of(
    null: Problem,
    full: Problem,
    kept: Float[np.ndarray, "full null"],
    shift: Float[np.ndarray, " full"],
) -> tuple[int, ...] | None:
    """The full model's inequalities that the null makes equations; None if it can break any.

    The null's coefficients c are the full model's `shift + kept @ c`, where `shift` is not NaN.
    """
    (small, its), (large, units) = in_units(null), in_units(full)
    is_limit, edges = np.isnan(shift), []
    if kept.shape != (len(units), len(its)) or large.normals[:, is_limit].any():
        return None
    gradients = large.normals @ (kept * its / units[:, None])
    for place, slack in enumerate(large.slack(np.nan_to_num(shift) / units)):
        if slack + small.least(gradients[place]) < -_CLOSE:
            return None
        is_tight = slack - small.least(-gradients[place]) < _CLOSE
        if large.is_equation[place] and not is_tight:
            return None
        edges += [place] * bool(is_tight and not large.is_equation[place])
    return (*edges,)
