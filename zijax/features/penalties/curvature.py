"""An information matrix, as a step needs it: in products, and in equations for some unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool

from zijax.features.penalties.groups import GroupSizes
from zijax.models.rows import Coefficients
from zijax.numerics import linear
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix

Free = Bool[Array, " coefficients"]

_ALIKE = 0.01
_MOST_CONJUGATE = 500


class Stiffness(NamedTuple):
    """What a penalty adds to the information: a diagonal, and more along each group's direction."""

    grouping: GroupSizes
    diagonal: Coefficients
    radial: Coefficients | None = None
    directions: Coefficients | None = None

    def times(self, vector: Coefficients) -> Coefficients:
        if self.radial is None or self.directions is None:
            return self.diagonal * vector
        along = self.grouping.spread(self.grouping.sums(self.directions * vector))
        return self.diagonal * vector + self.radial * self.directions * along

    def within_groups(self, places: Array | slice) -> Matrix | float:
        """All but the diagonal term, for these coefficients."""
        if self.radial is None or self.directions is None or self.grouping.codes is None:
            return 0.0
        codes, directions = self.grouping.codes[places], self.directions[places]
        return (codes == codes[:, None]) * xp.outer(self.radial[places] * directions, directions)

    def is_like(self, other: "Stiffness") -> bool:
        pairs = [
            (a, b)
            for a, b in zip(self[1:], other[1:], strict=True)
            if a is not None and b is not None
        ]
        return all((np.abs(a - b) <= _ALIKE * np.abs(a)).all() for a, b in pairs)


class Curvature(Protocol):
    def times(self, vector: Coefficients) -> Coefficients: ...

    def solve(self, free: Free, stiffness: Stiffness, forces: Coefficients) -> Coefficients:
        """Newton's step in the `free` coefficients. It has NaN if they have no maximum."""


class Masked(NamedTuple):
    """For a compiled program, whose shapes cannot follow the free coefficients."""

    matrix: Matrix

    def times(self, vector: Coefficients) -> Coefficients:
        return xp.sum(self.matrix * vector, axis=1)

    def solve(self, free: Free, stiffness: Stiffness, forces: Coefficients) -> Coefficients:
        whole = self.matrix + xp.diag(stiffness.diagonal) + stiffness.within_groups(slice(None))
        whole = xp.where(free & free[:, None], whole, xp.eye(len(free), dtype=whole.dtype))
        return linear.solve_positive(whole, free * forces)


@dataclass
class Factored:
    """On the host. It keeps its last Cholesky factor, which the last steps of a fit all share."""

    matrix: Matrix
    _last: tuple[Free, Stiffness, Matrix] | None = None

    def times(self, vector: Coefficients) -> Coefficients:
        return (self.matrix @ vector.astype(self.matrix.dtype)).astype(float)

    def solve(self, free: Free, stiffness: Stiffness, forces: Coefficients) -> Coefficients:
        from scipy.linalg import blas, lapack

        is_single = self.matrix.dtype == np.float32
        potrf, trsv = (lapack.spotrf, blas.strsv) if is_single else (lapack.dpotrf, blas.dtrsv)
        (places,), step, last = free.nonzero(), np.zeros(len(free)), self._last
        if not len(places):
            return step
        if last is None or (last[0] != free).any() or not stiffness.is_like(last[1]):
            own = self.matrix.take(places, 0).take(places, 1)
            own.ravel()[:: len(places) + 1] += stiffness.diagonal[places]
            if stiffness.radial is not None:
                own += stiffness.within_groups(places)
            factor, failed = potrf(own.T, lower=True, clean=False, overwrite_a=True)
            if failed:
                return step + np.nan
            last = self._last = free, stiffness, factor
        half = trsv(last[2], forces[places], lower=True)
        step[places] = trsv(last[2], half, lower=True, trans=True)
        return step


class Implicit(NamedTuple):
    """Conjugate gradients on the host, for more coefficients than a matrix should hold."""

    times: Callable[[Coefficients], Coefficients]
    diagonal: Coefficients
    """A rough one will do."""

    def solve(self, free: Free, stiffness: Stiffness, forces: Coefficients) -> Coefficients:
        scales = free / (self.diagonal + np.maximum(stiffness.diagonal, 0))
        step, left, way = np.zeros(len(free)), forces, scales * forces
        size = first = left @ way
        for _ in range(_MOST_CONJUGATE):
            if size <= 1e-5 * first:
                break
            change = self.times(way) + stiffness.times(way)
            if not (bend := way @ change) > 0:
                return step + np.nan
            step, left = step + size / bend * way, left - size / bend * change
            last, size = size, left @ (scales * left)
            way = scales * left + size / last * way
        return step
