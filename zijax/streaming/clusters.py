"""Each cluster's total score, over rows that may lie in any file."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, UInt

from zijax.compilation.jit import quick_jit
from zijax.errors import DataError
from zijax.families import Family
from zijax.formula.columns import Factor, has_rounded_labels, require_exact
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.types import Array
from zijax.parallel.padding import pad, pad_rows
from zijax.solvers.derivatives import cluster_scores
from zijax.streaming.ahead import ahead
from zijax.streaming.feed import Feed
from zijax.streaming.reader import Piece


class _ClusterScores(NamedTuple):
    keys: UInt[np.ndarray, " clusters"]
    sums: Float[np.ndarray, "coefficients clusters"]


def _merged(parts: list[_ClusterScores]) -> _ClusterScores:
    codes, keys = pd.factorize(np.concatenate([part.keys for part in parts]))
    sums = np.concatenate([part.sums for part in parts], axis=1)
    return _ClusterScores(keys, np.array([np.bincount(codes, row) for row in sums]))


def _keys(piece: Piece, name: str) -> UInt[np.ndarray, " rows"]:
    """64-bit hashes, which spare a table of millions of names."""
    labels = piece.cases.take(piece.batch.column(name))
    if isinstance(labels, Factor):
        return _hashes(labels)
    keys = (labels + 0.0).view(np.uint64)
    if has_rounded_labels(labels):
        exact = piece.cases.take(piece.batch.exact_labels(name) or piece.batch.column(name))
        require_exact(exact, f"The cluster {name!r}")
        assert isinstance(exact, Factor)
        return np.where(np.abs(labels) < 2**53, keys, _hashes(exact))
    return keys


def _hashes(labels: Factor) -> UInt[np.ndarray, " rows"]:
    return pd.util.hash_array(np.array(labels.levels, object))[labels.codes]


@partial(quick_jit, static_argnums=4)
def _scores(
    model: Family, rows: Rows, coef: Coefficients, codes: Int[Array, " rows"], count: int
) -> Array:
    return cluster_scores(model, rows.prepared_for(model), coef, codes, count)


def _own_scores(feed: Feed, coef: Coefficients) -> tuple[list[_ClusterScores], dict[bool, str]]:
    """And a row where the labels are text, and one where they are not."""
    found: list[_ClusterScores] = []
    kinds: dict[bool, str] = {}
    size, count, name = 64, 64, str(feed.reader.request.cluster)
    with ahead(feed.pieces()) as pieces:
        for piece, rows in pieces:
            kinds.setdefault(isinstance(piece.batch.column(name), Factor), piece.batch.row_name(0))
            codes, keys = pd.factorize(_keys(piece, name))
            # Shapes only grow, so that few are compiled.
            size, count = (
                max(a, 1 << (b - 1).bit_length())
                for a, b in ((size, rows.size), (count, len(keys)))
            )
            padded = pad_rows(rows, size), coef, pad(codes, size).astype(np.int32), count
            found.append(
                _ClusterScores(
                    keys, np.asarray(_scores(feed.problem.model, *padded))[:, : len(keys)]
                )
            )
            if sum(len(part.keys) for part in found[1:]) > max(2**16, len(found[0].keys)):
                found = [_merged(found)]
    return found and [_merged(found)], kinds


def streamed_cluster_scores(
    feed: Feed, coef: Coefficients
) -> Float[np.ndarray, "coefficients clusters"]:
    with jax.enable_x64(True):
        shares = feed.reader.devices.together(lambda: _own_scores(feed, coef))
    if len(kinds := {kind: row for _, own in shares for kind, row in own.items()}) > 1:
        raise DataError(
            f"The clusters are text from {kinds[True]}, but numbers from {kinds[False]}."
        )
    sums = _merged([part for share, _ in shares for part in share]).sums
    if sums.shape[1] < 2:
        raise DataError("There is only one cluster; at least two are needed.")
    return sums
