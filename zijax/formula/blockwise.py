"""The transform of a design whose terms are each standardized on their own."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from zijax.formula.columns import Numbers

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Blockwise:
    """A square matrix that is too wide to hold: blocks on its diagonal, plus a first row."""

    scales: Float[np.ndarray, " columns"]
    """The blocks of single columns, and zero within the others."""
    blocks: dict[int, Float[np.ndarray, "own own"]]
    """Those others, by their first column."""
    shifts: Float[np.ndarray, " columns"]

    def __len__(self) -> int:
        return len(self.scales)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self)

    @property
    def spans(self) -> list[tuple[slice, Numbers]]:
        return [(slice(start, start + len(own)), own) for start, own in self.blocks.items()]

    def __matmul__(self, coef: Float[np.ndarray, "columns *each"]) -> Numbers:
        found = (self.scales * coef.T).T
        for span, block in self.spans:
            found[span] = block @ coef[span]
        found[:1] += self.shifts @ coef
        return found

    def scaled(self, design: Float[np.ndarray, "columns *rows"]) -> Numbers:
        """The product with its transpose."""
        found = (self.scales * design.T).T
        for span, block in self.spans:
            found[span] = block.T @ design[span]
        found += np.multiply.outer(self.shifts, design[:1].sum(axis=0))
        return found

    def sparse(self) -> "csr_array":
        from scipy.sparse import csr_array

        places = np.arange(len(self))
        entries: list[tuple[np.ndarray, ...]] = [(self.scales, places, places)]
        entries += [(self.shifts, 0 * places, places)]
        entries += [(own, *np.mgrid[span, span]) for span, own in self.spans]
        values, down, across = (
            np.concatenate(own, axis=None) for own in zip(*entries, strict=True)
        )
        found = csr_array((values, (down, across)), self.shape)
        found.eliminate_zeros()
        return found

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Numbers:
        whole = np.diag(self.scales)
        for span, block in self.spans:
            whole[span, span] = block
        whole[:1] += self.shifts
        return np.asarray(whole, dtype)
