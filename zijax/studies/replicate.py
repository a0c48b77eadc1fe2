"""What a user's own JAX function sees of a replicate."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from zijax.errors import ModelError, check_choice
from zijax.families import Family
from zijax.formula.columns import Column, Factor, level_text
from zijax.inference.evidence import log_marginal_likelihood
from zijax.inference.prediction import check_request, quantity
from zijax.models.rows import spans_of
from zijax.models.stacked import dense
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.module import Module
from zijax.numerics.types import Array
from zijax.simulation.resampling import report
from zijax.solvers.independent import dependence_of
from zijax.solvers.joint import Joint
from zijax.solvers.status import reached_supremum
from zijax.studies.fitting import AnalysisFit, Fitter
from zijax.studies.generation import Data, TruePredictors
from zijax.studies.nested import limits_of
from zijax.studies.parameters import CellParameters
from zijax.studies.sources import Columns
from zijax.studies.truth import TrueValues

Changes = Mapping[str, Values | float | str]
"""By column, a value for every row or one for each."""


def with_changes(columns: Columns, changes: Changes, like: Mapping[str, Column]) -> Columns:
    if not isinstance(changes, Mapping):
        raise ModelError("data= must be a dict of the columns to change, such as {'x': 1}.")
    found = dict(columns)
    for name, value in changes.items():
        check_choice("The column to change", name, columns)
        own = like.get(name)
        if isinstance(own, Factor) and isinstance(value, str | int | float):
            check_choice(f"The level of {name!r}", text := level_text(value), own.levels)
            value = own.levels.index(text)
        if isinstance(value, str) or np.shape(value) not in ((), columns[name].shape):
            raise ModelError(f"data= must give {name!r} a number, or one for each row.")
        found[name] = jnp.broadcast_to(jnp.asarray(value, float), columns[name].shape)
    return found


class Law(Module):
    """The distribution of each row of a replicate."""

    _model: Family
    _eta: Predictors
    _data: Data

    @abstractmethod
    def _changed(self, changes: Changes) -> tuple[Family, Predictors]: ...

    def predict(
        self,
        kind: str = "mean",
        *,
        at: Values | None = None,
        part: str | None = None,
        data: Changes | None = None,
    ) -> Values:
        """As `Fit.predict`, for the replicate's rows.

        `data` changes some of their columns. Any random effects are then integrated out.
        """
        check_request(self._model, kind, at, part)
        law, eta = (self._model, self._eta) if data is None else self._changed(data)
        return self._where_known(quantity(kind, part, law, eta, at))

    def _where_known(self, values: Values) -> Values:
        present = self._data.present
        return values if present is None else jnp.where(present, values, jnp.nan)


class TrueLaw(Law):
    _truth: TruePredictors
    _values: TrueValues

    def _changed(self, changes: Changes) -> tuple[Family, Predictors]:
        columns = with_changes(self._data.visible, changes, self._truth.coding.like)
        return self._truth.law_at(columns, self._values)


class ReplicateFit(Law):
    """One analysis of a replicate. Its numbers are NaN if it failed."""

    coef: dict[str, Array]
    """Infinite for one that ran off, and NaN for one that is not identified."""
    se: dict[str, Array]
    """Infinite for either."""
    loglik: Array
    status: Array
    """A value of `zijax.core.Status`."""
    df: Array
    _fit: AnalysisFit
    _fitter: Fitter

    @property
    def _solved(self) -> Array:
        maximum = self._fit.maximum
        return jnp.where(reached_supremum(maximum.status), maximum.coef, jnp.nan)

    def _changed(self, changes: Changes) -> tuple[Family, Predictors]:
        columns = with_changes(self._data.columns, changes, self._fitter.coding.like)
        return self._fitter.law_at(columns, self._solved)

    def _where_known(self, values: Values) -> Values:
        known = self._data.known(tuple(self._fitter.coding.recipe.kinds))
        return values if known is None else jnp.where(known, values, jnp.nan)

    def predict(
        self,
        kind: str = "mean",
        *,
        at: Values | None = None,
        part: str | None = None,
        data: Changes | None = None,
    ) -> Values:
        """As `Fit.predict`. A predictor that ran off is infinite, and so may a dispersion be.

        `data` changes some of the columns. Any random effects are then integrated out.
        """
        if kind not in ("link", "dispersion") or data is not None:
            return super().predict(kind, at=at, part=part, data=data)
        check_request(self._model, kind, at, part)
        own = part or ("dispersion" if kind == "dispersion" else self._model.regressed_parts[0])
        limit = jnp.where(jnp.isinf(self.link_se(own)), self._eta[own] * jnp.inf, self._eta[own])
        return self._where_known(quantity(kind, part, self._model, {**self._eta, own: limit}))

    @property
    def bandwidth(self) -> Array | None:
        """Of a `Local` part: one for each covariate."""
        return self._smoothness("bandwidth")

    @property
    def smoothing_parameters(self) -> Array | None:
        """Of s() and te(), in the order of `Fit.smoothing_parameters`."""
        return self._smoothness("smoothing_parameters")

    def _smoothness(self, name: str) -> Array | None:
        smoothing, smoother = self._fit.maximum.smoothing, self._fit.solver.smoother
        return (
            smoothing.parameters
            if smoothing and smoother and smoother.parameter_name == name
            else None
        )

    @property
    def log_marginal_likelihood(self) -> Array:
        fit = self._fit
        if not dependence_of(fit.model).is_independent:
            raise ModelError(
                "A fit with a Local part or dependent rows has no marginal likelihood."
            )
        if fit.solver.penalty is not None:
            raise ModelError("A fit with a penalized likelihood has no marginal likelihood.")
        return log_marginal_likelihood(fit.model, fit.rows, fit.maximum, fit.solver)

    def link_se(self, part: str = "main") -> Values:
        """The standard error of each row's predictor; infinite where that ran off."""
        fit = self._fit
        check_choice("part", part, fit.model.parts)
        design, span = fit.rows.designs[part], fit.rows.spans(fit.model)[part]
        gradients = jnp.zeros((fit.rows.size, fit.maximum.coef.size))
        gradients = gradients.at[:, span].set(1 if design is None else dense(design).T)
        return report(fit.maximum, fit.covariance, gradients).se

    @classmethod
    def of(cls, fit: AnalysisFit, fitter: Fitter, data: Data) -> "ReplicateFit":
        spans = spans_of(dict(fitter.widths))
        reported, valid = fit.reported, reached_supremum(fit.maximum.status)
        coef, model = jnp.where(valid, fit.maximum.coef, jnp.nan), fit.model
        eta = fit.eta or dependence_of(model).predictors(fit.rows, coef)
        return cls(
            dependence_of(model).family,
            {name: jnp.broadcast_to(values, (fit.rows.size,)) for name, values in eta.items()},
            data,
            {part: limits_of(reported)[span] for part, span in spans.items()},
            {part: reported.se[span] for part, span in spans.items()},
            jnp.where(valid, reported.loglik, jnp.nan),
            reported.status,
            jnp.asarray(fit.maximum.df, float),
            fit,
            fitter,
        )


def for_program(fit: AnalysisFit, model: Family) -> AnalysisFit:
    """A fit by the host, in the same shapes for every replicate. `model` is the pilot's."""
    eta: dict[str, Values] | None = None
    if isinstance(fit.model, Joint) and fit.model.runs_on_host:
        size = fit.rows.size
        eta = dict.fromkeys([*fit.model.family.parts, *fit.rows.offsets], np.full(size, np.nan))
        if reached_supremum(fit.maximum.status):
            eta |= fit.model.predictors(fit.rows, fit.maximum.coef)
        eta = {name: np.broadcast_to(values, size) for name, values in eta.items()}
    maximum = jax.tree.map(np.asarray, replace(fit.maximum, path=None))
    return fit._replace(model=model, maximum=maximum, eta=eta)


class Replicate(Module):
    fits: dict[str, ReplicateFit]
    parameters: CellParameters
    _data: Data
    _truth: TrueLaw | None

    @property
    def data(self) -> Columns:
        return self._data.visible

    @property
    def truth(self) -> TrueLaw:
        if self._truth is None:
            raise ModelError("A function draws these data, so the replicate has no true model.")
        return self._truth

    def with_only(self, names: tuple[str, ...]) -> "Replicate":
        return replace(self, fits={name: self.fits[name] for name in names})
