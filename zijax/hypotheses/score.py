"""Score tests for inflation and overdispersion, as pure functions of the null fit."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from zijax.families import Family
from zijax.families.kernels import prepared
from zijax.hypotheses.information import expected_information
from zijax.hypotheses.wald import quadratic_form
from zijax.inference.probabilities import log_probabilities
from zijax.models.rows import Coefficients, Design, Rows
from zijax.models.stacked import dense
from zijax.models.wrapper import Wrapper
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, cross_product, expand, row_scores
from zijax.solvers.independent import by_unit
from zijax.solvers.joint import Joint
from zijax.solvers.likelihood import typical_weight
from zijax.solvers.maximum import Maximum, invert
from zijax.solvers.newton import Scalar, decompose

PART = "overdispersion"
_INFLATION = "tested inflation"
_MOST_LOG_RATIO = 200


class Overdispersed(Wrapper):
    """The family to first order in a new part. The wrappers around it then supply its score."""

    @property
    def parts(self) -> tuple[str, ...]:
        return (*self.family.parts, PART)

    @property
    def has_log_mean(self) -> bool:  # type: ignore[override]
        return self.family.has_log_mean

    def prepare(self, y: Values) -> tuple[Values, PyTree]:
        return y, self.family.prepare(y)

    def log_density(self, prepared: tuple[Values, PyTree], eta: Predictors) -> Values:
        slope = self.family.overdispersion_score(prepared[0], eta)
        assert slope is not None
        return self.family.log_density(prepared[1], eta) + eta[PART] * slope


class SlightlyInflated(Wrapper):
    """The law (1 - π) f + π [y = value], to first order in a new part that is π itself."""

    value: float = static()

    @property
    def parts(self) -> tuple[str, ...]:
        return (*self.family.parts, _INFLATION)

    def prepare(self, y: Values) -> tuple[Values, PyTree]:
        return y, self.family.prepare(y)

    def log_density(self, prepared: tuple[Values, PyTree], eta: Predictors) -> Values:
        own, hit = self.family.log_density(prepared[1], eta), prepared[0] == self.value
        ratio = jnp.where(hit, jnp.exp(jnp.minimum(-own, _MOST_LOG_RATIO)), 0)
        return own + eta[_INFLATION] * (ratio - 1)


class EfficientScores(NamedTuple):
    """Of the tested coefficients, with the estimated ones projected out."""

    total: Coefficients
    variance: Matrix

    @property
    def chi2(self) -> Scalar:
        return xp.where(
            xp.isinf(self.total).any(), xp.inf, quadratic_form(self.total, self.variance)
        )

    @property
    def z(self) -> Scalar:
        """Of the first tested coefficient."""
        return self.total[0] / xp.sqrt(self.variance[0, 0])


def projection(information: Matrix, coef: Coefficients, unit: Scalar) -> tuple[Matrix, Matrix]:
    """What the estimated scores explain of the tested ones, and the variance that is left."""
    estimated = coef.size
    own, shared = information[:estimated, :estimated], information[estimated:, :estimated]
    fitted_away = shared @ invert(decompose(own, coef, unit), unit)[0]
    whole = information[estimated:, estimated:]
    variance = whole - fitted_away @ shared.T
    # A direction that the null model already has leaves only rounding errors.
    return fitted_away, xp.where(xp.diag(variance) > 1e-9 * xp.diag(whole), variance, xp.nan)


class JointDeparture(NamedTuple):
    """A model of dependent rows, whose law has a part for each tested direction.

    Its own likelihood then gives the scores, with the random effects integrated out. They are in
    the order of the null model's coefficients, and then of the tested ones.
    """

    null: Joint
    model: Joint

    def _at_null(
        self, rows: Rows, coef: Coefficients, design: Design | None
    ) -> tuple[Rows, Coefficients, Int[np.ndarray, " coefficients"]]:
        """The prepared rows, their coefficients, and the order in which to report those."""
        tested = [part for part in self.model.parts if part not in self.null.parts]
        rows = rows.replace(designs=rows.designs | dict.fromkeys(tested, design))
        spans, whole = rows.spans(self.model), np.zeros(rows.width)
        order = np.r_[*(spans[part] for part in (*self.null.parts, *tested))].astype(int)
        whole[order[: coef.size]] = coef
        return rows.prepared_for(self.model), whole, order

    def gradient(self, rows: Rows, coef: Coefficients, design: Design | None) -> np.ndarray:
        rows, whole, order = self._at_null(rows, coef, design)
        return np.asarray(self.model.gradient(rows, whole))[order]

    def unit_scores(self, rows: Rows, coef: Coefficients, design: Design | None) -> np.ndarray:
        rows, whole, order = self._at_null(rows, coef, design)
        return np.asarray(self.model.unit_scores(rows, whole))[order]

    def robust_scores(
        self, rows: Rows, maximum: Maximum, design: Design | None, owners: Int[Array, " units"]
    ) -> EfficientScores:
        """With their variance over the clusters, which are the units' `owners`."""
        (rows, whole, order), own = self._at_null(rows, maximum.coef, design), maximum.coef.size
        shared = self.model.expansion(rows, whole).information[np.ix_(order[own:], order[:own])]
        scores = self.model.unit_scores(rows, whole)[order]
        efficient = scores[own:] - shared @ maximum.covariance @ scores[:own]
        sums = np.array([np.bincount(owners, values) for values in efficient])
        return EfficientScores(sums.sum(axis=1), sums @ sums.T)


class Departure(Module):
    """The directions in which the null model is tested."""

    model: Family
    """The null law of a row; around an `Overdispersed` family if that is tested."""
    value: float | None = static()
    """The value whose inflation is tested."""
    special: tuple[float, ...] = static()
    empirical: bool = static()
    """Whether the scores' variance is taken from the data and not from the model."""

    def around(self, null: Family) -> JointDeparture:
        assert isinstance(null, Joint)
        law = self.model if self.value is None else SlightlyInflated(self.model, self.value)
        return JointDeparture(null, dataclasses.replace(null, family=law))

    def terms(
        self, rows: Rows, coef: Coefficients, design: Design | None, log_scale: float | None = None
    ) -> tuple[Matrix, Matrix]:
        """Each row's scores, the tested ones last, and their information.

        Batches of rows can be added up if they share a `log_scale` for the score of an inflation.
        """
        model = self.model
        columns = xp.ones((1, rows.size)) if design is None else design
        if PART in model.parts:
            rows = rows.replace(designs={**rows.designs, PART: columns})
            coef = xp.concatenate([coef, xp.zeros(len(columns))])
        ready = rows.prepared_for(model)
        scores = row_scores(model, ready, coef)
        if self.empirical:
            information = expand(model, ready, coef).information
        else:
            information = expected_information(model, rows, coef, self.special)
        if self.value is None:
            return scores, information
        return self._with_inflation(rows, coef, columns, scores, information, log_scale)

    def scores(
        self,
        rows: Rows,
        coef: Coefficients,
        design: Design | None,
        clusters: Int[Array, " rows"] | None = None,
    ) -> EfficientScores:
        """`design` holds the covariates along which the departure may vary."""
        (scores, information), estimated = self.terms(rows, coef, design), coef.size
        fitted_away, variance = projection(information, coef, typical_weight(rows))
        efficient = scores[estimated:] - fitted_away @ scores[:estimated]
        total = xp.sum(rows.weigh(efficient), axis=1)
        if self.empirical:
            units, copies = by_unit(efficient, rows.weights, clusters)
            return EfficientScores(total, cross_product(units, copies, units))
        return EfficientScores(total, variance)

    def _with_inflation(
        self,
        rows: Rows,
        coef: Coefficients,
        columns: Design,
        scores: Matrix,
        information: Matrix,
        given_scale: float | None,
    ) -> tuple[Matrix, Matrix]:
        """Append the weight π of (1 - π) f + π [y = k], whose score at 0 is [y = k] / f(k) - 1."""
        model, at_value = self.model, xp.full(rows.size, self.value or 0.0)
        log_mass = log_probabilities(model, at_value, rows.predictors(model, coef))
        log_mass = xp.where(rows.weights > 0, log_mass, 0)
        # 1 / f(k) may overflow, and the statistic does not depend on the scale of a score.
        log_scale = xp.min(log_mass) / 2 if given_scale is None else given_scale
        scale, hit = xp.exp(log_scale), rows.response == self.value
        ratio = xp.where(hit, xp.exp(xp.minimum(log_scale - log_mass, 300)), 0)
        scores_at_value = row_scores(model, rows.replace(response=prepared(model, at_value)), coef)
        shared = cross_product(
            columns, rows.weigh(ratio if self.empirical else scale), scores_at_value
        )
        own = cross_product(
            columns, rows.weigh(-xp.exp(2 * log_scale - log_mass) * xp.expm1(log_mass)), columns
        )
        return (
            xp.concatenate([scores, dense(columns) * (ratio - scale)]),
            xp.block([[information, shared.T], [shared, own]]),
        )
