"""What a law of two counts offers in place of a single count's."""

from abc import abstractmethod

import jax.numpy as jnp

from zijax.errors import ModelError
from zijax.families.base import Family
from zijax.numerics.arrays import Mask, Predictors, Values, ValuesLike, as_float, broadcast
from zijax.numerics.series import log_series


class Pair(Family):
    """Responses, draws and moments have a first axis of length two."""

    @abstractmethod
    def member(self, index: int) -> Family:
        """The marginal law of count 0 or 1."""

    @property
    def _response_shape(self) -> tuple[int, ...]:
        return (2,)

    @property
    def _marginals(self) -> tuple[Family, ...]:
        return self.member(0), self.member(1)

    def _require_one_response(self, subject: str) -> None:
        raise ModelError(f"{subject} is for one count of the pair: ask member(1) or member(2).")

    def _is_possible(self, y: Values, known: Predictors) -> Mask:
        return self.contains(y)

    def contains(self, y: Values) -> Mask:
        return self.member(0).support.contains(y[0]) & self.member(1).support.contains(y[1])

    def log_prob(self, y: ValuesLike, eta: Predictors) -> Values:
        eta = self._checked(eta)
        y = as_float(y, *eta.values())
        inside = self.contains(y)
        y = jnp.stack([jnp.where(inside, y[j], self.member(j).support.example) for j in range(2)])
        return jnp.where(inside, self.log_density(self.prepare(y), eta), -jnp.inf)

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        mean, variance = zip(*(self.member(j).moments(eta) for j in range(2)), strict=True)
        return jnp.stack(mean), jnp.stack(variance)

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        raise ModelError("A pair has a cdf for each count: use member(1) or member(2).")

    def _prob_equal(self, eta: Predictors) -> Values:
        eta = broadcast(eta)
        means, variances = self.moments(eta)
        # Beyond the bulk there may be a gap, and then an inflated value.
        extent = jnp.min(means + 8 * jnp.sqrt(variances), axis=0) + self.largest_atom

        def on_diagonal(count: Values) -> Values:
            return self.log_prob(jnp.stack([count, count]), eta)

        first = jnp.zeros_like(extent)
        return jnp.exp(
            log_series(on_diagonal, first, jnp.inf, 1, unfinished=lambda k, _: k < extent)[0]
        )

    @property
    def largest_atom(self) -> float:
        return 0
