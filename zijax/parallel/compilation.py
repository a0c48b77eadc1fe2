"""Compile programs quickly, and keep no more of them than the process can hold."""

import gc
import time
from functools import lru_cache, partial
from pathlib import Path

import jax

_WIDE = {"xla_cpu_prefer_vector_width": 512}
# The older CPU code generator of JAX 0.10 compiles about 40% faster, and its code runs slower on
# many rows. Later releases do not have it.
_OLDER = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_HASTY = {"xla_llvm_disable_expensive_passes": True}

fast_jit = partial(jax.jit, compiler_options=_WIDE)
"""For programs that run longer than they compile. Neither kind can be called inside another."""
quick_jit = partial(jax.jit, compiler_options=_WIDE | _OLDER | _HASTY)


def share_of_maps() -> float:
    """How much of Linux's limit on memory maps is used. Each CPU program takes hundreds."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 0.0


@lru_cache(maxsize=1)
def _make_room_once(period: float) -> None:
    if share_of_maps() > 0.8:
        jax.clear_caches()
        gc.collect()


def make_room() -> None:
    """Drop the compiled programs before the limit ends the process. It looks every two seconds."""
    _make_room_once(time.monotonic() // 2)
