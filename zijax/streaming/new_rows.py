"""Read streamed rows that need not be the fitted ones, for a fit to predict."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Real

import numpy as np

from zijax.errors import ModelError
from zijax.formula.recipe import variables_of
from zijax.formula.table import Table
from zijax.problem.operations import Operation
from zijax.problem.prior_weights import optional_column
from zijax.problem.problem import Problem
from zijax.problem.response import response_texts
from zijax.streaming.ahead import ahead
from zijax.streaming.sources import Batch, Source
from zijax.streaming.stream import warning_once

WHOLE = (0, 1)
"""The share of a process that reads all the rows."""


def columns_named(what: str, *values: object) -> list[str]:
    """By these arguments. A value for each row would not say which batch it belongs to."""
    if not all(value is None or isinstance(value, str | Real) for value in values):
        raise ModelError(f"With streamed data, {what} are numbers or column names.")
    return [value for value in values if isinstance(value, str)]


def columns_to_read(
    problem: Problem,
    source: Source,
    share: tuple[int, int] = WHOLE,
    *,
    responses: bool = False,
    if_present: Iterable[str | None] = (),
    keep: Sequence[str] = (),
) -> list[str]:
    problem.features.require(Operation.STREAMED_PREDICTION)
    source.keep_spelling({k: getattr(v, "levels", ()) for k, v in problem.columns.items()}, keep)
    header = Table.of_columns(dict.fromkeys(source.names(share), np.empty(0)), 0)
    names = [name for name in problem.recipe.kinds if name != optional_column(problem)]
    names += [name for name in (optional_column(problem), *if_present) if name in header.names]
    names += variables_of(response_texts(problem.specification), header) if responses else []
    return [*names, *keep]


def has_trial_columns(problem: Problem) -> bool:
    """Whether the response's two columns give the number of trials."""
    return problem.law.has_trials and len(response_texts(problem.specification)) > 1


@contextmanager
def batches_of(
    source: Source, names: Iterable[str], share: tuple[int, int] = WHOLE
) -> Iterator[Iterator[Batch]]:
    with warning_once(), ahead(source.batches(list(dict.fromkeys(names)), share)) as batches:
        yield (batch for batch in batches if batch.size)
