"""Links from a predictor to the probability π of an inflated value.

Each gives log π and log(1 - π), both accurate far into either tail.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp

from zijax.numerics.arrays import Values, as_float, exponent_limit, polynomial
from zijax.numerics.jets import Jet, from_jets, scalar_jet
from zijax.numerics.library import xp
from zijax.numerics.special import log_complement, log_normal_tails, log_sigmoids

# The log link is π = min(1, exp(η)) with the corner rounded over a width of 1 / _SHARPNESS,
# so that Newton's method can follow a maximum that lies on it.
_SHARPNESS = 1e4


class ZeroLink(NamedTuple):
    log_probabilities: Callable[[Values], Sequence[Values]]
    predictor: Callable[[Values], Values]
    formula: str
    edge: float = math.inf
    """Above this predictor, π is held at 1."""


@from_jets
def _cloglog(x: Values) -> Sequence[Jet]:
    rate = jnp.exp(jnp.minimum(x, exponent_limit(x)))
    low = rate < 0.05
    small, large = jnp.minimum(rate, 0.05), jnp.maximum(rate, 0.05)
    survival = jnp.exp(-large)
    ratio = large * survival / (1 - survival)
    series = [0, -1 / 2, 1 / 24, 0, -1 / 2880, 0, 1 / 181440]  # of log π - x, in the rate
    terms = [polynomial([c * k**order for k, c in enumerate(series)], small) for order in range(3)]
    return (
        scalar_jet(
            jnp.where(low, x + terms[0], jnp.log1p(-survival)),
            jnp.where(low, 1 + terms[1], ratio),
            jnp.where(low, terms[2], ratio * (1 - large - ratio)),
        ),
        scalar_jet(-rate, -rate, -rate),
    )


def _loglog(x: Values) -> Sequence[Values]:
    return _cloglog(-x)[::-1]


def _cauchit(x: Values) -> Sequence[Values]:
    x = as_float(x)
    positive = x > 0
    tail = jnp.arctan2(1, jnp.where(positive, x, -x)) / math.pi
    small, large = jnp.log(tail), jnp.log1p(-tail)
    return jnp.where(positive, large, small), jnp.where(positive, small, large)


def _log(x: Values) -> Sequence[Values]:
    sharp = _SHARPNESS * as_float(x)
    log_probability = log_sigmoids(sharp)[0] / _SHARPNESS
    rounded = log_complement(jnp.where(sharp < 30, log_probability, -1))
    return log_probability, jnp.where(sharp < 30, rounded, -sharp - math.log(_SHARPNESS))


LINKS = {
    "logit": ZeroLink(log_sigmoids, lambda p: xp.log(p / (1 - p)), "log-odds"),
    "probit": ZeroLink(log_normal_tails, lambda p: xp.ndtri(p), "probit of the probability"),
    "cloglog": ZeroLink(_cloglog, lambda p: xp.log(-xp.log1p(-p)), "cloglog of the probability"),
    "loglog": ZeroLink(_loglog, lambda p: -xp.log(-xp.log(p)), "log-log of the probability"),
    "cauchit": ZeroLink(
        _cauchit, lambda p: xp.tan(math.pi * (p - 0.5)), "cauchit of the probability"
    ),
    "log": ZeroLink(_log, lambda p: xp.log(p), "log of the probability", edge=-10 / _SHARPNESS),
}
