"""How a fit ended."""

from enum import IntEnum
from typing import Any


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
