"""A model bound to data: checked, coded, scaled and padded for the solver."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.errors import DataError, FormulaError, ModelError
from zijax.families import Family
from zijax.formula.coding import Layout
from zijax.formula.columns import Column, Factor, Numbers, as_factor, is_missing
from zijax.formula.expressions import Scope, parse_expression
from zijax.formula.parser import Terms, parse_terms, uses_dot
from zijax.formula.recipe import Recipe, Selection, check_calls, variables_of
from zijax.formula.response import read_response, response_texts
from zijax.formula.scaling import Scaling, standardize
from zijax.formula.specification import Specification
from zijax.formula.table import Table, require_index, to_column
from zijax.models.rows import Rows, spans_of
from zijax.parallel.memory import require_memory
from zijax.parallel.padding import aligned_empty, pad, padded_size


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

    @cached_property
    def redundant(self) -> Bool[np.ndarray, " coefficients"]:
        return np.count_nonzero(self.transform, axis=1) == 0


def _parse_parts(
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


def require_room(layouts: Mapping[str, Layout], size: int) -> None:
    widths = {part: layout.width for part, layout in layouts.items()}
    total = sum(widths.values())
    needed = 8 * (size * (total + 6) + 16 * total**2)
    if needed > 2**27:
        codings = next(iter(layouts.values())).codings
        widest = max(codings, key=lambda text: len(codings[text].levels), default=None)
        levels = len(codings[widest].levels) if widest else 0
        remedy = f"The factor {widest!r} has {levels:,} levels: merge some, or leave it out."
        what = f"A design of {size:,} rows and {total:,} columns"
        require_memory(needed, what, remedy if levels > 20 else "Use fewer rows or columns.")


def _scaled_design(
    layout: Layout, values: Mapping[str, Column], selection: Selection, counted: Any
) -> tuple[Numbers | None, Scaling]:
    intercept = bool(layout.blocks) and not layout.blocks[0][1]
    if intercept and len(layout.blocks) == 1:
        return None, Scaling(np.ones((1, 1)), np.zeros((1, 0)), ())
    size = selection.size
    design = aligned_empty(layout.width, padded_size(size))
    with np.errstate(over="raise", invalid="raise"):
        try:
            layout.fill(design[:, :size], values)
            design[:, size:] = design[:, :1]
            return standardize(design, counted, intercept)
        except FloatingPointError:
            numeric = {t: np.abs(v) for t, v in values.items() if not isinstance(v, Factor)}
            text = max(numeric, key=lambda t: numeric[t].max())
            row = selection.row_name(np.argmax(numeric[text]) % size)
            raise DataError(
                f"The predictor {text!r} reaches {numeric[text].max():.3g} in {row}, which is too "
                "large beside its other values. Mend that row, or rescale the column."
            ) from None


def bind(
    specification: Specification,
    data: Any,
    weights: Any = None,
    cluster: Any = None,
    functions: Mapping[str, Callable] | None = None,
) -> Problem:
    functions = {} if functions is None else functions
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise FormulaError(
            "functions must map names to functions, such as {'half': lambda x: x / 2}."
        )
    table = Table(data)
    beside = {"weights": weights, "cluster": cluster}
    parts = _parse_parts(specification, table, [v for v in beside.values() if isinstance(v, str)])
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
    # Transforms count a row as often as its weight; fractions count only in proportion.
    whole = weights is None or np.all(frequencies == frequencies.round())
    copies = frequencies if whole else frequencies / frequencies[frequencies > 0].mean()
    y, known = read_response(
        specification, selection, Scope(selection.columns, functions, {}, copies), frequencies
    )

    columns = {name: selection.columns[name] for name in predictors}
    called = {name for text in texts for name in parse_expression(text).calls}
    recipe = Recipe(
        parts,
        kinds={
            name: "factor" if isinstance(c, Factor) else "number" for name, c in columns.items()
        },
        functions=dict(functions),
        own_functions=tuple(name for name in functions if name in called),
    )
    values, offsets = recipe.compute(selection, copies)
    require_room(recipe.layouts, selection.size)

    size, length = selection.size, padded_size(selection.size)
    counted = slice(size) if frequencies.all() else np.flatnonzero(frequencies)
    built: dict[tuple, tuple[Any, Scaling]] = {}  # parts with the same terms share one design
    for part, terms in parts.items():
        if terms.terms not in built:
            built[terms.terms] = _scaled_design(recipe.layouts[part], values, selection, counted)
    scalings = {part: built[terms.terms][1] for part, terms in parts.items()}
    if not any(scaling.transform.size for scaling in scalings.values()):
        raise ModelError("The formulas leave no coefficient to estimate.")
    labels = {part: layout.names for part, layout in recipe.layouts.items()}
    for part, listed in labels.items():
        if len(set(listed)) < len(listed):
            repeated = next(name for name in listed if listed.count(name) > 1)
            raise FormulaError(
                f"Two {part} columns would be named {repeated!r}. Rename a variable."
            )
    return Problem(
        specification,
        recipe,
        Rows(
            pad(y, length),
            pad(frequencies, length, 0),  # type: ignore[arg-type]
            {part: built[terms.terms][0] for part, terms in parts.items()},
            {part: pad(offset, length) for part, offset in (offsets | known).items()},  # type: ignore[misc]
        ),
        size,
        scalings,
        labels,
        columns,
        selection.positions,
        table.size,
        as_factor(selection.take(extras["cluster"])).without_unused()
        if "cluster" in extras
        else None,
        cluster if isinstance(cluster, str) else None,
        table.index,
    )
