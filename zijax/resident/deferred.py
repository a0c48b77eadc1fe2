"""A problem whose rows the host builds only if something after the fit asks for them."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from zijax.errors import DataError
from zijax.families import Family
from zijax.formula.columns import Column
from zijax.formula.expressions import Scope
from zijax.formula.reading import RawColumn
from zijax.formula.recipe import Cases
from zijax.formula.table import Table
from zijax.models.rows import Rows
from zijax.parallel.padding import pad_rows, padded_size
from zijax.problem.binding import read_weights
from zijax.problem.coded import designs_for
from zijax.problem.parameters import ParameterMap
from zijax.problem.problem import Problem
from zijax.problem.response import read_response
from zijax.resident.census import Census

_DEFERRED = ("rows", "columns", "positions")


class DeferredProblem(Problem):
    """It has the sample's coding and scales, in which the estimate is expressed."""

    _sample: Problem
    _raw: Mapping[str, RawColumn]
    _weights_column: str | None
    _census: Census

    def __new__(cls, **given: object) -> Problem:  # type: ignore[misc]
        """`dataclasses.replace` has read every field by now, so its copy is an ordinary problem."""
        return Problem(**given)  # type: ignore[arg-type]

    def __reduce__(self) -> tuple[type[Problem], tuple[object, ...]]:
        return Problem, tuple(getattr(self, field.name) for field in fields(self))

    @classmethod
    def of(
        cls,
        sample: Problem,
        raw: Mapping[str, RawColumn],
        weights_column: str | None,
        census: Census,
        table_size: int,
        table_index: pd.Index | None,
        weights_name: str | None,
    ) -> "DeferredProblem":
        self = object.__new__(cls)
        own = replace(
            sample,
            size=int(census.complete),
            table_size=table_size,
            table_index=table_index,
            weights_name=weights_name,
        )
        vars(self).update({k: v for k, v in vars(own).items() if k not in _DEFERRED})
        vars(self).update(_sample=sample, _raw=raw, _weights_column=weights_column, _census=census)
        return self

    @cached_property
    def _built(self) -> tuple[Rows, Cases]:
        for key, column in self._raw.items():
            if isinstance(column, jax.Array) and column.is_deleted():
                raise DataError(
                    f"This needs the fitted rows, but the JAX array of {key!r} has been deleted "
                    "or donated since the fit. Fit the model again."
                )
        table = Table.of_columns(cast(Mapping[str, Column], self._raw), self.table_size)
        cases, name = Cases.of(table, self._raw), self._weights_column
        weights = read_weights(cases, None if name is None else table.column(name), name)
        scope = Scope(cases.columns, self.recipe.functions, {})
        y, known = read_response(self.specification, cases, scope, weights, whole=False)
        designs, offsets, _ = designs_for(self._sample, cases)
        rows = Rows(y, weights, designs, {**offsets, **known})
        vars(self)["_raw"] = {}  # so that the devices' memory can be freed
        return pad_rows(rows, padded_size(cases.size)), replace(cases, table=Table({}))

    @property
    def rows(self) -> Rows:
        return self._built[0]

    @cached_property
    def columns(self) -> dict[str, Column]:
        return {name: self._built[1].columns[name] for name in self._sample.columns}

    @property
    def positions(self) -> Int[np.ndarray, " rows"] | None:
        return self._built[1].positions

    @property
    def typical(self) -> Problem:
        return self._sample

    @property
    def nobs(self) -> float:
        return float(self._census.weight)

    @property
    def mean_of_fractions(self) -> float | None:
        return self.nobs / int(self._census.counted) if self._census.has_fractions else None

    @property
    def linked_groups(self) -> None:
        return None

    @cached_property
    def model(self) -> Family:
        return self._sample.model

    @cached_property
    def parameters(self) -> ParameterMap:
        return self._sample.parameters
