"""How a fit ended."""

from collections.abc import Iterable
from enum import IntEnum
from typing import overload

import numpy as np
from jaxtyping import ArrayLike, Bool, Int

from zijax.numerics.library import xp
from zijax.numerics.types import Array

RUNNING = -1
"""In place of a status, while an iteration goes on."""


class Status(IntEnum):
    """The codes in `Estimate.status`. Up to UNIDENTIFIED, the supremum was reached."""

    CONVERGED = 0
    BOUNDARY = 1
    SEPARATION = 2
    UNIDENTIFIED = 3
    MAX_STEPS = 4
    STALLED = 5
    NOT_FINITE = 6

    @property
    def label(self) -> str:
        return self.name.lower()


@overload
def reached_supremum(status: int) -> bool: ...
@overload
def reached_supremum(status: Int[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]: ...
@overload
def reached_supremum(status: Int[Array, "..."]) -> Bool[Array, "..."]: ...
def reached_supremum(status: int | Int[Array, "..."]) -> bool | Bool[Array, "..."]:
    return status <= Status.UNIDENTIFIED.value


def first_status(*cases: tuple[ArrayLike, Status], otherwise: int) -> Int[Array, "..."]:
    """The status of the first case whose condition holds."""
    status = xp.int32(int(otherwise))
    for condition, code in reversed(cases):
        status = xp.where(condition, code.value, status)
    return status


def labels_of(codes: Iterable[int]) -> list[str]:
    labels = [status.label for status in Status]
    return [labels[code] for code in codes]
