"""Quantiles of laws that allow for the error of the coefficients, searched for on the host."""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from zijax.compilation.users_code import holds_users_code
from zijax.families import Family
from zijax.families.generic import invert_tails
from zijax.families.kernels import Kernel
from zijax.families.support import Support
from zijax.formula.columns import Numbers
from zijax.inference.probabilities import log_tails
from zijax.models.normal_mixture import NormalMixture, spread_name
from zijax.numerics.arrays import Predictors, Values, broadcast

Chosen = Int[np.ndarray, " chosen"]
Tails = Float[np.ndarray, "2 chosen"]
"""The logs of P(Y <= y) and P(Y > y)."""

_MOST_SECANTS = 16
_GRID = np.linspace(-4, 4, 81)
_HERMITE_NODES = {0.05: 3, 0.3: 9}
"""Enough to average the cdf to about 1e-8, if a standard error moves the law by so many of its own
standard deviations. Beyond, the grid serves."""


def of_rows(eta: dict[str, Numbers], chosen: Chosen) -> dict[str, Numbers]:
    return {name: values[..., chosen] for name, values in eta.items()}


def _by_secants(
    support: Support, tails: Callable[[Numbers, Chosen], Tails], level: Numbers, guess: Numbers
) -> Numbers:
    """For a continuous law, in a tenth of the steps of bisection. NaN where they fail."""
    found, chosen = np.full(len(guess), np.nan), np.flatnonzero(np.isfinite(guess))
    if support.lower in support.added and len(chosen):
        at_end = np.exp(tails(np.full(len(chosen), float(support.lower)), chosen)[0])
        chosen = chosen[at_end < level[chosen]]
    target, longest = np.log(level / (1 - level)), np.inf if support.is_line else 1.5
    place = np.asarray(support.to_line(guess[chosen]))
    step, last_gap = 0.01 * np.maximum(np.abs(place), 1), np.full(len(chosen), np.nan)
    for count in range(_MOST_SECANTS):
        if not len(chosen):
            break
        y = np.asarray(support.from_line(place)[0])
        gap = np.subtract(*tails(y, chosen)) - target[chosen]
        if count:
            step = np.clip(step * gap / (last_gap - gap), -longest, longest)
        arrived = np.abs(gap) < 1e-11
        found[chosen[arrived]] = y[arrived]
        going = ~arrived & np.isfinite(place + step)
        chosen, place, step, last_gap = (v[going] for v in (chosen, place + step, step, gap))
    return found


def crossing(
    model: Family, tails: Callable[[Numbers, Chosen], Tails], level: Numbers, guess: Numbers
) -> Numbers:
    """Where each row's cdf reaches its level; NaN without a guess. Only open rows cost time."""
    support, found = model.support, np.full(len(guess), np.nan)
    found = found if support.discrete else _by_secants(support, tails, level, guess)
    left = np.flatnonzero(np.isfinite(guess) & np.isnan(found))

    def of_left(points: Values) -> tuple[Values, Values]:
        y = np.asarray(points)
        both, tried = np.full((2, len(y)), np.nan), ~np.isnan(y)
        if tried.any():
            both[:, tried] = tails(y[tried], left[tried])
        return both[0], both[1]

    found[left] = invert_tails(of_left, support, level[left], guess[left], np.ones(len(left), bool))
    return found


@Kernel
def _sharpness(model: Family, eta: Predictors) -> Values:
    """How many of its standard deviations the family moves when its main predictor moves by 1."""
    eta, main = broadcast(eta), model.regressed_parts[0]

    def moments(own: Values) -> tuple[Values, Values]:
        family, inner = model.unwrapped(eta | {main: own})
        return family.moments(inner)

    (_, variance), (slope, _) = jax.jvp(moments, (eta[main],), (jnp.ones_like(eta[main]),))
    return jnp.maximum(jnp.abs(slope) / jnp.sqrt(variance), 0 if model.support.is_line else 1)


@cache
def _rule(index: int) -> tuple[Numbers, Numbers]:
    """Nodes, and the logs of their weights, for a mean over a standard normal."""
    nodes, weights = _GRID, np.exp(-(_GRID**2) / 2)
    if index < len(_HERMITE_NODES):
        nodes, weights = np.polynomial.hermite_e.hermegauss([*_HERMITE_NODES.values()][index])
    return nodes, np.log(weights / weights.sum())


def predictive_quantiles(
    model: Family, levels: list[float], mean: Numbers, eta: dict[str, Numbers], spread: Numbers
) -> list[Numbers]:
    """Of the response, when the main predictor is normal around its estimate with this spread."""
    main, guess = model.regressed_parts[0], np.where(np.isfinite(spread), mean, np.nan)
    if isinstance(model, NormalMixture) and model.random[0] == main:
        own = spread_name(0, 0)
        eta, reach = eta | {own: np.hypot(eta[own], spread)}, np.zeros(len(mean))
    elif holds_users_code(model):  # with heavy tails, the variance does not say how sharp it is
        reach = np.full(len(mean), np.inf)
    else:
        reach = np.nan_to_num(spread * _sharpness(model, eta), nan=np.inf)
    rules = np.searchsorted([*_HERMITE_NODES], reach)

    def averaged(y: Numbers, chosen: Chosen, rule: int) -> Tails:
        own, total = of_rows(eta, chosen), np.full((2, len(y)), -np.inf)
        for node, log_weight in zip(*_rule(rule), strict=True):
            moved = own | {main: own[main] + node * spread[chosen]}
            tails = np.array(log_tails(model, y, moved))
            # A node beyond the range of a link has no law, so the others share its weight.
            total = np.logaddexp(total, log_weight + np.where(np.isnan(tails), -np.inf, tails))
        return total - np.logaddexp(*total)

    def quantile(level: float) -> Numbers:
        def tails(y: Numbers, chosen: Chosen) -> Tails:
            found = np.array(log_tails(model, y, of_rows(eta, chosen)))
            # Averaging moves the cdf by less than reach², so most rows stay on their side.
            near = ~(np.abs(np.exp(found[0]) - level) >= 4 * reach[chosen] ** 2)
            for rule in np.unique(rules[chosen[near]]):
                some = near & (rules[chosen] == rule)
                found[:, some] = averaged(y[some], chosen[some], int(rule))
            return found

        return crossing(model, tails, np.full(len(mean), level), guess)

    return [quantile(level) for level in levels]
