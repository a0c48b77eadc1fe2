"""The devices that a call uses, and what its processes tell each other."""

import pickle
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int, UInt8

from zijax.compilation.forks import require_own_threads
from zijax.compilation.jit import unoptimized_jit
from zijax.compilation.keys import jax_setting
from zijax.compilation.target import DeviceKind, default_device, target_of
from zijax.errors import ModelError
from zijax.models.rows import AXIS, Rows, by_rows
from zijax.numerics.arrays import Tree
from zijax.parallel.padding import pad_rows

MeshLike = Mesh | Sequence[jax.Device] | str | None
"""What `mesh=` takes."""
Result = TypeVar("Result")

_SHORT_MESSAGE = 4096
_LENGTH = np.dtype("<u8")


def _mesh_of(devices: Iterable[jax.Device]) -> Mesh:
    return Mesh(np.array(list(devices)), (AXIS,))


def _listed(mesh: object) -> list[jax.Device]:
    if isinstance(mesh, str) and mesh == "all":
        return jax.devices()
    listed = list(mesh.devices.flat) if isinstance(mesh, Mesh) else mesh
    listed = [listed] if isinstance(listed, jax.Device) else listed
    if not (
        isinstance(listed, list | tuple)
        and listed
        and all(isinstance(device, jax.Device) for device in listed)
        and len(set(listed)) == len(listed)
    ):
        raise ModelError(f"mesh must be 'all', a JAX mesh or a list of devices, not {mesh!r}.")
    return list(listed)


@partial(unoptimized_jit, static_argnums=1)
def _everywhere(lines: UInt8[jax.Array, "devices bytes"], mesh: Mesh) -> jax.Array:
    spread = partial(lax.all_gather, axis_name=AXIS, tiled=True)
    own, whole = PartitionSpec(AXIS), PartitionSpec()
    return jax.shard_map(spread, mesh=mesh, in_specs=own, out_specs=whole, check_vma=False)(lines)


def _exchanged(message: bytes, room: int, mesh: Mesh) -> UInt8[np.ndarray, "processes room"]:
    """The beginning of every process's message. The mesh has one device of each."""
    line = np.frombuffer(message[:room].ljust(room, b"\0"), np.uint8)[None]
    sharding = NamedSharding(mesh, PartitionSpec(AXIS))
    lines = jax.make_array_from_callback((mesh.size, room), sharding, lambda _: line)
    with jax.disable_jit(False):
        return np.asarray(_everywhere(lines, mesh).addressable_data(0))


def _portable(error: Exception, rank: int) -> Exception:
    """One that the other processes can read."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Process {rank} failed with {type(error).__name__}: {error}")


@dataclass(frozen=True)
class Devices:
    mesh: Mesh
    """Along one axis."""
    given: bool
    """Whether the user chose them."""

    @classmethod
    def of(cls, mesh: MeshLike = None) -> "Devices":
        require_own_threads()
        if mesh is None:
            is_chosen = jax_setting("jax_default_device") is not None
            return cls(_mesh_of([default_device()] if is_chosen else jax.local_devices()), False)
        listed = _listed(mesh)
        owners = {device.process_index for device in listed}
        if owners != {jax.process_index()} and len(owners) < jax.process_count():
            raise ModelError("A mesh must hold devices of this process alone, or of every process.")
        devices = cls(_mesh_of(listed), True)
        devices.gather(None)  # the first exchange times out soonest, so it precedes all work
        return devices

    @cached_property
    def _by_process(self) -> list[list[jax.Device]]:
        owned: dict[int, list[jax.Device]] = {}
        for device in self.mesh.devices.flat:
            owned.setdefault(device.process_index, []).append(device)
        return [owned[process] for process in sorted(owned)]

    @property
    def processes(self) -> int:
        return len(self._by_process)

    @property
    def rank(self) -> int:
        return jax.process_index() if self.processes > 1 else 0

    @cached_property
    def local(self) -> "Devices":
        return Devices(_mesh_of(self.mesh.local_devices), self.given)

    @property
    def target(self) -> DeviceKind:
        return target_of(self.mesh.local_devices[0])

    @property
    def size(self) -> int:
        return self.mesh.size

    @property
    def is_single(self) -> bool:
        """Whether there is only the default device."""
        return self.size == 1 and not self.given

    def gather(self, value: Result) -> list[Result]:
        """Every process's value, in their order. All of them must call this."""
        if self.processes == 1:
            return [value]
        # JAX's own process_allgather needs equally many devices in every process.
        speakers, content = _mesh_of(own[0] for own in self._by_process), pickle.dumps(value)
        message = np.array(len(content), _LENGTH).tobytes() + content
        lines = _exchanged(message, _SHORT_MESSAGE, speakers)
        longest = _LENGTH.itemsize + max(int(np.frombuffer(own, _LENGTH, 1)[0]) for own in lines)
        if longest > _SHORT_MESSAGE:  # few sizes, few compilations
            lines = _exchanged(message, 1 << longest.bit_length(), speakers)
        return [pickle.loads(line[_LENGTH.itemsize :]) for line in lines]

    def dealt(self, indices: Int[np.ndarray, " all"]) -> list[Int[np.ndarray, " some"]]:
        """An equal run for each device, of which these are this process's.

        So a process with more devices gets more, and `gather` joins the runs in their order.
        """
        first = sum(map(len, self._by_process[: self.rank]))
        return np.array_split(indices, self.size)[first : first + self.local.size]

    def together(self, work: Callable[[], Result]) -> list[Result]:
        """Every process's result. If one fails, all raise its error, and none is left waiting."""
        if self.processes == 1:
            return [work()]
        outcome: tuple[Result | None, Exception | None]
        try:
            outcome = work(), None
        except Exception as error:
            outcome = None, _portable(error, self.rank)
        results, errors = zip(*self.gather(outcome), strict=True)
        # Work may be tried again after a lack of memory, so any other error comes first.
        for failure in sorted(filter(None, errors), key=lambda e: isinstance(e, MemoryError)):
            raise failure
        return list(results)

    def own(self, work: Callable[[], Result]) -> Result:
        """As `together`, for a result that stays in its process."""
        results: list[Result] = []
        self.together(lambda: results.append(work()))
        return results[0]

    def require_same(self, what: str, digest: Callable[[], Hashable]) -> None:
        if self.processes > 1 and len(set(self.gather(digest()))) > 1:
            raise ModelError(f"The processes differ in {what}. All must make the same call.")

    def copy(self, tree: Tree) -> Tree:
        """Onto every device of this process."""
        if self.local.size > 1:
            return jax.device_put(tree, NamedSharding(self.local.mesh, PartitionSpec()))
        return jax.device_put(tree, self.mesh.local_devices[0] if self.given else None)

    def share(self, rows: Rows) -> Rows:
        """Host rows, dealt to the devices in equal runs."""
        if self.size == 1:
            return self.copy(rows)

        def place(array: np.ndarray) -> jax.Array:
            sharding = NamedSharding(self.mesh, by_rows(array))
            return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

        even = pad_rows(rows, self.size * -(-rows.size // self.size))
        return jax.tree.map(place, even).replace(mesh=self.mesh)
