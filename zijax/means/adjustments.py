"""P-values and critical values that allow for the other tests of a family."""

import numpy as np
from jaxtyping import Float

from zijax.errors import ModelError
from zijax.inference.delta import critical_value
from zijax.inference.fitted import Fitted
from zijax.means.estimates import Each
from zijax.numerics.distributions import two_sided_p

ADJUSTMENTS = {
    "tukey": "Tukey's method",
    "dunnett": "Dunnett's method (the multivariate t or normal law)",
    "holm": "Holm's method for p-values, and Bonferroni's for intervals",
    "bonferroni": "Bonferroni's method",
    "fdr": "the false discovery rate for p-values, and Bonferroni's method for intervals",
    "none": "nothing",
}
_MOST_JOINT_TESTS = 100


def _stepwise(p: Each, method: str) -> Each:
    order, count = np.argsort(p), len(p)
    ranks, found = np.arange(1, count + 1), np.empty(count)
    if method == "holm":
        found[order] = np.maximum.accumulate((count + 1 - ranks) * p[order])
    else:
        found[order] = np.minimum.accumulate((count / ranks * p[order])[::-1])[::-1]
    return found


def adjusted(
    fitted: Fitted,
    method: str,
    statistics: Each,
    directions: Float[np.ndarray, "tests coefficients"],
    means: int,
    level: float,
) -> tuple[Each, float]:
    """The p-values of one family, and how many standard errors its intervals reach.

    `directions` are the statistics' gradients. `means` is how many Tukey's pairs are taken from.
    """
    count, df = len(statistics), fitted.error_df
    p = np.asarray(two_sided_p(statistics, df))
    if method == "none" or count < 2:
        return p, critical_value(level, df)
    if method not in ("tukey", "dunnett"):
        p = count * p if method == "bonferroni" else _stepwise(p, method)
        return np.minimum(p, 1), critical_value(1 - (1 - level) / count, df)

    from zijax.means import simultaneous  # it loads SciPy

    if method == "tukey":
        tail, count, tolerance = simultaneous.range_tail(means, df), means * (means - 1) // 2, 1e-10
    elif count > _MOST_JOINT_TESTS:
        raise ModelError(
            f"adjust='dunnett' takes at most {_MOST_JOINT_TESTS} tests in a group, not {count:,}. "
            "Use adjust='holm'."
        )
    else:
        correlation = directions @ fitted.covariance @ directions.T
        tail, tolerance = simultaneous.maximum_tail(correlation, df), 1e-4
    return tail(np.abs(statistics)), simultaneous.critical_point(tail, count, df, level, tolerance)
