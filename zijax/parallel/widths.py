"""How many replicates each device vectorizes together."""

from typing import NamedTuple

from zijax.errors import DataError
from zijax.numerics.hardware import power_of_two_below
from zijax.parallel.devices import Devices

MOST_LANES = 4096


class Width(NamedTuple):
    lanes: int
    is_given: bool = False
    """Whether the user asked for it, so that it must not be changed."""
    is_short: bool = False
    """Whether a replicate's arrays are so short that it is better compiled as one kernel."""

    @classmethod
    def of(
        cls, given: int | None, count: int, working_bytes: int, devices: Devices, on_cpu: int = 1
    ) -> "Width":
        """For `count` replicates. `working_bytes`, of one, is only a first guess.

        A CPU takes a few at a time, to stay in its cache, and an accelerator as many as fit.
        """
        share, memory = max(1, -(-count // devices.size)), devices.target.memory
        if given is not None:
            return cls(min(given, share), is_given=True)
        if memory is None:
            lanes = min(on_cpu, share)
        else:
            most = min(MOST_LANES, max(1, memory // 4 // working_bytes))
            turns = -(-share // most)
            even = -(-share // turns)  # so that the last turn is as full as the others
            step = max(1, power_of_two_below(even) // 8)  # few widths, few compilations
            lanes = min(most, -(-even // step) * step)
        return cls(min(devices.gather(lanes)))

    def narrower(self, reason: str, share: float = 0.5) -> "Width":
        """At most half as wide, after this one ran out of memory."""
        if self.lanes == 1:
            raise DataError(f"One replicate ran out of memory. {reason} Use fewer rows or columns.")
        if self.is_given:
            raise DataError(
                f"{self.lanes:,} replicates at once ran out of memory. {reason} Give a smaller "
                "batch_size, or leave it out."
            )
        return Width(max(1, int(self.lanes * min(share, 0.5))))
