"""Absorbed effects, as the layers see them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from zijax.compilation.host import host
from zijax.errors import DataError, ModelError, warn
from zijax.families import Family
from zijax.features.absorbed import notes
from zijax.features.absorbed.columns import Projection, within_levels
from zijax.features.absorbed.design import EffectDesign, standardized
from zijax.features.absorbed.estimates import EffectEstimates, solve_with_effects
from zijax.features.absorbed.limits import FAR_PREDICTORS, find_limits
from zijax.features.absorbed.model import AbsorbedModel, design_of, effects_name
from zijax.features.absorbed.target import AbsorbedTarget, levels_in
from zijax.features.absorbed.terms import AbsorbedTerm, read_terms
from zijax.formula.coding import INTERCEPT
from zijax.formula.columns import Numbers
from zijax.formula.parser import Terms, parse_terms
from zijax.formula.recipe import Recipe
from zijax.hypotheses.nesting import NotNested
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.models.rows import Coefficients, Context
from zijax.numerics import blas
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import Operation, operations
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.problem.structure import Grouping, Structure
from zijax.results.archive import Stored
from zijax.solvers.estimate import Solver
from zijax.solvers.maximum import Maximum

_IN_THE_FORMULA = "Write the factors into the formula."


def _require_suitable(specification: Specification, link: object, parts: set[str]) -> None:
    if specification.form != "mixture":
        raise ModelError(f"absorb= is not available with form={specification.form!r}.")
    links = [link] * ("main" in parts and link is not None)
    links += [specification.link] * bool(parts - {"main"})
    for own in links:
        is_limitless = own == "identity" and specification.family.support.is_line
        if not (is_limitless or (isinstance(own, str) and own in FAR_PREDICTORS)):
            raise ModelError(
                f"absorb= is not available for a part with the link {getattr(own, 'name', own)!r}. "
                f"{_IN_THE_FORMULA}"
            )


@dataclass(frozen=True)
class AbsorbedEffects(Feature):
    terms: tuple[AbsorbedTerm, ...]
    projections: dict[str, Projection] = field(default_factory=dict, compare=False)
    """By part, from binding the data until they are fitted."""
    estimates: EffectEstimates | None = field(default=None, compare=False)

    name = "absorbed"
    label = "with absorb="
    supports = operations("""
        CLUSTERS SAVING PREDICTION RESIDUALS SIMULATION CRITERIA WEIGHTS COVARIANCE ERRORS LINK
        GIVEN_START DEVIANCE_RESIDUALS PROFILE LIKELIHOOD_COMPARISON BOOTSTRAP PARAMETRIC_BOOTSTRAP
        CASE_BOOTSTRAP
    """)
    remedies: ClassVar = dict.fromkeys(
        operations("AVERAGE_EFFECTS CHECK CROSS_VALIDATION INFLUENCE INFORMATION R_SQUARED"),
        _IN_THE_FORMULA,
    ) | {Operation.SAVING_WITHOUT_DATA: "Its effects would give away the rows of short levels."}
    combines_with = ("errors",)

    def conflict(self, other: Feature) -> str:
        return f"absorb= is not available {other.label}. {_IN_THE_FORMULA}"

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        if arguments.absorb is None:
            return specification
        if specification.response_count > 1:
            raise ModelError("absorb= is not available for a pair of counts.")
        terms = read_terms(arguments.absorb, ("main", *specification.law.inflation_parts))
        _require_suitable(specification, arguments.link, {term.part for term in terms})
        return cls(terms).added_to(specification)

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        if (own := specification.features.find(cls)) is None:
            return {"absorbed": None}
        terms = [[term.part, term.factor, term.slopes] for term in own.terms]
        return {"absorbed": {"terms": terms, "estimates": own.found.stored()}}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        if not (own := stored.get("absorbed")):
            return specification
        terms = [AbsorbedTerm(part, (*factor,), slopes) for part, factor, slopes in own["terms"]]
        estimates = EffectEstimates.restored(own["estimates"])
        return cls((*terms,), estimates=estimates).added_to(specification)

    @property
    def found(self) -> EffectEstimates:
        assert self.estimates is not None
        return self.estimates

    @property
    def settings(self) -> dict[str, object]:
        return {"absorb": self.terms}

    @property
    def _by_factor(self) -> dict[tuple[str, ...], dict[str, AbsorbedTerm]]:
        """Each factor's terms, by the names of their designs."""
        found: dict[tuple[str, ...], dict[str, AbsorbedTerm]] = {}
        for place, term in enumerate(self.terms):
            same = (factor for factor in found if {*factor} == {*term.factor})
            found.setdefault(next(same, term.factor), {})[f"absorbed {place}"] = term
        return found

    def structured(self, structure: Structure) -> Structure:
        added = [Grouping(factor, (*own,)) for factor, own in self._by_factor.items()]
        return replace(structure, groupings=(*structure.groupings, *added))

    @property
    def other_formulas(self) -> dict[str, str]:
        return {name: term.slopes for own in self._by_factor.values() for name, term in own.items()}

    @property
    def filled_parts(self) -> tuple[str, ...]:
        return (*dict.fromkeys(term.part for term in self.terms),)

    def changed_terms(self, part: str, terms: Terms) -> Terms:
        if not any(own.part == part and () in parse_terms(own.slopes).terms for own in self.terms):
            return terms
        return replace(terms, terms=(*filter(None, terms.terms),), has_other_intercept=True)

    def wrap(self, law: Family) -> Family:
        return AbsorbedModel(law)

    def title(self, specification: Specification, usual: list[str]) -> list[str]:
        return [*usual, "absorbed effects"]

    def shaped(self, model: Family, recipe: Recipe, context: Context) -> Family:
        assert isinstance(model, AbsorbedModel)
        if self.estimates is not None:
            return replace(model, columns=self.estimates.columns)
        columns = []
        for own, slopes in zip(self._by_factor.values(), context.slopes, strict=True):
            names = [
                (term.part, None if name == INTERCEPT else name)
                for design, term in own.items()
                for name in recipe.layouts[design].names
            ]
            if len({*names}) < len(names) or not names:
                label = ":".join(next(iter(own.values())).factor)
                raise ModelError(f"absorb= must give {label!r} each effect once, and at least one.")
            columns.append((*standardized(names, np.asarray(slopes)),))
        return replace(model, columns=(*columns,))

    def rescaled(self, problem: Problem) -> Problem:
        rows, projections = problem.host_rows, {}
        design = design_of(problem)
        with host():
            free = find_limits(problem.law, design, rows, problem.response).free
        for part in design.parts:
            if not free[part].any():
                raise DataError(
                    f"The absorbed effects alone explain every row in the {part} part, as when "
                    "each level has only one value. Absorb coarser factors."
                )
            with blas.one_thread():  # the others would go on spinning, beside the fit's own
                problem, projections[part] = within_levels(problem, design, part, free[part])
        if not problem.rows.width:
            raise DataError(
                "The absorbed effects explain every column of the formula, so no coefficient is "
                "left. A term must vary within their levels."
            )
        own = replace(self, projections=projections)
        return replace(problem, specification=problem.specification.with_feature(own))

    def solved(
        self, problem: Problem, start: Coefficients | None, solver: Solver
    ) -> tuple[Problem, Maximum]:
        problem, maximum, estimates = solve_with_effects(problem, start, solver, self.projections)
        own = replace(self, projections={}, estimates=estimates)
        return replace(problem, specification=problem.specification.with_feature(own)), maximum

    @property
    def effective_df(self) -> int:
        return self.found.df

    def notes(self, fitted: Fitted) -> list[str]:
        return notes.notes(fitted, self.found) if fitted.converged else []

    def redundancy_notes(self, problem: Problem) -> list[str]:
        pairs = zip(problem.parameters.labels, problem.parameters.redundant, strict=True)
        if not any(is_redundant and part in self.filled_parts for (part, _), is_redundant in pairs):
            return []
        return ["With absorb=, a column is also redundant if the fixed effects can explain it."]

    def summary_lines(self, fitted: Fitted) -> list[str]:
        return notes.summary_lines(fitted.problem, self.found)

    def fitted_target(self, problem: Problem, random: str) -> Target:
        return AbsorbedTarget(problem.rows.select(slice(problem.size)))

    def new_target(
        self,
        problem: Problem,
        linear: Target,
        slopes: Mapping[str, Numbers],
        random: str,
        drawing: bool,
    ) -> Target:
        fitted, cases = design_of(problem), linear.cases
        assert cases is not None and isinstance(problem.model, AbsorbedModel)
        pairs = zip(self._by_factor, fitted.factors, strict=True)
        context = Context(
            codes=tuple(levels_in(problem, names, own.codes, cases) for names, own in pairs),
            slopes=tuple(np.vstack([slopes[n] for n in own]) for own in self._by_factor.values()),
        )
        design = EffectDesign.of(problem.model.columns, context, fitted)
        added = self.found.added_to(design, problem, fitted)
        if moot := self.found.fill_where_certain(design, added):
            warn(
                f"In {moot:,} of these rows an inflated value is certain, so a prediction of "
                "another part alone, such as the mean beyond a hurdle, is arbitrary there."
            )
        if lost := np.count_nonzero(np.isnan([*added.values()]).any(axis=0)):
            warn(
                f"The fitted data do not determine the sum of the fixed effects in {lost:,} of "
                "these rows, as for a level with only a hurdle's zeros, or levels that no chain of "
                "fitted rows connects. Those get NaN."
            )
        offsets = linear.rows.offsets | {effects_name(part): own for part, own in added.items()}
        return AbsorbedTarget(linear.rows.replace(offsets=offsets), cases)

    def require_within(self, null: Problem, full: Problem) -> None:
        other = full.features.find(AbsorbedEffects)
        if other is None or {*other.terms} != {*self.terms}:
            raise NotNested("they absorb different effects")
