"""`cs`, compound symmetry: any two effects have the same correlation."""

from dataclasses import dataclass

import numpy as np

from zijax.errors import DataError
from zijax.features.mixed.structures.base import Parameter, Parameters, Root, SeenRows
from zijax.features.mixed.structures.scaled import ScaledCorrelation
from zijax.numerics.library import xp


@dataclass(frozen=True)
class CompoundSymmetry(ScaledCorrelation):
    """Among n effects, Fisher's z is half the log of (1 + (n - 1)ρ) / (1 - ρ).

    That is the ratio of the matrix's two eigenvalues, so ρ lies between -1 / (n - 1) and 1.
    """

    name = "cs"

    def correlation_parameters(self, size: int) -> list[Parameter]:
        return [Parameter("fisher_z", "cor", (), -1 / (size - 1), 1)]

    def correlation_root(self, own: Parameters, size: int) -> Root:
        """The symmetric one."""
        across = xp.sqrt(size / (xp.exp(2 * own[0]) + size - 1))
        along = xp.sqrt(size / (1 + (size - 1) * xp.exp(-2 * own[0])))
        return across * xp.eye(size, dtype=own.dtype) + (along - across) / size

    def check_seen(self, seen: SeenRows) -> None:
        if not np.triu(seen.together, 1).any():
            raise DataError(
                f"No level of {seen.group!r} has rows of two of the effects in cs(), so the data "
                "show nothing of their correlation. Use diag(), or a coarser group."
            )
