"""Unit deviances, which score a predicted mean whatever the law around it."""

import math
from collections.abc import Collection
from numbers import Real

import numpy as np

from zijax.errors import ModelError
from zijax.families import Family, Tweedie
from zijax.formula.columns import Numbers
from zijax.models.wrapper import Wrapper


def _innermost(law: Family) -> Family:
    return _innermost(law.family) if isinstance(law, Wrapper) else law


def usual_power(laws: Collection[Family]) -> float:
    """One that suits every response that the laws allow, so that all are scored alike."""
    supports = [law.support for law in laws]
    if any(min([own.lower, *own.added]) < 0 for own in supports):
        return 0
    if all(own.discrete for own in supports):
        return 1
    families = map(_innermost, laws)
    if len(fixed := {f.power for f in families if isinstance(f, Tweedie) and f.power}) == 1:
        return fixed.pop()
    return 1.5 if any(own.has_mass_at(0) for own in supports) else 2


def check_power(power: object, y: Numbers) -> float:
    is_number = isinstance(power, Real) and not isinstance(power, bool)
    if not (isinstance(power, Real) and is_number and (power == 0 or 1 <= float(power) < math.inf)):
        raise ModelError(f"power must be 0, or a number from 1 upwards, not {power!r}.")
    if power != 0 and (y.min() < 0 or (y.min() == 0 and float(power) >= 2)):
        raise ModelError(
            f"A deviance with power={power!r} has no value at the response {y.min():g}. Use "
            + ("power=0." if y.min() < 0 else "a power below 2.")
        )
    return float(power)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def tweedie_deviance(y: Numbers, mean: Numbers, power: float) -> Numbers:
    """Of the variance function mean^power, without the dispersion."""
    if power == 0:
        return (y - mean) ** 2
    distance = np.log(mean / y)

    def integral(exponent: float) -> Numbers:
        """Of t^(exponent - 1) from 1 to mean / y, accurate also as the exponent nears 0."""
        return np.expm1(exponent * distance) / exponent if exponent else distance

    positive = y ** (2 - power) * (integral(2 - power) - integral(1 - power))
    return 2 * np.where(y == 0, np.divide(mean ** (2 - power), 2 - power), positive)


def binomial_deviance(y: Numbers, mean: Numbers, trials: Numbers) -> Numbers:
    failures = np.maximum(trials - mean, 0)
    return tweedie_deviance(y, mean, 1) + tweedie_deviance(trials - y, failures, 1)
