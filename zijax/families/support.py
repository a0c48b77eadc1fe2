"""The set of values that a response may take."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Support:
    """An interval, closed if `discrete` and open otherwise, with single values added or removed."""

    lower: float = 0
    upper: float = math.inf
    discrete: bool = True
    added: tuple[float, ...] = ()
    removed: tuple[float, ...] = ()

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
