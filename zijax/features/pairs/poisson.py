"""The bivariate Poisson: two independent counts, each plus a shared third."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from zijax.families.base import Family, Guess, weighted_mean
from zijax.families.poisson import Poisson, log_poisson, prepare_count
from zijax.features.pairs.pair import Pair
from zijax.features.pairs.renamed import Renamed
from zijax.numerics import samplers
from zijax.numerics.arrays import Mask, Predictors, Values, bounded, epsilon
from zijax.numerics.jets import Jet, from_jets
from zijax.numerics.library import xp

_PARTS = ("main_1", "main_2", "shared")


class _Sums(NamedTuple):
    """Over the shared counts within `step` of the mode, whose own weight is 1."""

    step: Values
    up: Values
    """The weight of the last count added above the mode."""
    down: Values
    size: Values
    """The sum of the weights."""
    lean: Values
    """The weighted sum of the distances from the mode."""
    square: Values


def _shared_count(first: Values, second: Values, odds: Values) -> tuple[Values, ...]:
    """The law of the shared count given the pair, summed outwards from its mode by a recurrence.

    Returns the mode, the total probability over the mode's, the mean less the mode, and the
    variance.
    """
    total = odds * (first + second) + 1
    root = jnp.sqrt((odds * (first - second)) ** 2 + 2 * total - 1)
    mode = jnp.minimum(
        jnp.round(2 * odds * first * second / (total + root)), jnp.minimum(first, second)
    )

    def ratio(k: Values) -> Values:
        return odds * (first - k) * (second - k) / (k + 1)

    def widen(state: _Sums) -> _Sums:
        step, up, down, size, lean, square = state
        up = up * ratio(mode + step - 1)
        down = jnp.where(mode >= step, down / ratio(mode - step), 0)
        sums = size + up + down, lean + step * (up - down), square + step**2 * (up + down)
        return _Sums(step + 1, up, down, *sums)

    one = jnp.ones_like(mode)
    begin = _Sums(jnp.ones((), mode.dtype), one, one, one, 0 * one, 0 * one)
    *_, size, lean, square = lax.while_loop(
        lambda state: jnp.any(state.up + state.down > 1e-3 * epsilon(one) * state.square),
        widen,
        begin,
    )
    return mode, size, lean / size, square / size - (lean / size) ** 2


@from_jets
def log_bivariate_poisson(*log_rates: Values, data: Values) -> Sequence[Jet]:
    log_odds = bounded(log_rates[2] - log_rates[0] - log_rates[1], 0.5)
    first, second, odds = jnp.broadcast_arrays(data[0], data[1], jnp.exp(log_odds))
    mode, size, lean, variance = _shared_count(first, second, odds)
    counts, signs = jnp.stack([first - mode, second - mode, mode]), (-1, -1, 1)
    logs = jnp.stack([jnp.broadcast_to(log_rate, mode.shape) for log_rate in log_rates])
    value = jnp.log(size) + jnp.sum(log_poisson(logs, data=prepare_count(counts))[0], axis=0)
    rates = [jnp.exp(bounded(log_rate)) for log_rate in log_rates]
    slopes = [counts[i] - rates[i] + signs[i] * lean for i in range(3)]
    bends = [
        [signs[i] * signs[j] * variance - (rates[i] if i == j else 0) for j in range(3)]
        for i in range(3)
    ]
    return (Jet(value, slopes, bends),)


class BivariatePoisson(Pair):
    """(A + C, B + C) for independent Poisson counts, whose log rates are `main_1`, `main_2` and
    `shared`. The covariance is the shared rate."""

    @property
    def parts(self) -> tuple[str, ...]:
        return _PARTS

    @property
    def regressed_parts(self) -> tuple[str, ...]:
        return _PARTS[:2]

    @property
    def label(self) -> str:
        return "bivariate Poisson"

    def meaning(self, part: str) -> str:
        if part == "shared":
            return "log of the rate that the counts share, which is their covariance"
        return f"log of the {('first', 'second')[_PARTS.index(part)]} count's own rate"

    def link_of(self, part: str) -> str:
        return "log"

    def natural(self, part: str, predictor: Values) -> tuple[str, Values] | None:
        return ("shared rate", xp.exp(predictor)) if part == "shared" else None

    def limit(self, part: str, rising: bool) -> str | None:
        if part == "shared" and not rising:
            return "The counts show no positive covariance. A Copula allows a negative one."
        return None

    def member(self, index: int) -> Family:
        return Renamed(Poisson(), _PARTS, ((_PARTS[index], "shared"),))

    def log_density(self, prepared: Values, eta: Predictors) -> Values:
        return log_bivariate_poisson(*(eta[part] for part in _PARTS), data=prepared)[0]

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        rates = jnp.exp(jnp.stack([eta[part] for part in _PARTS]))
        counts = samplers.poisson(key, rates, jnp.broadcast_to(wanted, rates.shape))
        return counts[:2] + counts[2]

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        own = [Poisson().guess(count, weights, known)["main"].target - 0.2 for count in y]
        least = xp.min(xp.stack([weighted_mean(count, weights) for count in y]))
        targets = [*own, xp.log(0.2 * least + 1e-3)]
        return {part: Guess(target, weights) for part, target in zip(_PARTS, targets, strict=True)}
