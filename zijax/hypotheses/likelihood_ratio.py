"""The likelihood-ratio test, by its limiting law."""

import numpy as np

from zijax.errors import ModelError, warn
from zijax.hypotheses.nesting import Nesting
from zijax.hypotheses.penalized_ratio import penalized_test
from zijax.hypotheses.result import TIE, HypothesisTest, Reference, finish_test
from zijax.inference.fitted import Fitted
from zijax.problem.operations import Operation
from zijax.solvers.status import Status

NAME = "Likelihood-ratio test"
_OFFER = "For a p-value that allows for this, pass bootstrap=999."
_SEPARATED = (
    "The full fit is separated, and its gain may come from a chance run of rows at one end of a "
    "covariate. The p-value is then too small."
)


def observed_ratio(null: Fitted, full: Fitted) -> float:
    for fitted in (null, full):
        fitted.require_converged("a test")
    statistic = 2 * float(full.maximum.loglik - null.maximum.loglik)
    if (
        null.maximum.smoothing or full.maximum.smoothing
    ):  # such a fit is no maximum, and may well be lower
        return statistic
    if statistic < -1e-3:
        raise ModelError(
            f"The full model's log-likelihood is {-statistic / 2:.3g} below the null's, so it is "
            "at a local maximum. Fit it again with starts=20."
        )
    return statistic if statistic >= TIE else 0.0


def _robust(full: Fitted, nesting: Nesting, statistic: float) -> HypothesisTest:
    """The statistic is then a weighted sum of χ²; match its first two moments (Rao and Scott)."""
    from scipy.linalg import eigvalsh, null_space

    if nesting.limits or full.status != Status.CONVERGED:
        raise ModelError(
            "At a boundary the likelihood ratio has no robust form. "
            + (
                "Use score_test() on the null fit, which follows its cov=, or fit both models with "
                "cov='observed'."
                if full.problem.features.allow(Operation.SCORE_TEST)
                else "Compare the fits' frequencies(), and the interval of the added parameter."
            )
        )
    if np.isnan(nesting.kept).any():
        raise ModelError(
            "Between two covariance structures the likelihood ratio has no robust form. Fit both "
            "models with cov='observed'."
        )
    tested = null_space(nesting.kept.T) if nesting.kept.size else np.eye(nesting.df)
    if len(held := full.problem.parameters.held_axes):
        tested = null_space(np.vstack([nesting.kept.T, held]))
    weights = eigvalsh(*(tested.T @ v @ tested for v in (full.covariance, full.maximum.covariance)))
    scale = weights @ weights / weights.sum()
    df = weights.sum() / scale
    scaled, law = Reference.of_wald(statistic / scale, df, full.error_df)
    scale *= df if law.law == "F" else 1
    return HypothesisTest(
        f"{NAME}, adjusted to the robust covariance" + " (Rao and Scott)" * (law.law == "F"),
        statistic,
        float(law.p_value(scaled)),
        nesting.df,
        f"{scale:.3g} times {law}",
    )


def _caveats(null: Fitted, full: Fitted, nesting: Nesting, statistic: float) -> list[str]:
    caveats = []
    if covaried := [part for part, width in nesting.limits.items() if width > 1]:
        slopes = sum(width - 1 for width in nesting.limits.values())
        naive = Reference("mixture", nesting.df - slopes).p_value(statistic)
        caveats.append(
            f"The null leaves the {covaried[0]} part's slopes unidentified, so the mixture is "
            "approximate. It counts each slope as a degree of freedom; without them p would be "
            f"{naive:.3g}."
        )
    if len(nesting.limits) > 1:
        caveats.append(
            f"The null is on {len(nesting.limits)} boundaries at once, so the mixture is "
            "approximate, and errs towards a large p-value."
        )
    before, after = (any(own.is_serial for own in f.problem.features) for f in (null, full))
    if after and not before and nesting.limits and nesting.df > 1:
        caveats.append(
            "The null leaves the speed of the dependence unidentified: the law is approximate."
        )
    for feature in full.problem.features:
        caveats += feature.ratio_test_notes(null.problem, full.problem, nesting)
    if null.status != Status.CONVERGED:
        caveats.append(
            f"The null fit has the status {null.status.label!r}, so the law is approximate."
        )
    return caveats


def _rests_on_separation(full: Fitted, nesting: Nesting, statistic: float) -> bool:
    """Under the null, a chance run of zeros along a covariate can give such a statistic."""
    covaried = any(width > 1 for width in nesting.limits.values())
    small = nesting.reference.p_value(statistic) <= 0.1
    return covaried and full.status == Status.SEPARATION and bool(small)


def _require_known_law(null: Fitted, full: Fitted, nesting: Nesting) -> None:
    """One bound that the null lies on gives an even mixture. Other bounds must be out of play."""
    own = full.problem.parameters
    active = {*np.flatnonzero(own.tight & ~own.region.is_equation).tolist()}
    is_crowded = nesting.edges and (
        len(nesting.edges) + len(nesting.limits) > 1 or full.cov != "observed"
    )
    if is_crowded or active - {*nesting.edges} or null.problem.parameters.has_active_bound:
        raise ModelError(
            "With these bounds in play, the likelihood ratio has no chi-squared law. Use lrt() "
            "with bootstrap=999, on fits with cov='observed'."
        )


def limiting_test(null: Fitted, full: Fitted, nesting: Nesting) -> HypothesisTest:
    if (penalty := full.problem.likelihood_penalty) is not None:
        return penalized_test(penalty, null, full, nesting)
    statistic = observed_ratio(null, full)
    _require_known_law(null, full, nesting)
    if full.cov != "observed":
        for fitted in (null, full):
            fitted.problem.features.require(Operation.ROBUST_RATIO_TEST)
        return _robust(full, nesting, statistic)
    if caveats := _caveats(null, full, nesting, statistic):
        caveats.append(_OFFER)
    if _rests_on_separation(full, nesting, statistic):
        warn(f"{_SEPARATED} {_OFFER}")
        caveats.insert(0, _SEPARATED)
    return finish_test(NAME, statistic, nesting.reference, caveats)
