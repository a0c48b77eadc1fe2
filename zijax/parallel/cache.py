"""Keep compiled programs on disk, so that a later process need not compile them again."""

import os
import stat
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from zijax.errors import ModelError

_HIT = "/jax/compilation_cache/cache_hits"
_REQUEST = "/jax/compilation_cache/compile_requests_use_cache"


class CompilationCache:
    """JAX's persistent compilation cache, from now until `close()` or the end of a `with` block.

    It serves all of the process's JAX programs. The folder holds machine code that will be run,
    so only you may be able to write to it.

    Attributes:
        folder: where the programs are; it is made if need be, and never emptied.
        hits: how many programs have been read from it.
    """

    _open: "CompilationCache | None" = None

    def __init__(self, folder: str | os.PathLike):
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise ModelError(f"folder must be a path, not {folder!r}.")
        self.folder = Path(folder).expanduser().absolute()
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(self.folder, os.W_OK):
            raise PermissionError(f"The folder {self.folder} cannot be written to.")
        if os.name == "posix" and self.folder.stat().st_mode & stat.S_IWOTH:
            raise ModelError(
                f"Anyone may write to {self.folder}, and its programs would be run. Give a folder "
                "of your own."
            )
        if (other := CompilationCache._open) is not None:
            other.close()
        self.hits = self._requests = 0
        # JAX would skip programs that compile within a second, as many of these do.
        self._before = _configure(
            jax_enable_compilation_cache=True,
            jax_compilation_cache_dir=str(self.folder),
            jax_persistent_cache_min_compile_time_secs=0.0,
        )
        jax.monitoring.register_event_listener(self._count)
        CompilationCache._open = self

    @property
    def misses(self) -> int:
        """How many programs were not there, and had to be compiled."""
        return self._requests - self.hits

    def _count(self, event: str, **_: Any) -> None:
        self.hits += event == _HIT
        self._requests += event == _REQUEST

    def close(self) -> None:
        """Give JAX its earlier settings back. Opening another cache does this too."""
        if CompilationCache._open is self:
            jax.monitoring.unregister_event_listener(self._count)
            _configure(**self._before)
            CompilationCache._open = None

    def __enter__(self) -> "CompilationCache":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<CompilationCache in {self.folder}: {self.hits} hits, {self.misses} misses>"


def _configure(**settings: Any) -> dict[str, Any]:
    """Returns the settings that it replaced."""
    before = {name: getattr(jax.config, name) for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads them once, at its first compilation
    return before
