"""The tails of the beta and gamma laws, which also give those of counts.

JAX's incomplete beta and gamma functions are off in the fifth digit for arguments near 1e10
and underflow in far tails, so the continued fraction of DiDonato and Morris (1992) is here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from zijax.numerics.arrays import Mask, Values, epsilon
from zijax.numerics.special import both_tails

_MAX_TERMS = 200_000


class _ContinuedFraction(NamedTuple):
    """The state of Lentz's method."""

    term: Values
    total: Values
    forward: Values
    backward: Values
    active: Mask


def _beta_fraction(a: Values, b: Values, x: Values, excess: Values) -> Values:
    """The K in I_x(a, b) = x^a (1 - x)^b / (B(a, b) K); `excess` is a (1 - x) - b x."""
    tolerance = 4 * epsilon(x)

    def add_term(state: _ContinuedFraction) -> _ContinuedFraction:
        m, total, forward, backward, active = state
        inverse = 1 / (a + (2 * m - 1))
        growth = m * ((b - m) * x) * inverse
        numerator = growth * ((a + (m - 1)) * inverse) * ((a + b + (m - 1)) * x)
        denominator = m + growth + (a + m) / (a + (2 * m + 1)) * (excess + 1 + m * (2 - x))
        forward = denominator + numerator / forward
        backward = 1 / (denominator + numerator * backward)
        change = jnp.where(active, forward * backward, 1)
        active = jnp.abs(change - 1) > tolerance
        return _ContinuedFraction(m + 1, total * change, forward, backward, active)

    head = a / (a + 1) * (excess + 1)
    start = _ContinuedFraction(
        jnp.ones((), x.dtype), head, head, jnp.zeros_like(head), jnp.isfinite(head)
    )
    _, total, _, _, active = lax.while_loop(
        lambda state: (state.term < _MAX_TERMS) & jnp.any(state.active), add_term, start
    )
    return jnp.where(active, jnp.nan, total)


def log_beta_tails(
    a: Values, b: Values, x: Values, complement: Values, log_front: Values
) -> tuple[Values, Values]:
    """log I_x(a, b) and log(1 - I_x(a, b)).

    The caller supplies `complement` = 1 - x and `log_front` = log[x^a (1 - x)^b / B(a, b)],
    which it can compute without cancellation.
    """
    a, b, x, complement = jnp.broadcast_arrays(a, b, x, complement)
    excess = a * complement - b * x
    # With a tiny shape the mass sits at one end, and only the other tail has digits to give.
    direct = (excess >= x - complement) & ~((a < 1e-3) & (x > 1e-6) & (x * b > 1e-6) & (b >= 1))

    def either(first: Values, second: Values) -> Values:
        return jnp.where(direct, first, second)

    fraction = _beta_fraction(
        either(a, b), either(b, a), either(x, complement), either(excess, -excess)
    )
    return both_tails(log_front - jnp.log(fraction), ~direct)


def log_gamma_tails(shape: Values, x: Values, log_front: Values) -> tuple[Values, Values]:
    """log P(shape, x) and log Q(shape, x); `log_front` is log[x^shape exp(-x) / Γ(shape)]."""
    # The gamma law is the limit of a beta law whose second shape grows.
    huge = (1 + shape + x) / epsilon(x) ** 1.5
    upper, lower = log_beta_tails(huge, shape, huge / (huge + x), x / (huge + x), log_front)
    return lower, upper
