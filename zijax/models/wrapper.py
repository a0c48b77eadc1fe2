"""The common ground of distributions that are built from another."""

import math
import numbers
from collections.abc import Iterable

from jaxtyping import PyTree

from zijax.errors import ModelError
from zijax.families.base import Family, Guess
from zijax.families.support import Support
from zijax.numerics.arrays import Mask, Predictors, Values
from zijax.numerics.decimals import as_decimal


class Wrapper(Family):
    """Defers to `family` in all that a subclass does not change."""

    family: Family

    @property
    def parts(self) -> tuple[str, ...]:
        return self.family.parts

    @property
    def support(self) -> Support:
        return self.family.support

    @property
    def label(self) -> str:
        return self.family.label

    @property
    def has_trials(self) -> bool:
        return self.family.has_trials

    @property
    def _is_closed_form(self) -> bool:  # type: ignore[override]
        return self.family._is_closed_form

    @property
    def _response_shape(self) -> tuple[int, ...]:
        return self.family._response_shape

    def _require_one_response(self, subject: str) -> None:
        self.family._require_one_response(subject)

    @property
    def regressed_parts(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.family.regressed_parts, *self.inflation_parts]))

    def prepare(self, y: Values) -> PyTree:
        return self.family.prepare(y)

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        return self.family.guess(y, weights, known)

    def main_unit(self, guess: Guess) -> Values | None:
        return self.family.main_unit(guess)

    def natural(self, part: str, predictor: Values) -> tuple[str, Values] | None:
        return self.family.natural(part, predictor)

    def meaning(self, part: str) -> str:
        return self.family.meaning(part)

    def link_of(self, part: str) -> str | None:
        return self.family.link_of(part)

    def unwrapped(self, eta: Predictors) -> tuple[Family, Predictors]:
        return self.family.unwrapped(eta)

    def limit(self, part: str, rising: bool) -> str | None:
        return self.family.limit(part, rising)

    def at_edge(self, eta: Predictors) -> dict[str, Mask]:
        return self.family.at_edge(eta)


def distinct_values(values: float | Iterable[float], role: str) -> tuple[float, ...]:
    """One number or several, sorted."""
    listed = list(values) if isinstance(values, Iterable) else [values]
    if not listed or not all(
        isinstance(v, numbers.Real) and not isinstance(v, bool) and math.isfinite(v) for v in listed
    ):
        raise ModelError(f"The {role} values must be one or more finite numbers, not {values!r}.")
    if len(set(listed)) < len(listed):
        raise ModelError(f"The {role} values {listed} repeat a value.")
    return tuple(sorted(as_decimal(value) + 0.0 for value in listed))


def number_text(value: float) -> str:
    return str(int(value)) if float(value).is_integer() else repr(float(value))
