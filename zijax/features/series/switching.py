"""Inflation whose source follows a two-state Markov chain (Wang, 2001): the forward algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from zijax.features.series.filtered import Filtered
from zijax.models.inflation import Inflated
from zijax.models.reparameterized import Rescaled
from zijax.numerics.arrays import Predictors, Values, bounded

PART = "persistence"

Chances = tuple[Values, Values]
"""Of the inflated state and of the family's. Each keeps its digits when the other is nearly 1."""


class _SwitchingInputs(NamedTuple):
    after_inflated: Chances
    after_family: Chances
    mass: Values
    """The family's probability of the inflated value."""


def _chances(log_odds: Values) -> Chances:
    log_odds = bounded(log_odds, 0.5)
    return jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds)


class Switching(Filtered[Chances, _SwitchingInputs]):
    """The log-odds of the inflated state are the inflation part, plus "persistence" if the row
    before was in that state. A series begins in the stationary law of its first row."""

    name = "Markov switching"

    @property
    def own_parts(self) -> tuple[str, ...]:
        return (PART,)

    @property
    def moving_part(self) -> str:
        return self.inflation_parts[0]

    @property
    def _inflated(self) -> Inflated:
        assert isinstance(self.family, Inflated)
        return self.family

    @property
    def _value(self) -> float:
        return self._inflated.values[0]

    def meaning(self, part: str) -> str:
        if part == PART:
            return "what the inflated state adds to the log-odds that the next is inflated too"
        after = ", after a row from the family" * (part == self.moving_part)
        return self.family.meaning(part) + after

    def limit(self, part: str, rising: bool) -> str | None:
        if part == PART:
            return (
                f"The inflated state {'never ends' if rising else 'never repeats'}, or is absent."
            )
        return self.family.limit(part, rising)

    def in_unit(self, unit: Values) -> "Switching":
        inflated = self._inflated
        return Switching(Inflated(Rescaled(inflated.family, unit), inflated.values))

    def from_family(self, eta: Predictors) -> Values:
        inner = self._inflated.family
        if not inner.support.has_mass_at(self._value):
            return jnp.zeros(())
        return jnp.exp(inner.log_prob(self._value, eta))

    def inputs(self, eta: Predictors, from_family: Values) -> _SwitchingInputs:
        log_odds = eta[self.moving_part]
        return _SwitchingInputs(_chances(log_odds + eta[PART]), _chances(log_odds), from_family)

    def begin(self, inputs: _SwitchingInputs) -> Chances:
        enter, leave = inputs.after_family[0], inputs.after_inflated[1]
        return enter / (enter + leave), leave / (enter + leave)

    def _ahead(self, state: Chances, inputs: _SwitchingInputs) -> list[Values]:
        pairs = zip(inputs.after_inflated, inputs.after_family, strict=True)
        return [state[0] * one + state[1] * other for one, other in pairs]

    def predictor(self, state: Chances, inputs: _SwitchingInputs) -> Values:
        return jnp.subtract(*map(jnp.log, self._ahead(state, inputs)))

    def after(self, state: Chances, inputs: _SwitchingInputs, y: Values) -> Chances:
        inflated, other = self._ahead(state, inputs)
        other, match = other * inputs.mass, y == self._value
        total = inflated + other
        return jnp.where(match, inflated / total, 0), jnp.where(match, other / total, 1)

    @property
    def curve_parts(self) -> tuple[str, ...]:
        return (PART,)

    def absent_value(self, part: str) -> float:
        return 0.0
