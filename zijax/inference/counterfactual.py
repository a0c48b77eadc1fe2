"""A population of rows, with some of its variables set to other values."""

import ast
import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from zijax.errors import (
    DataError,
    ModelError,
    NoUsableRows,
    check_choice,
    held_warnings,
    suggestion,
    warn,
)
from zijax.formula.columns import Column, Factor, Numbers, level_text, spelled_as
from zijax.formula.expressions import plain_parts, used_as_labels
from zijax.formula.functions import FACTOR_CALLS, JUMPING_CALLS
from zijax.formula.recipe import Cases
from zijax.formula.sparse import SparseColumns, is_matrix
from zijax.formula.syntax import parse_expression
from zijax.formula.table import read_numbers
from zijax.inference.inputs import Data, Grid, NumbersOrName, Setting
from zijax.inference.linear_target import Target
from zijax.inference.points import axis_count
from zijax.inference.row_weights import WEIGHTS, with_weights
from zijax.inference.target import read_random, target_from, target_of
from zijax.models.rows import Design, Rows, spans_of
from zijax.models.stacked import dense, stored_values, with_values
from zijax.numerics.arrays import Values
from zijax.numerics.differences import row_slopes
from zijax.parallel.memory import require_memory
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.problem.response import response_texts

_JUMPING_NODES = (ast.Compare, ast.Mod, ast.FloorDiv, ast.BoolOp, ast.Not)


def regressors(problem: Problem) -> list[str]:
    """The columns that the terms use, which leaves out those that only offsets do.

    A sparse matrix is no single variable, so it is left out too.
    """
    texts = problem.recipe.codings
    used = {name for text in texts for name in parse_expression(text).variables}
    return [name for name, own in problem.columns.items() if name in used and not is_matrix(own)]


def single_column(problem: Problem, variable: str) -> Column:
    check_choice("variable", variable, problem.columns)
    if is_matrix(column := problem.columns[variable]):
        raise ModelError(
            f"{variable!r} is a sparse matrix, so it has no single value to set or to vary. Use "
            "predict() on rows of your choice, or give its columns as variables of their own."
        )
    return np.asarray(column) if isinstance(column, SparseColumns) else column


def levels_of(problem: Problem, variable: str) -> list[str | float] | None:
    """The values of a categorical or two-valued variable, the reference first; else None."""
    column, counted = single_column(problem, variable), problem.counted
    codings = [
        coding
        for text, coding in problem.recipe.codings.items()
        if coding.levels and variable in parse_expression(text).variables
    ]
    if isinstance(column, Factor):
        values: list[str | float] = list(column[counted].without_unused().levels)
    else:
        values = np.unique(column[counted]).tolist()
        texts = (text for terms in problem.recipe.parts.values() for text in terms.expressions)
        is_label = codings and used_as_labels(
            map(parse_expression, texts), problem.recipe.functions
        ).get(variable)
        codings = [c for c in codings if set(map(level_text, values)) <= set(c.levels)]
        if not (codings or is_label) and len(values) != 2:
            return None
    treated = [c.levels[c.reference] for c in codings if c.contrast == "treatment"]
    return sorted(values, key=lambda value: level_text(value) not in treated[:1])


def jumping_term(problem: Problem, variable: str) -> str | None:
    """A term in which this variable may jump, so that a slope would miss part of its effect."""
    recipe = problem.recipe
    for text in (text for terms in recipe.parts.values() for text in terms.expressions):
        expression = parse_expression(text)
        jumps = (
            (text in recipe.codings and recipe.codings[text].levels)
            or any(call.removeprefix("np.") in JUMPING_CALLS for call in expression.calls)
            or any(isinstance(node, _JUMPING_NODES) for node in ast.walk(expression.tree))
        )
        # As in s(x, by=C(g)), where g can jump and x cannot.
        coded = (p for p in plain_parts(expression, recipe.functions) if FACTOR_CALLS & {*p.calls})
        if (jumps and variable in expression.variables) or any(
            variable in p.variables for p in coded
        ):
            return text
    return None


@contextmanager
def _beyond_the_range() -> Iterator[None]:
    """A difference takes the outermost rows a little out of a spline's range, which is no news."""
    with held_warnings() as held:
        yield
    for message in (message for message in held if "extrapolates" not in message):
        warn(message)


def settings_of(values: Grid | None) -> list[dict[str, Hashable]]:
    """Each combination of the variables' values."""
    if not isinstance(values := {} if values is None else values, Mapping):
        raise ModelError(f"values must map variables to values, not {values!r}.")
    axes: list[Any] = [  # of whatever NumPy takes for a vector
        axis if axis_count(axis) else [axis] for axis in values.values()
    ]
    if not (count := math.prod(map(len, axes))):
        raise ModelError("values has a variable with no value.")
    require_memory(1000 * count, f"A table of {count:,} settings", "Give fewer values.")
    return [dict(zip(values, chosen, strict=True)) for chosen in itertools.product(*axes)]


class Perturbed(NamedTuple):
    """A population with one variable a little lower and a little higher."""

    down: Target
    up: Target
    width: float


@dataclass(frozen=True)
class Population:
    """The weighted rows that predictions are averaged over. Random effects are integrated out."""

    problem: Problem
    target: Target
    cases: Cases
    shares: Numbers
    tied: frozenset[str]
    """Variables that the number of trials depends on, and that cannot move without it."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        data: Data | None,
        trials: NumbersOrName | None,
        need_trials: bool,
        weights: NumbersOrName | None,
    ) -> "Population":
        random = read_random(problem, None, "population")
        data, keep = with_weights(problem, data, weights)
        target = target_of(problem, data, trials, need_trials, random, keep=keep)
        if target.rows.size == 0:
            raise NoUsableRows("Every row of the data has a missing value.")
        return cls.around(problem, target, trials, need_trials)

    @classmethod
    def around(
        cls, problem: Problem, target: Target, trials: NumbersOrName | None, need_trials: bool
    ) -> "Population":
        """For a target of the fitted rows, or of a table that `with_weights` gave."""
        weights = np.asarray(target.rows.weights)
        if target.cases is not None and WEIGHTS in target.cases.columns:
            weights = np.asarray(target.cases.columns[WEIGHTS])
        cases, tied = target.cases or problem.cases, set()
        if need_trials and problem.model.has_trials and not isinstance(trials, Real):
            texts = response_texts(problem.specification) if trials is None else []
            tied = {name for text in texts for name in parse_expression(text).variables}
            if (counts := target.rows.offsets.get("trials")) is not None:
                tied |= {
                    name
                    for name, column in cases.columns.items()
                    if not isinstance(column, Factor) and np.array_equal(column, counts)
                }
        return cls(problem, target, cases, weights / weights.sum(), frozenset(tied))

    @property
    def trials(self) -> Values | None:
        return self.target.rows.offsets.get("trials")

    def _with(self, columns: Mapping[str, Column]) -> Target:
        if columns:
            self.problem.features.require(Operation.AVERAGE_EFFECTS)
        if tied := self.tied.intersection(columns):
            raise ModelError(
                f"{min(tied)!r} also gives the number of trials. Pass data= with a fixed trials=, "
                "such as 1 for probabilities."
            )
        if not columns:
            return self.target
        if grouping := set(columns) - set(self.problem.recipe.kinds):
            raise ModelError(
                f"{min(grouping)!r} only groups or orders the rows, so it has no effect."
            )
        cases = replace(self.cases, columns={**self.cases.columns, **columns})
        known = {} if self.trials is None else {"trials": self.trials}
        return target_from(
            self.problem, cases, known, read_random(self.problem, None, "population")
        )

    def _constant(self, variable: str, value: Hashable) -> Column:
        column = single_column(self.problem, variable)
        if axis_count(value):
            raise ModelError(f"{variable!r} must be set to a single value, not {value!r}.")
        if not isinstance(column, Factor):
            return np.full(self.cases.size, read_numbers(value, f"The value of {variable!r}"))
        if (level := spelled_as([level_text(value)], column.levels)[0]) not in column.levels:
            hint = suggestion(level, column.levels)
            raise DataError(f"{variable!r} has no level {level!r}. {hint}")
        return replace(column, codes=np.full(self.cases.size, column.levels.index(level)))

    def set_to(self, values: Setting) -> Target:
        return self._with({name: self._constant(name, value) for name, value in values.items()})

    def _scale(self, variable: str) -> float:
        quartiles = np.quantile(np.unique(np.asarray(self.problem.columns[variable])), [0.25, 0.75])
        return np.ptp(quartiles) or abs(quartiles[0]) or 1.0

    def perturbed(self, variable: str) -> Perturbed:
        x, step = np.asarray(self.cases.columns[variable]), 1e-5 * self._scale(variable)
        with _beyond_the_range():
            return Perturbed(
                self._with({variable: x - step}), self._with({variable: x + step}), 2 * step
            )

    def rates(self, variable: str) -> Target | Perturbed:
        """The derivatives of the designs and offsets by a numeric variable.

        Terms run in NumPy and may be the user's own code, so this one step is a difference.
        """
        if not self.problem.dependence.has_linear_predictors:
            return self.perturbed(variable)
        x = np.asarray(self.cases.columns[variable])
        is_sparse = isinstance(self.cases.columns[variable], SparseColumns)
        if is_sparse:  # its zeros have no place in a sparse design, and yet they have a slope
            size, width = self.cases.size, self.target.rows.width
            what = f"The slopes of {size:,} rows on {width:,} columns"
            require_memory(48 * size * width, what, "Pass a sample of the rows as data=.")

        def designs_of(rows: Rows) -> dict[str, Design]:
            given = {part: own for part, own in rows.designs.items() if own is not None}
            return {part: dense(own) for part, own in given.items()} if is_sparse else given

        rows = self.target.rows
        like = designs_of(rows)
        widths = {part: sum(map(len, stored_values(own))) for part, own in like.items()}

        def stacked(x: Numbers) -> Numbers | None:
            try:
                with _beyond_the_range():
                    moved = self._with({variable: x}).rows
            except DataError:
                return None
            designs = designs_of(moved)
            arrays = [array for part in like for array in stored_values(designs[part])]
            return np.vstack(
                [np.zeros((0, len(x))), *arrays, *(moved.offsets[k] for k in rows.offsets)]
            )

        if (slopes := row_slopes(stacked, x, self._scale(variable))) is None:
            raise ModelError(
                f"The terms in {variable!r} have no slope in some rows, at the edge of their "
                "domain. Use contrast() to compare two values."
            )
        designs: dict[str, Design | None] = dict.fromkeys(rows.designs, np.zeros((1, len(x))))
        designs |= {p: with_values(like[p], slopes[span]) for p, span in spans_of(widths).items()}
        offsets = dict(zip(rows.offsets, slopes[sum(widths.values()) :], strict=True))
        return Target(rows.replace(designs=designs, offsets=offsets))
