"""Whether a compiled program fits its devices, and what to do when it does not."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax
from jaxtyping import PyTree

from zijax.compilation.jit import Jitted
from zijax.compilation.target import with_share_of_memory
from zijax.errors import DataError
from zijax.parallel.devices import Devices
from zijax.parallel.memory import ALWAYS_FITS, available_bytes, in_gib

Result = TypeVar("Result")

_MOST_HALVINGS = 6
_USABLE = 0.9  # free memory comes in pieces


class OutOfMemory(MemoryError):
    """Every process of the call raises it at the same point, so all can try again."""

    def __init__(self, reason: str, share: float = 0.5):
        super().__init__(reason, share)
        self.share = share
        """Of the work, that may fit."""

    def __str__(self) -> str:
        return self.args[0]


def free_bytes(devices: Devices) -> int:
    """On the fullest device of this process."""
    local, memory = devices.mesh.local_devices, devices.target.memory
    if memory is None:
        return available_bytes() // len(local)
    with with_share_of_memory(1):
        memory = devices.target.memory or 0
    used = max((device.memory_stats() or {}).get("bytes_in_use", 0) for device in local)
    return int(_USABLE * (memory - used))


def require_room(needed: int, devices: Devices) -> None:
    """All the processes must call this."""
    is_slight = needed < ALWAYS_FITS and devices.target.is_cpu
    sizes = devices.gather((needed, needed if is_slight else free_bytes(devices)))
    for needed, free in sizes:
        if needed > free:
            reason = f"It needs {in_gib(needed)} on a device that has {in_gib(free)} free."
            raise OutOfMemory(reason, free / needed)


@contextmanager
def exhaustion_named() -> Iterator[None]:
    """JAX has one type of error for all that can fail on a device."""
    try:
        yield
    except OutOfMemory:
        raise
    except (jax.errors.JaxRuntimeError, ValueError, MemoryError) as error:
        is_named = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
        if is_named or isinstance(error, MemoryError):
            raise OutOfMemory(str(error).partition("\n")[0]) from error
        raise


def start_if_it_fits(program: Jitted[Result], devices: Devices, *arguments: PyTree) -> Result:
    """Arguments that are still on the host count too."""
    compiled, leaves = program.prepared(*arguments)
    copied = sum(getattr(leaf, "nbytes", 0) for leaf in leaves if not isinstance(leaf, jax.Array))
    require_room(compiled.working_bytes + (0 if devices.target.is_cpu else copied), devices)
    return compiled.result.unflatten(compiled.flat(*leaves))


def halving(work: Callable[[], Result], devices: Devices, what: str, remedy: str) -> Result:
    """Each time that `work` runs out of memory, it begins again with pieces of half the size.

    Several processes try again only after `require_room`. One that failed in the middle of their
    sums would add its next sums to the others' old ones.
    """
    for halvings in range(1 if devices.target.is_cpu else 1 + _MOST_HALVINGS):
        try:
            with with_share_of_memory(0.5**halvings):
                return work() if devices.processes > 1 else exhaustion_named()(work)()
        except OutOfMemory as error:
            reason = str(error)
    raise DataError(f"{what} ran out of memory. {reason} {remedy}")
