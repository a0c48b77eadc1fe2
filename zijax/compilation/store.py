"""The user's own folder of compiled programs. Whatever goes wrong here only costs time."""

import hashlib
import logging
import math
import os
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

SWITCH = "ZIJAX_CACHE"
"""The environment variable that names another folder, or is "off"."""
MOST_BYTES = 2**29

_SUFFIX = ".zijax-program"
_CHECKSUM_BYTES = 32
_SLACK = 1 / 64
"""The share of `MOST_BYTES` that a process writes between two looks at the whole folder."""

_untrimmed: dict[Path, float] = {}


def is_private(status: os.stat_result) -> bool:
    """Whether only this user can have written it."""
    if os.name != "posix":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _report(folder: Path, reason: str) -> None:
    # Not a warning, since a filter could turn that into an error.
    logging.getLogger("zijax").warning(f"zijax keeps no compiled programs in {folder}: {reason}")


def _usual_folder() -> Path:
    from platformdirs import user_cache_path

    usual, home = user_cache_path("zijax", appauthor=False), Path.home()
    if not usual.is_absolute() or (usual.is_relative_to(home) and not home.is_dir()):
        raise FileNotFoundError("There is no home folder.")
    return usual


def folder() -> Path | None:
    """Where the programs are, if they are kept and that place is private."""
    chosen = os.environ.get(SWITCH, "")
    if chosen.lower() in ("off", "0", "false", "no"):
        return None
    try:
        path = Path(chosen).expanduser().absolute() if chosen else _usual_folder()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if is_private(path.stat()):
            return path
        _report(path, "another user owns it or may write to it, and its programs would be run.")
    except (OSError, RuntimeError, KeyError) as error:  # the last two from a user without a home
        if chosen:
            _report(Path(chosen), str(error))
    return None


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(place: Path, key: str) -> bytes | None:
    """None unless the entry is whole, and the user's own."""
    path = place / f"{key}{_SUFFIX}"
    try:
        with path.open("rb") as file:
            # The open file is checked, since a folder above it may have been swapped.
            if not is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)  # so that it is the last to be removed
    return content if checksum == _checksum(key, content) else None


def write(place: Path, key: str, content: bytes) -> None:
    """Other processes see the whole entry, or none."""
    with suppress(OSError):
        handle, draft = tempfile.mkstemp(suffix=_SUFFIX, dir=place)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(draft, place / f"{key}{_SUFFIX}")
        finally:
            Path(draft).unlink(missing_ok=True)
        _untrimmed[place] = _untrimmed.get(place, math.inf) + len(content)
        if _untrimmed[place] > _SLACK * MOST_BYTES:
            _untrimmed[place] = 0
            _trim(place)


def _trim(place: Path) -> None:
    """Remove the entries that were used longest ago, and the drafts of killed processes too."""
    entries = []
    for entry in os.scandir(place):
        with suppress(FileNotFoundError):  # another process is trimming
            if entry.name.endswith(_SUFFIX):
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > MOST_BYTES:
            Path(path).unlink(missing_ok=True)
