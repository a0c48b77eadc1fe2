"""What effects and margins ask of a fit or a posterior: averages over groups of rows."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from zijax.errors import ModelError
from zijax.formula.columns import Numbers
from zijax.formula.table import read_numbers
from zijax.inference.counterfactual import Perturbed, Population
from zijax.inference.delta import Request
from zijax.inference.linear_target import Target
from zijax.inference.quantities import Quantities, Range, Uncertainty, Vectors
from zijax.inference.row_groups import RowGroups


class Predicted(NamedTuple):
    """Each row's prediction."""

    request: Request
    target: Target


class PredictedSlope(NamedTuple):
    """The derivative of each row's prediction by one variable."""

    request: Request
    rates: Target | Perturbed


RowFunction = Callable[..., Numbers]
"""Of some predictions and slopes, row by row. It must suit `numerics/complex_step.py`."""


class Averaging(Protocol):
    """A fit or a posterior, with the rows to average over."""

    @property
    def population(self) -> Population: ...

    @property
    def groups(self) -> RowGroups: ...

    @property
    def requests(self) -> list[Request]: ...

    @property
    def uncertainty(self) -> Uncertainty: ...

    def rates(self, variable: str) -> Target | Perturbed:
        """What a `PredictedSlope` by this variable needs."""

    def means(
        self, *inputs: Predicted | PredictedSlope, function: RowFunction | None = None
    ) -> Vectors:
        """For each group, the weighted mean of a function of the inputs, or of the only one."""

    def ends(self, request: Request) -> Range:
        """The range of each group's average prediction."""


Compute = Callable[[Averaging], Quantities]


@runtime_checkable
class AveragingInBatches(Protocol):
    """For rows that are never all at hand."""

    def run(self, compute: Compute) -> Quantities: ...


def averaged(averager: Averaging | AveragingInBatches, compute: Compute) -> Quantities:
    return averager.run(compute) if isinstance(averager, AveragingInBatches) else compute(averager)


def same_point(at: float | None, size: int) -> Numbers | None:
    """`at`, for each row."""
    if at is not None and np.ndim(at):
        raise ModelError("For an average, at= is a single number.")
    return None if at is None else np.full(size, read_numbers(at, "at"))
