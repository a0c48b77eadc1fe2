"""Whether the data give a tie's slopes enough to multiply."""

from collections.abc import Mapping

import numpy as np

from zijax.errors import ModelError
from zijax.features.ties.options import Tied, slope_names
from zijax.features.ties.tie import Tie
from zijax.inference.fitted import Fitted
from zijax.numerics.spans import coordinates_in
from zijax.problem.problem import Problem


def weak_slopes(
    fitted: Fitted, ties: tuple[Tie, ...], tied: Mapping[str, Tied]
) -> list[tuple[str, str]]:
    """Those whose group varies over the rows hardly more than its own errors would make it."""
    problem, rows, found = fitted.problem, fitted.problem.rows, []
    if (design := rows.designs["main"]) is None:
        return []
    spread = np.atleast_2d(np.cov(np.asarray(design), aweights=rows.weights, bias=True))
    span, varies = rows.spans(problem.model)["main"], np.ptp(rows.offsets.get("main", 0)) > 0
    coef, covariance = fitted.maximum.coef[span], fitted.maximum.influence.bread[span, span]
    for tie in ties:
        if tie.whole and (varies or not tie.intercept):
            continue
        names = slope_names(tied[tie.part])
        for group, name in zip(np.asarray(tie.groups), names, strict=True):
            form = group.T @ spread @ group
            noise = form @ covariance
            if coef @ form @ coef < np.trace(noise) + 2 * np.sqrt(2 * np.sum(noise * noise.T)):
                found.append((tie.part, name))
    return found


def require_identified(problem: Problem, tie: Tie, tied: Tied) -> None:
    """A slope needs something to multiply that the free terms cannot give."""
    counted, (slopes, width, _) = problem.rows.weights > 0, tie.groups.shape
    design = np.asarray(problem.rows.designs[tie.part])
    penalized = sum(
        len(own.penalized_columns(problem.recipe, tie.part)) for own in problem.features
    )
    free, offsets, main = np.split(design, [len(design) - width - slopes, len(design) - width])
    free, groups = free[: len(free) - penalized], tied.groups
    for group, offset, name in zip(tie.groups, offsets, groups or [None], strict=True):
        columns = np.vstack([group.T @ main, offset])[:, counted]
        what = "The main predictor" if name is None else f"The tied group {name!r}"
        if np.all(np.ptp(columns, axis=1) <= 1e-12 * np.abs(columns).max(axis=1)):
            raise ModelError(
                f"{what} is constant, so a slope on it is not identified. Give the main formula a "
                "covariate that varies, or use '~ 1' in place of Tied."
            )
        if (
            len(free) > tie.intercept
            and not np.isnan(coordinates_in(free[:, counted], columns)).any()
        ):
            raise ModelError(
                f"{what} is a combination of the terms in free=, so a slope on it is not "
                "identified. Take a term out of free=."
            )
