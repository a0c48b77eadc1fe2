"""Which areas are neighbours: from a matrix, an edge list or libpysal's weights."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from zijax.errors import DataError
from zijax.formula.columns import level_text


class Adjacency(NamedTuple):
    areas: tuple[str, ...]
    ends: np.ndarray
    """Two by edges; each edge once."""
    weights: np.ndarray

    @property
    def matrix(self) -> sparse.csc_array:
        half = sparse.csc_array((self.weights, self.ends), shape=2 * (len(self.areas),))
        return half + half.T


class PysalWeights(Protocol):
    """A `W` or a `Graph` of libpysal."""

    @property
    def sparse(self) -> "SparseMatrix": ...


SparseMatrix: TypeAlias = sparse.sparray | sparse.spmatrix
AdjacencyLike: TypeAlias = (
    np.ndarray | pd.DataFrame | SparseMatrix | Sequence[Sequence[object]] | PysalWeights | Adjacency
)
"""A square matrix, pairs of neighbouring areas, or libpysal weights."""


def _labels(areas: Iterable[object]) -> tuple[str, ...]:
    labels = tuple(map(level_text, areas))
    if len(set(labels)) < len(labels):
        raise DataError(
            f"The area {pd.Index(labels)[pd.Index(labels).duplicated()][0]!r} is named twice."
        )
    return labels


def _from_matrix(
    given: np.ndarray | SparseMatrix, areas: Iterable[object] | None, standardized: bool = False
) -> Adjacency:
    matrix = sparse.csr_array(given, dtype=float, copy=True)
    labels = _labels(range(matrix.shape[0]) if areas is None else areas)
    if matrix.shape != (len(labels), len(labels)):
        raise DataError(
            f"The adjacency has the shape {matrix.shape}, and there are {len(labels)} areas."
        )
    matrix.eliminate_zeros()
    if not np.all(np.isfinite(matrix.data) & (matrix.data > 0)):
        raise DataError("The adjacency's weights must be finite, and not negative.")
    if standardized:
        matrix.data[:] = 1
    if (own := np.flatnonzero(matrix.diagonal())).size:
        raise DataError(f"The area {labels[own[0]]!r} is its own neighbour. Clear the diagonal.")
    gaps = sparse.coo_array(matrix - matrix.T)
    if (uneven := np.flatnonzero(gaps.data > 1e-10 * matrix.max())).size:
        i, j = gaps.row[uneven[0]], gaps.col[uneven[0]]
        raise DataError(
            f"The adjacency is not symmetric: from {labels[i]!r} to {labels[j]!r} it is "
            f"{matrix[i, j]:g}, and back it is {matrix[j, i]:g}. Give it unstandardized, and make "
            "nearest neighbours mutual."
        )
    upper = sparse.coo_array(sparse.triu(matrix))
    return Adjacency(labels, np.stack([upper.row, upper.col]), upper.data)


def _from_edges(edges: object, areas: Iterable[object] | None) -> Adjacency:
    pairs = np.array(edges, object)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pd.isna(pairs).any():
        raise DataError(
            "adjacency must be a square matrix, pairs of neighbouring areas, or libpysal weights."
        )
    named = [level_text(area) for area in pairs.ravel()]
    labels = _labels(dict.fromkeys(named) if areas is None else areas)
    places = pd.Index(labels).get_indexer(pd.Index(named))
    if (places < 0).any():
        raise DataError(f"An edge names the area {named[np.argmin(places)]!r}, which areas= lacks.")
    matrix = sparse.csr_array(
        (np.ones(len(pairs)), places.reshape(-1, 2).T), shape=2 * (len(labels),)
    )
    return _from_matrix(matrix + matrix.T, labels, standardized=True)


def read_adjacency(given: Any, areas: Iterable[object] | None) -> Adjacency:
    """`given` is an `AdjacencyLike`. libpysal is optional, so its attributes identify it."""
    if isinstance(given, Adjacency):
        return given
    own = getattr(given, "id_order", getattr(given, "unique_ids", None))
    shape: tuple[int, ...] = getattr(given, "shape", ())
    is_square = len(shape) == 2 and shape[0] == shape[1]
    if (
        isinstance(given, pd.DataFrame)
        and is_square
        and _labels(given.index) == _labels(given.columns)
    ):
        own = given.index
    if own is not None and areas is not None:
        raise DataError("This adjacency names its own areas. Leave areas= out.")
    if own is not None and isinstance(given, pd.DataFrame):
        found = _from_matrix(given.to_numpy(float), own)
    elif own is not None:
        kind = getattr(given, "transformation", None) or given.transform
        found = _from_matrix(given.sparse, own, standardized=str(kind).upper() == "R")
    elif sparse.issparse(given) or (is_square and shape[0] > 2 and isinstance(given, np.ndarray)):
        found = _from_matrix(given, areas)
    else:
        found = _from_edges(given, areas)
    if not len(found.weights):
        raise DataError(
            "The adjacency has no neighbours at all. For independent areas write (1 | area)."
        )
    return found
