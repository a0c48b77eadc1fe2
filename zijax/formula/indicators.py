"""Factors with many levels, kept as each row's level in place of a column for each."""

import itertools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool

from zijax.formula.coding import Layout
from zijax.formula.columns import Column, Factor, Numbers
from zijax.models.banded import Banded

LEAST_LEVELS = 64


def wide_factors(layout: Layout) -> tuple[str, ...]:
    """Those that stand alone as terms, with treatment coding."""
    return tuple(
        term[0]
        for term, block in layout.blocks
        if len(term) == 1
        and block
        and len(layout.codings[term[0]].levels) >= LEAST_LEVELS
        and layout.codings[term[0]].contrast == "treatment"
    )


def _is_wide(term: tuple[str, ...], wide: tuple[str, ...]) -> bool:
    return len(term) == 1 and term[0] in wide


def without(layout: Layout, wide: tuple[str, ...]) -> Layout:
    return Layout([pair for pair in layout.blocks if not _is_wide(pair[0], wide)], layout.codings)


def among(layout: Layout, wide: tuple[str, ...]) -> Bool[np.ndarray, " columns"]:
    """Which columns are theirs."""
    return np.array([_is_wide(term, wide) for term in layout.owners], bool)


def indicators(
    layout: Layout, wide: tuple[str, ...], values: Mapping[str, Column]
) -> tuple[Banded, ...]:
    found = []
    for (text,), block in (pair for pair in layout.blocks if _is_wide(pair[0], wide)):
        factor = values[text]
        assert isinstance(factor, Factor)
        coding, codes, reduced = layout.codings[text], factor.codes, block[text]
        present = 1.0 * (codes != coding.reference) if reduced else np.ones(len(codes))
        starts = np.maximum(codes - (reduced & (codes >= coding.reference)), 0).astype(np.int32)
        found.append(Banded(starts, present[None], (0,), len(coding.levels) - reduced))
    return tuple(found)


def confounded(narrow: Numbers, factors: Mapping[str, Factor]) -> str | None:
    """A factor that has an empty level, spans some other columns or is nested with another one.

    `narrow` has the other columns but the intercept, on the rows that count.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    gram = narrow @ narrow.T
    for text, factor in factors.items():
        if not (counts := factor.counts()).all():
            return text
        sums = np.array([factor.counts(column) for column in narrow]).reshape(-1, len(counts))
        sizes = np.sqrt(np.diagonal(gram))
        within = (gram - sums / counts @ sums.T) / sizes / sizes[:, None]
        if np.any(np.linalg.eigvalsh(within) < 1e-9):
            return text
    for (_, one), (text, other) in itertools.combinations(factors.items(), 2):
        size, ends = len(one.levels) + len(other.levels), other.codes + len(one.levels)
        links = coo_array((np.ones(len(ends), bool), (one.codes, ends)), (size, size))
        if connected_components(links, directed=False)[0] > 1:
            return text
    return None
