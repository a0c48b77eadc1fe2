"""Random effects and a latent AR(1) state, as the layers see them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from zijax.compilation.host import host
from zijax.errors import ModelError, check_choice, check_integer
from zijax.families.base import Family
from zijax.features.mixed.blocks import (
    MOST_NODES,
    NamedBlock,
    check_effects,
    named_blocks,
    require_room_to_integrate,
    shaped,
)
from zijax.features.mixed.components import is_below_origin
from zijax.features.mixed.known_groups import known_groups, with_known_groups
from zijax.features.mixed.latent import PART, Latent
from zijax.features.mixed.nesting import nested_effects
from zijax.features.mixed.notes import (
    added_structure_notes,
    boundary_note,
    components_section,
    rank_notes,
    ridge_notes,
    unit_root_failure,
)
from zijax.features.mixed.options import AR, AR1
from zijax.features.mixed.posterior_draws import posterior_predictors
from zijax.features.mixed.structures.base import Covariance
from zijax.features.mixed.structures.named import (
    require_called,
    restored_structures,
    stored_structure,
    structures_by_name,
)
from zijax.features.mixed.structures.state import state_of
from zijax.features.mixed.surfaces import kriged_fields
from zijax.features.mixed.targets import EffectsTarget, apart, with_effects
from zijax.features.mixed.terms import (
    RandomTerm,
    check_terms,
    groupings,
    learned_terms,
    slopes_name,
    take_random_terms,
)
from zijax.formula.columns import Numbers
from zijax.formula.recipe import Cases, Recipe
from zijax.hypotheses.nesting import NestedPart, Nesting
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.inference.surface import Surface
from zijax.models.drawing import Drawing
from zijax.models.rows import Context
from zijax.parallel.padding import padded_size
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import INFERENCE, Operation, operations
from zijax.problem.places import NO_COPIES, require_time
from zijax.problem.problem import Problem
from zijax.problem.specification import Features, Specification
from zijax.problem.structure import Grouping, Structure
from zijax.results.archive import Stored
from zijax.results.notes import STILL_VALID
from zijax.results.stored_model import GIVEN_STRUCTURES, stored_dependence
from zijax.results.summary import Section

_NOT_WITH_A_STATE = operations("WEIGHTS SAVING_WITHOUT_DATA")


@dataclass(frozen=True)
class RandomEffects(Feature):
    terms: tuple[RandomTerm, ...] = ()
    state: AR1 | AR | None = None
    keys: tuple[str, ...] = ()
    """The columns that give the state its series and times."""
    quadrature: int | None = None

    name = "mixed"
    supports = INFERENCE | operations("""
        WEIGHTS GIVEN_START SEVERAL_STARTS AVERAGE_EFFECTS DEVIANCE_RESIDUALS FORECAST PROFILE
        PARAMETRIC_BOOTSTRAP LIKELIHOOD_COMPARISON ROBUST_RATIO_TEST BAYES LATENT_VALUES LINK
        SHARDING MANY_RESPONSES
        CHECK INFLUENCE CROSS_VALIDATION SCORE_TEST
    """)
    combines_with = ("smooths",)
    needs_all_rows = True
    parts = (PART,)

    @property
    def label(self) -> str:
        return f"with a latent AR({self.order})" if self.state else "with random effects"

    @property
    def order(self) -> int:
        """Of the state."""
        return self.state.order if isinstance(self.state, AR) else 1

    @property
    def structures(self) -> list[Covariance | None]:
        """Each term's."""
        return [term.covariance for term in self.terms]

    def _structural_refusal(self, operation: Operation) -> str | None:
        if operation is Operation.BAYES and any(self.structures):
            return "with a covariance structure. Use fit(), or bayes.Spatial for areas."
        if operation is Operation.BAYES and self.order > 1:
            return f"{self.label}. Use fit(), or AR1."
        if operation is Operation.SAVING_WITHOUT_DATA and any(
            own is not None and own.relates_levels for own in self.structures
        ):
            return "with related levels, whose predictions rest on the fitted rows."
        if operation is Operation.SHARDING and any(o and o.relates_levels for o in self.structures):
            return "with related levels, which make no independent groups. Leave mesh= out."
        return None

    def allows(self, operation: Operation) -> bool:
        if self._structural_refusal(operation):
            return False
        return super().allows(operation) and not (self.state and operation in _NOT_WITH_A_STATE)

    def refusal(self, operation: Operation, subject: str) -> str:
        if why := self._structural_refusal(operation):
            return f"{subject} is not available {why}"
        return NO_COPIES if operation is Operation.WEIGHTS else super().refusal(operation, subject)

    def conflict(self, other: Feature) -> str | None:
        if other.parts:
            return None
        name = other.label.removeprefix("with ")
        return f"Random effects cannot be combined with {name}. AR1 and lag() allow them."

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        state = arguments.dependence if isinstance(arguments.dependence, AR1 | AR) else None
        if state is not None:
            check_choice(f"{type(state).__name__}'s part", state.part, specification.law.parts)
            require_time(specification.structure, state)
            state = AR1(state.part) if state == AR(1, state.part) else state
        formulas, terms = {PART: "0"}, []
        structures = structures_by_name(arguments.structures, arguments.functions)
        for part, text in specification.formulas.items():
            formulas[part], own = take_random_terms(part, text, structures)
            terms += own
        check_terms(terms)
        require_called(arguments.structures, specification.formulas.values())
        if (nodes := arguments.quadrature) is not None:
            nodes = check_integer("quadrature", nodes)
            if not (terms or state):
                raise ModelError("quadrature= needs a random effect such as (1 | g) to apply to.")
            if nodes > MOST_NODES:
                raise ModelError(f"quadrature can be at most {MOST_NODES}, not {nodes}.")
        if not (terms or state):
            return specification
        found = cls((*terms,), state, (*specification.structure.keys,), nodes)
        return found.added_to(replace(specification, formulas=formulas))

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        own = specification.features.find(cls) or cls()
        terms = [[t.part, t.effects, t.factor, t.tag, t.independent] for t in own.terms]
        state = own.state and ["AR1", {"part": own.state.part}]
        if isinstance(own.state, AR):
            state = ["AR", {"order": own.state.order, "part": own.state.part}]
        found = {"random": terms, "dependence": state, "quadrature": own.quadrature}
        return {"structure": found | {"covariances": [stored_structure(t) for t in own.structures]}}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        structure, higher = stored.get("structure", {}), stored_dependence(stored, "AR")
        state = stored_dependence(stored, "AR1") or higher
        written = structure.get("random", ())
        covariances = restored_structures(
            structure.get("covariances") or [None] * len(written), stored.get(GIVEN_STRUCTURES)
        )
        terms = tuple(
            RandomTerm(part, effects, tuple(factor), tag, independent, own)
            for (part, effects, factor, tag, independent), own in zip(
                written, covariances, strict=True
            )
        )
        if not (terms or state):
            return specification
        keys, latent = (*specification.structure.keys,), AR1(state["part"]) if state else None
        option = AR(higher["order"], higher["part"]) if higher else latent
        return cls(terms, option, keys, structure["quadrature"]).added_to(specification)

    def aggregates(self, fitted: Fitted, groups: bool) -> Stored:
        blocks = self.blocks(fitted.problem.recipe)
        return {
            "below_origin": is_below_origin(fitted),
            "groups": known_groups(fitted, blocks) if groups else None,
        }

    def structured(self, structure: Structure) -> Structure:
        positions = state_of(self.state).positions if isinstance(self.state, AR) else None
        states = [Grouping(self.keys, positions=positions)] * self.is_serial
        own = (*(g for g, _ in groupings(self.terms)), *states)
        return replace(structure, groupings=own)

    @property
    def filled_parts(self) -> tuple[str, ...]:
        return (PART, *(term.part for term in self.terms))

    @property
    def is_serial(self) -> bool:
        return self.state is not None

    def wrap(self, law: Family) -> Family:
        """It gets its blocks once the data are known."""
        return Latent(law)

    def title(self, specification: Specification, usual: list[str]) -> list[str]:
        return (
            usual
            + ["random effects"] * bool(self.terms)
            + [f"latent AR({self.order}) state"] * self.is_serial
        )

    @property
    def other_formulas(self) -> Mapping[str, str]:
        return {slopes_name(k): term.effects for k, term in enumerate(self.terms)}

    def blocks(self, recipe: Recipe) -> list[NamedBlock]:
        return named_blocks(self.terms, self.state, self.keys, recipe)

    def check_rows(self, structure: Structure, cases: Cases, fitting: bool) -> None:
        for term in self.terms:
            if term.covariance is not None:
                term.covariance.check_rows(term.factor, cases, fitting)

    def shaped(self, model: Family, recipe: Recipe, context: Context) -> Family:
        assert isinstance(model, Latent)
        return shaped(model, self.blocks(recipe), self.quadrature, context)

    def with_names(self, names: dict[str, list[str]], recipe: Recipe) -> dict[str, list[str]]:
        return names | {PART: [name for block in self.blocks(recipe) for name in block.names]}

    def recoded(self, problem: Problem) -> Problem:
        """With what the structures learn of their columns."""
        # A study keeps no columns, and needs none: all its rows have the levels of one table.
        terms = learned_terms(self.terms, problem.columns) if problem.columns else self.terms
        if terms == self.terms:
            return problem
        own, known = replace(self, terms=terms), problem.specification
        features = Features(own if feature is self else feature for feature in known.features)
        known = replace(known, features=features, structure=own.structured(known.structure))
        return replace(problem, specification=known)

    def check_problem(self, problem: Problem, integrated: bool) -> None:
        check_effects(self.blocks(problem.recipe), problem.rows.context, problem.rows.weights)
        if integrated:
            require_room_to_integrate(_latent(problem), problem.rows.size)

    def notes(self, fitted: Fitted) -> list[str]:
        blocks = self.blocks(fitted.problem.recipe)
        return rank_notes(fitted, blocks) + ridge_notes(fitted, blocks)

    def failure(self, fitted: Fitted) -> str | None:
        if cause := unit_root_failure(fitted, self.blocks(fitted.problem.recipe)):
            return cause
        by_laplace = _latent(fitted.problem).nodes == 1 and fitted.problem.specification.inflated
        if not (by_laplace and np.isfinite(fitted.maximum.loglik) and fitted.maximum.steps > 50):
            return None
        return (
            "with inflation, Laplace's method can have false peaks where a group's integrand has "
            "two modes, as with one or two rows a group. Use family='negbin' in place of an "
            "effect for each row, or a single grouping factor with quadrature="
        )

    def boundary_note(self, fitted: Fitted, part: str) -> str:
        return f"{boundary_note(fitted, self.blocks(fitted.problem.recipe))} {STILL_VALID}"

    def sections(self, fitted: Fitted, part: str, usual: list[Section]) -> list[Section]:
        if part != PART:
            return usual
        return [components_section(fitted, self.blocks(fitted.problem.recipe))]

    def log_scales(self, problem: Problem) -> list[tuple[str, str]]:
        return [(PART, name) for name in problem.names[PART] if name.startswith("log_sd(")]

    def fitted_target(self, problem: Problem, random: str) -> Target:
        return EffectsTarget.of_fitted_rows(
            problem, given=random == "conditional", integrated=random == "population"
        )

    def new_target(
        self,
        problem: Problem,
        linear: Target,
        slopes: dict[str, Numbers],
        random: str,
        drawing: bool,
    ) -> Target:
        assert linear.cases is not None
        if random == "conditional" and problem.withheld:
            if drawing:
                problem.require_data("A conditional simulation", "Use random='population'.")
            blocks = self.blocks(problem.recipe)
            return with_known_groups(problem, blocks, linear.rows, linear.cases, slopes)
        if random == "conditional":
            return with_effects(problem, linear.rows, linear.cases, slopes, drawing)
        return apart(problem, linear.rows, linear.cases, slopes, random)

    def drawn_predictors(self, fitted: Fitted, count: int, seed: int) -> list[dict[str, Numbers]]:
        with host():
            return list(posterior_predictors(fitted, count, seed))

    def surfaces(self, fitted: Fitted) -> list[Surface]:
        return kriged_fields(fitted, self.blocks(fitted.problem.recipe))

    def drawing(self, fitted: Fitted, target: Target, random: str, usual: Drawing) -> Drawing:
        assert isinstance(target, EffectsTarget)
        model = target.model
        if random == "zero":
            return Drawing(
                model, np.zeros((len(model.random_parts), padded_size(target.rows.size)))
            )
        if random == "population":
            return Drawing(model)
        assert isinstance(model, Latent)
        return Drawing(model, model.posterior_for_drawing(target.whole, fitted.maximum.coef))

    def nested_part(
        self, null: Problem, full: Problem, part: str, fixed: float | None
    ) -> NestedPart:
        return nested_effects(_blocks_in(null), _blocks_in(full))

    def ratio_test_notes(self, null: Problem, full: Problem, nesting: Nesting) -> list[str]:
        rules = {p.model.nodes for p in (null, full) if isinstance(p.model, Latent)}
        note = "Only one fit used Laplace's method, whose error is in the statistic."
        notes = added_structure_notes(_blocks_in(null), _blocks_in(full))
        return [note] * (1 in rules and len(rules) > 1) + notes


def _blocks_in(problem: Problem) -> list[NamedBlock]:
    own = problem.features.find(RandomEffects)
    return own.blocks(problem.recipe) if own else []


def _latent(problem: Problem) -> Latent:
    assert isinstance(problem.model, Latent)
    return problem.model
