"""The set of values that a response may take."""

import math
from dataclasses import dataclass
from typing import Any

from zijax.errors import ModelError
from zijax.numerics.arrays import Values
from zijax.numerics.library import xp


@dataclass(frozen=True)
class Support:
    """An interval, closed if `discrete` and open otherwise, with single values added or removed."""

    lower: float = 0
    upper: float = math.inf
    discrete: bool = True
    added: tuple[float, ...] = ()
    removed: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not self.lower < self.upper or (self.discrete and not float(self.lower).is_integer()):
            raise ModelError("A support needs lower < upper, and if discrete a whole lower end.")

    def contains(self, y: Any) -> Any:
        """Elementwise, for a number or an array of NumPy or JAX."""
        if self.discrete:
            whole = y.round() == y if hasattr(y, "round") else float(y).is_integer()
            inside = (y >= self.lower) & (y <= self.upper) & (y < math.inf) & whole
        else:
            inside = (y > self.lower) & (y < self.upper)
        for value in self.removed:
            inside = inside & (y != value)
        for value in self.added:
            inside = inside | (y == value)
        return inside

    def has_mass_at(self, value: float) -> bool:
        return value in self.added or (self.discrete and bool(self.contains(value)))

    @property
    def example(self) -> float:
        """A value inside, to stand in for those at which the density cannot be evaluated."""
        candidates = [self.lower + k for k in range(len(self.removed) + 1)] if self.discrete else []
        candidates += [1.0, (self.lower + self.upper) / 2, self.lower + 1, self.upper - 1]
        return next(c for c in candidates if self.contains(c) and c not in self.added)

    def to_line(self, y: Values) -> Values:
        """Stretch the interval to the real line, by a log for each finite end."""
        from_lower = xp.log(y - self.lower) if self.lower > -math.inf else 0
        from_upper = xp.log(self.upper - y) if self.upper < math.inf else 0
        return y if self.is_line else xp.subtract(from_lower, from_upper)

    def from_line(self, t: Values) -> tuple[Values, Values]:
        """The inverse of `to_line`, and the log of its slope."""
        if self.is_line:
            return t, xp.zeros_like(t)
        if self.upper == math.inf:
            return self.lower + xp.exp(t), t
        if self.lower == -math.inf:
            return self.upper - xp.exp(-t), -t
        width = self.upper - self.lower
        log_slope = math.log(width) + xp.log_sigmoid(t) + xp.log_sigmoid(-t)
        return self.lower + width * xp.sigmoid(t), log_slope

    @property
    def is_line(self) -> bool:
        return self.lower == -math.inf and self.upper == math.inf

    def __str__(self) -> str:
        text = "whole numbers" if self.discrete else "finite numbers"
        if self.lower > -math.inf:
            text += f" {'from' if self.discrete else 'above'} {self.lower:g}"
        if self.upper < math.inf:
            text += f" {'to' if self.discrete else 'and below'} {self.upper:g}"
        if removed := [value for value in self.removed if value not in self.added]:
            text += f" except {', '.join(f'{value:g}' for value in removed)}"
        if added := [value for value in self.added if value not in self.removed]:
            text += f", and {', '.join(f'{value:g}' for value in added)}"
        return text
