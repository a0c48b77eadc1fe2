"""Whether the data give a tie's slopes enough to multiply."""

import numpy as np

from zijax.features.ties.options import slope_names
from zijax.inference.fitted import Fitted


def weak_slopes(fitted: Fitted) -> list[tuple[str, str]]:
    """Those whose group varies over the rows hardly more than its own errors would make it."""
    problem, rows, found = fitted.problem, fitted.problem.rows, []
    if not problem.ties or (design := rows.designs["main"]) is None:
        return []
    spread = np.atleast_2d(np.cov(np.asarray(design), aweights=rows.weights, bias=True))
    span, varies = rows.spans(problem.model)["main"], np.ptp(rows.offsets.get("main", 0)) > 0
    coef, covariance = fitted.maximum.coef[span], fitted.maximum.influence.bread[span, span]
    for tie in problem.ties:
        if tie.whole and (varies or not tie.intercept):
            continue
        names = slope_names(problem.specification.tied[tie.part])
        for group, name in zip(np.asarray(tie.groups), names, strict=True):
            form = group.T @ spread @ group
            noise = form @ covariance
            if coef @ form @ coef < np.trace(noise) + 2 * np.sqrt(2 * np.sum(noise * noise.T)):
                found.append((tie.part, name))
    return found
