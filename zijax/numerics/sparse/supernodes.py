"""Order a sparse graph by minimum degree, and group the columns that have nearly the same rows."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Int

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Indices = Int[np.ndarray, " n"]


def supernodes(graph: "csr_array", border: "csr_array") -> tuple[Indices, list[int]]:
    """An order and the widths of its groups. The border's rows are variables that come later."""
    from scipy.sparse import vstack

    order = _minimum_degree(graph)
    parents = _tree(graph[order][:, order])
    position = _postorder(parents)
    moved = np.argsort(position[:-1])
    order, parents = order[moved], position[parents[moved]]
    counts = _counts(vstack([graph[order], border], "csr")[:, order], parents)
    groups = _merge(parents.tolist(), [*counts.tolist(), border.shape[0]])
    widths = np.bincount(groups)
    return order[np.argsort(groups, kind="stable")], widths[widths > 0].tolist()


def _minimum_degree(graph: "csr_array") -> Indices:
    """SciPy gives Liu's (1985) ordering only with a factor, so ask for one that drops it all."""
    from scipy.sparse import eye_array, triu
    from scipy.sparse.linalg import spilu

    size = graph.shape[0]
    matrix = (triu(graph) + size * eye_array(size)).tocsc()
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    factor = spilu(
        matrix, 1e300, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    )
    return np.argsort(factor.perm_c)


def _tree(graph: "csr_array") -> Indices:
    """Each column's first row below the diagonal of the factor, or the size if it has none."""
    from scipy.sparse import tril
    from scipy.sparse.csgraph import minimum_spanning_tree

    # A forest of least weights max(i, j) connects the same variables among each first k.
    size, edges = graph.shape[0], tril(graph, -1)
    edges.data = edges.row.astype(float)
    forest = minimum_spanning_tree(edges.tocsr()).tocoo()
    later, earlier = np.maximum(forest.row, forest.col), np.minimum(forest.row, forest.col)
    order = np.argsort(later)
    parents, top = [size] * size, list(range(size))
    for row, column in zip(later[order].tolist(), earlier[order].tolist(), strict=True):
        while top[column] != column:
            top[column], column = row, top[column]
        parents[column] = top[column] = row
    return np.array(parents)


def _postorder(parents: Indices) -> Indices:
    """New numbers, with which each subtree is a range that ends at its root."""
    above, size = parents.tolist(), len(parents)
    sizes = [1] * (size + 1)
    for child, parent in enumerate(above):
        sizes[parent] += sizes[child]
    position, free = [size] * (size + 1), [size] * (size + 1)
    for child in reversed(range(size)):
        position[child] = free[child] = free[above[child]] - 1
        free[above[child]] -= sizes[child]
    return np.array(position)


def _counts(graph: "csr_array", parents: Indices) -> Indices:
    """The entries below the diagonal in each column of the factor (Gilbert, Ng and Peyton, 1994).

    A row of the factor is the union of the paths from its entries up to itself. So it counts once
    at each entry, and is taken back where two paths meet and where the last one ends.
    """
    from scipy.sparse import tril

    size, lower = len(parents), tril(graph, -1, "csr")
    lower.sort_indices()
    columns, lengths = lower.indices, np.diff(lower.indptr)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    same = rows[1:] == rows[:-1]
    first, last = columns[:-1][same], columns[1:][same]
    # In postorder, two paths meet at the greatest of parents[first:last].
    greatest = np.tile(parents, (size.bit_length(), 1))
    for level in range(1, len(greatest)):
        half, previous = 1 << level - 1, greatest[level - 1]
        greatest[level, :-half] = np.maximum(previous[:-half], previous[half:])
    levels = np.frexp(last - first)[1] - 1
    meetings = np.maximum(greatest[levels, first], greatest[levels, last - (1 << levels)])
    ends = np.concatenate([meetings, np.minimum(np.flatnonzero(lengths), size)])
    counts = np.bincount(columns, minlength=size + 1) - np.bincount(ends, minlength=size + 1)
    totals = counts.tolist()
    for child, parent in enumerate(parents.tolist()):
        totals[parent] += totals[child]
    return np.array(totals[:size])


def _cost(width: int, rows: int) -> float:
    """Rough nanoseconds for a panel: its calls, its scattered update, its storage and its flops."""
    # A small top is slow for its flops, and a large one is cut into panels.
    flops = width * (rows * (rows + width) + width * (width / 3 + min(width, 128)))
    return (40_000 if rows else 10_000) + 2 * rows**2 + 4 * width * (width + rows) + flops / 30


def _merge(parents: list[int], rows: list[int]) -> Indices:
    """Join each group to its parent, or else its last sibling to it, if the zeros cost less."""
    size = len(parents)
    widths, joined, sibling = [1] * size, list(range(size)), [-1] * (size + 1)
    for child, parent in enumerate(parents):
        width, alone = widths[child], _cost(widths[child], rows[child])
        if parent < size:
            above, height = widths[parent], rows[parent]
            if _cost(width + above, height) <= alone + _cost(above, height):
                joined[child], widths[parent] = parent, width + above
                continue
        other, sibling[parent] = sibling[parent], child
        if other >= 0:
            height = min(rows[child] + rows[other], rows[parent] + 1)
            if _cost(width + widths[other], height) <= alone + _cost(widths[other], rows[other]):
                joined[other], widths[child], rows[child] = child, width + widths[other], height
    for child in reversed(range(size)):
        joined[child] = joined[joined[child]]
    return np.array(joined)
