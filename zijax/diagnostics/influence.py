"""How much each row moves the estimates."""

import numpy as np
import pandas as pd

from zijax.compilation.host import host
from zijax.errors import ModelError, check_choice
from zijax.families.kernels import Unprepared
from zijax.inference.fitted import Fitted
from zijax.inference.target import target_of
from zijax.problem.operations import Operation
from zijax.solvers.row_derivatives import density_derivatives


def _pseudo_inverse(covariance: np.ndarray) -> tuple[np.ndarray, int]:
    from scipy.linalg import pinvh

    sizes = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    sizes = np.where(sizes > 1e-150, sizes, np.inf)
    inverse, rank = pinvh(covariance / sizes / sizes[:, None], rtol=1e-11, return_rank=True)
    return inverse / sizes / sizes[:, None], rank


def influence(fitted: Fitted, part: str | None) -> pd.DataFrame:
    fitted.require_converged("influence measures")
    problem, model = fitted.problem, fitted.problem.model
    problem.features.require(Operation.INFLUENCE)
    parts, target = model.parts, target_of(problem, None)
    if part is not None:
        check_choice("part", part, parts)
    span = slice(None) if part is None else problem.rows.spans(model)[part]
    inverse = np.asarray(fitted.maximum.influence.bread)
    precision, rank = _pseudo_inverse(fitted.covariance[span, span])
    if rank == 0 or (part is not None and fitted.undetermined[fitted.index.get_loc(part)].all()):
        raise ModelError("These coefficients are not determined, so no row can move them.")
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
