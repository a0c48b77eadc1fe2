"""`CAR` and `KnownCovariance`: what a user builds from a matrix, and names in `structures=`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from zijax.errors import check_flag
from zijax.features.mixed.structures.car import OverAreas, read_areas
from zijax.features.mixed.structures.known import KnownMatrix, read_matrix
from zijax.features.mixed.structures.labelled import OverLabels
from zijax.problem.options import StructureOption

if TYPE_CHECKING:
    from scipy import sparse

    from zijax.formula.adjacency import AdjacencyLike


@dataclass(unsafe_hash=True, repr=False)
class GivenMatrix(StructureOption):
    """It holds its structure, so that the protocol's methods stay private."""

    _structure: OverLabels

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._structure.matrix.size:,} levels>"


class CAR(GivenMatrix):
    """Effects of areas with the precision (D − ρW) / sd², where ρ is estimated in (−1, 1).

    W is the adjacency, and the diagonal D holds its row sums. An island has an independent effect
    with the deviation sd. Name it in `structures=`, as in {"car": CAR(pairs)}, and write
    `car(1 | county)`.

    Args:
        adjacency: a square matrix, pairs of neighbouring areas, or libpysal weights.
        areas: the names of a matrix's rows, or all the areas if pairs leave out islands.
    """

    def __init__(self, adjacency: "AdjacencyLike", areas: Iterable[object] | None = None) -> None:
        self._structure = OverAreas(matrix=read_areas(adjacency, areas))


class KnownCovariance(GivenMatrix):
    """Random effects whose covariance between levels is sd² times a known matrix.

    Name it, as in `structures={"phylo": KnownCovariance(tree)}`, and write `phylo(1 | species)`.

    Args:
        matrix: a symmetric, positive definite array, SciPy sparse matrix or data frame. It may
            have levels without rows.
        labels: of its rows, unless a data frame's index gives them; by default 0, 1, ...
        precision: whether it is the inverse of the covariance, which is sparse for a pedigree.
    """

    def __init__(
        self,
        matrix: "np.ndarray | pd.DataFrame | sparse.sparray",
        labels: Iterable[object] | None = None,
        precision: bool = False,
    ) -> None:
        check_flag("precision", precision)
        own = read_matrix(matrix, labels, precision)
        self._structure = KnownMatrix(matrix=own, precision=precision)
