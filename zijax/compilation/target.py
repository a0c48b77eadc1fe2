"""The kind of device that code is being written for. All that differs on a GPU asks here."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from enum import IntEnum
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax

from zijax.compilation.keys import jax_setting

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_UNKNOWN_BYTES = 2**32


@dataclass(frozen=True)
class DeviceKind:
    platform: str
    """As JAX names it: "cpu", "gpu" or "tpu"."""
    memory: int | None = None
    """The bytes of one device. None on a CPU, where the cache matters more."""

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"


class Optimization(IntEnum):
    NONE = 0
    HASTY = 1
    THOROUGH = 2
    ONE_KERNEL = 3
    """Thorough, and without any call to a library."""


_TRACED_FOR: ContextVar[DeviceKind | None] = ContextVar("traced_for", default=None)
_OPTIMIZATION = ContextVar("optimization", default=Optimization.HASTY)
_MEMORY_SHARE = ContextVar("memory_share", default=1.0)
_pretended: DeviceKind | None = None


@cache
def _described(device: jax.Device) -> DeviceKind:
    if device.platform == "cpu":
        return DeviceKind("cpu")
    return DeviceKind(
        device.platform, (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_BYTES)
    )


def default_device() -> jax.Device:
    """Where JAX puts an array that names no device."""
    chosen = jax_setting("jax_default_device")
    if isinstance(chosen, jax.Device):
        return chosen
    return jax.local_devices(backend=chosen if isinstance(chosen, str) else None)[0]


def target_of(device: jax.Device) -> DeviceKind:
    own, share = _pretended or _described(device), _MEMORY_SHARE.get()
    return own if own.memory is None else DeviceKind(own.platform, int(share * own.memory))


@contextmanager
def with_share_of_memory(share: float) -> Iterator[None]:
    """Whatever is sized by an accelerator's memory, such as a block of rows, shrinks with it."""
    token = _MEMORY_SHARE.set(share)
    try:
        yield
    finally:
        _MEMORY_SHARE.reset(token)


def current_target() -> DeviceKind:
    """That of the program being traced, and else that of the default device."""
    return _TRACED_FOR.get() or target_of(default_device())


def target_of_data(leaves: Iterable[object]) -> DeviceKind:
    """A program runs where its committed arguments lie."""
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return target_of(next(iter(leaf.sharding.addressable_devices)))
    return current_target()


@cache
def _in_jaxs_keys() -> Callable[[DeviceKind], AbstractContextManager]:
    """JAX keeps the traces of jitted helpers, and must not use one target's for another."""
    return jax.make_user_context()


@contextmanager
def tracing_for(target: DeviceKind) -> Iterator[None]:
    """Matrix products then keep all their digits, where a GPU would use TF32, which has three."""
    token = _TRACED_FOR.set(target)
    try:
        with _in_jaxs_keys()(target), jax.default_matmul_precision("highest"):
            yield
    finally:
        _TRACED_FOR.reset(token)


@cache
def _optimization_in_jaxs_keys() -> Callable[[Hashable], AbstractContextManager]:
    return jax.make_user_context((True, False))


@contextmanager
def optimizing(level: Optimization) -> Iterator[None]:
    """Trace a program that will be compiled so."""
    token = _OPTIMIZATION.set(level)
    try:
        with _optimization_in_jaxs_keys()((is_optimized(), is_one_kernel())):
            yield
    finally:
        _OPTIMIZATION.reset(token)


def is_optimized() -> bool:
    """If the program being traced is not, nothing is vectorized, and the shortest code is best."""
    return _OPTIMIZATION.get() > Optimization.NONE


def runs_long() -> bool:
    """Whether the program being traced repays code that is quicker, but slower to compile."""
    return _OPTIMIZATION.get() >= Optimization.THOROUGH


def is_one_kernel() -> bool:
    return _OPTIMIZATION.get() == Optimization.ONE_KERNEL


def for_its_data(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function of arrays that users call, or compile, themselves."""

    @wraps(function)
    def traced(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
        values = [*given, *named.values()]
        arrays = values + [a for own in values if isinstance(own, Mapping) for a in own.values()]
        with tracing_for(target_of_data(arrays)):
            return function(*given, **named)

    return traced


@contextmanager
def on_a_cpu() -> Iterator[None]:
    """Trace and run as on a CPU, so that a result has the same bits beside any accelerator."""
    with tracing_for(DeviceKind("cpu")), ExitStack() as stack:
        if default_device().platform != "cpu":
            with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


@contextmanager
def pretending(target: DeviceKind) -> Iterator[None]:
    """Take every device for this one, in all threads. So a CPU can run a GPU's code."""
    global _pretended
    before, _pretended = _pretended, target
    try:
        with _in_jaxs_keys()(target):
            yield
    finally:
        _pretended = before
