"""What all columns that a user's function draws have in common."""

import inspect
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from zijax.compilation.places import place_of
from zijax.errors import ModelError
from zijax.formula.columns import Column
from zijax.studies.covariates import CovariateTable
from zijax.studies.sources import CellRequest, ColumnSource


def needs_third_argument(function: Callable) -> bool:
    """One that has a default is the function's own affair."""
    try:
        arguments = [*inspect.signature(function).parameters.values()]
    except (TypeError, ValueError):
        return False
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return any(own.kind in kinds and own.default is own.empty for own in arguments[2:])


def require_rows(what: str, n: int, rows: int, at_twice: Callable[[], int]) -> None:
    """More rows than n are fine, if n counts something else, such as clusters."""
    if rows != n and (rows < 2 * n or at_twice() <= rows):
        raise ModelError(
            f"{what} gave {rows:,} rows for n={n:,}. Each column must be an array of n numbers, "
            "or of several for each of n clusters."
        )


@dataclass(frozen=True)
class FunctionSource(ColumnSource):
    """Its columns are new in each replicate or, without `redraw`, drawn once."""

    function: Callable
    redraw: bool
    role: str
    """What the function is to the user, as the beginning of a sentence."""
    request: CellRequest = CellRequest(0, 0, {})  # noqa: RUF009

    is_function = True

    @property
    def takes_parameters(self) -> bool:  # type: ignore[override]
        return needs_third_argument(self.function)

    @property
    def words(self) -> str:
        return f"{self.role} ({place_of(self.function)})"

    @abstractmethod
    def _first_data_set(self) -> dict[str, Column]:
        """Of the study's seed."""

    def _or_its_table(self) -> ColumnSource:
        if self.redraw:
            return self
        request = replace(self.request, n=self.size)
        return CovariateTable(self._first_data_set(), np.ones(self.size), False, request=request)
