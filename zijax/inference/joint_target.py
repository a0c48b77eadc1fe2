"""Rows whose predictors depend on the fitted responses, through random effects or a filter.

New rows are set after the fitted ones, with no weight if they bring no response. The model's own
code then finds what the data say of them, be their groups and times old or new.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from zijax.compilation.host import host
from zijax.compilation.jit import quick_jit, unoptimized_jit
from zijax.formula.columns import Column, Factor, Numbers, as_factor, joined
from zijax.formula.recipe import Cases
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.models.rows import HOST_ROWS, Coefficients, Rows
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.complex_step import slopes_along
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.parallel.padding import pad_rows, padded_size
from zijax.problem.problem import Problem
from zijax.problem.structure import context_of
from zijax.solvers.joint import ByPredictors, Joint, along, along_moves

Near = Callable[[Coefficients], tuple[Predictors, Array | None]]
"""The predictors and their covariances, as a function of the coefficients."""
Expander = Callable[[Joint, Rows, Coefficients, Values | None], Near]
"""Its last argument is 1 for the rows whose effects are integrated out."""
Evaluated = tuple[Predictors, Array | None] | Predictors
"""What a `Near` returns, or else the Jacobian of each predictor."""


def for_each_row(eta: Predictors, size: int) -> Predictors:
    return {name: xp.broadcast_to(values, (size,)) for name, values in eta.items()}


def _given_responses(model: Joint, rows: Rows, coef: Coefficients, _: Values | None) -> Near:
    near = model.predictors_near(rows.prepared_for(model), coef)
    return lambda coef: (for_each_row(near(coef)[0], rows.size), None)


@partial(quick_jit, static_argnums=(0, 1))
def _evaluate(
    expand: Expander,
    slopes: bool,
    model: Joint,
    rows: Rows,
    coef: Coefficients,
    integrated: Values | None,
) -> Evaluated:
    """The predictors and their covariances, or with `slopes` the predictors' Jacobians."""
    at = expand(model, rows, coef, integrated)
    if slopes:
        return jax.tree.map(jnp.transpose, jax.jacfwd(lambda coef: at(coef)[0])(coef))
    return at(coef)


@partial(unoptimized_jit, static_argnums=(0, 1))
def _kernel(
    expand: Expander,
    slopes: bool,
    model: Joint,
    rows: Rows,
    coef: Coefficients,
    integrated: Values | None,
    *moves: Array,
) -> tuple[Predictors | None, Predictors | Array | None]:
    at = expand(model, rows, coef, integrated)
    if slopes:
        return None, along(jax.linearize(lambda coef: at(coef)[0], coef)[1], *moves)
    return at(coef)


def _evaluate_on_host(
    expand: Expander,
    slopes: bool,
    model: Joint,
    rows: Rows,
    coef: Coefficients,
    integrated: Values | None,
) -> Evaluated:
    """The same, by NumPy or by a kernel that serves every formula."""
    own = ByPredictors.of(model, rows, coef)
    if model.runs_on_host:
        at = expand(model, own.rows, own.coef, integrated)
        return slopes_along(lambda c: at(c)[0], own.coef, own.jacobian) if slopes else at(own.coef)
    kernel = partial(_kernel, expand, slopes, own.model, own.rows, own.coef, integrated)
    return along_moves(kernel, own.jacobian)[1] if slopes else kernel()


@dataclass(frozen=True, kw_only=True)
class JointTarget(Target):
    model: Joint
    whole: Rows
    """Padded."""
    chosen: Int[np.ndarray, " rows"]
    """Where the rows stand in `whole`."""
    _found: dict = field(default_factory=dict)

    @classmethod
    def of_fitted_rows(cls, problem: Problem, **fields: Any) -> Self:
        assert isinstance(problem.model, Joint)
        rows, chosen = problem.rows.select(slice(problem.size)), np.arange(problem.size)
        return cls(rows, model=problem.model, whole=problem.rows, chosen=chosen, **fields)

    @classmethod
    def among(cls, whole: Rows, rows: Rows, cases: Cases, **fields: Any) -> Self:
        """The `rows` are the last of `whole`."""
        chosen = np.arange(whole.size - rows.size, whole.size)
        rows = rows.replace(context=whole.select(chosen).context)
        return cls(rows, cases, whole=padded(whole), chosen=chosen, **fields)

    @property
    def expander(self) -> tuple[Expander, Values | None]:
        """With its last argument."""
        return _given_responses, None

    def evaluated(self, fitted: Fitted, slopes: bool = False) -> PyTree:
        if slopes not in self._found:
            expand, integrated = self.expander
            with host():
                is_small = self.whole.size <= HOST_ROWS
                evaluate = _evaluate_on_host if is_small or self.model.needs_host else _evaluate
                found = evaluate(
                    expand, slopes, self.model, self.whole, fitted.maximum.coef, integrated
                )
            self._found[slopes] = jax.tree.map(lambda a: np.asarray(a)[..., self.chosen], found)
        return self._found[slopes]

    def predictors(self, fitted: Fitted) -> dict[str, Numbers]:
        wanted = {*self.law(fitted).parts, *self.rows.offsets}
        return {k: v for k, v in self.evaluated(fitted)[0].items() if k in wanted}

    def gradients(self, fitted: Fitted, by_part: Predictors) -> Numbers:
        jacobians = self.evaluated(fitted, slopes=True)
        return np.asarray(sum(jacobians[part] * slopes for part, slopes in by_part.items()))

    def summed_gradient(self, fitted: Fitted, by_part: Predictors, shares: Numbers) -> Numbers:
        with np.errstate(invalid="ignore", over="ignore"):  # rows of weight zero may be wild
            return np.where(shares > 0, self.gradients(fitted, by_part), 0) @ shares

    def _effect_covariances(self, fitted: Fitted) -> dict[tuple[str, str], Numbers]:
        """The covariances of the random effects that were set to their modes."""
        if (covariances := self.evaluated(fitted)[1]) is None:
            return {}
        parts = list(enumerate(self.model.random_parts))
        return {(a, b): covariances[i, j] for i, a in parts for j, b in parts}

    def effect_variance(self, fitted: Fitted, by_part: Predictors) -> Values | float:
        return sum(
            by_part[a] * v * by_part[b] for (a, b), v in self._effect_covariances(fitted).items()
        )

    def predictor_covariances(self, fitted: Fitted) -> Float[np.ndarray, "rows parts parts"]:
        parts, jacobians = self.law(fitted).parts, self.evaluated(fitted, slopes=True)
        effect_covariances, halves = (
            self._effect_covariances(fitted),
            {p: fitted.covariance @ jacobians[p] for p in parts},
        )
        return np.transpose(
            [
                [
                    np.sum(halves[a] * jacobians[b], 0) + effect_covariances.get((a, b), 0)
                    for a in parts
                ]
                for b in parts
            ]
        )


def padded(rows: Rows) -> Rows:
    return pad_rows(rows, padded_size(rows.size))


def with_placeholders(problem: Problem, rows: Rows, y: Numbers | None = None) -> Rows:
    """With every array that the fitted rows have."""
    fitted = problem.rows.select(np.zeros(rows.size, int))
    return rows.replace(
        response=fitted.response if y is None else y, offsets=fitted.offsets | rows.offsets
    )


def as_fitted(labels: Column, fitted: Column) -> Column:
    """Fractions match as levels do, in any type of float. Other labels are exact as they are."""
    is_fraction = not isinstance(fitted, Factor) and np.any(fitted % 1)
    return as_factor(labels) if is_fraction else labels


def after_fitted_rows(
    problem: Problem, kept: np.ndarray, rows: Rows, cases: Cases, slopes: Mapping[str, Numbers]
) -> Rows:
    """The `kept` fitted rows, and then these."""
    structure, before = problem.specification.structure, problem.rows.select(kept)
    # A column that does not matter here may be absent.
    own = {name: cases.columns.get(name, np.zeros(rows.size)) for name in structure.columns}
    for name in set(structure.grouping_columns) & set(structure.label_columns) & set(cases.columns):
        own[name] = as_fitted(own[name], problem.columns[name])
    columns = {name: joined(problem.columns[name][kept], own[name]) for name in own}
    alone = context_of(structure, own, slopes, rows.size)
    whole = jax.tree.map(
        lambda a, b: np.concatenate([a, b], -1), before, rows.replace(context=alone)
    )
    # The levels must be numbered over both, which needs no designs.
    unused = {name: np.empty((0, whole.size)) for name in slopes}
    numbered = context_of(structure, columns, unused, whole.size)
    return whole.replace(context=numbered._replace(slopes=whole.context.slopes))
