"""One pass on the device: count the rows, check them, and find those that a sample must hold."""

from collections.abc import Iterable, Mapping
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.compilation.jit import fast_jit
from zijax.families.support import Support
from zijax.numerics.arrays import Values
from zijax.numerics.types import Array
from zijax.resident.expressions import DeviceTerms, computed
from zijax.resident.windows import Window

_FEW_LABELS = 64
"""With more, bisection is quicker than to compare a value with each."""

Labels = Float[Array, " labels"]
"""The values or codes that a factor's column is known to have, in order, and then NaN."""


class Computed(NamedTuple):
    response: Values
    weights: Values
    values: dict[str, Values]
    """Of the numeric terms."""
    offsets: dict[str, Values]
    """With the trials."""

    @classmethod
    def of(cls, expressions: DeviceTerms, columns: Mapping[str, Values]) -> "Computed":
        size = len(next(iter(columns.values())))
        value = partial(computed, columns=columns, size=size)
        offsets = {part: reduce(jnp.add, map(value, own)) for part, own in expressions.offsets}
        counts, ones = [*map(value, expressions.response)], jnp.ones(size)
        if expressions.has_trials:
            offsets["trials"] = counts[0] + counts[1] if counts[1:] else ones
        weights = ones if expressions.weights is None else columns[expressions.weights]
        return cls(counts[0], weights, {text: value(text) for text in expressions.numeric}, offsets)


def place_among(labels: Labels, values: Values) -> Int[Array, " rows"]:
    if len(labels) > _FEW_LABELS:
        return jnp.searchsorted(labels, values, method="scan_unrolled").astype(np.int32)
    return jnp.sum(labels[:, None] < values, axis=0, dtype=np.int32)


def _is_among(labels: Labels, values: Values) -> Bool[Array, " rows"]:
    if len(labels) > _FEW_LABELS:
        return jnp.take(labels, place_among(labels, values), mode="clip") == values
    return jnp.any(labels[:, None] == values, axis=0)


class Census(NamedTuple):
    complete: Int[Array, ""]
    counted: Int[Array, ""]
    """Those of them with weight."""
    weight: Float[Array, ""]
    is_faulty: Bool[Array, ""]
    has_fractions: Bool[Array, ""]
    """Among the weights."""
    has_clear_fractions: Bool[Array, ""]
    """Which are more than rounding errors."""
    heights: Float[Array, " wanted"]
    """How well the best row shows each thing that the sample needs; minus infinity if none does."""
    witnesses: Int[Array, " wanted"]
    """Those rows. The first ones have a label that was not known, one for each factor's column."""


def _highest(heights: Values, among: Array, positions: Array) -> tuple[Array, Array]:
    """For each line of heights. XLA vectorizes these two reductions, and not an argmax."""
    heights = jnp.where(among, jnp.atleast_2d(heights), -np.inf)
    top = jnp.max(heights, axis=1)
    return top, jnp.max(jnp.where(heights == top[:, None], positions, 0), axis=1)


def _one_of_each(values: Values, among: Array, positions: Array, count: int) -> tuple[Array, Array]:
    """As `_highest`, for each of `count` sets into which the values are hashed."""
    bits = jax.lax.bitcast_convert_type(values, np.uint64)
    hashes = (bits ^ (bits >> 32)) * np.uint64(0x9E3779B97F4A7C15) >> 33
    rows = jax.ops.segment_max(
        jnp.where(among, positions, -1), hashes.astype(np.int32) % count, count
    )
    return jnp.where(rows >= 0, 1.0, -np.inf), jnp.maximum(rows, 0)


@partial(fast_jit, static_argnums=0)
def _of_window(expressions: DeviceTerms, window: Window, labels: dict[str, Labels]) -> Census:
    columns, complete, positions = window.read()
    y, weights, values, offsets = Computed.of(expressions, columns)
    numbers = jnp.stack([y, weights, *values.values(), *offsets.values()])
    counted = complete & (weights > 0)
    tests = [jnp.isfinite(numbers).all(axis=0), weights >= 0]
    tests.append(expressions.support.contains(y) | ~counted)
    wanted = [(weights, complete & ~_is_among(own, columns[name])) for name, own in labels.items()]
    wanted += [(numbers, counted), (-numbers, counted)]
    if expressions.has_trials:
        counts = (computed(text, columns, len(y)) for text in expressions.response)
        tests += [*map(Support().contains, counts), y <= offsets["trials"]]
        wanted.append((-offsets["trials"], complete))  # even a row without weight may have too few
    found = [_highest(*one, positions) for one in wanted]
    for name, own in labels.items():
        if len(own) > _FEW_LABELS:  # many more may be rare, and must not take a pass each
            is_new = counted & ~_is_among(own, columns[name])
            found.append(_one_of_each(columns[name], is_new, positions, 4 * len(own)))
    heights, witnesses = zip(*found, strict=True)
    gap = jnp.where(complete, jnp.abs(weights - jnp.rint(weights)), 0)
    return Census(
        jnp.sum(complete),
        jnp.sum(counted),
        jnp.sum(jnp.where(complete, weights, 0)),
        jnp.any(complete & ~reduce(jnp.logical_and, tests)),
        jnp.any(gap > 0),
        jnp.any(complete & (gap > 1e-6 * jnp.rint(weights))),
        jnp.concatenate(heights),
        jnp.concatenate(witnesses),
    )


def take_census(
    expressions: DeviceTerms, windows: Iterable[Window], labels: dict[str, Labels]
) -> Census:
    each = jax.device_get([_of_window(expressions, window, labels) for window in windows])
    *sums, heights, witnesses = map(np.array, zip(*each, strict=True))
    best = np.argmax(heights, axis=0), np.arange(heights.shape[1])
    counts, flags = (own.sum() for own in sums[:3]), (own.any() for own in sums[3:])
    return Census(*counts, *flags, heights[best], witnesses[best])  # type: ignore[call-arg]
