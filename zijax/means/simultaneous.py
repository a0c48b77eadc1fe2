"""The law of the largest of several |t| statistics, for Tukey's and Dunnett's adjustments."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from jaxtyping import Float
from numpy.polynomial import Chebyshev
from scipy import special

from zijax.means.estimates import Each
from zijax.numerics.distributions import t_quantile, two_sided_p

Tail = Callable[[Each], Each]
"""The probability that the largest |t| exceeds each of some values."""

_FARTHEST = 40.0  # beyond it, a normal tail is no float
_KNEE = 4.0


def _log_range_ratio(t: Each, means: int) -> Each:
    """Of the chance that any pair of normal means differs by t errors, to that for one pair.

    The integral is over the largest mean. Its terms are positive, so far tails keep their digits.
    """
    width, step = math.sqrt(2) * t[:, None], 0.05
    z = width / 2 + np.arange(-9, 9, step)
    log_below = special.log_ndtr(z)
    log_far = np.minimum(special.log_ndtr(z - width) - log_below, -1e-16)
    any_far = -np.expm1((means - 1) * np.log1p(-np.exp(np.maximum(log_far, -100))))
    terms = (means - 1) * log_below - z**2 / 2 + np.log(any_far) + np.minimum(log_far + 100, 0)
    constant = math.log(means * step / math.sqrt(8 * math.pi))
    return special.logsumexp(terms, axis=1) + constant - special.log_ndtr(-t)


@lru_cache(maxsize=16)
def _range_ratio(means: int) -> Chebyshev:
    """As a polynomial in t / (t + _KNEE), since each t statistic needs it at many points."""
    return Chebyshev.interpolate(
        lambda x: _log_range_ratio(_KNEE * x / (1 - x), means),
        160,
        [0, _FARTHEST / (_FARTHEST + _KNEE)],
    )


def range_tail(means: int, df: float) -> Tail:
    """For all pairs of so many means: the studentized range, divided by √2."""

    def normal(t: np.ndarray) -> np.ndarray:
        t = np.minimum(t, _FARTHEST)
        return 2 * np.exp(_range_ratio(means)(t / (t + _KNEE)) + special.log_ndtr(-t))

    def tail(t: Each) -> Each:
        if df == math.inf:
            return np.minimum(normal(t), 1)
        # The trapezoid rule in the log of the estimated scale. A large t comes from a small scale,
        # so the nodes move down with it.
        spread = 1 / math.sqrt(df)
        nodes = np.arange(-30 / df - 7 * spread, math.log1p(12 * spread), min(0.05, spread / 3))

        def density(u: np.ndarray) -> np.ndarray:
            return np.exp(df * (u - np.expm1(2 * u) / 2))

        u = nodes - np.log1p(t**2 / df)[:, None] / 2
        found = np.sum(density(u) * normal(t[:, None] * np.exp(u)), axis=1)
        return np.minimum(found / density(nodes).sum(), 1)

    return tail


def _even_points(count: int, dimensions: int) -> Float[np.ndarray, "count dimensions"]:
    """Multiples of the square roots of primes, modulo 1 (Richtmyer's sequence)."""
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    return np.outer(np.arange(1, count + 1), np.sqrt([*itertools.islice(primes, dimensions)])) % 1


def maximum_tail(correlation: Float[np.ndarray, "tests tests"], df: float) -> Tail:
    """For a multivariate t with any correlation matrix, which may be singular.

    The chance of a union is the sum of its events' chances, each times the mean of one over the
    number of events that occur with it. So each statistic in turn is drawn beyond t, and the others
    given it. The relative error is then small however far out t is. The draws are fixed points.
    """
    size = len(correlation)
    count = int(np.clip(min(2**16 / size, 2**26 / size**3), 256, 2**13))
    points = _even_points(size * count, size + 1)
    spreads, axes = np.linalg.eigh(correlation)
    root = axes * np.sqrt(np.maximum(spreads, 0)) @ axes.T  # unique, as the axes are not
    normals = root @ special.ndtri(points[:, 1:]).reshape(size, count, size).transpose(0, 2, 1)
    along, own = correlation[:, :, None], np.arange(size)
    residuals = normals - along * normals[own, own][:, None]
    if df < math.inf:
        residuals /= np.sqrt(special.chdtri(df + 1, points[:, 0].reshape(size, 1, count)))
    # The square puts more points far out, where the count of events changes most.
    strata = (np.arange(count) + 0.5) / count
    depths, weights = strata**2, 2 * strata / count

    def beyond(t: float) -> float:
        if (single := float(two_sided_p(t, df))) < 1e-100:
            return size * single  # Bonferroni's bound, where the quantiles lose their digits
        if df == math.inf:
            first, scale = -special.ndtri(depths * single / 2), 1.0
        else:
            first = -special.stdtrit(df, depths * single / 2)
            scale = np.sqrt(df + first**2)
        events = np.count_nonzero(np.abs(along * first + scale * residuals) > t, axis=1)
        found = single * np.sum(weights / np.maximum(events, 1))
        sidak = -math.expm1(size * math.log1p(-single)) if single < 1 else 1
        return min(found, sidak)

    return lambda t: np.array([beyond(own) for own in t])


def critical_point(tail: Tail, tests: int, df: float, level: float, tolerance: float) -> float:
    """Where the tail is 1 - level. It lies between the unadjusted point and Bonferroni's."""

    def excess(t: float) -> float:
        return math.log(tail(np.array([t]))[0] / (1 - level))

    old, new = (-t_quantile((1 - level) / (2 * count), df) for count in (1, tests))
    if (at_old := excess(old)) <= tolerance:
        return old
    at_new = min(excess(new), 0)
    for _ in range(40):  # false position, with the Illinois rule
        if abs(at_new) <= tolerance:
            break
        point = new - at_new * (new - old) / (at_new - at_old)
        found = excess(point)
        old, at_old = (new, at_new) if found * at_new < 0 else (old, at_old / 2)
        new, at_new = point, found
    return new
