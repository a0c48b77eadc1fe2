"""Predictions for the fitted rows or for new ones."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from zijax.errors import DataError, ModelError, check_choice, warn
from zijax.families import Family
from zijax.formula.columns import Factor, Numbers
from zijax.formula.problem import Problem, require_room
from zijax.formula.recipe import Selection
from zijax.formula.table import Table, to_column
from zijax.inference.fitted import Fitted
from zijax.models.inflation import Inflated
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


def target_of(problem: Problem, data: Any) -> Target:
    if data is None:
        return Target(problem.rows.select(slice(problem.size)))
    selection = problem.recipe.select(Table(data))
    if selection.table.size == 0:
        raise DataError("The data have no rows.")
    values, offsets = problem.recipe.compute(selection)
    require_room(problem.recipe.layouts, 2 * selection.size)
    designs: dict[str, Any] = dict.fromkeys(problem.model.parts)
    for part, layout in problem.recipe.layouts.items():
        if problem.rows.designs[part] is not None:
            design = np.empty((layout.width, selection.size))
            layout.fill(design, values)
            _check_estimable(problem, part, design, selection)
            designs[part] = problem.scalings[part].transform.T @ design
    return Target(Rows(None, np.ones(selection.size), designs, offsets), selection)  # type: ignore[arg-type]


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
            return (model.family if isinstance(model, Inflated) else model).mean(eta)
        case "inflation" if isinstance(model, Inflated):
            shares = dict(zip(model.inflation_parts, model.log_shares(eta)[0], strict=True))
            return sum(jnp.exp(share) for name, share in shares.items() if part in (None, name))  # type: ignore[return-value]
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
    elif kind == "inflation" and isinstance(model, Inflated):
        check_choice("part", part, model.inflation_parts)
    else:
        raise ModelError(
            "part= applies to kind='link', and to kind='inflation' in an inflated model."
        )


def _points(problem: Problem, target: Target, at: Any) -> tuple[Numbers, bool]:
    """The values of `at` as points by rows, and whether they form a grid."""
    selection, size = target.selection, target.rows.size
    table_size = problem.table_size if selection is None else selection.table.size
    positions = problem.positions if selection is None else selection.positions
    if isinstance(at, str) and selection is None:
        if at != problem.specification.response:
            raise DataError(f"at={at!r} names a column, so it needs the data too.")
        return problem.response[None], False
    if selection is not None and isinstance(at, str | pd.Series):
        points = selection.table.named_or_aligned(at, "at")
    else:
        points = to_column(at if np.ndim(at) else [at], "at")
    if isinstance(points, Factor):
        raise DataError("at must be numeric.")
    if np.ndim(at) == 0 and not isinstance(at, str):
        return np.broadcast_to(points, (1, size)), False
    if not isinstance(at, list | tuple | range):
        if len(points) == table_size:
            return (points if positions is None else points[positions])[None], False
        if len(points) == size and selection is None:
            return points[None], False
        if isinstance(at, pd.Series):
            raise DataError(f"at has {len(points)} values, but there are {table_size} rows.")
    return np.broadcast_to(points[:, None], (len(points), size)), True


def predict(fitted: Fitted, data: Any, kind: str, at: Any, part: str | None) -> Numbers:
    problem = fitted.problem
    check_request(problem.model, kind, at, part)
    target = target_of(problem, data)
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
    values = target.spread(np.array(columns).reshape(len(columns), target.rows.size))
    return values.T if is_grid else values[0]
