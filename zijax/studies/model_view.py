"""An estimand's value at a model, and its standard error by the delta method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from zijax.compilation.users_faults import call_users, place_of
from zijax.errors import ModelError, check_choice
from zijax.families import Family
from zijax.formula.columns import Column, Factor
from zijax.inference.prediction import check_request, quantity
from zijax.models.rows import Coefficients
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.types import Array
from zijax.simulation.intervals import at_limit
from zijax.solvers.derivatives import Matrix
from zijax.solvers.independent import dependence_of
from zijax.solvers.maximum import Maximum
from zijax.studies.balance import Balance, SampledRows
from zijax.studies.estimands import Estimand
from zijax.studies.replicate import Changes, Replicate, with_changes
from zijax.studies.reported import FIELDS
from zijax.studies.sources import Columns

Label = tuple[str, str]
Scalar = Float[Array, ""]
Predict = Callable[[Columns, str, Values | None, str | None], Values]
"""From the columns, and the `kind`, `at` and `part` of `Fit.predict`."""
Jacobian = Callable[[Callable[[Array], Scalar], Array], Array]


class NoSuchCoefficient(ModelError):
    """An analysis that lacks a coefficient does not report the estimands that need it."""


class LabelledCoefficients(dict[Label, Scalar | float]):
    def __missing__(self, label: Label) -> Scalar:
        raise NoSuchCoefficient(f"There is no coefficient {label!r} among {list(self)}.")


def by_law(law_at: Callable[[Columns], tuple[Family, Predictors]]) -> Predict:
    def predict(columns: Columns, kind: str, at: Values | None, part: str | None) -> Values:
        law, eta = law_at(columns)
        check_request(law, kind, at, part)
        rows = len(next(iter(columns.values())))
        return quantity(kind, part, law, {k: jnp.broadcast_to(v, rows) for k, v in eta.items()}, at)

    return predict


class Averaged(NamedTuple):
    """The rows that an estimand is averaged over."""

    visible: Columns
    filled: Columns
    """With no NaN."""
    counted: Bool[Array, " rows"]
    like: Mapping[str, Column]


@dataclass
class ModelView:
    """The argument of an estimand's function: a fitted model or the true one, with some rows."""

    coef: LabelledCoefficients
    _rows: Averaged
    _predict: Predict
    _shifts: Float[Array, " averages"] | None = None
    """Added to the averages, to differentiate by them."""
    _influences: list[Values] = field(default_factory=list)
    """Of the rows on each average so far."""

    @property
    def data(self) -> Columns:
        return self._rows.visible

    def require_number(self, name: str) -> None:
        check_choice("column", name, self._rows.like)
        if isinstance(self._rows.like[name], Factor):
            raise ModelError(f"{name!r} is a factor, which has no slope. Take a difference.")

    def predict(
        self,
        kind: str = "mean",
        *,
        at: Values | float | None = None,
        part: str | None = None,
        data: Changes | None = None,
    ) -> Values:
        """As `Fit.predict`, after the changes in `data`. Random effects are integrated out."""
        _, filled, counted, like = self._rows
        changed = with_changes(filled, {} if data is None else data, like)
        columns = {name: jnp.where(counted, changed[name], own) for name, own in filled.items()}
        point = None if at is None else jnp.asarray(at, float)
        return jnp.where(counted, self._predict({**columns}, kind, point, part), jnp.nan)

    def average(self, values: Values) -> Scalar:
        """Over the rows that the model has. The standard error then allows for their sampling."""
        counted, number = self._rows.counted, len(self._influences)
        if jnp.shape(values) != counted.shape:
            raise ModelError(
                f"average() takes a value for each row, not the shape {jnp.shape(values)}."
            )
        mean = jnp.sum(jnp.where(counted, values, 0)) / jnp.sum(counted)
        self._influences.append(jnp.where(counted, values - mean, 0) / jnp.sum(counted))
        return mean if self._shifts is None else mean + self._shifts[number]


def value_of(name: str, estimand: Estimand, view: ModelView) -> Scalar:
    assert estimand.value is not None
    value = call_users(what := f"The estimand {name!r}", estimand.value, view)
    if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int) or np.ndim(value):
        raise ModelError(
            f"{what} ({place_of(estimand.value)}) must return one number. To average over the "
            "rows, use m.average(values)."
        )
    return jnp.asarray(value, float)


class FittedModel(NamedTuple):
    view_at: Callable[[Coefficients, Array | None], ModelView]
    """At the solver's coefficients, and with shifts of the averages."""
    maximum: Maximum
    covariance: Matrix | None
    error_df: Scalar | float
    sampled: SampledRows | None
    """None if the rows are the same in every replicate. Those of the averages come first."""
    jacobian: Jacobian


def _estimate(name: str, estimand: Estimand, fit: FittedModel) -> tuple[Scalar, Scalar]:
    def value(coef: Coefficients, shifts: Array | None = None) -> Scalar:
        return value_of(name, estimand, fit.view_at(coef, shifts))

    maximum, coef = fit.maximum, fit.maximum.coef
    estimate = value_of(name, estimand, view := fit.view_at(coef, None))
    if fit.covariance is None:
        return estimate, jnp.nan * estimate
    gradient = fit.jacobian(value, coef)
    variance = gradient @ fit.covariance @ gradient
    if fit.sampled is not None and view._influences:
        zeros = jnp.zeros(len(view._influences))
        moves = jax.jacfwd(lambda shifts: value(coef, shifts))(zeros) @ jnp.stack(view._influences)
        variance += fit.sampled.variance(jnp.pad(moves, (0, len(fit.sampled.present) - len(moves))))
    loose, drift = maximum.undetermined(gradient[None]), gradient @ jnp.asarray(maximum.drift)
    # A probability that tends to 0 is loose too, but it has all but stopped moving.
    ran_off = loose & (jnp.abs(drift) > 0.1 * jnp.maximum(1, jnp.abs(estimate)))
    limit = at_limit(estimate[None], drift[None], ran_off, jnp.asarray(maximum.status))[0]
    return limit, jnp.where(loose[0], jnp.inf, jnp.sqrt(jnp.maximum(variance, 0)))


def estimates_of(
    estimands: Mapping[str, Estimand], fit: FittedModel
) -> Float[Array, "estimands fields"]:
    """In the fields of `reported`."""
    lines = []
    for name, estimand in estimands.items():
        line: dict[str, Scalar | float] = {}
        try:
            if estimand.value is not None:
                estimate, se = _estimate(name, estimand, fit)
                line = {"estimate": estimate, "std_error": se, "df": fit.error_df}
        except NoSuchCoefficient:
            pass
        lines.append(jnp.array([line.get(key, jnp.nan) for key in FIELDS], float))
    return jnp.stack(lines)


def estimates_in_batch(
    estimands: Mapping[str, Estimand],
    name: str,
    labels: list[Label],
    balance: Balance,
    replicate: Replicate,
) -> Float[Array, "estimands fields"]:
    own = replicate.fits[name]
    fit, fitter, data = own._fit, own._fitter, own._data
    rows = Averaged(data.visible, data.columns, fit.rows.weights > 0, fitter.coding.like)

    def view_at(coef: Coefficients, shifts: Array | None) -> ModelView:
        named = LabelledCoefficients(
            zip(labels, jnp.sum(fit.transform * coef, axis=1), strict=True)
        )
        return ModelView(named, rows, by_law(lambda columns: fitter.law_at(columns, coef)), shifts)

    units = fit.clusters
    if units is None:
        units = dependence_of(fit.model).linked_groups(fit.rows)
    df = fit.cluster_count - 1 if fitter.has_t_law else jnp.inf
    # A row with a missing value still has its place in the design.
    present = jnp.ones_like(rows.counted) if data.present is None else data.present
    balanced = [data.columns[column] for column in balance.columns]
    sampled = SampledRows(balanced, present if units is None else rows.counted, units)
    given = fit.maximum, fit.covariance, df, None if balance.is_total else sampled
    return estimates_of(estimands, FittedModel(view_at, *given, lambda f, x: jax.jacfwd(f)(x)))
