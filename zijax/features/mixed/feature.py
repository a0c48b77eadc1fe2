"""Random effects and a latent AR(1) state, as the layers see them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from zijax.compilation.host import host
from zijax.errors import ModelError, check_choice, check_integer
from zijax.families.base import Family
from zijax.features.mixed.blocks import (
    NamedBlock,
    check_effects,
    named_blocks,
    require_room_to_integrate,
    shaped,
)
from zijax.features.mixed.components import is_below_origin
from zijax.features.mixed.known_groups import known_groups, with_known_groups
from zijax.features.mixed.latent import PART, Latent
from zijax.features.mixed.notes import boundary_note, components_section
from zijax.features.mixed.options import AR1
from zijax.features.mixed.posterior_draws import posterior_predictors
from zijax.features.mixed.structures.base import Covariance
from zijax.features.mixed.structures.named import (
    require_called,
    restored_structure,
    stored_structure,
    structures_by_name,
)
from zijax.features.mixed.targets import EffectsTarget, apart, with_effects
from zijax.features.mixed.terms import (
    RandomTerm,
    check_terms,
    groupings,
    slopes_name,
    take_random_terms,
)
from zijax.formula.columns import Numbers
from zijax.formula.recipe import Cases, Recipe
from zijax.hypotheses.nesting import NestedPart, Nesting, NotNested
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.models.drawing import Drawing
from zijax.models.rows import Context
from zijax.parallel.padding import padded_size
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import INFERENCE, Operation, operations
from zijax.problem.places import NO_COPIES, require_time
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.problem.structure import Grouping, Structure
from zijax.results.archive import Stored
from zijax.results.notes import STILL_VALID
from zijax.results.stored_model import stored_dependence
from zijax.results.summary import Section

_MOST_NODES = 200
_NOT_WITH_A_STATE = operations("WEIGHTS SAVING_WITHOUT_DATA")


@dataclass(frozen=True)
class RandomEffects(Feature):
    terms: tuple[RandomTerm, ...] = ()
    state: AR1 | None = None
    keys: tuple[str, ...] = ()
    """The columns that give the state its series and times."""
    quadrature: int | None = None

    name = "mixed"
    supports = INFERENCE | operations("""
        WEIGHTS GIVEN_START SEVERAL_STARTS AVERAGE_EFFECTS DEVIANCE_RESIDUALS FORECAST PROFILE
        PARAMETRIC_BOOTSTRAP LIKELIHOOD_COMPARISON ROBUST_RATIO_TEST BAYES LATENT_VALUES LINK
    """)
    combines_with = ("smooths",)
    needs_all_rows = True
    parts = (PART,)

    @property
    def label(self) -> str:
        return "with a latent AR(1)" if self.state else "with random effects"

    @property
    def structures(self) -> list[Covariance | None]:
        """Each term's."""
        return [term.covariance for term in self.terms]

    def _structural_refusal(self, operation: Operation) -> str | None:
        if operation is Operation.BAYES and any(self.structures):
            return "with a covariance structure. Use fit(), or bayes.Spatial for areas."
        if operation is Operation.SAVING_WITHOUT_DATA and any(
            own is not None and own.relates_levels for own in self.structures
        ):
            return "with related levels, whose predictions rest on the fitted rows."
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
        state = arguments.dependence if isinstance(arguments.dependence, AR1) else None
        if state is not None:
            check_choice("AR1's part", state.part, specification.law.parts)
            require_time(specification.structure, state)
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
            if nodes > _MOST_NODES:
                raise ModelError(f"quadrature can be at most {_MOST_NODES}, not {nodes}.")
        if not (terms or state):
            return specification
        found = cls((*terms,), state, (*specification.structure.keys,), nodes)
        return found.added_to(replace(specification, formulas=formulas))

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        own = specification.features.find(cls) or cls()
        terms = [[t.part, t.effects, t.factor, t.tag, t.independent] for t in own.terms]
        state = own.state and ["AR1", {"part": own.state.part}]
        found = {"random": terms, "dependence": state, "quadrature": own.quadrature}
        return {"structure": found | {"covariances": [stored_structure(t) for t in own.structures]}}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        structure, state = stored.get("structure", {}), stored_dependence(stored, "AR1")
        written = structure.get("random", ())
        covariances = map(restored_structure, structure.get("covariances") or [None] * len(written))
        terms = tuple(
            RandomTerm(part, effects, tuple(factor), tag, independent, own)
            for (part, effects, factor, tag, independent), own in zip(
                written, covariances, strict=True
            )
        )
        if not (terms or state):
            return specification
        keys, latent = (*specification.structure.keys,), AR1(state["part"]) if state else None
        return cls(terms, latent, keys, structure["quadrature"]).added_to(specification)

    def aggregates(self, fitted: Fitted, groups: bool) -> Stored:
        blocks = self.blocks(fitted.problem.recipe)
        return {
            "below_origin": is_below_origin(fitted),
            "groups": known_groups(fitted, blocks) if groups else None,
        }

    def structured(self, structure: Structure) -> Structure:
        own = (*(g for g, _ in groupings(self.terms)), *[Grouping(self.keys)] * self.is_serial)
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
            usual + ["random effects"] * bool(self.terms) + ["latent AR(1) state"] * self.is_serial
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

    def check_problem(self, problem: Problem, integrated: bool) -> None:
        check_effects(self.blocks(problem.recipe), problem.rows.context, problem.rows.weights)
        if integrated:
            require_room_to_integrate(_latent(problem), problem.rows.size)

    def failure(self, fitted: Fitted) -> str | None:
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
            return with_effects(problem, linear.rows, linear.cases, slopes)
        return apart(problem, linear.rows, linear.cases, slopes, random)

    def drawn_predictors(self, fitted: Fitted, count: int, seed: int) -> list[dict[str, Numbers]]:
        with host():
            return list(posterior_predictors(fitted, count, seed))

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

    def _components(self, recipe: Recipe) -> list[tuple[object, str]]:
        """The same for every model that has them."""
        return [
            (
                (frozenset(block.factor), block.covariance.name),
                name.rsplit(" | ", 1)[0].replace("_partial", "_cor"),
            )
            for block in self.blocks(recipe)
            for name in block.names
        ]

    def nested_part(
        self, null: Problem, full: Problem, part: str, fixed: float | None
    ) -> NestedPart:
        """Each variance that the null lacks is at a boundary."""
        smaller, large = null.features.find(RandomEffects), self._components(full.recipe)
        small = [] if smaller is None else smaller._components(null.recipe)
        if set(small) - set(large):
            raise NotNested(
                "the second lacks one of the first's random effects, or orders them otherwise"
            )
        variances = sum(name.startswith("log_sd") for _, name in set(large) - set(small))
        kept = np.eye(len(large))[:, [own in small for own in large]]
        return NestedPart(kept, {f"variance {k + 1}": 1 for k in range(variances)})

    def ratio_test_notes(self, null: Problem, full: Problem, nesting: Nesting) -> list[str]:
        rules = {p.model.nodes for p in (null, full) if isinstance(p.model, Latent)}
        note = "Only one fit used Laplace's method, whose error is in the statistic."
        return [note] * (1 in rules and len(rules) > 1)


def _latent(problem: Problem) -> Latent:
    assert isinstance(problem.model, Latent)
    return problem.model
