"""Get a program's machine code: from the disk if it is there, and else from the compiler."""

import pickle
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree

from zijax._garbage import collections_paused
from zijax.compilation import keys, store
from zijax.compilation.host import fused
from zijax.compilation.users_code import digest_of_constants

Options = Mapping[str, bool | int | str]

JAX_CACHE_HIT = "/jax/compilation_cache/cache_hits"
_CUSTOM_CALL = re.compile(r"custom_call @(\w+)")
_LIBRARY_CALLS = ("lapack_", "cu", "hip")

yielded_to_jax = False
"""Set while a `CompilationCache` is open, which then serves and counts every program."""


class Executable(NamedTuple):
    flat: Callable[..., list[jax.Array]]
    """From the leaves of the arguments to those of the result."""
    result: PyTreeDef
    working_bytes: int = 0
    """What a call needs on each device beside its arguments, by the compiler's own count."""


def working_bytes_of(compiled: jax.stages.Compiled) -> int:
    memory = compiled.memory_analysis()
    return 0 if memory is None else memory.temp_size_in_bytes + memory.output_size_in_bytes


class _Lowered(NamedTuple):
    traced: jax.stages.Traced
    program: jax.stages.Lowered
    result: PyTreeDef


def _lower(function: Callable[..., PyTree], leaves: Sequence[ArrayLike]) -> _Lowered:
    trees = []

    def program(*leaves: jax.Array) -> list[jax.Array]:  # a new function, so JAX traces it anew
        results, tree = jax.tree.flatten(function(*leaves))
        trees.append(tree)
        return results

    with fused(), collections_paused():
        traced = jax.jit(program, keep_unused=True).trace(*leaves)
        return _Lowered(traced, traced.lower(), trees[-1])


@cache
def _load_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it. A stored program would crash without."""
    jax.jit(jnp.linalg.cholesky).lower(np.ones((1, 1), np.float32))


def _read(place: Path, key: str, device: jax.Device, count: int) -> Executable | None:
    if (content := store.read(place, key)) is None:
        return None
    try:
        code, outputs, result, calls_library, working = pickle.loads(zlib.decompress(content))
        if calls_library:
            _load_lapack()
        trees = jax.tree.structure(((0,) * count, {})), jax.tree.structure([0] * outputs)
        flat = serialize_executable.deserialize_and_load(code, *trees, device.client, [device])
    except Exception:  # whatever the cause, compiling is the remedy
        return None
    return Executable(flat, result, working)


def _compile(lowered: _Lowered, options: Options) -> tuple[jax.stages.Compiled, bool]:
    """And whether it is new. One that JAX's own cache supplied cannot be stored again whole."""
    events: list[str] = []

    def listen(event: str, **_: object) -> None:
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        return lowered.program.compile(dict(options)), JAX_CACHE_HIT not in events  # type: ignore[arg-type]
    finally:
        jax.monitoring.unregister_event_listener(listen)


def _device_of(leaves: Sequence[ArrayLike]) -> jax.Device | None:
    """None if the arguments choose their own devices, or other processes take part."""
    if jax.process_count() > 1 or any(getattr(leaf, "committed", False) for leaf in leaves):
        return None
    return None if keys.jax_setting("jax_default_device") is not None else jax.local_devices()[0]


def _key_by_description(
    description: str | None, options: Options, device: jax.Device
) -> str | None:
    with suppress(OSError):
        if description is not None and keys.source_is_as_imported():
            return keys.key_of(f"{description} {options} {keys.source_digest()}", device)
    return None


def _key_by_text(lowered: _Lowered, options: Options, device: jax.Device) -> str:
    constants = digest_of_constants(lowered.traced.jaxpr)
    return keys.key_of(f"{lowered.program.as_text()} {constants} {options}", device)


def _calls_of(lowered: _Lowered, code: bytes) -> set[str]:
    """To print a program is slow, so first look whether its code names such an operation at all."""
    if b"parameter" in code and b"custom-call" not in code:
        return set()
    return set(_CUSTOM_CALL.findall(lowered.program.as_text()))


class Uncompiled(NamedTuple):
    """A traced program that the disk does not have. Any thread may compile it."""

    lowered: _Lowered
    options: Options
    entry: tuple[Path, str] | None = None
    """Where to keep it."""
    described: bool = False
    """Whether it will be found without tracing, so that its entry must hold the result's tree."""

    @property
    def shapes(self) -> PyTree:
        return self.lowered.result.unflatten(self.lowered.traced.out_info)

    def compile(self) -> Executable:
        compiled, is_new = _compile(self.lowered, self.options)
        result, working = self.lowered.result, working_bytes_of(compiled)
        if is_new and self.entry is not None:
            with suppress(Exception):  # not every program can be serialized
                code = serialize_executable.serialize(compiled)[0]
                calls = _calls_of(self.lowered, code)
                # Any other call, such as one back to Python, means nothing in another process.
                if all(name.startswith(_LIBRARY_CALLS) for name in calls):
                    tree = result if self.described else None
                    content = code, result.num_leaves, tree, bool(calls), working
                    store.write(*self.entry, zlib.compress(pickle.dumps(content), 1))
        return Executable(compiled, result, working)


def look_up(
    function: Callable[..., PyTree],
    leaves: Sequence[ArrayLike],
    options: Options,
    description: str | None,
) -> Executable | Uncompiled:
    """A program that has a `description` is found by it, without tracing; others by their text."""
    device = None if yielded_to_jax else _device_of(leaves)
    if device is None or (place := store.folder()) is None:
        return Uncompiled(_lower(function, leaves), options)
    if (key := _key_by_description(description, options, device)) is not None:
        found = _read(place, key, device, len(leaves))
        return found or Uncompiled(_lower(function, leaves), options, (place, key), described=True)
    lowered = _lower(function, leaves)
    key = _key_by_text(lowered, options, device)
    if found := _read(place, key, device, len(leaves)):
        return found._replace(result=lowered.result)
    return Uncompiled(lowered, options, (place, key))
