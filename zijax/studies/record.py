"""A study's design and the results so far: all that a checkpoint holds."""

from dataclasses import dataclass, field

import numpy as np

from zijax.parallel.batches import with_piece
from zijax.results.archive import Stored

Results = dict[str, np.ndarray]
"""By the keys of `run_replicate`, with a row for each replicate."""


@dataclass
class Cell:
    """One sample size at one point of the grid."""

    size: int
    point: list[float]
    truths: list[np.ndarray]
    """For each analysis, the true value of each coefficient."""
    done: np.ndarray
    results: Results = field(default_factory=dict)

    def add(self, indices: np.ndarray, piece: Results) -> None:
        wanted = indices < len(self.done)
        piece = {key: values[wanted] for key, values in piece.items()}
        self.results = with_piece(self.results or None, len(self.done), indices[wanted], piece)
        self.done[indices[wanted]] = True

    def __getitem__(self, key: str) -> np.ndarray:
        """For the replicates that are done."""
        return self.results[key] if self.done.all() else self.results[key][self.done]


@dataclass
class Record:
    design: Stored
    """Plain JSON. Two studies with the same design and the same functions are one study."""
    code: Stored
    """The functions' fingerprints ("digests"), and the "versions" of zijax and JAX."""
    cells: list[Cell] = field(default_factory=list)

    @property
    def replicates(self) -> int:
        return len(self.cells[0].done)

    @property
    def finished(self) -> int:
        return int(sum(cell.done.sum() for cell in self.cells))
