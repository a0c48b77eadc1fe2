"""Moments, tails, quantiles and draws from a log-density alone, by summing or integrating it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.support import Support
from zijax.numerics import samplers
from zijax.numerics.arrays import Mask, Values, epsilon
from zijax.numerics.library import xp
from zijax.numerics.quadrature import Peak
from zijax.numerics.search import first_point
from zijax.numerics.series import log_series
from zijax.numerics.special import both_tails

LogProb = Callable[[Values], Values]
Tails = tuple[Values, Values]


def invert_tails(
    tails: Callable[[Values], Tails],
    support: Support,
    probability: Values,
    guess: Values,
    wanted: Mask,
) -> Values:
    """The least possible value whose cdf reaches a probability below 1."""
    # The slack lets the quantile of a computed cdf value return the value that it came from.
    level = probability * (1 - 64 * epsilon(guess) * support.discrete)

    def reached(y: Values) -> Mask:
        lower, upper = tails(y)
        short = xp.where(level < 0.5, lower < xp.log(level), upper > xp.log1p(-level))
        return ~short & (lower != -xp.inf)  # true at NaN, so that the search ends there

    def if_known(y: Values) -> Values:
        return xp.where(xp.isnan(tails(y)[0]), xp.nan, y)

    if support.discrete:
        return if_known(first_point(reached, guess, whole=True, wanted=wanted))
    searching = wanted & (probability > 0)
    if support.lower in support.added:
        searching = searching & ~reached(xp.full_like(guess, support.lower))
    line = first_point(
        lambda t: reached(support.from_line(t)[0]), support.to_line(guess), wanted=searching
    )
    found = support.from_line(line)[0]
    for atom in set(support.added) - {support.lower}:  # the search ends within rounding of a jump
        near = 16 * epsilon(guess) * abs(atom) + epsilon(guess) ** 1.4
        found = xp.where(xp.abs(found - atom) <= near, atom, found)
    return if_known(xp.where(searching, found, support.lower))


class Summed:
    """A law of counts. `pivot` is a count near its bulk, if known, from which sums run outwards."""

    def __init__(self, log_prob: LogProb, support: Support, pivot: Values, max_terms: int = 2**20):
        self.log_prob, self.support, self.max_terms = log_prob, support, max_terms
        self.pivot = jnp.clip(jnp.floor(pivot), support.lower, support.upper)
        self.extent: Values = self.pivot

    @classmethod
    def of_any_shape(cls, log_prob: LogProb, support: Support, like: Values) -> "Summed":
        """A law that may have several peaks: its sums go on until all of its mass is found."""
        law = cls(log_prob, support, jnp.full_like(like, support.lower))
        missing = epsilon(like) ** 0.55
        law.extent = log_series(
            log_prob, law.pivot, support.upper, 1, unfinished=lambda _, total: total < -missing
        )[1]
        return law

    def log_sum(
        self,
        log_term: LogProb,
        first: Values | float,
        last: Values | float,
        wanted: Mask | bool = True,
    ) -> Values:
        middle = jnp.clip(self.pivot, first, last)
        wanted = wanted & (first <= last)
        down = log_series(log_term, middle, first, -1, wanted, self.max_terms)[0]
        up = log_series(
            log_term, middle + 1, last, 1, wanted, self.max_terms, lambda k, _: k < self.extent
        )[0]
        return jnp.logaddexp(down, up)

    def expect(self, positive: Callable[[Values], Values]) -> Values:
        def log_term(k: Values) -> Values:
            value, log_prob = positive(k), self.log_prob(k)
            matters = (value > 0) & (log_prob != -jnp.inf)  # the others may have NaN slopes
            return jnp.where(matters, log_prob + jnp.log(jnp.where(matters, value, 1)), -jnp.inf)

        return jnp.exp(self.log_sum(log_term, self.support.lower, self.support.upper))

    def moments(self) -> tuple[Values, Values]:
        mean = self.support.lower + self.expect(lambda k: k - self.support.lower)
        # About a fixed centre, a count that equals the mean takes no derivative away with it.
        centre = jax.lax.stop_gradient(mean)
        return mean, self.expect(lambda k: (k - centre) ** 2) - (mean - centre) ** 2

    def log_tails(self, y: Values) -> Tails:
        lower = jnp.minimum(self.log_sum(self.log_prob, self.support.lower, y), 0)
        far = lower > -1e-2
        upper = self.log_sum(self.log_prob, y + 1, self.support.upper, far)
        summed = far & ~jnp.isnan(upper)  # a tail may be too heavy to sum
        return both_tails(jnp.where(summed, upper, lower), summed)

    def draw(self, key: PRNGKeyArray, wanted: Mask) -> Values:
        def mass(steps: Values, _: Values | None = None) -> Values:
            return jnp.exp(self.log_prob(self.support.lower + steps))

        first = mass(jnp.zeros_like(self.pivot))
        return self.support.lower + samplers.by_inversion(key, first, mass, wanted)


class Integrated:
    """A continuous law whose density has one peak, once its support is stretched to a line.

    The values that are `added` to its support are atoms.
    """

    def __init__(self, log_prob: LogProb, support: Support, like: Values):
        def on_line(t: Values) -> Values:
            y, log_slope = support.from_line(t)
            for atom in support.added:  # rounding can carry a node to an end of the support
                log_slope = jnp.where(y == atom, -jnp.inf, log_slope)
            return log_prob(y) + log_slope

        self.support, self.peak = support, Peak.of(on_line, like)
        self.atoms = {value: log_prob(like + value) for value in support.added}

    def expect(self, function: Callable[[Values], Values]) -> Values:
        terms = []
        for upwards in (False, True):
            nodes, log_shares = self.peak.outward(self.peak.place, upwards)
            shares = jnp.exp(log_shares)
            terms.append(
                jnp.where(shares > 0, shares * function(self.support.from_line(nodes)[0]), 0)
            )
        both = jnp.stack(terms, axis=1)
        # If the farthest nodes still matter, the moment does not exist.
        exists = jnp.abs(both[-1]).sum(axis=0) <= 1e-6 * jnp.abs(both).sum(axis=(0, 1))
        total = both.sum(axis=(0, 1))
        for value, log_mass in self.atoms.items():
            total += jnp.exp(log_mass) * function(jnp.full_like(total, value))
        return jnp.where(exists, total, jnp.nan)

    def moments(self) -> tuple[Values, Values]:
        mean = self.expect(lambda y: y)
        return mean, self.expect(lambda y: (y - mean) ** 2)

    def log_tails(self, y: Values) -> Tails:
        start = self.support.to_line(y)
        upwards = start > self.peak.place
        tail = jax.nn.logsumexp(self.peak.outward(start, upwards)[1], axis=0)
        for value, log_mass in self.atoms.items():
            tail = jnp.where((value > y) == upwards, jnp.logaddexp(tail, log_mass), tail)
        return both_tails(tail, upwards)

    def draw(self, key: PRNGKeyArray, wanted: Mask) -> Values:
        mode = self.support.from_line(self.peak.place)[0]
        return invert_tails(
            self.log_tails, self.support, samplers.uniform_like(key, mode), mode, wanted
        )
