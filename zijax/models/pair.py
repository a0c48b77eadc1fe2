"""What every law of two counts offers, and one count's law as a function of the pair's parts."""

from abc import abstractmethod
from typing import Any

import jax.numpy as jnp

from zijax.errors import ModelError
from zijax.families.base import Family, Guess
from zijax.models.reparameterized import Reparameterized
from zijax.models.wrapper import Wrapper
from zijax.numerics.arrays import Mask, Predictors, Values, as_float, broadcast
from zijax.numerics.module import static
from zijax.numerics.series import log_series
from zijax.numerics.special import log_sum


class Pair(Family):
    """Responses, draws and moments have a first axis of length two."""

    @abstractmethod
    def member(self, index: int) -> Family:
        """The marginal law of count 0 or 1."""

    def contains(self, y: Any) -> Mask:
        return self.member(0).support.contains(y[0]) & self.member(1).support.contains(y[1])

    def log_prob(self, y: Any, eta: Predictors) -> Values:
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

    def equal(self, eta: Predictors) -> Values:
        """The probability that the two counts are the same."""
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


def is_pair(model: Family) -> bool:
    return is_pair(model.family) if isinstance(model, Wrapper) else isinstance(model, Pair)


class Viewed(Reparameterized):
    """A family whose predictors are among `outer` ones, under other names."""

    outer: tuple[str, ...] = static()
    sources: tuple[tuple[str, ...], ...] = static()
    """For each of the family's parts, the logs whose exponentials add up to its own."""

    @property
    def parts(self) -> tuple[str, ...]:
        return self.outer

    @property
    def names(self) -> dict[str, str]:
        """From the family's parts to the outer ones."""
        return {part: own[0] for part, own in zip(self.family.parts, self.sources, strict=True)}

    def inner_name(self, part: str) -> str | None:
        return {outer: inner for inner, outer in self.names.items()}.get(part)

    def inner(self, eta: Predictors) -> Predictors:
        pairs = zip(self.family.parts, self.sources, strict=True)
        return {part: log_sum(*(eta[name] for name in own)) for part, own in pairs}

    def _renamed(self, by_part: dict[str, Any]) -> dict[str, Any]:
        return {self.names[part]: value for part, value in by_part.items()}

    @property
    def inflation_parts(self) -> tuple[str, ...]:
        return tuple(self.names[part] for part in self.family.inflation_parts)

    @property
    def regressed_parts(self) -> tuple[str, ...]:
        return tuple(self.names[part] for part in self.family.regressed_parts)

    def inflation(self, eta: Predictors) -> dict[str, Values]:
        return self._renamed(super().inflation(eta))

    def at_edge(self, eta: Predictors) -> dict[str, Mask]:
        return self._renamed(super().at_edge(eta))

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        guesses = self.family.guess(
            y, weights, {p: known[n] for p, n in self.names.items() if n in known}
        )
        return self._renamed({part: guess._replace(refine=None) for part, guess in guesses.items()})

    def natural(self, part: str, predictor: Values) -> tuple[str, Values] | None:
        inner = self.inner_name(part)
        return None if inner is None else self.family.natural(inner, predictor)
