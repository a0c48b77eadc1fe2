"""Sizes of work that suit the device."""

import jax

from zijax.compilation.keys import cores

__all__ = ["accelerator_bytes", "cores", "power_of_two_below"]

_UNKNOWN_BYTES = 2**32


def accelerator_bytes() -> int | None:
    """The memory of one device; None on a CPU, where the cache matters more."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_BYTES)


def power_of_two_below(count: float) -> int:
    return 1 << max(0, int(count).bit_length() - 1)
