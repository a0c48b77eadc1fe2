"""A model bound to data: checked, coded, scaled and padded for the solver."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from zijax.errors import DataError, FormulaError, ModelError
from zijax.families import Family
from zijax.formula.columns import Column, Factor, Numbers, as_factor, is_missing
from zijax.formula.designs import as_copies, check_functions, learn_designs
from zijax.formula.expressions import Scope, parse_expression
from zijax.formula.local import smoother_of
from zijax.formula.parser import Terms, parse_terms, uses_dot
from zijax.formula.recipe import Recipe, Selection, check_calls, variables_of
from zijax.formula.response import read_response, response_texts
from zijax.formula.scaling import Scaling
from zijax.formula.specification import Specification
from zijax.formula.table import Table, require_index, to_column
from zijax.models.rows import Rows, spans_of
from zijax.parallel.memory import require_memory
from zijax.parallel.padding import pad, padded_size
from zijax.solvers.estimate import Smoother


@dataclass(frozen=True)
class Problem:
    specification: Specification
    recipe: Recipe
    rows: Rows
    """NumPy arrays, of which the first `size` rows are real. The designs are scaled."""
    size: int
    scalings: dict[str, Scaling]
    names: dict[str, list[str]]
    columns: dict[str, Column]
    """The table's columns that the terms use, on the rows used."""
    positions: Int[np.ndarray, " rows"] | None
    """Where the rows used stand in the table; None if all were used."""
    table_size: int
    clusters: Factor | None = None
    cluster_name: str | None = None
    table_index: Any = None
    """The table's pandas index, if it had one; a saved file does not keep it."""

    def on_rows_used(self, values: Any, what: str) -> Column:
        """Values given after the fit, for each row of the table or each row used."""
        require_index(values, self.table_index, what)
        column = to_column(values, what)
        length = len(is_missing(column))
        if self.positions is not None and length == self.table_size:
            return column[self.positions]
        if length != self.size:
            raise DataError(f"{what} has {length} values, but the data had {self.table_size} rows.")
        if self.positions is not None and self.table_index is not None:
            require_index(values, self.table_index[self.positions], what)
        return column

    def copies(
        self, purpose: str, bytes_a_copy: int, fractions: bool = False
    ) -> Int[np.ndarray, " observations"]:
        """The row of each observation that the frequency weights stand for."""
        weights = np.ceil(self.weights) if fractions else self.weights
        if np.any(weights != weights.round()):
            raise DataError(
                f"The {purpose} treats weights as numbers of copies, and these are not whole "
                "numbers. A bootstrap with resample='cluster' allows any weights."
            )
        require_memory(
            weights.sum() * bytes_a_copy,
            f"The {purpose} of the {weights.sum():,.0f} observations that the weights stand for",
            "With so many, Wald intervals and limiting laws will do.",
        )
        return np.repeat(np.arange(self.size), weights.astype(np.intp))

    def rows_used_of(self, table: Table, names: list[str]) -> Table:
        """Columns of the fit's data that it did not keep, from that table given again."""
        if self.table_index is not None and table.index is not None:
            require_index(pd.Series(0, table.index), self.table_index, "data")
        shared = [name for name in self.columns if name in table.names]
        columns = {name: self.on_rows_used(table.column(name), "data") for name in names + shared}
        for name in shared:
            kept, given = self.columns[name], columns[name]
            if isinstance(kept, Factor):
                given, kept = as_factor(given).recoded(kept.levels).codes, kept.codes
            if not np.array_equal(kept, given):  # type: ignore[arg-type]
                raise DataError(f"Column {name!r} of data= is not the one that was fitted.")
        return Table.of_columns(columns, self.size)

    @property
    def selection(self) -> Selection:
        """The columns that the fit kept, as rows to build designs from."""
        return Selection(Table.of_columns(self.columns, self.size), self.columns, None)

    @property
    def row_index(self) -> pd.Index:
        return pd.Index(
            np.arange(self.size) if self.positions is None else self.positions, name="row"
        )

    @property
    def model(self) -> Family:
        return self.specification.model

    @property
    def response(self) -> Numbers:
        return self.rows.response[..., : self.size]

    @property
    def weights(self) -> Numbers:
        return np.asarray(self.rows.weights[: self.size])

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        return [(part, name) for part in self.model.parts for name in self.names[part]]

    @cached_property
    def transform(self) -> Float[np.ndarray, "coefficients kept"]:
        """From the solver's coefficients to the user's."""
        blocks = {part: self.scalings[part].transform for part in self.model.parts}
        down, across = (spans_of({p: b.shape[axis] for p, b in blocks.items()}) for axis in (0, 1))
        whole = np.zeros(np.sum([block.shape for block in blocks.values()], axis=0))
        for part, block in blocks.items():
            whole[down[part], across[part]] = block
        return whole

    def smoother(self, observations: float | None = None) -> Smoother | None:
        """By default, for these rows and their clusters."""
        specification = self.specification
        if specification.local is None:
            return None
        smoother = smoother_of(
            specification.local,
            self.scalings[self.model.inflation_parts[0]].grid,  # type: ignore[arg-type]
            observations or observations_in(self.weights, self.clusters is not None),
            (specification.inflated + specification.hurdles)[0],
            len(specification.family.parts),
        )
        codes = self.clusters and pad(self.clusters.codes, self.rows.size).astype(np.int32)
        unit: Any = self.clusters and np.mean(self.weights[self.weights > 0])
        return replace(smoother, clusters=codes, unit=unit)

    @cached_property
    def redundant(self) -> Bool[np.ndarray, " coefficients"]:
        return np.count_nonzero(self.transform, axis=1) == 0


def observations_in(weights: Numbers, clustered: bool) -> float:
    """Weights count only in proportion if they are all below 1, or the rows are clustered."""
    return float(np.count_nonzero(weights) if clustered else weights.sum() / min(1, weights.max()))


def parse_parts(
    specification: Specification, table: Table, reserved: list[str]
) -> dict[str, Terms]:
    """`.` stands for the columns that are not the response, weights, clusters or an offset."""
    formulas = {part: specification.formulas[part] for part in specification.model.parts}
    others: tuple[str, ...] = ()
    if any(map(uses_dot, formulas.values())):
        offsets = [text for f in formulas.values() for text in parse_terms(f, ("_",)).offsets]
        taken = {*reserved, *variables_of([*response_texts(specification), *offsets], table)}
        others = tuple(name for name in table.names if name not in taken)
    return {part: parse_terms(text, others) for part, text in formulas.items()}


def _refuse_no_rows(table: Table, names: list[str]) -> None:
    if table.size == 0:
        raise DataError("The data have no rows.")
    empty = [name for name in names if Selection.of(table, [name]).size == 0]
    cause = f"column {empty[0]!r} is missing in every row" if empty else "each has a missing value"
    raise DataError(f"No rows are left: {cause}. Fill in values, or leave such columns out.")


def _weights(selection: Selection, given: Column | None, name: Any) -> Numbers:
    if given is None:
        return np.ones(selection.size)
    what = f"The weight {name!r}" if isinstance(name, str) else "The weight"
    weights = selection.numbers(selection.take(given), what)
    selection.refuse(weights < 0, weights, what, "Weights are frequencies and cannot be negative.")
    if not weights.any():
        raise DataError(f"{what} is zero in every row, so there are no rows to fit.")
    return weights


def bind(
    specification: Specification,
    data: Any,
    weights: Any = None,
    cluster: Any = None,
    functions: Mapping[str, Callable] | None = None,
) -> Problem:
    functions = check_functions(functions)
    table = Table(data)
    beside = {"weights": weights, "cluster": cluster}
    parts = parse_parts(specification, table, [v for v in beside.values() if isinstance(v, str)])
    texts = [text for terms in parts.values() for text in terms.expressions]
    left_side = response_texts(specification)
    check_calls([*left_side, *texts], functions)
    predictors, responses = (
        variables_of(texts, table),
        variables_of(left_side, table),
    )
    if parse_expression(left_side[0]).key in {parse_expression(t).key for t in texts}:
        raise FormulaError(f"The response {specification.response!r} is also among the predictors.")

    extras = {key: table.named_or_aligned(v, key) for key, v in beside.items() if v is not None}
    names = list(dict.fromkeys(responses + predictors))
    selection = Selection.of(table, names, extras.values())
    if selection.size == 0:
        _refuse_no_rows(table, names)
    frequencies = _weights(selection, extras.get("weights"), weights)
    copies = frequencies if weights is None else as_copies(frequencies)
    y, known = read_response(
        specification, selection, Scope(selection.columns, functions, {}, copies), frequencies
    )

    size = observations_in(frequencies, "cluster" in extras)
    if (
        specification.local
        and np.isin(y[frequencies > 0], specification.inflated + specification.hurdles).all()
    ):
        raise DataError("Every response is the inflated value, which leaves no curve to fit.")
    designs = learn_designs(parts, selection, copies, functions, None, specification.locals, size)
    if not designs.has_coefficients:
        raise ModelError("The formulas leave no coefficient to estimate.")
    length = padded_size(selection.size)
    return Problem(
        specification,
        designs.recipe,
        Rows(
            pad(y, length),
            pad(frequencies, length, 0),  # type: ignore[arg-type]
            designs.matrices,
            {part: pad(offset, length) for part, offset in (designs.offsets | known).items()},  # type: ignore[misc]
        ),
        selection.size,
        designs.scalings,
        designs.names,
        {name: selection.columns[name] for name in predictors},
        selection.positions,
        table.size,
        as_factor(selection.take(extras["cluster"])).without_unused()
        if "cluster" in extras
        else None,
        cluster if isinstance(cluster, str) else None,
        table.index,
    )
