"""Raw columns on the devices, and the windows through which programs read them.

A window is cut out inside the program that uses it. So a column is never copied as a whole.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool, Int, Shaped

from zijax.compilation.jit import quick_jit
from zijax.formula.columns import Column, Factor
from zijax.formula.reading import RawColumn, to_column
from zijax.models.rows import AXIS
from zijax.numerics.arrays import Values, aligned_empty
from zijax.numerics.decimals import widened
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.numerics.xla import slice_rows
from zijax.parallel.devices import Devices
from zijax.parallel.padding import padded_size


class Window(Module):
    """The same range of every device's run of rows."""

    arrays: tuple[Shaped[Array, " all"], ...]
    size: Int[Array, ""]
    """The rows beyond it only pad the arrays."""
    first: Int[Array, ""]
    names: tuple[str, ...] = static()
    factors: tuple[str, ...] = static()
    length: int = static()
    mesh: Mesh | None = static()

    def read(self) -> tuple[dict[str, Values], Bool[Array, " rows"], Int[Array, " rows"]]:
        """The columns in float64, which rows are complete, and their positions in the table."""
        count = 1 if self.mesh is None else self.mesh.size
        run, room = len(self.arrays[0]) // count, padded_size(self.length)
        start = jnp.minimum(self.first, run - self.length)  # the last overlaps the one before it

        def cut(array: Array) -> Array:
            rows = slice_rows(array.reshape(count, run), start, self.length)
            return jnp.pad(rows, ((0, 0), (0, room - self.length))).ravel()

        within = start + jnp.arange(room)
        positions = (run * jnp.arange(count)[:, None] + within).ravel()
        is_new = jnp.tile((within >= self.first) & (within < start + self.length), count)
        complete, columns = is_new & (positions < self.size), {}
        for name, array in zip(self.names, self.arrays, strict=True):
            columns[name] = values = widened(cut(array))
            complete &= values >= 0 if name in self.factors else ~jnp.isnan(values)
        return columns, complete, positions


@quick_jit
def _taken(arrays: list[Array], positions: Int[Array, " some"]) -> list[Array]:
    return [jnp.take(array, positions, mode="clip") for array in arrays]


def rows_at(
    columns: Mapping[str, RawColumn], positions: Int[np.ndarray, " some"]
) -> dict[str, Column]:
    """A few rows, on the host."""
    placed = {name: own for name, own in columns.items() if isinstance(own, jax.Array)}
    padded = np.pad(positions, (0, padded_size(len(positions)) - len(positions)))
    fetched = jax.device_get(_taken([*placed.values()], padded)) if placed else []
    found = {name: own[: len(positions)] for name, own in zip(placed, fetched, strict=True)}
    return {
        name: to_column(found[name] if name in placed else own[positions], f"Column {name!r}")
        for name, own in columns.items()
    }


def holders_of(array: jax.Array) -> list[jax.Device]:
    """In the order of their rows."""
    places = array.sharding.devices_indices_map(array.shape)
    return sorted(places, key=lambda device: (places[device][0].start or 0, device.id))


def placed_like(array: Array, devices: Devices) -> jax.Array:
    """In equal runs. An array that lies so already is not copied."""
    if devices.size > 1:
        return jax.device_put(array, NamedSharding(devices.mesh, PartitionSpec(AXIS)))
    if isinstance(array, jax.Array) and array.devices() == {*devices.mesh.devices.flat}:
        return array
    return jax.device_put(array, devices.mesh.devices[0] if devices.given else None)


class Placed(NamedTuple):
    arrays: dict[str, jax.Array]
    columns: dict[str, RawColumn]
    """The same for the host to read later. No change to the user's table can reach them."""
    size: int
    devices: Devices

    @classmethod
    def of(cls, columns: Mapping[str, RawColumn], size: int, devices: Devices) -> "Placed":
        # Padding lets tables of similar sizes share their programs, but would copy a JAX array.
        has_jaxs = any(isinstance(own, jax.Array) for own in columns.values())
        length = size if has_jaxs else devices.size * padded_size(-(-size // devices.size))
        arrays, kept = {}, dict(columns)
        for name, column in columns.items():
            array = column.codes if isinstance(column, Factor) else column
            if not isinstance(array, jax.Array):
                given, array = array, aligned_empty(length, dtype=array.dtype)
                array[:size], array[size:] = given, 0
                kept[name] = column if isinstance(column, Factor) else array[:size]
            arrays[name] = placed_like(array, devices)
        return cls(arrays, kept, size, devices)

    def windows(self, most_rows: int) -> Iterator[Window]:
        """Each has at most so many rows of a device."""
        arrays, devices = (*self.arrays.values(),), self.devices
        run = len(arrays[0]) // devices.size
        length = min(run, padded_size(-(-run // -(-run // most_rows))))
        factors = tuple(name for name, own in self.columns.items() if isinstance(own, Factor))
        shared = (*self.arrays,), factors, length, devices.mesh if devices.size > 1 else None
        for first in range(0, run, length):
            yield Window(arrays, np.array(self.size), np.array(first), *shared)
