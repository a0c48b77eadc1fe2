"""Find the redundant columns of a sparse design, from its Gram matrix.

The columns of one factor are orthogonal. So the largest factor is eliminated at no cost, and only
what is left needs a dense factorization.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse

from zijax.formula.columns import Numbers
from zijax.models.banded import Banded, Scattered

_NULL = 1e-11
"""A column with a smaller share of its squared length to itself may be redundant."""
_NEGLIGIBLE = 1e-9
_SMALL = 256
MOST_DENSE = 2**13
"""The most columns that are factorized."""


def _crossed(left: Banded, right: Banded) -> sparse.sparray:
    if isinstance(left, Scattered) or isinstance(right, Scattered):
        return left.sparse().tocsr() @ right.sparse().T
    products, shape = left.values[0] * right.values[0], (left.width, right.width)
    if left is right:
        return sparse.diags_array(np.bincount(left.starts, products, left.width))
    if left.width * right.width > 4 * len(products):
        return sparse.csr_array((products, (left.starts, right.starts)), shape)
    cells = left.starts.astype(np.intp) * right.width + right.starts
    return sparse.csr_array(np.bincount(cells, products, shape[0] * shape[1]).reshape(shape))


def gram_of(narrow: Numbers, wide: Sequence[Banded]) -> sparse.csr_array:
    """On the host."""
    blocks = np.empty((1 + len(wide),) * 2, object)
    blocks[0, 0] = sparse.csr_array(narrow @ narrow.T)
    for i, own in enumerate(wide, 1):
        sums = np.array([own.sums(column) for column in narrow]).reshape(-1, own.width)
        crossed = [sparse.csr_array(sums), *(_crossed(other, own) for other in wide[:i])]
        for j, block in enumerate(crossed):
            blocks[i, j], blocks[j, i] = block.T, block
    found = sparse.block_array(blocks, format="csr")
    found.eliminate_zeros()
    return found


class NullSpace(NamedTuple):
    vectors: sparse.csc_array
    """Combinations of the columns that are zero, as far as a Gram matrix can tell."""
    least_share: float
    """That any other column has of its squared length to itself."""


def _dense_null_space(gram: Numbers) -> tuple[Numbers, float]:
    try:
        if (least := np.diagonal(np.linalg.cholesky(gram)).min(initial=1) ** 2) > 1e3 * _NULL:
            return np.zeros((len(gram), 0)), least
    except np.linalg.LinAlgError:
        pass
    from scipy.linalg import lapack, solve_triangular

    if np.diagonal(gram).max() <= _NULL:  # LAPACK always takes the first pivot
        return np.eye(len(gram)), 1
    factor, order, rank, _ = lapack.dpstrf(gram, _NULL)
    vectors = np.empty((len(gram), len(gram) - rank))
    mixes = solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    vectors[order - 1] = np.vstack([-mixes, np.eye(len(gram) - rank)])
    return vectors, factor[rank - 1, rank - 1] ** 2


def null_space(gram: sparse.csr_array, owners: Int[np.ndarray, " columns"]) -> NullSpace:
    """Columns with the same owner are tried together, the most numerous first."""
    sizes, least = np.sqrt(gram.diagonal()), 1.0
    basis = sparse.diags_array(1 / np.where(sizes > 0, sizes, 1), format="csc")
    found, basis, owners = [basis[:, sizes == 0]], basis[:, sizes > 0], owners[sizes > 0]
    gram = sparse.csr_array(basis.T @ gram @ basis)
    for owner in np.argsort(-np.bincount(owners), kind="stable"):
        own = owners == owner
        if len(owners) <= _SMALL or 8 * own.sum() < len(owners):
            break
        pivots = (block := gram[own][:, own]).diagonal()
        if abs(block - sparse.diags_array(pivots)).max() > 0.01 * _NULL:
            continue
        shared = gram[own][:, ~own]
        mixes = sparse.diags_array(np.divide(1, pivots, 0 * pivots, where=pivots > _NULL)) @ shared
        found.append(basis[:, own][:, pivots <= _NULL])
        least = min(least, pivots[pivots > _NULL].min(initial=1))
        gram = sparse.csr_array(gram[~own][:, ~own] - shared.T @ mixes)
        basis, owners = sparse.csc_array(basis[:, ~own] - basis[:, own] @ mixes), owners[~own]
    vectors, share = _dense_null_space(gram.toarray())
    vectors[np.abs(vectors) < _NULL] = 0
    found.append(basis @ sparse.csc_array(vectors))
    return NullSpace(sparse.hstack(found, "csc"), min(least, share))


def _last_entries(lines: Numbers) -> Int[np.ndarray, " lines"]:
    sizes = np.abs(lines[:, ::-1])
    return lines.shape[1] - 1 - np.argmax(sizes > 1e-7 * sizes.max(axis=1, keepdims=True), axis=1)


def in_order(vectors: sparse.csc_array) -> tuple[Int[np.ndarray, " redundant"], sparse.csc_array]:
    """The columns that follow from earlier ones, and for each a relation in which it has a 1."""
    is_single = np.diff(vectors.indptr) == 1
    empty, others = vectors[:, is_single].indices, vectors[:, ~is_single].tocsr()
    touched = np.setdiff1d(np.flatnonzero(np.diff(others.indptr)), empty)
    lines = np.ascontiguousarray(others[touched].toarray().T)
    chosen = np.zeros(len(lines), int)
    ends = _last_entries(lines) if len(lines) else chosen
    for _ in lines:  # Gauss-Jordan elimination, from the last column to the first
        tied = np.flatnonzero(ends == (end := ends.max()))
        best = tied[np.argmax(np.abs(lines[tied, end]) / np.abs(lines[tied]).max(axis=1))]
        lines[best] /= lines[best, end]
        lines[best, end + 1 :] = lines[best, np.abs(lines[best]) < _NEGLIGIBLE] = 0
        changed = np.setdiff1d(np.flatnonzero(lines[:, end]), best)
        lines[changed] -= lines[changed, end, None] * lines[best]
        chosen[best], ends[best] = end, -1
        if len(pending := changed[ends[changed] >= 0]):
            ends[pending] = _last_entries(lines[pending])
    lines[np.abs(lines) < _NEGLIGIBLE] = 0
    identity = sparse.eye_array(vectors.shape[0], format="csc")
    relations = [identity[:, empty], identity[:, touched] @ sparse.csc_array(lines.T)]
    order = np.argsort(redundant := np.r_[empty, touched[chosen]])
    return redundant[order], sparse.hstack(relations, "csc")[:, order]


def are_linked(left: Banded, right: Banded) -> bool:
    """Whether no levels of one factor add up to some of the other's. Both have one column a row."""
    from scipy.sparse.csgraph import connected_components

    # A row without a column has the reference level.
    down, across = (np.where(one.values[0] != 0, one.starts, one.width) for one in (left, right))
    size = left.width + right.width + 2
    ends = down, across + left.width + 1
    links = sparse.coo_array((np.ones(len(down), bool), ends), (size, size))
    labels = connected_components(links, directed=False)[1]
    return not np.ptp(labels[down])
