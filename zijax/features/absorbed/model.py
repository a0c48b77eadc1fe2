"""A law whose predictors hold fixed effects, over which its likelihood is maximized."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from zijax.families.base import Family, Guess, weighted_mean
from zijax.features.absorbed.design import Columns, EffectDesign
from zijax.features.absorbed.limits import with_effects
from zijax.features.absorbed.profile import EffectProfile
from zijax.inference.rowwise import ReparameterizedRowwise
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Mask, Predictors, Values
from zijax.numerics.module import static
from zijax.numerics.types import Array
from zijax.problem.problem import Problem
from zijax.solvers.derivatives import Quadratic
from zijax.solvers.maximum import Maximum
from zijax.solvers.row_derivatives import log_densities


def effects_name(part: str) -> str:
    """Among the rows' offsets, that of what the estimated effects add to this part."""
    return f"absorbed in {part}"


class Search:
    """Keeps one maximization's `EffectProfile` from each of its steps to the next."""

    profile: EffectProfile | None = None


class AbsorbedModel(ReparameterizedRowwise):
    """Its predictors hold the fit's effects. A new maximization estimates them anew."""

    columns: Columns = static(default=())
    search: Search | None = static(default=None)

    name = "absorbed effects"
    is_independent = True
    has_linear_predictors = False
    has_hidden_parameters = True
    needs_host = True

    def inner(self, eta: Predictors) -> Predictors:
        found = dict(self.unscaled(eta))
        for part in self.parts:
            if (added := found.pop(effects_name(part), None)) is not None:
                found[part] = with_effects(self.family.link_of(part), found[part], added)
        return found

    def at_edge(self, eta: Predictors) -> dict[str, Mask]:
        if not self.family.at_edge(dict.fromkeys([*self.parts, *eta], np.zeros(()))):
            return {}
        if self.search and (profile := self.search.profile):
            eta = {**eta, **{effects_name(k): v for k, v in profile.added_at_best().items()}}
        return self.family.at_edge(self.inner(eta))

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        """The effects will give such a part its level."""
        guesses = self.family.guess(y, weights, known)
        for part in {column.part for own in self.columns for column in own if column.term is None}:
            target, own, _ = guesses[part]
            gaps = np.where(own > 0, target - known.get(part, 0), 0)
            guesses[part] = Guess(target - weighted_mean(gaps, own), own)
        return guesses

    def profile_of(self, rows: Rows) -> EffectProfile:
        """Of the prepared rows."""
        search = self.search or Search()
        if search.profile is None:
            estimated = {*map(effects_name, self.parts)}
            given = rows.replace(
                offsets={k: v for k, v in rows.offsets.items() if k not in estimated}
            )
            design = EffectDesign.of(self.columns, rows.context)
            search.profile = EffectProfile(self.family, design, given, float(self.unit))
        return search.profile

    def expansion(self, rows: Rows, coef: Coefficients, single: bool = False) -> Quadratic:
        return self.profile_of(rows).expansion(coef)

    def log_likelihood(self, rows: Rows, coef: Coefficients) -> Float[Array, ""]:
        """At the fit's effects."""
        eta = self.predictors(rows, coef)
        return np.sum(rows.weigh(log_densities(self.family, rows.response, eta)))

    def estimate(
        self, rows: Rows, maximize: Callable[[Family, Rows], Maximum], max_steps: int
    ) -> Maximum:
        return maximize(replace(self, search=self.search or Search()), rows)

    def scores(self, rows: Rows, coef: Coefficients) -> Predictors:
        raise NotImplementedError  # a coefficient moves the other parts too, through the effects

    def row_scores(self, rows: Rows, coef: Coefficients) -> Float[Array, "coefficients rows"]:
        profile, eta = self.profile_of(rows), self.predictors(rows, coef)
        given = {name: np.asarray(own) for name, own in eta.items()}
        found = profile.row_scores(profile.at(given, np.zeros(profile.design.size)))
        return np.divide(found, rows.weights, out=found, where=rows.weights != 0)


def design_of(problem: Problem) -> EffectDesign:
    assert isinstance(problem.model, AbsorbedModel)
    return EffectDesign.of(problem.model.columns, problem.host_rows.context)
