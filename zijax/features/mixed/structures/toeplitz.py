"""`toep`: the correlation of two effects depends only on how many places apart they stand."""

from dataclasses import dataclass

import numpy as np

from zijax.errors import DataError
from zijax.features.mixed.structures.base import Covariance, Parameter, Parameters, Root, SeenRows
from zijax.features.mixed.structures.scaled import ScaledCorrelation
from zijax.features.mixed.structures.times import numbers_in
from zijax.numerics.library import xp
from zijax.numerics.partial_autocorrelations import Regressions


@dataclass(frozen=True)
class Toeplitz(ScaledCorrelation):
    """Its parameters are the atanh of the partial autocorrelations, so any of them are valid."""

    name = "toep"

    def for_effects(self, parts: tuple[str, ...], labels: tuple[str, ...]) -> Covariance:
        found = super().for_effects(parts, labels)
        if "Intercept" in labels and "[" in "".join(labels):
            raise DataError(
                "In toep(), each time needs an effect of its own, and an intercept would take the "
                "first one's place. Write toep(0 + C(t) | g)."
            )
        # Only a factor's levels are times. The digits in the names of other columns are not.
        times = numbers_in(labels) if all(label.endswith("]") for label in labels) else None
        steps = np.zeros(1) if times is None else np.diff(times)
        if (uneven := np.flatnonzero(~np.isclose(steps, steps[0], 1e-6, 0))).size:
            first, second, third = labels[uneven[0] - 1 : uneven[0] + 2]
            raise DataError(
                f"toep() takes its effects for equally spaced times in order, and {first!r}, "
                f"{second!r} and {third!r} are not. Number the times 1, 2, 3 and so on if they "
                "are meant to be. Otherwise use ar1() or ou(), which follow the gaps."
            )
        return found

    def correlation_parameters(self, size: int) -> list[Parameter]:
        later = [
            Parameter(f"atanh_partial_{lag}", f"cor_{lag}", (), -1, 1, is_alone=False)
            for lag in range(2, size)
        ]
        return [Parameter("atanh_cor_1", "cor_1", (), -1, 1), *later]

    def correlation_root(self, own: Parameters, size: int) -> Root:
        return Regressions.of(xp.tanh(own), 1 / xp.cosh(own) ** 2).root()

    def check_seen(self, seen: SeenRows) -> None:
        for lag in range(1, len(seen.effects)):
            if not np.diagonal(seen.together, lag).any():
                raise DataError(
                    f"No level of {seen.group!r} has rows of two effects that are {lag} apart, as "
                    f"{seen.effects[0]!r} and {seen.effects[lag]!r} are, so toep() cannot estimate "
                    "the correlation at that lag. Use ar1() or cs()."
                )
