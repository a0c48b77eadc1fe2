"""The CRPS of a Tweedie law as sums over its number of claims, since its cdf is slow to integrate.

The score is E|X - y| - E|X - X'| / 2, for independent draws X and X' (Gneiting and Raftery, 2007).
"""

import numpy as np

from zijax.formula.columns import Numbers

MOST_CLAIMS = 200
"""Expected in a row. The sums grow with its square."""


def _reach(rate: float) -> int:
    """A Poisson count has less than 1e-15 of its mass beyond."""
    return int(rate + 9 * rate**0.5 + 12)


def _gap_given_claims(claims: int, shape: float) -> float:
    """E|X - X'| in units of the gamma scale, if both together have so many claims."""
    from scipy.special import betainc, gammaln

    own = np.arange(claims + 1)
    ways = gammaln(claims + 1) - gammaln(own + 1) - gammaln(claims - own + 1)
    a, b = shape * own[1:-1], shape * (claims - own[1:-1])
    # X / (X + X') has a beta law, and is independent of the sum.
    gaps = a - b + 2 * (a + b) * betainc(a, b, 0.5) - 4 * a * betainc(a + 1, b, 0.5)
    return float(np.exp(ways - claims * np.log(2)) @ np.r_[shape * claims, gaps, shape * claims])


def tweedie_scores(
    y: Numbers, mean: Numbers, rate: Numbers, power: float, share: Numbers | float = 1
) -> Numbers:
    """`rate` is each row's expected number of claims.

    The law has this `share` of a Tweedie law with this mean, and the rest at zero. In a hurdle
    model, the share may be above 1.
    """
    from scipy.special import gammainc, gammaln, xlogy

    def chance(claims: int, rate: Numbers) -> Numbers:
        return np.exp(xlogy(claims, rate) - rate - gammaln(claims + 1))

    shape = (2 - power) / (power - 1)
    scale = mean / (rate * shape)
    x, some = y / scale, y > 0
    shortfall = np.exp(-rate) * x  # E max(y - X, 0), in units of the scale
    for claims in range(1, _reach(rate.max()) + 1):
        a, own = claims * shape, x[some]
        shortfall[some] += chance(claims, rate[some]) * (
            own * gammainc(a, own) - a * gammainc(a + 1, own)
        )
    between = np.zeros(len(y))
    for claims in range(1, _reach(2 * rate.max()) + 1):
        between += chance(claims, 2 * rate) * _gap_given_claims(claims, shape)
    distance = (1 - share) * y + share * (mean - y + 2 * scale * shortfall)
    return distance - share * ((1 - share) * mean + share * scale * between / 2)
