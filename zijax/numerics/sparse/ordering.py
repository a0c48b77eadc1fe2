"""The order of elimination, and the rows that each column of the factor has.

Rounds come first. Each eliminates many variables that are not neighbours, such as the levels of
the largest factor, or the leaves of a tree. What remains is cut into panels. Any order and any
cuts give a correct factor, so the rules here decide only the speed.
"""

from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from zijax.numerics.sparse.supernodes import supernodes

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Indices = Int[np.ndarray, " n"]

SMALL = 96
"""So few variables are best treated as dense."""
FEW = 24
"""With so few neighbours, a column costs less in a batch than in a panel."""
BATCH_PAIRS = 2**16
"""The products of a batch should stay in the cache."""


class Elimination(NamedTuple):
    """Rows are numbered in the order of elimination, and ascend within a column."""

    order: Int[np.ndarray, " size"]
    batches: list[Int[np.ndarray, "degree count"]]
    """The rows below the diagonal, in each column."""
    panels: list[tuple[int, Indices]]
    """The number of columns, and the rows below them."""


def eliminate(size: int, rows: Indices, columns: Indices) -> Elimination:
    if size <= SMALL:
        _require_distinct(np.count_nonzero(np.bincount(rows * size + columns)), len(rows))
        return Elimination(np.arange(size), [], [(size, np.arange(0))] if size else [])
    from scipy.sparse import csr_array

    ends = rows.astype(np.int32), columns.astype(np.int32)
    graph = csr_array((np.ones(len(rows), bool), ends), shape=(size, size))
    _require_distinct(graph.nnz, len(rows))
    graph = graph + graph.T
    left, order, batches, crowded = np.arange(size), [], [], False
    while len(left) > SMALL:
        degrees = np.diff(graph.indptr).astype(np.intp) - 1
        chosen = _independent(graph, degrees)
        pivots = np.flatnonzero(chosen)[np.argsort(degrees[chosen], kind="stable")]
        crowded, border = _is_crowded(degrees[pivots], len(left)), graph[pivots]
        if crowded or not _repays(border):
            break
        others = np.flatnonzero(~chosen)
        border = border[:, others]
        batches += _batches(border.indptr, left[others][border.indices])
        order.append(left[pivots])
        graph, left = graph[others][:, others] + border.T.tocsr() @ border, left[others]

    rest, widths = _panel_order(graph, crowded)
    ordered = np.concatenate([*order, left[rest]])
    position = np.argsort(ordered)
    batches = [np.ascontiguousarray(np.sort(position[batch]).T) for batch in batches]
    return Elimination(ordered, batches, _panels(graph, rest, widths, size - len(left)))


def _require_distinct(distinct: int, given: int) -> None:
    if distinct < given:
        raise ValueError("The entries must be distinct; use distinct_entries.")


def _independent(graph: "csr_array", degrees: Indices) -> Bool[np.ndarray, " n"]:
    """Variables of low degree, no two of them neighbours (Luby, 1986)."""
    size = len(degrees)
    # Ties are broken by a hash, since in a chain only the first variable precedes its neighbours.
    rank = degrees << 32 | np.arange(size) * 2654435761 & 2**32 - 1
    chosen, free = np.zeros(size, bool), degrees <= 2 * np.median(degrees)
    for _ in range(4):
        candidates = np.flatnonzero(free)
        near, offered = graph[candidates], np.where(free, rank, 2**62)
        wins = np.minimum.reduceat(offered[near.indices], near.indptr[:-1]) == rank[candidates]
        chosen[candidates[wins]] = True
        free[near.indices[np.repeat(wins, np.diff(near.indptr))]] = False
        if not free.any():
            break
    return chosen


def _is_crowded(degrees: Indices, size: int) -> bool:
    """Whether pivots of these degrees fill the rest, and cost less as dense panels."""
    count, rest, products = len(degrees), size - len(degrees), np.square(degrees, dtype=float).sum()
    faster, smaller = products > count * rest**2 / 25, products > max(8 * count * rest, 2**28)
    return rest > FEW and products > 2 * rest**2 and (faster or smaller)


def _repays(pivots: "csr_array") -> bool:
    """A round must shrink the graph. And neighbours that most pivots share are work for BLAS."""
    count, size = pivots.shape
    degree, shared = pivots.nnz / count - 1, np.sum(np.bincount(pivots.indices) > count / 2)
    return count * (12 if degree <= 14 else 5) >= size and shared <= max(FEW, 0.7 * degree)


def _batches(starts: Indices, neighbours: Indices) -> list[Int[np.ndarray, "count degree"]]:
    """The neighbours of pivots that are sorted by their degree."""
    degrees, batches = np.diff(starts), []
    for first, last in pairwise([*np.flatnonzero(np.diff(degrees, prepend=-1)), len(degrees)]):
        degree = int(degrees[first])
        alike = neighbours[starts[first] : starts[last]].reshape(last - first, degree)
        count = max(BATCH_PAIRS // (1 + degree * (degree + 1) // 2), 1)
        batches += [alike[at : at + count] for at in range(0, len(alike), count)]
    return batches


def _panel_order(graph: "csr_array", crowded: bool) -> tuple[Indices, list[int]]:
    """An order and its panels' widths. Variables with very many neighbours go last."""
    size, degrees = graph.shape[0], np.diff(graph.indptr)
    if size <= SMALL:
        return np.arange(size), [size] if size else []
    if crowded or size <= 400 or graph.nnz > size**2 / 2:
        return np.argsort(degrees, kind="stable"), _cut(size)
    from scipy.sparse.csgraph import connected_components

    dense = degrees > min(10 * size**0.5, 10 * np.median(degrees))
    head, tail = np.flatnonzero(~dense), np.flatnonzero(dense)
    widths: list[int] = []
    if len(head) and not _is_tangled(inner := graph[head][:, head]):
        order, widths = supernodes(inner, graph[tail][:, head])
        head = head[order]
    else:
        head, tail = head[:0], np.arange(size)
    # The graph is symmetric, and strong components need no transposed copy.
    components = connected_components(graph[tail][:, tail], connection="strong")[1]
    tail = tail[np.lexsort((degrees[tail], components))]
    return np.concatenate([head, tail]), [w for whole in [*widths, len(tail)] for w in _cut(whole)]


def _is_tangled(graph: "csr_array") -> bool:
    """Whether large neighbourhoods grow as in a random graph.

    Such a graph fills in whatever the order, and the search for one would take minutes.
    """
    size = graph.shape[0]
    near = graph[np.linspace(0, size - 1, 15, dtype=int)]
    one_step, two_steps = (np.median(np.diff(rows.indptr)) for rows in (near, near @ graph))
    return one_step > 200 and two_steps > max(size / 2, 8 * one_step)


def _cut(width: int) -> list[int]:
    """Narrow panels waste less on their square tops, and wide ones run at the speed of BLAS."""
    count = -(-width // (128 if width < 2000 else 256))
    return [(width + k) // count for k in range(count)]


def _panels(
    graph: "csr_array", order: Indices, widths: list[int], done: int
) -> list[tuple[int, Indices]]:
    """A panel has its variables' later neighbours, and the rows that earlier panels pass to it."""
    if not widths:
        return []
    graph, position = graph[order], np.argsort(order).astype(np.int32)
    owner = np.repeat(np.arange(len(widths)), widths)
    passed: list[list[Indices]] = [[] for _ in widths]
    panels, stop = [], 0
    for width, inherited in zip(widths, passed, strict=True):
        stop += width
        own = position[graph.indices[graph.indptr[stop - width] : graph.indptr[stop]]]
        rows = np.concatenate([own, *inherited])
        rows = np.sort(rows[rows >= stop])
        if len(rows):
            rows = rows[np.concatenate([[True], rows[1:] != rows[:-1]])]
            passed[owner[rows[0]]].append(rows)
        panels.append((width, rows.astype(np.intp) + done))
    return panels
