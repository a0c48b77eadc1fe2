"""How much memory the host has free, and a refusal of work that would need more."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

from zijax.compilation.limits import control_groups
from zijax.errors import DataError

ALWAYS_FITS = 2**27
_NO_LIMIT = 2**60
_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
"""In each version of control groups: the limit, the usage, and the prefix of the statistics."""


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


@cache
def _control_groups(root: Path) -> list[_ControlGroup]:
    return [
        _ControlGroup(
            folder / limit, folder / usage, (f"{kind}inactive_file", f"{kind}active_file")
        )
        for folder in control_groups("memory", root)
        for limit, usage, kind in _FILES
        if (folder / limit).is_file()
    ]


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
