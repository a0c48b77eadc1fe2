"""Predictions for the fitted rows or for new ones."""

from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from zijax.errors import DataError, ModelError, check_choice, warn
from zijax.families import Family
from zijax.formula.columns import Factor, Numbers
from zijax.formula.expressions import Scope
from zijax.formula.problem import Problem, require_room
from zijax.formula.recipe import Selection, check_calls, variables_of
from zijax.formula.response import check_trials, read_counts, read_trials, response_texts
from zijax.formula.table import Table, to_column
from zijax.inference.fitted import Fitted
from zijax.models.rows import Rows
from zijax.numerics.arrays import Predictors, Values
from zijax.parallel.compilation import quick_jit
from zijax.parallel.padding import map_rows

_NEED_AT = ("pmf", "cdf", "quantile")
KINDS = ("mean", "variance", "conditional_mean", "inflation", "prob_zero", "link", *_NEED_AT)


@dataclass(frozen=True)
class Target:
    """The rows to predict, with the designs scaled as for the fit."""

    rows: Rows
    selection: Selection | None = None
    """None for the fitted rows."""

    def predictors(self, fitted: Fitted) -> dict[str, Numbers]:
        eta = self.rows.predictors(fitted.problem.model, fitted.maximum.coef)
        return {name: np.broadcast_to(values, self.rows.size) for name, values in eta.items()}

    def spread(self, values: Numbers) -> Numbers:
        """Put NaN on the last axis for the rows of the table that had missing values."""
        if self.selection is None or self.selection.positions is None:
            return values
        whole = np.full((*values.shape[:-1], self.selection.table.size), np.nan)
        whole[..., self.selection.positions] = values
        return whole


def _with_trials(problem: Problem, table: Table, trials: Any) -> tuple[Selection, Numbers]:
    specification, recipe = problem.specification, problem.recipe
    if trials is not None:
        given = table.named_or_aligned(
            np.full(table.size, trials) if isinstance(trials, Real) else trials, "trials"
        )
        selection = recipe.select(table, beside=[given])
        return selection, read_counts(selection.take(given), "trials", selection)
    texts = response_texts(specification)
    names = variables_of(texts, table) if len(texts) == 2 else []
    if absent := [name for name in names if name not in table.names]:
        raise DataError(
            f"The number of trials is unknown, as the data have no column {absent[0]!r}. Pass "
            "trials=, a number or a column; trials=1 gives probabilities."
        )
    check_calls(texts if names else [], recipe.functions)
    selection = recipe.select(table, names)
    return selection, read_trials(
        specification, selection, Scope(selection.columns, recipe.functions, {})
    )


def target_of(problem: Problem, data: Any, trials: Any = None, need_trials: bool = True) -> Target:
    need_trials = need_trials and problem.model.has_trials
    if trials is not None and not (need_trials and data is not None):
        raise ModelError("trials= applies to new data for a binomial family, where they matter.")
    if data is None:
        return Target(problem.rows.select(slice(problem.size)))
    if (table := Table(data)).size == 0:
        raise DataError("The data have no rows.")
    known = {}
    if need_trials:
        selection, known["trials"] = _with_trials(problem, table, trials)
        check_trials(problem.specification, known["trials"], selection)
    else:
        selection = problem.recipe.select(table)
    values, offsets = problem.recipe.compute(selection)
    require_room(problem.recipe.layouts, 2 * selection.size)
    designs: dict[str, Any] = dict.fromkeys(problem.model.parts)
    for part, layout in problem.recipe.layouts.items():
        if problem.rows.designs[part] is not None:
            design = np.empty((layout.width, selection.size))
            layout.fill(design, values)
            _check_estimable(problem, part, design, selection)
            designs[part] = problem.scalings[part].transform.T @ design
    return Target(Rows(None, np.ones(selection.size), designs, offsets | known), selection)  # type: ignore[arg-type]


def _check_estimable(problem: Problem, part: str, design: Numbers, selection: Selection) -> None:
    scaling = problem.scalings[part]
    scale = np.abs(scaling.relations.T) @ np.abs(design)
    broken = np.abs(scaling.relations.T @ design) > 1e-6 * scale + 1e-9
    if broken.any():
        relation, row = np.argwhere(broken)[0]
        warn(
            f"The {part} term {problem.names[part][scaling.redundant[relation]]!r} was redundant "
            f"in the fitted data but is not in {selection.row_name(row)}. Its effect is unknown "
            "and is taken as zero."
        )


def quantity(kind: str, part: str | None, model: Family, eta: Predictors, at: Any = None) -> Values:
    """One kind of prediction as a function of the predictors."""
    match kind:
        case "mean":
            return model.mean(eta)
        case "variance":
            return model.variance(eta)
        case "conditional_mean":
            return model.conditional_mean(eta)
        case "inflation" if model.inflation_parts:
            weights = model.inflation(eta)
            return weights[part] if part else jnp.asarray(sum(weights.values()))
        case "prob_zero" if model.support.has_mass_at(0):
            return jnp.exp(model.log_prob(0.0, eta))
        case "link":
            return eta[part or model.parts[0]]
        case "pmf":
            return jnp.exp(model.log_prob(at, eta))
        case "cdf":
            return model.cdf(at, eta)
        case "quantile":
            return model.quantile(at, eta)
    return jnp.zeros_like(eta[model.parts[0]])  # no inflation, or no mass at zero


_quantity = quick_jit(quantity, static_argnums=(0, 1))


def check_request(model: Family, kind: str, at: Any, part: str | None) -> None:
    check_choice("kind", kind, KINDS)
    if (at is None) == (kind in _NEED_AT):
        raise ModelError(f"kind={kind!r} {'needs' if at is None else 'does not take'} at=.")
    if part is None:
        return
    if kind == "link":
        check_choice("part", part, model.parts)
    elif kind == "inflation" and model.inflation_parts:
        check_choice("part", part, model.inflation_parts)
    else:
        raise ModelError(
            "part= applies to kind='link', and to kind='inflation' in an inflated model."
        )


def _points(problem: Problem, target: Target, at: Any) -> tuple[Numbers, bool]:
    """The values of `at` as points by rows, and whether they form a grid."""
    selection, size = target.selection, target.rows.size
    if isinstance(at, str) and selection is None:
        if at != problem.specification.response:
            raise DataError(f"at={at!r} names a column, so it needs the data too.")
        return problem.response[None], False
    lengths = (problem.table_size, size) if selection is None else (selection.table.size,)
    by_row = isinstance(at, str | pd.Series) or (
        not isinstance(at, list | tuple | range) and np.ndim(at) == 1 and len(at) in lengths
    )
    if not by_row:
        points = to_column(at if np.ndim(at) else [at], "at")
    elif selection is None:
        points = problem.on_rows_used(at, "at")
    else:
        points = selection.take(selection.table.named_or_aligned(at, "at"))
    if isinstance(points, Factor):
        raise DataError("at must be numeric.")
    if by_row:
        return points[None], False
    return np.broadcast_to(points[:, None], (len(points), size)), np.ndim(at) > 0


def predict(
    fitted: Fitted, data: Any, kind: str, at: Any, part: str | None, trials: Any
) -> Numbers:
    problem = fitted.problem
    check_request(problem.model, kind, at, part)
    by_predictor_alone = kind == "link" or (
        kind == "inflation" and problem.specification.form != "modified"
    )
    target = target_of(problem, data, trials, need_trials=not by_predictor_alone)
    eta = target.predictors(fitted)
    points, is_grid = (None, False) if at is None else _points(problem, target, at)
    if kind == "quantile" and points is not None and np.any((points < 0) | (points > 1)):
        raise ModelError("For kind='quantile', at= holds probabilities, from 0 to 1.")
    with jax.enable_x64(True):
        function = partial(_quantity, kind, part, problem.model)
        columns = [
            map_rows(function, eta, row) if target.rows.size else np.empty(0)
            for row in ([None] if points is None else points)
        ]
    values = np.array(columns).reshape(len(columns), target.rows.size)
    if lost := np.sum(np.isnan(values) & (True if points is None else ~np.isnan(points))):
        warn(f"{lost} of these predictions are NaN: the law is too extreme, or its tail too heavy.")
    values = target.spread(values)
    return values.T if is_grid else values[0]
