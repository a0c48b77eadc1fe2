"""Random weights for streamed rows, drawn by hashing each row's place or its cluster.

So a weight depends on the seed, the replicate and the unit. It cannot depend on the chunk, the
thread or the process that meets the row.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, UInt64

from zijax.families import Poisson
from zijax.formula.columns import Numbers
from zijax.models.rows import Rows
from zijax.numerics.arrays import Values, all_whole
from zijax.numerics.types import Array
from zijax.problem.problem import Problem
from zijax.streaming.clusters import ClusterSums, cluster_keys
from zijax.streaming.digests import digest_of, mixed
from zijax.streaming.feed import Feed
from zijax.streaming.lockstep import LaneRows
from zijax.streaming.reader import Piece
from zijax.streaming.stream import Stream

UNIT = "(unit)"
"""Among a chunk's offsets: 53 bits of each row's hash, as a fraction."""

Salt = UInt64[Array, ""]

_STRIDE = 20  # a Poisson count of mean 1 exceeds it with a chance below 2^-53
_LONGEST_WALK = 200.0


def _tags(cluster: str | None, piece: Piece) -> dict[str, Numbers]:
    places = piece.cases.take(piece.batch.places).astype(np.uint64)
    keys = places if cluster is None else cluster_keys(piece, cluster)
    return {UNIT: np.asarray(mixed(keys) >> np.uint64(11)) / 2**53}


class Units(NamedTuple):
    """The rows or clusters that are drawn."""

    feed: Feed
    """Whose rows have the offset `UNIT`."""
    cluster_sizes: Float[np.ndarray, " clusters"] | None
    has_whole_weights: bool
    largest_weight: float
    """The sample's may be less, as it scales down the rows that it keeps for being extreme."""
    digest: int
    """Of the rows with the clusters' column, if the fit did not use that."""


def read_units(problem: Problem, stream: Stream, cluster: str | None) -> Units:
    """It takes a pass, which also shows that the rows are still those of the fit."""
    beside = () if cluster is None else (cluster,)
    is_new = cluster is not None and cluster not in stream.reader.columns

    def of_pieces(pieces: Iterator[Piece]) -> tuple[int, bool, float, ClusterSums, int]:
        count, is_whole, largest, sizes, digest = 0, True, 0.0, ClusterSums(str(cluster)), 0
        for piece in pieces:
            count, is_whole = count + piece.cases.size, is_whole and bool(all_whole(piece.weights))
            largest = piece.weights.max(initial=largest)
            if beside and piece.cases.size:
                sizes.add_rows(piece, piece.weights[None])
            if is_new:
                digest += int(digest_of(piece.batch, [*stream.reader.columns, *beside])[0])
        return count, is_whole, largest, sizes, digest

    shares = stream.read(of_pieces, beside, in_order=cluster is None)
    counts, wholes, largest, sizes, digests = zip(*shares, strict=True)
    reader = replace(stream.reader, beside=beside, tags=partial(_tags, cluster))
    feed = Feed(reader, problem, counts[stream.devices.rank], lambda rows: rows)
    totals = None if cluster is None else ClusterSums.joined(sizes)[0]
    return Units(feed, totals, all(wholes), float(max(largest)), sum(digests) % 2**64)


def salt_of(seed: int, replicate: int) -> Salt:
    return mixed(mixed(np.array([seed], np.uint64)) + np.uint64(replicate))[0]


def _uniforms(rows: Rows, salt: Salt) -> tuple[Rows, Values]:
    """A draw for each row's unit, and the rows without their tag."""
    offsets = dict(rows.offsets)
    words = mixed((offsets.pop(UNIT) * 2**53).astype(np.uint64) ^ salt)
    return rows.replace(offsets=offsets), (words >> np.uint64(11)).astype(np.int64) / 2**53


@jax.tree_util.register_static
@dataclass(frozen=True)
class PoissonCounts:
    """The quantile function of Poisson laws, in the way that suits their means."""

    largest_mean: float

    @classmethod
    def up_to(cls, mean: float) -> "PoissonCounts":
        """Few bounds make few programs."""
        return cls(4.0 ** math.ceil(math.log(max(mean, 1), 4)))

    def __call__(self, uniforms: Values, means: Values | float) -> Values:
        if self.largest_mean > _LONGEST_WALK:
            return Poisson().quantile(uniforms, {"main": jnp.log(jnp.maximum(means, 1))})

        def walk(stride: Int[Array, ""] | int, state: tuple[Values, ...]) -> tuple[Values, ...]:
            counts, mass, left = state
            for k in range(1, _STRIDE + 1):
                counts, mass = counts + (left > 0), mass * means / (stride * _STRIDE + k)
                left = left - mass
            return counts, mass, left

        first = jnp.exp(-jnp.asarray(means, uniforms.dtype))
        state = jnp.zeros_like(uniforms), first, uniforms - first
        strides = math.ceil((self.largest_mean + 9 * math.sqrt(self.largest_mean) + 10) / _STRIDE)
        return (walk(0, state) if strides == 1 else lax.fori_loop(0, strides, walk, state))[0]


def with_drawn_copies(rows: Rows, salt: Salt, counts: PoissonCounts) -> Rows:
    """Each copy that a row's weight stands for is drawn on its own, and Poisson counts add up."""
    rows, uniforms = _uniforms(rows, salt)
    drawn = counts(uniforms, 1.0 if counts.largest_mean == 1 else rows.weights)
    return rows.replace(weights=jnp.where(rows.weights > 0, drawn, 0))


def with_drawn_clusters(rows: Rows, salt: Salt) -> Rows:
    rows, uniforms = _uniforms(rows, salt)
    return rows.replace(weights=rows.weights * PoissonCounts(1)(uniforms, 1.0))


def with_folds(rows: Rows, salt: Salt, chosen: Float[Array, " folds"]) -> Rows:
    """Each unit falls into one of the folds, and counts if that fold is `chosen`."""
    rows, uniforms = _uniforms(rows, salt)
    return rows.replace(weights=rows.weights * chosen[(uniforms * len(chosen)).astype(np.int32)])


def _weight_of(block: Rows) -> Array:
    return block.weight


class ReweightedRows(LaneRows):
    """Its sample keeps the weights of the fit, which will do for starts and scales."""

    @property
    def weight(self) -> Array:
        return self.total(_weight_of)


def reweighted(feed: Feed, change: Callable[..., Rows], *arguments: object) -> Rows:
    return ReweightedRows.of(feed.problem.rows, feed, (change,), (arguments,))
