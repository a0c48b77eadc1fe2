"""Sizes of work that suit the device."""

import os

import jax

_UNKNOWN_BYTES = 2**32


def accelerator_bytes() -> int | None:
    """The memory of one device; None on a CPU, where the cache matters more."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_BYTES)


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def power_of_two_below(count: float) -> int:
    return 1 << max(0, int(count).bit_length() - 1)
