"""One count's law as a function of the pair's parts."""

from typing import TypeVar

from zijax.families.base import Guess
from zijax.models.reparameterized import Reparameterized
from zijax.numerics.arrays import Mask, Predictors, Values
from zijax.numerics.module import static
from zijax.numerics.special import log_sum

Value = TypeVar("Value")


class Renamed(Reparameterized):
    """A family that reads its predictors from the pair's parts, which are `outer`."""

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

    def _renamed(self, by_part: dict[str, Value]) -> dict[str, Value]:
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
