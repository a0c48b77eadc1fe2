"""Rows whose predictors depend on the fitted responses, through random effects or a filter.

New rows are set after the fitted ones, with no weight if they bring no response. The model's own
code then finds what the data say of them, be their groups and times old or new.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from zijax.compilation.host import host
from zijax.compilation.jit import quick_jit, unoptimized_jit
from zijax.errors import DataError
from zijax.families import Family
from zijax.features.mixed.blocks import context_of
from zijax.features.mixed.precision import eliminate
from zijax.formula.columns import Column, Factor, Numbers, as_factor, joined
from zijax.formula.recipe import Cases
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.models.normal_mixture import Blurred, spread_name
from zijax.models.rows import HOST_ROWS, Coefficients, Rows
from zijax.numerics.complex_step import slopes_along
from zijax.numerics.library import xp
from zijax.parallel.padding import pad_rows, padded_size
from zijax.problem.places import earlier_rows, places_of, refuse_gaps
from zijax.problem.problem import Problem
from zijax.solvers.joint import ByPredictors, along, along_moves


def _spreads(covariances: Any) -> dict[str, Any]:
    size = len(covariances)
    floor = 1e-13 * covariances + 1e-100
    pivots, columns, _ = eliminate(covariances + xp.eye(size)[..., None] * floor, size)
    return {
        spread_name(i, j): xp.sqrt(pivots[j]) * (1 if i == j else columns[j][i - j - 1])
        for j in range(size)
        for i in range(j, size)
    }


def _predictors_near(
    given: bool, model: Any, rows: Rows, coef: Coefficients, blur: Any
) -> Callable:
    """The predictors and their covariances, as a function of the coefficients."""
    near = model.predictors_near(rows.prepared_for(model), coef) if given else None

    def at(coef: Coefficients) -> tuple[dict, Any]:
        if near is None:
            eta = rows.predictors(model.family, coef)
            covariances = model.field(rows, coef).prior_covariances
        else:
            eta, covariances = near(coef)
        eta = {name: xp.broadcast_to(values, (rows.size,)) for name, values in eta.items()}
        if covariances is None:
            return eta, None
        if blur is None:
            return eta, covariances * given
        unknown = model.unseen_covariances(rows, coef) if given else covariances
        spreads = {name: blur * values for name, values in _spreads(unknown).items()}
        return eta | spreads, (covariances - blur * unknown) * given

    return at


@partial(quick_jit, static_argnums=(0, 1))
def _evaluate(
    given: bool, slopes: bool, model: Any, rows: Rows, coef: Coefficients, blur: Any
) -> Any:
    """Those, or with `slopes` the predictors' Jacobians."""
    at = _predictors_near(given, model, rows, coef, blur)
    if slopes:
        return jax.tree.map(jnp.transpose, jax.jacfwd(lambda coef: at(coef)[0])(coef))
    return at(coef)


@partial(unoptimized_jit, static_argnums=(0, 1))
def _kernel(
    given: bool, slopes: bool, model: Any, rows: Rows, coef: Coefficients, blur: Any, *moves: Any
) -> Any:
    at = _predictors_near(given, model, rows, coef, blur)
    if slopes:
        return None, along(jax.linearize(lambda coef: at(coef)[0], coef)[1], *moves)
    return at(coef)


def _evaluate_on_host(
    given: bool, slopes: bool, model: Any, rows: Rows, coef: Coefficients, blur: Any
) -> Any:
    """The same, by NumPy or by a kernel that serves every formula."""
    own = ByPredictors.of(model, rows, coef)
    if model.runs_on_host:
        at = _predictors_near(given, model, own.rows, own.coef, blur)  # type: ignore[arg-type]
        return slopes_along(lambda c: at(c)[0], own.coef, own.jacobian) if slopes else at(own.coef)
    kernel = partial(_kernel, given, slopes, own.model, own.rows, own.coef, blur)
    return along_moves(kernel, own.jacobian)[1] if slopes else kernel()


@dataclass(frozen=True, kw_only=True)
class JointTarget(Target):
    model: Any
    whole: Rows
    """Padded."""
    chosen: Int[np.ndarray, " rows"]
    """Where the rows stand in `whole`."""
    given: bool = True
    """Whether the fitted responses count."""
    blurred: Any = False
    """The rows whose random effects are integrated out, and not set to their modes."""
    _found: dict = field(default_factory=dict)

    def _evaluated(self, fitted: Fitted, slopes: bool = False) -> Any:
        if slopes not in self._found:
            blur = np.zeros(self.whole.size)
            blur[self.chosen] = self.blurred
            arguments = self.model, self.whole, fitted.maximum.coef, blur if blur.any() else None
            with host():
                evaluate = _evaluate_on_host if self.whole.size <= HOST_ROWS else _evaluate
                found = evaluate(self.given, slopes, *arguments)
            self._found[slopes] = jax.tree.map(lambda a: np.asarray(a)[..., self.chosen], found)
        return self._found[slopes]

    def law(self, fitted: Fitted) -> Family:
        law = fitted.problem.law
        return Blurred(law, self.model.random_parts) if np.any(self.blurred) else law

    def predictors(self, fitted: Fitted) -> dict[str, Numbers]:
        wanted = {*self.law(fitted).parts, *self.rows.offsets}
        return {k: v for k, v in self._evaluated(fitted)[0].items() if k in wanted}

    def gradients(self, fitted: Fitted, by_part: Mapping[str, Numbers]) -> Numbers:
        jacobians = self._evaluated(fitted, slopes=True)
        return sum(jacobians[part] * slopes for part, slopes in by_part.items())  # type: ignore[return-value]

    def summed_gradient(
        self, fitted: Fitted, by_part: Mapping[str, Numbers], shares: Numbers
    ) -> Numbers:
        with np.errstate(invalid="ignore", over="ignore"):  # rows of weight zero may be wild
            return np.where(shares > 0, self.gradients(fitted, by_part), 0) @ shares

    def _doubts(self, fitted: Fitted) -> dict[tuple[str, str], Numbers]:
        """The covariances of the random effects that were set to their modes."""
        if (covariances := self._evaluated(fitted)[1]) is None:
            return {}
        parts = list(enumerate(self.model.random_parts))
        return {(a, b): covariances[i, j] for i, a in parts for j, b in parts}

    def doubt(self, fitted: Fitted, by_part: Mapping[str, Numbers]) -> Any:
        return sum(by_part[a] * v * by_part[b] for (a, b), v in self._doubts(fitted).items())

    def predictor_covariances(self, fitted: Fitted) -> Float[np.ndarray, "rows parts parts"]:
        parts, jacobians = self.law(fitted).parts, self._evaluated(fitted, slopes=True)
        doubts, halves = self._doubts(fitted), {p: fitted.covariance @ jacobians[p] for p in parts}
        return np.transpose(
            [
                [np.sum(halves[a] * jacobians[b], 0) + doubts.get((a, b), 0) for a in parts]
                for b in parts
            ]
        )


def of_fitted_rows(problem: Problem, random: str) -> JointTarget:
    return JointTarget(
        problem.rows.select(slice(problem.size)),
        model=problem.model,
        whole=problem.rows,
        chosen=np.arange(problem.size),
        given=random == "conditional",
        blurred=random == "population",
    )


def _padded(rows: Rows) -> Rows:
    return pad_rows(rows, padded_size(rows.size))


def _stand_in(problem: Problem, rows: Rows, y: Any = None) -> Rows:
    """With every array that the fitted rows have."""
    fitted = problem.rows.select(np.zeros(rows.size, int))
    return rows.replace(
        response=fitted.response if y is None else y, offsets=fitted.offsets | rows.offsets
    )


def apart(problem: Problem, rows: Rows, cases: Cases, slopes: Any, random: str) -> JointTarget:
    """Rows of which the fitted responses say nothing. Their groups need not be known."""
    structure = problem.specification.structure
    columns = {name: cases.columns.get(name, np.zeros(rows.size)) for name in structure.columns}
    rows = rows.replace(context=context_of(structure, columns, slopes, rows.size))
    return JointTarget(
        rows,
        cases,
        model=problem.model_for(rows.context),
        whole=_padded(_stand_in(problem, rows)),
        chosen=np.arange(rows.size),
        given=False,
        blurred=random == "population",
    )


def _as_fitted(labels: Column, fitted: Column) -> Column:
    """Fractions match as levels do, in any type of float. Other labels are exact as they are."""
    is_fraction = not isinstance(fitted, Factor) and np.any(fitted % 1)
    return as_factor(labels) if is_fraction else labels


def _after(problem: Problem, kept: Any, rows: Rows, cases: Cases, slopes: Any) -> Rows:
    """The `kept` fitted rows, and then these."""
    structure, before = problem.specification.structure, problem.rows.select(kept)
    # A column that does not matter here may be absent.
    own = {name: cases.columns.get(name, np.zeros(rows.size)) for name in structure.columns}
    for name in set(structure.grouping_columns) & set(cases.columns) - {structure.time}:
        own[name] = _as_fitted(own[name], problem.columns[name])
    columns = {name: joined(problem.columns[name][kept], own[name]) for name in own}
    alone = context_of(structure, own, slopes, rows.size)
    whole = jax.tree.map(
        lambda a, b: np.concatenate([a, b], -1), before, rows.replace(context=alone)
    )
    # The levels must be numbered over both, which needs no designs.
    unused = {name: np.empty((0, whole.size)) for name in slopes}
    numbered = context_of(structure, columns, unused, whole.size)
    return whole.replace(
        context=numbered | {k: v for k, v in whole.context.items() if k.startswith("slopes")}
    )


def _among(whole: Rows, rows: Rows, cases: Cases, **fields: Any) -> JointTarget:
    chosen = np.arange(whole.size - rows.size, whole.size)
    rows = rows.replace(context=whole.select(chosen).context)
    return JointTarget(rows, cases, whole=_padded(whole), chosen=chosen, **fields)


def with_effects(problem: Problem, rows: Rows, cases: Cases, slopes: Any) -> JointTarget:
    unweighted = _stand_in(problem, rows).replace(weights=np.zeros(rows.size))
    whole = _after(problem, np.arange(problem.size), unweighted, cases, slopes)
    model: Any = problem.model_for(whole.context)
    codes = [whole.context[f"codes {k}"] for k in range(len(model.blocks))]
    seen = [np.isin(own[problem.size :], own[whole.weights > 0]) for own in codes]
    return _among(whole, rows, cases, model=model, blurred=~np.all(seen, axis=0))


def with_past(problem: Problem, rows: Rows, cases: Cases, y: Numbers, drawing: bool) -> JointTarget:
    """A series that the fit knows goes on from its fitted rows before the first of these."""
    structure, size = problem.specification.structure, problem.size
    columns = {n: joined(problem.columns[n], cases.columns[n]) for n in structure.keys}
    series, time = places_of(structure, columns, size + rows.size).values()
    first = np.full(series.max() + 1, np.inf)
    np.minimum.at(first, series[size:], time[size:])
    kept = np.flatnonzero(np.isfinite(first[series[:size]]) & (time[:size] < first[series[:size]]))
    used = np.r_[kept, size + np.arange(rows.size)]
    refuse_gaps(structure, {name: column[used] for name, column in columns.items()}, len(used))
    before = earlier_rows({"series": series[size:], "time": time[size:]}, 1)
    if not drawing and (blind := (before >= 0) & np.isnan(y[before])).any():
        raise DataError(
            f"The prediction of {cases.row_name(np.argmax(blind))} needs the response at the "
            "time before, which the data lack. To look further ahead, use forecast()."
        )
    y = np.where(np.isnan(y), problem.law.support.example, y)
    whole = _after(problem, kept, _stand_in(problem, rows, y), cases, {})
    return _among(whole, rows, cases, model=problem.model)
