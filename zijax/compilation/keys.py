"""Name a program by all that it depends on, so that another process can find it."""

import dataclasses
import hashlib
import os
import platform
import sys
import time
from collections.abc import Iterable
from functools import cache, partial
from importlib import import_module
from itertools import takewhile
from pathlib import Path
from types import FunctionType

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from zijax.compilation.limits import cores

_IMPORTED = time.time()
_PROCESSOR_LINES = ("vendor_id", "model name", "flags", "Features", "CPU part", "isa")
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")


class Foreign(Exception):
    """The value is not zijax's own, so its name says nothing of what it computes."""


def _name(value: type | FunctionType) -> str:
    package = (value.__module__ or "").partition(".")[0]
    if package not in ("zijax", "builtins", "collections") or "<" in value.__qualname__:
        raise Foreign(value)
    return f"{value.__module__}.{value.__qualname__}"


def _listed(kind: str, items: Iterable[object]) -> str:
    return f"{kind}({', '.join(map(describe, items))})"


def describe(value: object) -> str:
    """Text that is the same in every process, and differs for values that compile differently."""
    if value is None or isinstance(value, bool | int | float | str | np.dtype | np.generic):
        return repr(value)
    if isinstance(value, type | FunctionType):
        return _name(value)
    if isinstance(value, PyTreeDef):
        return _listed("tree", [value.node_data(), *value.children()])
    if isinstance(value, partial):
        return _listed("partial", [value.func, value.args, value.keywords])
    if isinstance(value, tuple | list | dict):
        return _listed(_name(type(value)), value.items() if isinstance(value, dict) else value)
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, f.name) for f in dataclasses.fields(value) if f.compare]
        return _listed(_name(type(value)), fields)
    raise Foreign(value)


@cache
def _source_files() -> list[Path]:
    return sorted(Path(__file__).parent.parent.rglob("*.py"))


@cache
def source_digest() -> str:
    """Installs from git may differ under one version number."""
    return hashlib.sha256(b"".join(file.read_bytes() for file in _source_files())).hexdigest()


def source_is_as_imported() -> bool:
    """After an upgrade under a running process, the files no longer describe its code."""
    files = _source_files()
    return bool(files) and all(file.stat().st_ctime < _IMPORTED for file in files)


def jax_setting(name: str) -> object:
    """Its value in this thread. JAX adds the settings to its `config` only as it is imported."""
    return getattr(jax.config, name)


def processor() -> str:
    """Machine code for one processor can crash another, and clusters share home folders."""
    lines: list[str] = []
    if (path := Path("/proc/cpuinfo")).exists():
        with path.open() as file:
            lines = [*takewhile(str.strip, file)]  # the first core's
    features = getattr(import_module("numpy._core._multiarray_umath"), "__cpu_features__", {})
    own = [line for line in lines if line.startswith(_PROCESSOR_LINES)]
    return repr([platform.machine(), own or platform.processor(), features, cores()])


@cache
def _installation() -> str:
    # The names of these folders hold the versions, and spare importing the optional libraries.
    folders = [name for path in sys.path if os.path.isdir(path) for name in os.listdir(path)]
    versions = sorted(name for name in folders if name.partition("-")[0] in _LIBRARIES)
    imported = [module.__version__ for module in (jax, jax.lib, np)]
    return repr([sys.version, sys.platform, versions, imported, processor()])


def key_of(program: str, device: jax.Device) -> str:
    """`program` says what is computed. This adds where, and under which settings."""
    memory = (device.memory_stats() or {}).get("bytes_limit")
    where = [device.id, device.device_kind, device.client.platform_version, memory]
    settings = [sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS", "")]
    return hashlib.sha256(repr([program, where, settings, _installation()]).encode()).hexdigest()
