"""Rows whose predictors hold random effects: at their modes, integrated out, or left out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from jaxtyping import Bool

from zijax.families.base import Family
from zijax.features.mixed.latent import PART, Latent
from zijax.features.mixed.spreads import spreads_of
from zijax.formula.columns import Numbers
from zijax.formula.recipe import Cases
from zijax.inference.fitted import Fitted
from zijax.inference.joint_target import (
    Expander,
    JointTarget,
    Near,
    after_fitted_rows,
    for_each_row,
    padded,
    with_placeholders,
)
from zijax.models.normal_mixture import NormalMixture
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors, Values, moved
from zijax.numerics.types import Array
from zijax.problem.problem import Problem
from zijax.problem.structure import context_of
from zijax.solvers.joint import Joint


def _given_responses(
    model: Joint, rows: Rows, coef: Coefficients, integrated: Values | None, kriged: bool = False
) -> Near:
    assert isinstance(model, Latent)
    near, centre = model.posterior_near(rows.prepared_for(model), coef), coef
    at_centre = cache(lambda: model.unseen_covariances(rows, centre, kriged))

    def at(coef: Coefficients) -> tuple[Predictors, Array | None]:
        """A complex step asks only for the predictors: each covariance costs a factorization."""
        (field, mode, eta, _, curvatures), is_step = near(coef), np.iscomplexobj(coef)
        eta = for_each_row(moved(eta, model.random_parts, field.shift(mode)), rows.size)
        covariances = None if is_step else field.row_covariances(curvatures)
        if integrated is None:
            return eta, covariances
        is_same = is_step and not coef[rows.spans(model)[PART]].imag.any()
        unknown = at_centre() if is_same else model.unseen_covariances(rows, coef, kriged)
        spreads = {name: integrated * values for name, values in spreads_of(unknown).items()}
        left = None if covariances is None else covariances - integrated * unknown
        return {**eta, **spreads}, left

    return at


_kriged = partial(_given_responses, kriged=True)


def _of_population(model: Joint, rows: Rows, _: Coefficients, integrated: Values | None) -> Near:
    assert isinstance(model, Latent)

    def at(coef: Coefficients) -> tuple[Predictors, None]:
        eta = for_each_row(model.without_effects(rows, coef), rows.size)
        if integrated is None:
            return eta, None
        spreads = spreads_of(model.prior_covariances(rows, coef))
        return {**eta, **{name: integrated * values for name, values in spreads.items()}}, None

    return at


@dataclass(frozen=True, kw_only=True)
class EffectsTarget(JointTarget):
    given: bool = True
    """Whether the fitted responses count."""
    integrated: Bool[np.ndarray, " rows"] | bool = False
    """The rows whose random effects are integrated out, and not set to their modes."""
    kriged: bool = False
    """Whether a field stays at its modes even in those rows, and so counts in their errors."""

    @property
    def expander(self) -> tuple[Expander, Values | None]:
        marks = np.zeros(self.whole.size)
        marks[self.chosen] = self.integrated
        given: Expander = _kriged if self.kriged else _given_responses
        return given if self.given else _of_population, marks if marks.any() else None

    def of_own_places(self) -> "EffectsTarget":
        assert isinstance(self.model, Latent)
        has_field = any(block.covariance.is_kriged for block in self.model.blocks)
        is_new = self.given and has_field and np.any(self.integrated)
        return replace(self, kriged=True, _found={}) if is_new else self

    def law(self, fitted: Fitted) -> Family:
        law = fitted.problem.law
        return NormalMixture(law, self.model.random_parts) if np.any(self.integrated) else law


def apart(
    problem: Problem, rows: Rows, cases: Cases, slopes: Mapping[str, Numbers], random: str
) -> EffectsTarget:
    """Rows of which the fitted responses say nothing. Their groups need not be known."""
    structure = problem.specification.structure
    columns = {name: cases.columns.get(name, np.zeros(rows.size)) for name in structure.columns}
    rows = rows.replace(context=context_of(structure, columns, slopes, rows.size))
    model = problem.specification.model_for(problem.recipe, rows.context)
    assert isinstance(model, Latent)
    return EffectsTarget(
        rows,
        cases,
        model=model,
        whole=padded(with_placeholders(problem, rows)),
        chosen=np.arange(rows.size),
        given=False,
        integrated=random == "population",
    )


def with_effects(
    problem: Problem, rows: Rows, cases: Cases, slopes: Mapping[str, Numbers], drawing: bool
) -> EffectsTarget:
    unweighted = with_placeholders(problem, rows).replace(weights=np.zeros(rows.size))
    whole = after_fitted_rows(problem, np.arange(problem.size), unweighted, cases, slopes)
    model = problem.specification.model_for(problem.recipe, whole.context)
    assert isinstance(model, Latent)
    if drawing:
        blocks = (replace(own, covariance=own.covariance.for_drawing) for own in model.blocks)
        model = replace(model, blocks=(*blocks,))
    seen = [np.isin(own[problem.size :], own[whole.weights > 0]) for own in whole.context.codes]
    return EffectsTarget.among(whole, rows, cases, model=model, integrated=~np.all(seen, axis=0))
