"""How much each row, or each group of rows, moves the estimates."""

import numpy as np
import pandas as pd

from zijax.compilation.host import host
from zijax.diagnostics.groups import LabelledGroups, groups_to_leave_out
from zijax.errors import ModelError, check_choice, warn
from zijax.families.kernels import Unprepared
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted
from zijax.inference.row_groups import By
from zijax.inference.target import target_of
from zijax.parallel.batches import run_replicates
from zijax.parallel.padding import pad
from zijax.problem.operations import Operation
from zijax.solvers.estimate import estimate
from zijax.solvers.row_derivatives import density_derivatives
from zijax.solvers.status import Status, reached_supremum

_MOST_REFITS = 100
"""With more independent groups than this, the first-order change stands for a refit."""


def _pseudo_inverse(covariance: np.ndarray) -> tuple[np.ndarray, int]:
    from scipy.linalg import pinvh

    sizes = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    sizes = np.where(sizes > 1e-150, sizes, np.inf)
    inverse, rank = pinvh(covariance / sizes / sizes[:, None], rtol=1e-11, return_rank=True)
    return inverse / sizes / sizes[:, None], rank


def _refitted_changes(
    fitted: Fitted, groups: LabelledGroups, progress: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """In the solver's coefficients; and which of the user's the other groups do not determine."""
    problem, maximum = fitted.problem, fitted.maximum
    rows, transform = problem.host_rows, problem.parameters.transform
    solver = problem.solver().holding(maximum).smoothing(errors=False)
    # A refit cannot find its way back from infinity.
    start = maximum.coef if fitted.status == Status.CONVERGED else None

    def without(codes: np.ndarray, group: int) -> tuple[np.ndarray, np.ndarray]:
        others = rows.replace(weights=np.where(codes == group, 0, rows.weights))
        found = estimate(problem.model, others, start, solver)
        change = np.where(reached_supremum(found.status), found.coef - maximum.coef, np.nan)
        return change, np.asarray(found.undetermined(transform))

    return run_replicates(
        without,  # type: ignore[arg-type]
        pad(groups.codes, rows.size),
        len(groups.labels),
        working_bytes=rows.size * rows.working_bytes,
        output_bytes=16 * rows.width,
        progress=progress,
        label="groups",
    )


def _of_groups(
    fitted: Fitted,
    groups: LabelledGroups,
    part: str | None,
    progress: bool | None,
) -> pd.DataFrame:
    problem, count = fitted.problem, len(groups.labels)
    parameters, rows = problem.parameters, problem.host_rows
    with driving(problem), host():
        if count > _MOST_REFITS and groups.are_independent(problem):
            codes = pad(np.maximum(groups.codes, 0), rows.size).astype(np.int32)
            moves = problem.dependence.unit_influences(rows, fitted.bare_maximum, codes)[0]
            changes, lost = -moves[:, :count].T, np.zeros((count, len(fitted.coef)), bool)
        else:
            changes, lost = _refitted_changes(fitted, groups, progress)
    if failed := np.isnan(changes).any(axis=1).sum():
        warn(f"The fits without {failed} of {count} groups did not converge, and so give NaN.")
    shown = np.array([part in (None, own) for own, _ in parameters.labels])
    known = parameters.estimated & ~fitted.undetermined
    moved, measured = changes @ parameters.transform.T, known & shown
    # A coefficient that ran off to infinity moves by any amount, and takes no part.
    precision, rank = _pseudo_inverse(fitted.vcov[np.ix_(measured, measured)])
    distances = np.sum(moved[:, measured] @ precision * moved[:, measured], axis=1) / max(rank, 1)
    alone, moved = (lost & measured).any(axis=1), np.where(known & ~lost, moved, np.nan)
    columns = {
        "size": groups.sizes(problem),
        "cooks_distance": np.where(alone, np.inf, distances),
        **{".".join(parameters.labels[k]): moved[:, k] for k in np.flatnonzero(shown)},
    }
    return pd.DataFrame(columns, groups.labels)


def influence(
    fitted: Fitted, part: str | None, by: By | None, progress: bool | None
) -> pd.DataFrame:
    fitted.require_converged("influence measures")
    problem, model = fitted.problem, fitted.problem.model
    problem.features.require(Operation.INFLUENCE)
    problem.require_rows("Work on the rows used")
    if part is not None:
        check_choice("part", part, model.parts)
    span = slice(None) if part is None else problem.rows.spans(model)[part]
    precision, rank = _pseudo_inverse(fitted.covariance[span, span])
    if rank == 0 or (part is not None and fitted.undetermined[fitted.index.get_loc(part)].all()):
        raise ModelError("These coefficients are not determined, so no row can move them.")
    if by is None and problem.dependence.is_independent:
        if progress is not None:
            raise ModelError("progress= applies only with by=.")
        return _of_rows(fitted, span, precision, rank)

    groups = groups_to_leave_out(problem, by)
    assert groups is not None
    return _of_groups(fitted, groups, part, progress)


def _of_rows(fitted: Fitted, span: slice, precision: np.ndarray, rank: int) -> pd.DataFrame:
    problem, model = fitted.problem, fitted.problem.model
    parts, target = model.parts, target_of(problem, None)
    inverse = np.asarray(fitted.maximum.influence.bread)
    metric = inverse[:, span] @ precision @ inverse[span]

    eta = target.predictors(fitted)
    with host():
        _, first, second = density_derivatives(model, Unprepared(problem.response), eta)
    second |= {(b, a): values for (a, b), values in second.items()}
    present = problem.weights > 0
    slopes = np.where(present, [first[a] for a in parts], 0).T
    curvatures = -np.where(present, [[second[a, b] for b in parts] for a in parts], 0).T

    # One Newton step without the row, by Woodbury's identity in the few predictors.
    removed = np.minimum(problem.weights, 1)[:, None, None]
    left = np.eye(len(parts)) - removed * curvatures @ target.predictor_products(model, inverse)
    alone = np.linalg.eigvals(left).real.min(axis=1) < 1e-7
    left[alone] = np.eye(len(parts))
    steps = np.linalg.solve(left, removed * slopes[..., None])[..., 0]
    products = target.predictor_products(model, metric)
    distance, curvature = (np.einsum("na,nab,nb->n", v, products, v) for v in (steps, slopes))

    scores = target.gradients(fitted, dict(zip(parts, slopes.T, strict=True)))
    # In a sandwich's metric the scores are uncorrelated, and every direction would be the steepest.
    own = _pseudo_inverse(np.asarray(fitted.maximum.covariance)[span, span])[0]
    spreads, axes = np.linalg.eigh(inverse[:, span] @ own @ inverse[span])
    scores = (axes * np.sqrt(np.maximum(spreads, 0))).T @ scores
    sizes, directions = np.linalg.eigh(scores * problem.weights @ scores.T)
    direction = directions[:, -1] @ scores / np.sqrt(sizes[-1])
    columns = {
        "cooks_distance": np.where(alone, np.inf, distance / rank),
        "curvature": 2 * curvature,
        "direction": direction * np.sign(direction[np.argmax(np.abs(direction))]),
    }
    return pd.DataFrame(columns, problem.row_index)
