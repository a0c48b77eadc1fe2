"""A power prior: the likelihood of earlier data, discounted."""

from dataclasses import dataclass
from numbers import Real

from zijax.errors import ModelError
from zijax.formula.inputs import TableLike
from zijax.inference.inputs import NumbersOrName
from zijax.inference.target import observed_target
from zijax.models.rows import Rows
from zijax.problem.problem import Problem


@dataclass(frozen=True)
class PowerPrior:
    """The priors are multiplied by the likelihood of `data` to the power `weight`.

    Args:
        data: with the response and the covariates of the present data.
        weight: from 0 to 1, which counts them as fully as the present rows.
        weights: their frequencies, as in `fit`.
    """

    data: TableLike
    weight: float = 0.5
    weights: NumbersOrName | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.weight, Real) and 0 <= self.weight <= 1):
            raise ModelError(f"A power prior's weight must lie from 0 to 1, not {self.weight!r}.")


def historical_rows(prior: PowerPrior, problem: Problem) -> Rows:
    """Coded as the present rows are, and weighted."""
    rows = observed_target(problem, prior.data, prior.weights).rows
    return rows.replace(weights=prior.weight * rows.weights)
