"""Sums within clusters, such as their scores, over rows that may lie in any file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, UInt

from zijax.compilation.jit import quick_jit
from zijax.errors import DataError
from zijax.families import Family
from zijax.formula.columns import Factor, has_rounded_labels, is_missing, require_exact
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.types import Array
from zijax.parallel.padding import pad, pad_rows
from zijax.solvers.derivatives import cluster_scores
from zijax.streaming.ahead import ahead
from zijax.streaming.batches import one_kind_advice
from zijax.streaming.digests import words_of
from zijax.streaming.feed import Feed
from zijax.streaming.reader import Piece

ByCluster = Float[np.ndarray, "values clusters"]


def cluster_keys(piece: Piece, name: str) -> UInt[np.ndarray, " rows"]:
    """64-bit hashes, which spare a table of millions of names."""
    piece.batch.source.note_labels(piece.batch, name)
    labels = piece.cases.take(piece.batch.column(name))
    if (missing := is_missing(labels)).any():
        row = piece.cases.row_name(np.argmax(missing))
        raise DataError(f"The cluster {name!r} has no label in {row}, which the fit used.")
    keys = words_of(labels)
    if not isinstance(labels, Factor) and has_rounded_labels(labels):
        exact = piece.cases.take(piece.batch.exact_labels(name) or piece.batch.column(name))
        require_exact(exact, f"The cluster {name!r}")
        assert isinstance(exact, Factor)
        return np.where(np.abs(labels) < 2**53, keys, words_of(exact))
    return keys


class _Part(NamedTuple):
    keys: UInt[np.ndarray, " clusters"]
    sums: ByCluster


def _merged(parts: list[_Part]) -> _Part:
    codes, keys = pd.factorize(np.concatenate([part.keys for part in parts]))
    sums = np.concatenate([part.sums for part in parts], axis=1)
    return _Part(keys, np.array([np.bincount(codes, row) for row in sums]))


@dataclass
class ClusterSums:
    """Those of one process, by the clusters in the column `name`."""

    name: str
    parts: list[_Part] = field(default_factory=list)
    kinds: dict[bool, str] = field(default_factory=dict)
    """A row where the labels are text, and one where they are not."""

    def add(
        self, piece: Piece, sums_by: Callable[[Int[np.ndarray, " rows"], int], ByCluster]
    ) -> None:
        """`sums_by` gets each row's cluster within this piece, and their number."""
        batch, parts = piece.batch, self.parts
        self.kinds.setdefault(isinstance(batch.column(self.name), Factor), batch.row_name(0))
        codes, keys = pd.factorize(cluster_keys(piece, self.name))
        parts.append(_Part(keys, sums_by(codes, len(keys))))
        if sum(len(part.keys) for part in parts[1:]) > max(2**16, len(parts[0].keys)):
            self.parts = [_merged(parts)]

    def add_rows(self, piece: Piece, values: Float[np.ndarray, "values rows"]) -> None:
        self.add(piece, lambda codes, _: np.array([np.bincount(codes, own) for own in values]))

    @staticmethod
    def joined(shares: Sequence["ClusterSums"]) -> ByCluster:
        if len(kinds := {kind: row for own in shares for kind, row in own.kinds.items()}) > 1:
            raise DataError(
                f"The clusters are text from {kinds[True]}, but numbers from {kinds[False]}. "
                + one_kind_advice(shares[0].name)
            )
        sums = _merged([part for own in shares for part in own.parts]).sums
        if sums.shape[1] < 2:
            raise DataError("There is only one cluster; at least two are needed.")
        return sums


@partial(quick_jit, static_argnums=4)
def _scores(
    model: Family, rows: Rows, coef: Coefficients, codes: Int[Array, " rows"], count: int
) -> Array:
    return cluster_scores(model, rows.prepared_for(model), coef, codes, count)


def _own_scores(feed: Feed, coef: Coefficients) -> ClusterSums:
    found, shape = ClusterSums(str(feed.reader.request.cluster)), [64, 64]

    def sums_by(rows: Rows, codes: Int[np.ndarray, " rows"], clusters: int) -> ByCluster:
        # Shapes only grow, so that few are compiled.
        needed = zip(shape, (rows.size, clusters), strict=True)
        size, count = shape[:] = [max(a, 1 << (b - 1).bit_length()) for a, b in needed]
        padded = pad_rows(rows, size), coef, pad(codes, size).astype(np.int32), count
        return np.asarray(_scores(feed.problem.model, *padded))[:, :clusters]

    with ahead(feed.pieces()) as pieces:
        for piece, rows in pieces:
            found.add(piece, partial(sums_by, rows))
    return found


def streamed_cluster_scores(feed: Feed, coef: Coefficients) -> ByCluster:
    with jax.enable_x64(True):
        return ClusterSums.joined(feed.reader.devices.together(lambda: _own_scores(feed, coef)))
