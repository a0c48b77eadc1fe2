"""Sizes of work that suit the device."""

from zijax.compilation.limits import cores

__all__ = ["cores", "power_of_two_below"]


def power_of_two_below(count: float) -> int:
    return 1 << max(0, int(count).bit_length() - 1)
