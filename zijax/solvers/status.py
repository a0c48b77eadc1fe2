"""How a fit ended."""

from enum import IntEnum
from typing import Any

from jaxtyping import Int

from zijax.numerics.library import xp
from zijax.numerics.types import Array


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


def reached_supremum(status: Any) -> Any:
    return status <= Status.UNIDENTIFIED.value


def first_status(*cases: tuple[Any, Status], otherwise: int) -> Int[Array, "..."]:
    """The status of the first case whose condition holds."""
    status = xp.int32(int(otherwise))
    for condition, code in reversed(cases):
        status = xp.where(condition, code.value, status)
    return status


def labels_of(codes: Any) -> list[str]:
    labels = [status.label for status in Status]
    return [labels[code] for code in codes]
