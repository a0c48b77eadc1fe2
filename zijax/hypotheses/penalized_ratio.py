"""The penalized likelihood-ratio test (Heinze and Schemper, 2002).

Two fits have penalties of different dimensions, whose difference means nothing. So the full model
is fitted again with its own penalty, held to the null hypothesis.
"""

import numpy as np

from zijax.errors import ModelError
from zijax.hypotheses.nesting import Nesting, columns_of, fixed_predictors
from zijax.hypotheses.result import TIE, HypothesisTest, finish_test
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted, Vector
from zijax.solvers.penalty import LikelihoodPenalty
from zijax.solvers.status import Status


def _in_full_model(null: Fitted, full: Fitted) -> Vector:
    """The coefficients with which the full model is the null fit."""
    small, large = null.problem, full.problem
    fixed, spans, pieces = fixed_predictors(small, large), small.rows.spans(small.model), []
    for part in large.model.parts:
        design, offset = columns_of(large, part)
        if part in fixed:
            wanted = fixed[part] - offset
        else:
            own, own_offset = columns_of(small, part)
            wanted = null.maximum.coef[spans[part]] @ own + own_offset - offset
        pieces.append(np.linalg.lstsq(design.T, wanted, rcond=None)[0])
    return np.concatenate(pieces)


def penalized_test(
    penalty: LikelihoodPenalty, null: Fitted, full: Fitted, nesting: Nesting
) -> HypothesisTest:
    for fitted in (null, full):
        fitted.require_converged("a test")
    if nesting.limits:
        raise ModelError(
            f"The null model puts the {min(nesting.limits)} part at infinity, which Jeffreys' "
            "penalty rules out. Test that with two fits that leave out firth=True."
        )
    if full.status != Status.CONVERGED:
        raise ModelError("The full model's penalized likelihood has no maximum to test from.")
    model = full.problem.model
    with driving(full.problem) as rows:
        held = penalty.highest_along(model, rows, _in_full_model(null, full), nesting.kept)
        statistic = 2 * float(penalty.at(model, rows, full.maximum.coef).value - held.value)
    if np.isnan(statistic):
        raise ModelError(
            "The full model's penalized likelihood has no maximum under the null hypothesis. Use "
            "wald_test(), or two fits that leave out firth=True."
        )
    if statistic < -1e-3:
        raise ModelError(
            f"The full model's penalized log-likelihood is {-statistic / 2:.3g} higher under the "
            "null hypothesis, so it is at a local maximum. Fit it again with another start=."
        )
    statistic = statistic if statistic >= TIE else 0.0
    return finish_test("Penalized likelihood-ratio test", statistic, nesting.reference)
