"""The normal, t, χ² and F laws, for the tests and intervals of every summary.

Importing `scipy.special` would take longer than a small analysis spends in all its fits.
"""

import math

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "*points"] | float

_MOST_TERMS = 50


def normal_cdf(z: Points) -> Points:
    if np.size(z) > 1000:
        from scipy.special import ndtr

        return ndtr(z)
    return 0.5 * np.vectorize(math.erfc, [float])(-np.asarray(z, float) / math.sqrt(2))[()]


def normal_quantile(probability: float) -> float:
    from statistics import NormalDist

    return NormalDist().inv_cdf(probability)


def chi2_tail(df: float, statistic: Points) -> Points:
    """P(χ² > statistic). With whole degrees of freedom it is a short sum of positive terms."""
    if np.ndim(statistic) or df % 1 or not (0 < df <= 2 * _MOST_TERMS and 0 < statistic < 1000):
        from scipy.special import chdtrc

        return chdtrc(df, statistic)
    half, odd = statistic / 2, df % 2
    orders = (k + odd / 2 for k in range(int(df) // 2))
    terms = (math.exp(k * math.log(half) - half - math.lgamma(k + 1)) for k in orders)
    return min(1.0, odd * math.erfc(math.sqrt(half)) + sum(terms))


def two_sided_p(statistic: Points, df: float = math.inf) -> Points:
    """Of Student's t, or of the normal law if `df` is infinite."""
    if df == math.inf:
        return 2 * normal_cdf(-np.abs(statistic))
    from scipy.special import stdtr

    return 2 * stdtr(df, -np.abs(statistic))


def t_quantile(probability: float, df: float) -> float:
    if df == math.inf:
        return normal_quantile(probability)
    from scipy.special import stdtrit

    return float(stdtrit(df, probability))


def f_tail(df: Points, denominator_df: Points, statistic: Points) -> Points:
    """P(F > statistic)."""
    from scipy.special import fdtrc

    return fdtrc(df, denominator_df, statistic)
