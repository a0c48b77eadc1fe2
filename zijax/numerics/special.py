"""Elementary and gamma-related functions in forms that do not cancel."""

import math
from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
from jax.scipy.special import erfc

from zijax.numerics.arrays import Mask, Values, bounded, exponent_limit, polynomial
from zijax.numerics.jets import Jet, from_jets, scalar_jet
from zijax.numerics.logarithms import log1p
from zijax.numerics.xla import computed_once

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

# S(x) = u (c0 + c1 u + ...) with u = 1 / (x + 1), for x >= 1: a Chebyshev fit to S(x) / u on
# [0, 1/2], by mpmath.chebyfit. Relative errors of S, S' and S'': 4e-16, 8e-14 and 6e-12.
_STIRLING = (
    0.0, 0.08333333333333331, 0.0833333333333585, 0.08055555554888234, 0.0750000007007602,
    0.06746027863891342, 0.05952512004174354, 0.052946825081956334, 0.04907274028595559,
    0.040000616015242164, 0.08613645745748442, -0.2582769054565189, 1.506018177375448,
    -5.634986412546525, 16.906738148682898, -38.38360773602676, 65.68705182663017,
    -81.70584055517449, 70.19072985917941, -37.31894186995914, 9.413925567404464,
)  # fmt: skip


def expm1_gap(x: Values, exp_x: Values) -> Values:
    """exp(x) - 1 - x, given exp(x)."""
    near = jnp.abs(x) < 0.1
    small = jnp.where(near, x, 0)
    series = polynomial([1 / math.factorial(k) for k in range(2, 11)], small)
    return jnp.where(near, small * small * series, exp_x - 1 - x)


def log1p_gap(x: Values, log1p_x: Values) -> Values:
    """x - log(1 + x), given log(1 + x)."""
    near = jnp.abs(x) < 0.2
    small = jnp.where(near, x, 0)
    half = small / (2 + small)  # log(1 + x) = 2 atanh(half)
    square = half * half
    series = polynomial([2 / k for k in range(3, 19, 2)], square)
    return jnp.where(near, half * (small - square * series), x - log1p_x)


def _long_polynomial(coefficients: Sequence[float], x: Values) -> Values:
    """As two short ones, whose steps the processor can overlap."""
    return polynomial(coefficients[::2], x * x) + x * polynomial(coefficients[1::2], x * x)


def stirling_above_one(x: Values, order: int = 2) -> list[Values]:
    """S(x), x S'(x), x² S''(x) and so on, for x >= 1; see `stirling`."""
    u = 1 / (x + 1)
    found, coefficients = [_long_polynomial(_STIRLING, u)], list(_STIRLING)
    for step in range(order):
        coefficients = [(k + step) * c for k, c in enumerate(coefficients)]
        found.append((-(x * u)) ** (step + 1) * _long_polynomial(coefficients, u))
    return found


def stirling(x: Values, order: int = 2) -> list[Values]:
    """S(x), x S'(x), x² S''(x) and perhaps x³ S'''(x), of Stirling's correction.

    That is S in log Γ(x) = (x - ½) log x - x + ½ log 2π + S(x). Writing gamma functions through it
    lets their huge leading terms cancel on paper.
    """
    low = x < 1
    small = jnp.where(low, x, 1)
    above = stirling_above_one(jnp.where(low, x + 1, x), order)
    step, inverse = jnp.log1p(1 / small), 1 / (small + 1)
    share = small * inverse
    below = [
        above[0] + (small + 0.5) * step - 1,
        share * above[1] + small * step - (small + 0.5) * inverse,
        share * share * above[2] + 0.5 * inverse * inverse,
    ]
    if order == 3:
        below.append(share**3 * above[3] - (1 + share) * inverse * inverse)
    return [jnp.where(low, *both) for both in zip(below, above, strict=True)]


def log_poisson_peak(count: Values, log_count: Values) -> Values:
    """log P(Y = count) for a Poisson Y whose mean is that count, at least 1."""
    return -stirling_above_one(count)[0] - 0.5 * log_count - HALF_LOG_TWO_PI


def logistic_terms(x: Values) -> tuple[Values, Values, Values, Values]:
    """σ(x), σ(-x) and their logarithms, from one exponential and one logarithm."""
    positive = x > 0
    decay = jnp.exp(jnp.where(positive, -x, x))
    larger, log_larger = 1 / (1 + decay), -log1p(decay)
    smaller = decay * larger
    return (
        jnp.where(positive, larger, smaller),
        jnp.where(positive, smaller, larger),
        jnp.where(positive, log_larger, log_larger + x),
        jnp.where(positive, log_larger - x, log_larger),
    )


@from_jets
def log_sigmoids(x: Values) -> Sequence[Jet]:
    """log σ(x) and log σ(-x)."""
    up, down, log_up, log_down = logistic_terms(x)
    curvature = -up * down
    return scalar_jet(log_up, down, curvature), scalar_jet(log_down, -up, curvature)


@from_jets
def _log_add(a: Values, b: Values) -> Sequence[Jet]:
    share_a, share_b, log_a, log_b = logistic_terms(jnp.where(a == b, 0, a - b))
    spread = share_a * share_b
    value = jnp.where(a > b, a - log_a, b - log_b)
    return (Jet(value, (share_a, share_b), ((spread, -spread), (-spread, spread))),)


def log_sum(*logs: Values) -> Values:
    """log(exp(a) + exp(b) + ...)."""
    return reduce(lambda a, b: _log_add(a, b)[0], logs)


@from_jets
def _log_mixture(log_odds: Values, log_other: Values, data: Values) -> Sequence[Jet]:
    # It is log_other + softplus(gap) - softplus(log_odds), and the two logarithms become one.
    log_other = computed_once(log_other)
    apart = jnp.where(log_odds == log_other, 0, log_odds - log_other)
    gap = computed_once(jnp.where(data, apart, -jnp.inf))
    prior, posterior = (jnp.exp(jnp.where(x > 0, -x, x)) for x in (log_odds, gap))
    larger, likelier = 1 / (1 + prior), 1 / (1 + posterior)

    def shares(x: Values, decay: Values, more: Values) -> list[Values]:
        return [jnp.where(x > 0, more, decay * more), jnp.where(x > 0, decay * more, more)]

    (share, rest), (atom, other) = shares(log_odds, prior, larger), shares(gap, posterior, likelier)
    rise = jnp.where(log_odds > 0, log_odds, 0)
    base = jnp.where(gap > 0, jnp.where(log_odds > 0, 0, log_odds), log_other - rise)
    value, spread = base + log1p((posterior - prior) * larger), atom * other
    second = (spread - share * rest, -spread), (-spread, spread)
    return (Jet(value, (atom * rest - other * share, other), second),)


def log_mixture(log_odds: Values, log_other: Values, is_atom: Mask) -> Values:
    """log(π 1[is_atom] + (1 - π) exp(log_other)), where π has these log-odds."""
    return _log_mixture(log_odds, log_other, data=is_atom)[0]


@from_jets
def _log_complement(x: Values) -> Sequence[Jet]:
    inside, outside = jnp.exp(x), -jnp.expm1(x)
    value = jnp.where(x < -1, jnp.log1p(-jnp.minimum(inside, 0.5)), jnp.log(outside))
    odds = inside / outside
    return (scalar_jet(value, -odds, -odds * (1 + odds)),)


def log_complement(log_probability: Values) -> Values:
    """log(1 - p) from log p."""
    return _log_complement(jnp.minimum(log_probability, 0))[0]


def both_tails(log_tail: Values, is_upper: Mask | bool) -> tuple[Values, Values]:
    """The logs of the lower and the upper tail, from whichever was computed."""
    log_tail = jnp.minimum(log_tail, 0)
    rest = log_complement(log_tail)
    return jnp.where(is_upper, rest, log_tail), jnp.where(is_upper, log_tail, rest)


def log_difference(log_larger: Values, log_smaller: Values) -> Values:
    """log(a - b) from log a and log b; minus infinity if rounding has made b the larger."""
    gap = jnp.where(log_smaller == -jnp.inf, -jnp.inf, log_smaller - log_larger)
    return log_larger + log_complement(gap)


@from_jets
def log_normal_tails(x: Values) -> Sequence[Jet]:
    """log Φ(x) and log Φ(-x)."""
    positive = x > 0
    sign = jnp.where(positive, 1, -1)
    distance = sign * x
    log_density = -0.5 * x * x - HALF_LOG_TWO_PI
    far = distance > 12
    near, beyond = jnp.minimum(distance, 12), jnp.maximum(distance, 12)
    near_tail = 0.5 * erfc(near / math.sqrt(2))
    near_excess = jnp.exp(-0.5 * near * near - HALF_LOG_TWO_PI) / near_tail - near
    far_excess = jnp.zeros_like(x)  # the hazard less the distance, by Laplace's fraction
    for k in range(12, 0, -1):
        far_excess = k / (beyond + far_excess)
    excess = jnp.where(far, far_excess, near_excess)
    hazard = distance + excess
    log_tail = log_density - jnp.log(hazard)
    tail = jnp.exp(log_tail)
    ratio = tail * hazard / (1 - tail)
    small = (log_tail, -sign * hazard, -hazard * excess)
    large = (jnp.log1p(-tail), sign * ratio, -ratio * (distance + ratio))
    return (
        scalar_jet(*(jnp.where(positive, a, b) for a, b in zip(large, small, strict=True))),
        scalar_jet(*(jnp.where(positive, b, a) for a, b in zip(large, small, strict=True))),
    )


@from_jets
def _exp_gap(x: Values) -> Sequence[Jet]:
    x = jnp.minimum(x, exponent_limit(x))
    exp_x = jnp.exp(x)
    gap = expm1_gap(x, exp_x)
    return (scalar_jet(gap, jnp.where(jnp.abs(x) < 1, x + gap, exp_x - 1), exp_x),)


def exp_gap(x: Values | float) -> Values:
    """exp(x) - 1 - x."""
    return _exp_gap(x)[0]


@from_jets
def _stirling_by_log(log_x: Values) -> Sequence[Jet]:
    value, first, second = stirling(jnp.exp(log_x))
    return (scalar_jet(value, first, first + second),)


def log_gamma_kernel(log_ratio: Values | float, log_shape: Values) -> Values:
    """log(y f(y)) for the gamma density f, where `log_ratio` is log(y / mean)."""
    log_shape = bounded(log_shape)
    peak = 0.5 * log_shape - HALF_LOG_TWO_PI - _stirling_by_log(log_shape)[0]
    return peak - jnp.exp(log_shape) * exp_gap(log_ratio)
