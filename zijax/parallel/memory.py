"""How much memory the host has free, and a refusal of work that would need more."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from zijax.errors import DataError

ALWAYS_FITS = 2**27
_NO_LIMIT = 2**60


class _ControlGroup(NamedTuple):
    """The files in which Linux keeps a limit on the memory of some processes."""

    limit: Path
    usage: Path
    file_cache: tuple[str, str]
    """The entries of memory.stat that count as usage, but are given back when they are needed."""

    def free_bytes(self) -> int:
        try:
            limit, usage = (int(path.read_text()) for path in (self.limit, self.usage))
            lines = (self.limit.parent / "memory.stat").read_text().splitlines()
            entries = dict(map(str.split, lines))
        except (OSError, ValueError):  # a limit may read "max"
            return _NO_LIMIT
        return limit - usage + sum(int(entries.get(name, 0)) for name in self.file_cache)


def _groups_of(line: str, mounts: Path) -> Iterator[_ControlGroup]:
    """A job's own group is often unlimited, inside another that is limited."""
    _, controllers, own = line.split(":", 2)
    if not controllers:
        top, files, prefix = mounts, ("memory.max", "memory.current"), ""
    elif "memory" in controllers.split(","):
        top, prefix = mounts / "memory", "total_"
        files = "memory.limit_in_bytes", "memory.usage_in_bytes"
    else:
        return
    inner, cached = Path(own.lstrip("/")), (f"{prefix}inactive_file", f"{prefix}active_file")
    for folder in (top / level for level in (inner, *inner.parents)):
        if (folder / files[0]).is_file():
            yield _ControlGroup(folder / files[0], folder / files[1], cached)


@cache
def _control_groups(root: Path) -> list[_ControlGroup]:
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        return [group for line in lines for group in _groups_of(line, root / "sys/fs/cgroup")]
    except (OSError, ValueError):
        return []


def available_bytes(root: Path = Path("/")) -> int:
    import psutil

    limits = (group.free_bytes() for group in _control_groups(root))
    return max(0, min([psutil.virtual_memory().available, *limits]))


def in_gib(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB"


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > ALWAYS_FITS and needed > (available := available_bytes()):
        raise DataError(
            f"{what} would need about {in_gib(needed)} of memory, and {in_gib(available)} is "
            f"free. {remedy}"
        )
