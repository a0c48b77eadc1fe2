"""Deal whole groups of dependent rows to the devices."""

import heapq

import jax
import numpy as np
from jaxtyping import Int

from zijax.models.rows import Rows
from zijax.parallel.padding import padded_size

Codes = Int[np.ndarray, " rows"]


def owners_of(units: Codes, devices: int) -> Codes:
    """Each row's device. The largest unit that is left goes to the device with the fewest rows."""
    sizes = np.bincount(units)
    owners, loads = np.empty_like(sizes), [(0, device) for device in range(devices)]
    for unit in np.argsort(-sizes, kind="stable").tolist():
        load, owners[unit] = least = loads[0]
        heapq.heapreplace(loads, (load + int(sizes[unit]), least[1]))
    return owners[units]


def _renumbered(codes: Codes) -> Codes:
    return np.unique(codes, return_inverse=True)[1].astype(codes.dtype)


def _share(rows: Rows, chosen: Codes, length: int) -> Rows:
    """Filled up with copies of a row, without weight. The levels keep their order."""
    filler = np.full(length - len(chosen), chosen[0] if len(chosen) else 0)
    own = rows.select(np.concatenate([chosen, filler]))
    series, codes = jax.tree.map(_renumbered, (own.context.given_series, own.context.codes))
    return own.replace(
        weights=own.weights * (np.arange(length) < len(chosen)),
        context=own.context._replace(given_series=series, codes=codes),
    )


def in_equal_runs(rows: Rows, owners: Codes, devices: int) -> Rows:
    """The first rows, which have these `owners`, in a run for each device.

    Each run numbers its own groups from zero, so only a device's own share makes sense as a model's
    rows.
    """
    chosen = [np.flatnonzero(owners == device) for device in range(devices)]
    length = padded_size(max(map(len, chosen)))
    shares = [_share(rows, own, length) for own in chosen]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *shares)
