"""The bias that fixed effects from few rows give the coefficients (Hahn and Newey, 2004).

A level of T rows causes a bias of about B / T. Without one of K folds it has T (K - 1) / K rows, so
K - 1 times the mean change of the estimate is that bias, for every factor at once.
"""

from functools import partial

import numpy as np
from jaxtyping import Float

from zijax.errors import DataError, warn
from zijax.features.absorbed.design import EffectDesign
from zijax.formula.columns import Numbers
from zijax.inference.fitted import Fitted
from zijax.inference.reweighting import refits
from zijax.models.rows import Rows
from zijax.numerics.arrays import all_whole

_MOST_FOLDS = 10


def _copies(weights: Numbers) -> Numbers:
    """A row whose weight is no number of copies is dealt whole."""
    return weights if all_whole(weights) else 1.0 * (weights > 0)


def usual_folds(design: EffectDesign, weights: Numbers) -> int:
    """The median size of a level of the finest factor, so that a fold has about one of its rows."""
    sizes = max(design.factors, key=lambda factor: factor.levels).sums(_copies(weights))
    if (typical := int(np.median(sizes[sizes > 0]))) < 3:
        raise DataError(
            "Most levels have fewer than three observations, too few for a jackknife to leave one "
            "out. Absorb a coarser factor, or drop the shortest levels."
        )
    return min(_MOST_FOLDS, typical)


def jackknife_bias(
    fitted: Fitted, design: EffectDesign, folds: int, seed: int
) -> Float[np.ndarray, " coefficients"]:
    """Of the solver's coefficients. The rows of each level of the finest factor are dealt out."""
    weights, finest = fitted.problem.weights, max(design.factors, key=lambda own: own.levels)
    order = np.lexsort((np.random.default_rng(seed).random(len(weights)), finest.codes))
    copies, ends = _copies(weights), np.empty(len(weights))
    ends[order] = np.cumsum(copies[order])

    def without(fold: int, rows: Rows) -> Rows:
        dealt = (ends + fold) // folds - (ends - copies + fold) // folds
        return rows.replace(weights=weights * (1 - dealt / np.maximum(copies, 1)))

    coef, troubled = refits(fitted, (partial(without, fold) for fold in range(folds)))
    if troubled:
        warn(
            f"Without {troubled} of the {folds} folds, the fit failed or a coefficient ran off to "
            "infinity, so this correction cannot be trusted."
        )
    return (folds - 1) * (coef.mean(axis=0) - fitted.maximum.coef)
