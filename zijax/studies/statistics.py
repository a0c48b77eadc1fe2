"""What a user's own statistic sees of a replicate."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from zijax.errors import ModelError, check_choice
from zijax.families import Family
from zijax.inference.evidence import log_marginal_likelihood
from zijax.inference.prediction import check_request, quantity
from zijax.models.stacked import dense
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.module import Module
from zijax.numerics.types import Array
from zijax.simulation.resampling import report
from zijax.solvers.independent import dependence_of
from zijax.solvers.joint import Joint
from zijax.solvers.status import reached_supremum
from zijax.studies.covariates import Columns, traceable
from zijax.studies.fitting import AnalysisFit
from zijax.studies.nested import limits_of


class Law(Module):
    """The distribution of each row of a replicate."""

    _model: Family
    _eta: Predictors

    def predict(
        self, kind: str = "mean", *, at: Values | None = None, part: str | None = None
    ) -> Values:
        """As `Fit.predict`, for the replicate's rows."""
        check_request(self._model, kind, at, part)
        return quantity(kind, part, self._model, self._eta, at)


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

    def predict(
        self, kind: str = "mean", *, at: Values | None = None, part: str | None = None
    ) -> Values:
        """As `Fit.predict`. A predictor that ran off is infinite, and so may a dispersion be."""
        if kind not in ("link", "dispersion"):
            return super().predict(kind, at=at, part=part)
        check_request(self._model, kind, at, part)
        own = part or ("dispersion" if kind == "dispersion" else self._model.regressed_parts[0])
        limit = jnp.where(jnp.isinf(self.link_se(own)), self._eta[own] * jnp.inf, self._eta[own])
        return quantity(kind, part, self._model, {**self._eta, own: limit})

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
    def of(cls, fit: AnalysisFit, spans: Mapping[str, slice]) -> "ReplicateFit":
        reported, valid = fit.reported, reached_supremum(fit.maximum.status)
        coef, model = jnp.where(valid, fit.maximum.coef, jnp.nan), fit.model
        eta = fit.eta or dependence_of(model).predictors(fit.rows, coef)
        return cls(
            dependence_of(model).family,
            {name: jnp.broadcast_to(values, (fit.rows.size,)) for name, values in eta.items()},
            {part: limits_of(reported)[span] for part, span in spans.items()},
            {part: reported.se[span] for part, span in spans.items()},
            jnp.where(valid, reported.loglik, jnp.nan),
            reported.status,
            jnp.asarray(fit.maximum.df, float),
            fit,
        )


def for_program(fit: AnalysisFit, model: Family) -> AnalysisFit:
    """A fit by the host, in the same shapes for every replicate. `model` is the pilot's."""
    eta = None
    if isinstance(fit.model, Joint) and fit.model.runs_on_host:
        size = fit.rows.size
        eta = dict.fromkeys([*fit.model.family.parts, *fit.rows.offsets], np.full(size, np.nan))
        if reached_supremum(fit.maximum.status):
            eta |= fit.model.predictors(fit.rows, fit.maximum.coef)
        eta = {name: np.broadcast_to(values, size) for name, values in eta.items()}
    maximum = jax.tree.map(np.asarray, replace(fit.maximum, path=None))
    return fit._replace(model=model, maximum=maximum, eta=eta)


class Replicate(Module):
    data: Columns
    fits: dict[str, ReplicateFit]
    truth: Law
    parameters: dict[str, Array]


def named_statistics(statistics: object) -> dict[str, Callable]:
    statistics = {} if statistics is None else statistics
    if not isinstance(statistics, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in statistics.items()
    ):
        raise ModelError("statistics must map names to functions of a replicate.")
    return dict(statistics)


def compute_statistics(statistics: Mapping[str, Callable], replicate: Replicate) -> list[Array]:
    found: list[Array] = []
    for name, function in statistics.items():
        value = traceable(f"The statistic {name!r}", function, replicate)
        try:
            found.append(jnp.asarray(value, float))
        except (TypeError, ValueError):
            found.append(jnp.empty(0))
        if found[-1].ndim > 1 or found[-1].size == 0:
            raise ModelError(f"The statistic {name!r} must return a number or a vector.")
    return found
