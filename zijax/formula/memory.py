"""What the functions of a formula learn from the fitted rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zijax.errors import FormulaError
from zijax.formula.columns import Numbers

Learned = dict[str, Any]
"""By name, what one transform learned: numbers, text and lists of them, as JSON holds."""


@dataclass
class Memory:
    """What a transform learned from the fitted rows, so that new rows are treated alike."""

    learned: Learned
    weights: Numbers | None
    """The fitted rows' weights; None once learning is over."""
    prefix: str = ""

    def recall(self, name: str, learn: Callable[[Numbers], ArrayLike]) -> Any:
        if self.weights is not None:
            self.learned[self.prefix + name] = np.asarray(learn(self.weights)).tolist()
        elif self.prefix + name not in self.learned:
            raise FormulaError("it would learn from these rows, and not from the fitted ones.")
        return self.learned[self.prefix + name]


def weighted_quantiles(x: Numbers, weights: Numbers, levels: ArrayLike) -> Numbers:
    """The usual interpolated quantiles of the data with each row repeated by its weight."""
    order = np.argsort(x)
    order = order[weights[order] > 0]
    ends = np.cumsum(weights[order])
    # The last row may weigh less than one copy, and is the top all the same.
    position = np.where(np.equal(levels, 1), np.ceil(ends[-1]), np.asarray(levels) * (ends[-1] - 1))
    low, high = (
        x[order][np.minimum(np.searchsorted(ends, rank, side="right"), len(ends) - 1)]
        for rank in (np.floor(position), np.ceil(position))
    )
    return low + (position % 1) * (high - low)
