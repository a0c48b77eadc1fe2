"""A study's design and the results so far: all that a checkpoint holds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from zijax.parallel.batches import with_piece


@dataclass
class Cell:
    """One sample size at one point of the grid."""

    size: int
    point: list[float]
    truths: list[np.ndarray]
    """For each analysis, the true value of each coefficient."""
    done: np.ndarray
    results: Any = None
    """By the keys of `run_replicate`, with a row for each replicate."""

    def add(self, indices: np.ndarray, piece: dict[str, np.ndarray]) -> None:
        wanted = indices < len(self.done)
        piece = {key: values[wanted] for key, values in piece.items()}
        self.results = with_piece(self.results, len(self.done), indices[wanted], piece)
        self.done[indices[wanted]] = True

    def __getitem__(self, key: str) -> np.ndarray:
        """For the replicates that are done."""
        return self.results[key] if self.done.all() else self.results[key][self.done]


@dataclass
class Record:
    design: dict[str, Any]
    """Plain JSON. Two studies with the same design and the same functions are one study."""
    code: dict[str, Any]
    """The functions' fingerprints, and the versions of the software that made them."""
    cells: list[Cell] = field(default_factory=list)

    @property
    def replicates(self) -> int:
        return len(self.cells[0].done)

    @property
    def finished(self) -> int:
        return int(sum(cell.done.sum() for cell in self.cells))
