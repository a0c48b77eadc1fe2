"""Lags and filters, as the layers see them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
from jaxtyping import PyTree

from zijax.compilation.jit import quick_jit
from zijax.errors import ModelError
from zijax.families.base import Family
from zijax.families.support import Support
from zijax.features.series import switching
from zijax.features.series.filtered import Filtered
from zijax.features.series.ingarch import Feedback
from zijax.features.series.lags import Lag, lags_of_responses, take_lags, with_drawn_lags, with_lags
from zijax.features.series.options import INGARCH, MarkovSwitching
from zijax.features.series.replicates import (
    ReplicateLags,
    refuse_learning_from_lags,
    with_pilot_lags,
)
from zijax.features.series.switching import Switching
from zijax.features.series.targets import refuse_gaps, with_past
from zijax.formula.columns import Column, Factor, Numbers
from zijax.formula.parser import Terms, right_side
from zijax.formula.recipe import Cases, Recipe
from zijax.formula.table import Table
from zijax.formula.traced import as_arrays
from zijax.inference.fitted import Fitted
from zijax.inference.joint_target import JointTarget
from zijax.inference.linear_target import Target
from zijax.models.drawing import Drawing, LagFiller, Lagged
from zijax.models.inflation import Inflated
from zijax.models.rows import Coefficients, Context, Rows
from zijax.models.wrapper import Wrapper
from zijax.parallel.padding import pad_all, padded_size
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import INFERENCE, Operation, operations
from zijax.problem.places import (
    NO_COPIES,
    earlier_rows,
    refuse_repeats,
    require_neighbours,
    require_time,
)
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.problem.structure import Structure
from zijax.results.archive import Stored
from zijax.results.stored_model import stored_dependence


class _InTime(Feature):
    """It needs each series to have at most one row at a time."""

    def refusal(self, operation: Operation, subject: str) -> str:
        if operation is Operation.LATENT_VALUES:
            return f"{subject} cannot be combined with lag(), INGARCH or MarkovSwitching."
        return NO_COPIES if operation is Operation.WEIGHTS else super().refusal(operation, subject)

    def structured(self, structure: Structure) -> Structure:
        return replace(structure, has_unique_times=True)


@dataclass(frozen=True)
class Lags(_InTime):
    lags: tuple[Lag, ...]

    name = "lags"
    label = "with lag()"
    supports = INFERENCE | operations("""
        NO_HESSIAN OTHER_METHODS GIVEN_START SEVERAL_STARTS FLOAT32 SHARDING AVERAGE_EFFECTS
        DEVIANCE_RESIDUALS FORECAST INFORMATION PROFILE INFLUENCE R_SQUARED CHECK CROSS_VALIDATION
        PARAMETRIC_BOOTSTRAP CASE_BOOTSTRAP LIKELIHOOD_COMPARISON ROBUST_RATIO_TEST SCORE_TEST
        VUONG_TEST MARGINAL_LIKELIHOOD STEPWISE BAYES LINK BOUNDED_LINK SPARSE_DESIGNS
    """)
    combines_with = ("mixed", "smooths", "penalty")

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        if specification.structure.time is None:
            return specification
        lags: list[Lag] = []
        formulas = {part: take_lags(text, lags) for part, text in specification.formulas.items()}
        found = replace(specification, formulas=formulas)
        return cls((*dict.fromkeys(lags),)).added_to(found) if lags else specification

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        own = specification.features.find(cls) or cls(())
        return {"structure": {"lags": [[lag.column, lag.distance] for lag in own.lags]}}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        lags = tuple(Lag(column, k) for column, k in stored.get("structure", {}).get("lags", ()))
        return cls(lags).added_to(specification) if lags else specification

    @property
    def derived_columns(self) -> Mapping[str, int]:
        return {lag.name: lag.distance for lag in self.lags}

    def with_derived_columns(
        self, structure: Structure, table: Table, history: Mapping[str, Column] | None
    ) -> tuple[Table, dict[str, Column] | None]:
        return with_lags(self.lags, structure, table, history)

    def of_responses(self, specification: Specification) -> list[list[Lag]]:
        return lags_of_responses(self.lags, specification)

    def for_drawing(self, problem: Problem, table: Table) -> Table:
        lags = [lag for own in self.of_responses(problem.specification) for lag in own]
        return with_drawn_lags(problem, table, lags)

    def reads_responses(self, specification: Specification) -> bool:
        return any(self.of_responses(specification))

    def lagged(self, problem: Problem, columns: Mapping[str, Column], context: Context) -> Lagged:
        lags = self.of_responses(problem.specification)
        if any(isinstance(columns[lag.name], Factor) for own in lags for lag in own):
            raise ModelError("The response and its lags must be numeric.")
        sources = [{lag.name: earlier_rows(context, lag.distance) for lag in own} for own in lags]
        return Lagged({**as_arrays(columns)}, sources)

    def pilot_table(self, pilot: Table, responses: tuple[str, ...], support: Support) -> Table:
        return with_pilot_lags(self.lags, pilot, responses, support)

    def check_study(self, parts: Mapping[str, Terms], responses: tuple[str, ...]) -> None:
        refuse_learning_from_lags(self.lags, parts, responses)

    def lag_filler(
        self, structure: Structure, recipe: Recipe, pilot: Table, responses: tuple[str, ...]
    ) -> LagFiller:
        return ReplicateLags.of(self.lags, structure, recipe, pilot, responses)


@quick_jit
def _states(model: Filtered, rows: Rows, coef: Coefficients) -> PyTree:
    return model.given_by_responses(rows.prepared_for(model), coef)


@dataclass(frozen=True)
class Filter(_InTime):
    """A state that each row passes on to the next."""

    options: INGARCH | MarkovSwitching

    name = "filter"
    supports = INFERENCE - {Operation.SAVING_WITHOUT_DATA} | operations("""
        GIVEN_START SEVERAL_STARTS DEVIANCE_RESIDUALS FORECAST PROFILE PARAMETRIC_BOOTSTRAP
        LIKELIHOOD_COMPARISON ROBUST_RATIO_TEST BAYES CHECK
    """)
    remedies: ClassVar = {
        Operation.AVERAGE_EFFECTS: "A change lasts into later rows: compare two forecasts."
    }
    combines_with = ("lags", "smooths")
    needs_all_rows = is_serial = True

    @property
    def label(self) -> str:
        return f"with {(Feedback if isinstance(self.options, INGARCH) else Switching).name}"

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        if not isinstance(options := arguments.dependence, INGARCH | MarkovSwitching):
            return specification
        _check_law(options, law := specification.law)
        require_time(specification.structure, options)
        own = dict.fromkeys(cls(options).wrap(law).own_parts, "1")
        if isinstance(options, MarkovSwitching):
            own[switching.PART] = right_side(options.persistence, "persistence")
        return cls(options).added_to(replace(specification, formulas=specification.formulas | own))

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        match getattr(specification.features.find(cls), "options", None):
            case INGARCH(counts, means):
                return {
                    "structure": {"dependence": ["INGARCH", {"counts": counts, "means": means}]}
                }
            case MarkovSwitching(formula):
                return {"structure": {"dependence": ["MarkovSwitching", {"persistence": formula}]}}
        return {"structure": {"dependence": None}}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        if own := stored_dependence(stored, "INGARCH"):
            return cls(INGARCH(own["counts"], own["means"])).added_to(specification)
        if own := stored_dependence(stored, "MarkovSwitching"):
            return cls(MarkovSwitching(own["persistence"])).added_to(specification)
        return specification

    def wrap(self, law: Family) -> Filtered:
        if isinstance(self.options, INGARCH):
            return Feedback(law, self.options.counts, self.options.means)
        return Switching(law)

    def title(self, specification: Specification, usual: list[str]) -> list[str]:
        if isinstance(self.options, INGARCH):
            return [*usual, f"INGARCH({self.options.counts}, {self.options.means})"]
        return [*usual, "Markov switching"]

    def check_rows(self, structure: Structure, cases: Cases, fitting: bool) -> None:
        refuse_repeats(structure, cases)
        refuse_gaps(structure, cases.columns, cases.size, type(self.options).__name__)
        if fitting:
            require_neighbours(structure, cases)

    def fitted_target(self, problem: Problem, random: str) -> Target:
        return JointTarget.of_fitted_rows(problem)

    def new_target(
        self,
        problem: Problem,
        linear: Target,
        slopes: dict[str, Numbers],
        random: str,
        drawing: bool,
    ) -> Target:
        assert linear.cases is not None
        return with_past(problem, linear.rows, linear.cases, type(self.options).__name__, drawing)

    def drawing(self, fitted: Fitted, target: Target, random: str, usual: Drawing) -> Drawing:
        assert isinstance(target, JointTarget)
        with jax.enable_x64(True):
            states = jax.device_get(_states(usual.model, target.whole, fitted.maximum.coef))
        states = jax.tree.map(lambda array: array[target.chosen], states)
        return usual._replace(given=pad_all(states, padded_size(target.rows.size)))


def _check_law(options: INGARCH | MarkovSwitching, law: Family) -> None:
    values = law.values if type(law) is Inflated else ()
    if isinstance(options, INGARCH):
        inner = law.family if isinstance(law, Inflated) and values == (0,) else law
        if isinstance(inner, Wrapper) or not inner.has_log_mean:
            raise ModelError(
                "INGARCH needs a family that is known by its log mean, with nothing but "
                "inflate= at zero. lag() in a formula serves any model."
            )
    elif not (isinstance(law, Inflated) and len(values) == 1 and law.link == "logit"):
        raise ModelError(
            "MarkovSwitching needs one inflated value, as by inflate='~ 1', with "
            "zero_link='logit' and form='mixture'."
        )
