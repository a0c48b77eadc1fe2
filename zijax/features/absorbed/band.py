"""The information of effects whose levels form a chain, which some order makes a narrow band."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

Entries = Float[np.ndarray, " entries"]
Places = Int[np.ndarray, " entries"]
Vectors = Float[np.ndarray, "effects each"]

_WIDEST = 100
_MOST_ENTRIES = 2**25
_RIDGE = 1e-10
"""The matrix itself is singular."""


@dataclass(frozen=True)
class Band:
    order: Int[np.ndarray, " effects"]
    units: Float[np.ndarray, "effects 1"]
    factor: Float[np.ndarray, "width effects"]

    @classmethod
    def of(cls, values: Entries, rows: Places, columns: Places, size: int) -> "Band | None":
        """None if the band is wide, or the matrix curves up. Entries in one place add up."""
        from scipy.linalg import cholesky_banded
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        matrix = csr_array((values, (rows, columns)), (size, size))
        order, sizes = reverse_cuthill_mckee(matrix, symmetric_mode=True), matrix.diagonal()
        places, entries = np.argsort(order), matrix.tocoo()
        below = places[entries.row] - places[entries.col]
        if (width := int(below.max()) + 1) > min(_WIDEST, _MOST_ENTRIES // size):
            return None
        units = np.divide(1, np.sqrt(sizes), out=np.zeros(size), where=sizes > 1e-100)
        scaled, kept = entries.data * units[entries.row] * units[entries.col], below > 0
        band = np.zeros((width, size))
        band[0], band[below[kept], places[entries.col[kept]]] = 1 + _RIDGE, scaled[kept]
        try:
            return cls(order, units[:, None], cholesky_banded(band, lower=True, check_finite=False))
        except np.linalg.LinAlgError:
            return None

    def solve(self, right: Vectors) -> Vectors:
        from scipy.linalg import cho_solve_banded

        found, ordered = np.empty_like(right), (self.units * right)[self.order]
        found[self.order] = cho_solve_banded((self.factor, True), ordered, check_finite=False)
        return self.units * found
