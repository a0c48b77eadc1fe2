"""New responses for some rows, with whatever their terms read of earlier responses."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from zijax.compilation.jit import unoptimized_jit
from zijax.errors import FormulaError, ModelError
from zijax.families import Family
from zijax.formula.columns import Column
from zijax.formula.scaling import scaled
from zijax.formula.traced import trace_designs, with_factors
from zijax.models.drawing import Columns, Lagged, draw_rows, outcomes_of
from zijax.models.rows import Coefficients, Context, Rows
from zijax.numerics.arrays import Predictors, Values
from zijax.parallel.padding import pad_all
from zijax.parallel.programs import Program
from zijax.problem.problem import Problem
from zijax.solvers.independent import dependence_of
from zijax.solvers.restriction import all_designs


def designs_program(problem: Problem, like: Mapping[str, Column]) -> Program:
    """From columns on the device to the solver's designs and the offsets. `like` has the levels."""

    def designs(columns: Columns) -> tuple[dict, dict]:
        size = len(next(iter(columns.values())))
        raw, offsets = trace_designs(problem.recipe, with_factors(columns, like), size)
        found = {
            part: None if design is None else scaled(problem.scalings[part].coder, raw[part])
            for part, design in problem.rows.designs.items()
        }
        return all_designs(problem.model, problem.restriction, found, offsets, size), offsets

    try:
        return Program.of(designs, dict.fromkeys(like, jax.ShapeDtypeStruct((2,), np.float64)))
    except FormulaError as error:
        raise ModelError(
            "A model with a lagged response is simulated on the device, so its functions= must be "
            f"written with jax.numpy. {error}"
        ) from error


class Recursion(NamedTuple):
    """How the designs depend on earlier responses, in a model with lags."""

    lagged: Lagged
    designs: Program

    def following(self, rows: Rows) -> Rows:
        """With the designs that their responses imply."""
        designs, offsets = _implied.if_host(self, rows.response, rows.offsets.get("trials"))
        return rows.replace(designs=designs, offsets=rows.offsets | offsets)


@unoptimized_jit
def _implied(recursion: Recursion, y: Values, trials: Values | None) -> tuple[dict, dict]:
    lagged, designs = recursion
    return designs(lagged.given(outcomes_of(y, trials, len(lagged.sources))))


def recursion_of(
    problem: Problem, columns: Mapping[str, Column], context: Context, size: int
) -> Recursion | None:
    """For these rows, padded to `size`; None unless the terms read an earlier response."""
    for feature in problem.features:
        if feature.reads_responses(problem.specification):
            used = {name: columns[name] for name in problem.recipe.kinds}
            lagged = pad_all(feature.lagged(problem, used, context), size)
            return Recursion(lagged, designs_program(problem, used))
    return None


def redraw(
    model: Family,
    rows: Rows,
    coef: Coefficients,
    key: PRNGKeyArray,
    recursion: Recursion | None = None,
    given: PyTree = None,
) -> Rows:
    if recursion is None:
        return rows.replace(
            response=draw_rows(dependence_of(model), rows, coef, key, given=given)[0]
        )

    def predictors(columns: Columns) -> Predictors:
        designs, offsets = recursion.designs(columns)
        return Rows(None, np.ones(1), designs, offsets).predictors(model, coef)

    y = draw_rows(dependence_of(model), rows, coef, key, recursion.lagged, predictors, given)[0]
    return recursion.following(rows.replace(response=y))
