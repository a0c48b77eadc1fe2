"""What Linux allows this process: its cores, and the control groups that limit it."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path


def control_groups(controller: str, root: Path) -> Iterator[Path]:
    """Their folders. A job's own group is often unlimited, inside another that is limited."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                top, inner = root / "sys/fs/cgroup" / (controllers and controller), Path(own[1:])
                yield from (top / level for level in (inner, *inner.parents))


def _quotas(folder: Path) -> Iterator[int]:
    """In whole cores, by either version of control groups. No limit reads "max" or -1."""
    for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
            if quota > 0 < period:
                yield math.ceil(quota / period)


@cache
def _quota(root: Path) -> int | None:
    return min((q for folder in control_groups("cpu", root) for q in _quotas(folder)), default=None)


def cores(root: Path = Path("/")) -> int:
    """Those that this process may use, by its affinity and by its quota of processor time."""
    has_affinity = hasattr(os, "sched_getaffinity")
    allowed = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return min(allowed, _quota(root) or allowed)
