"""JAX's own cache of compiled programs, for users who want it to serve their code too."""

import os
import stat
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from zijax.compilation import executables, store
from zijax.errors import ModelError

_REQUEST = "/jax/compilation_cache/compile_requests_use_cache"


class CompilationCache:
    """JAX's persistent compilation cache, from now until `close()` or the end of a `with` block.

    zijax keeps its own programs without this. While it is open, it serves those and all of the
    process's other JAX programs instead. The folder holds machine code that will be run, so it must
    be yours, and nobody else may be able to write to it.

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
        if not store.is_private(status := self.folder.stat()):
            who = "Anyone" if status.st_mode & stat.S_IWOTH else "Another user"
            raise ModelError(
                f"{who} may write to {self.folder}, and its programs would be run. Give a folder "
                "that you own, with the mode 700."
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
        CompilationCache._open, executables.yielded_to_jax = self, True

    @property
    def misses(self) -> int:
        """How many programs were not there, and had to be compiled."""
        return self._requests - self.hits

    def _count(self, event: str, **_: object) -> None:
        self.hits += event == executables.JAX_CACHE_HIT
        self._requests += event == _REQUEST

    def close(self) -> None:
        """Give JAX its earlier settings back. Opening another cache does this too."""
        if CompilationCache._open is self:
            jax.monitoring.unregister_event_listener(self._count)
            _configure(**self._before)
            CompilationCache._open, executables.yielded_to_jax = None, False

    def __enter__(self) -> "CompilationCache":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<CompilationCache in {self.folder}: {self.hits} hits, {self.misses} misses>"


def _configure(**settings: bool | str | float | None) -> dict[str, bool | str | float | None]:
    """Returns the settings that it replaced."""
    before = {name: getattr(jax.config, name) for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads them once, at its first compilation
    return before
