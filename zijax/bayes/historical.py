"""A power prior: the likelihood of earlier data, discounted."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from zijax.errors import DataError, ModelError
from zijax.formula.binding import read_weights
from zijax.formula.expressions import Scope
from zijax.formula.problem import Problem
from zijax.formula.recipe import variables_of
from zijax.formula.response import read_response, response_texts
from zijax.formula.table import as_table
from zijax.inference.target import target_from
from zijax.models.rows import Rows


@dataclass(frozen=True)
class PowerPrior:
    """The priors are multiplied by the likelihood of `data` to the power `weight`.

    Args:
        data: with the response and the covariates of the present data.
        weight: from 0 to 1, which counts them as fully as the present rows.
        weights: their frequencies, as in `fit`.
    """

    data: Any
    weight: float = 0.5
    weights: Any = None

    def __post_init__(self) -> None:
        if not (isinstance(self.weight, Real) and 0 <= self.weight <= 1):
            raise ModelError(f"A power prior's weight must lie from 0 to 1, not {self.weight!r}.")


def historical_rows(prior: PowerPrior, problem: Problem) -> Rows:
    """Coded as the present rows are, and weighted."""
    specification, table = problem.specification, as_table(prior.data)
    beside = [] if prior.weights is None else [table.named_or_aligned(prior.weights, "weights")]
    selection = problem.recipe.select(
        table, variables_of(response_texts(specification), table), beside
    )
    if selection.size == 0:
        raise DataError("The historical data have no complete rows.")
    weights = read_weights(selection, next(iter(beside), None), prior.weights)
    scope = Scope(selection.columns, problem.recipe.functions, {})
    y, known = read_response(specification, selection, scope, weights, whole=False)
    return target_from(problem, selection, known).rows.replace(
        response=y, weights=prior.weight * weights
    )
