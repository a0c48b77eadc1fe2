"""Hashes that know streamed rows again, however they are cut into batches or shared out."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import UInt64

from zijax.formula.columns import Column, Factor
from zijax.numerics.types import Array
from zijax.streaming.sources import Batch

Digest = UInt64[np.ndarray, " 2"]
"""Of the rows in any order, and of the rows at their places. Digests add up, modulo 2^64."""

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MISSING = np.float64(np.nan).view(np.uint64)


def mixed(words: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    """SplitMix64's output for this state, in NumPy or JAX. Seeded results depend on its bits."""
    words = words + _GOLDEN
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def words_of(column: Column) -> UInt64[np.ndarray, " rows"]:
    """Equal values get equal words, in whichever batch they lie."""
    if isinstance(column, Factor):
        by_level = pd.util.hash_array(np.array(column.levels, object), categorize=False)
        return np.append(by_level, _MISSING)[column.codes]
    words = (column + 0.0).view(np.uint64)
    words[np.isnan(column)] = _MISSING
    return words


def digest_of(batch: Batch, names: Iterable[str]) -> Digest:
    """Saved fits and checkpoints hold it, so it must never change."""
    rows = np.zeros(batch.size, np.uint64)
    for name in sorted(names):
        rows ^= words_of(batch.column(name))
        # Twice, since a product only carries a change to higher bits.
        for _ in range(2):
            rows ^= rows >> np.uint64(32)
            rows *= _GOLDEN
    rows ^= rows >> np.uint64(32)
    return np.array([rows.sum(), rows @ (2 * batch.places + 1).astype(np.uint64)])
