"""What every distribution offers, whether a plain family or a wrapper around one."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.support import Support
from zijax.numerics.arrays import Mask, Predictors, Values, as_float, broadcast, epsilon
from zijax.numerics.special import log_poisson_peak
from zijax.numerics.tails import first_count


class Guess(NamedTuple):
    """Rough values of one predictor, which least squares turns into starting coefficients."""

    target: Values | float
    weights: Values


class Family(eqx.Module):
    """The law of one row's response, as a function of a few linear predictors.

    `eta` maps the name of each part to its predictor. Every method is elementwise, and its
    arguments broadcast together.
    """

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the predictors, in the order of their coefficients."""
        return ("main",)

    @property
    def support(self) -> Support:
        return Support()

    @property
    def label(self) -> str:
        return type(self).__name__

    def meaning(self, part: str) -> str:
        """What this part's predictor is, in words."""
        return "log of the mean" if part == "main" else part

    def limit(self, part: str, rising: bool) -> str | None:
        """What it means when this part's predictor runs to plus or minus infinity."""
        return None

    def prepare(self, y: Values) -> Any:
        """Whatever `log_density` needs of the response alone; computed once for each fit."""
        return y

    @abstractmethod
    def log_density(self, prepared: Any, eta: Predictors) -> Values:
        """The log-likelihood of a response inside the support, with every constant."""

    @abstractmethod
    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        """The mean and the variance."""

    @abstractmethod
    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        """log P(Y <= y) and log P(Y > y), for y between the ends of the support."""

    @abstractmethod
    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        """A draw for each wanted row, and anything elsewhere. All arrays have one shape."""

    def guess(self, y: Values, weights: Values) -> dict[str, Guess]:
        """Rough predictors for these rows. The default suits a log mean."""
        shift = jnp.clip(weighted_mean(y, weights), 1e-3, 0.5)
        guesses = {part: Guess(0.0, weights) for part in self.parts}
        return guesses | {"main": Guess(jnp.log(y + shift), weights)}

    def at_edge(self, eta: Predictors) -> dict[str, Mask]:
        """For parts whose range has a finite end: the rows that have reached it."""
        return {}

    def log_prob(self, y: Any, eta: Predictors) -> Values:
        """The log pmf or log density; minus infinity outside the support."""
        y = as_float(y, *eta.values())
        inside = self.support.contains(y)
        value = self.log_density(self.prepare(jnp.where(inside, y, self.support.example)), eta)
        return jnp.where(inside, value, jnp.where(jnp.isnan(y), y, -jnp.inf))

    def mean(self, eta: Predictors) -> Values:
        return self.moments(broadcast(eta))[0]

    def variance(self, eta: Predictors) -> Values:
        return self.moments(broadcast(eta))[1]

    def log_cdf_and_sf(self, y: Any, eta: Predictors) -> tuple[Values, Values]:
        """log P(Y <= y) and log P(Y > y), for any y."""
        support = self.support
        y = as_float(y, *eta.values())
        y = jnp.floor(y) if support.discrete else y
        below = y < support.lower if support.discrete else y <= support.lower
        above = y >= support.upper
        lower, upper = self.log_tails(jnp.where(below | above, support.example, y), eta)
        return (
            jnp.where(below, -jnp.inf, jnp.where(above, 0, lower)),
            jnp.where(below, 0, jnp.where(above, -jnp.inf, upper)),
        )

    def cdf(self, y: Any, eta: Predictors) -> Values:
        return jnp.exp(self.log_cdf_and_sf(y, eta)[0])

    def quantile(self, probability: Any, eta: Predictors) -> Values:
        """The least possible value whose cdf reaches the probability."""
        probability, mean = jnp.broadcast_arrays(
            as_float(probability, *eta.values()), self.mean(eta)
        )
        # The slack lets the quantile of a computed cdf value return the count it came from.
        level = probability * (1 - 64 * epsilon(mean))
        valid = (probability >= 0) & (probability < 1) & ~jnp.isnan(mean)

        def reached(count: Values) -> Mask:
            lower, upper = self.log_cdf_and_sf(count, eta)
            enough = jnp.where(level < 0.5, lower >= jnp.log(level), upper <= jnp.log1p(-level))
            return ~valid | (enough & (lower > -jnp.inf))

        end = jnp.where((probability == 1) & ~jnp.isnan(mean), self.support.upper, jnp.nan)
        return jnp.where(valid, first_count(reached, mean), end)

    def sample(self, key: PRNGKeyArray, eta: Predictors) -> Values:
        """One draw for each element of the broadcast predictors, as floats."""
        eta = broadcast(eta)
        return self.draw(key, eta, jnp.ones(eta[self.parts[0]].shape, bool))


class Count(NamedTuple):
    """A count with the terms that Poisson-like densities need of it."""

    y: Values
    log_y: Values
    """Zero at y = 0."""
    log_peak: Values
    """The log Poisson pmf at y when the mean is y."""


def prepare_count(y: Values) -> Count:
    positive = jnp.maximum(y, 1)
    log_y = jnp.log(positive)
    return Count(y, log_y, jnp.where(y > 0, log_poisson_peak(positive, log_y), 0))


def weighted_mean(values: Values | Mask, weights: Values) -> Values:
    total = jnp.sum(weights)
    return jnp.sum(weights * values) / jnp.where(total > 0, total, 1)
