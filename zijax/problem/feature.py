"""The protocol of a feature: all that the layers may ask of one, with the answers of a plain model.

A feature overrides only what it changes. The methods stand in the order of a fit's life.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Self

from zijax.problem.operations import Operation

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from jaxtyping import Bool

    from zijax.families import Family
    from zijax.families.support import Support
    from zijax.formula.coding import Layout
    from zijax.formula.columns import Column, Factor, Numbers
    from zijax.formula.expressions import Scope
    from zijax.formula.parser import Terms
    from zijax.formula.recipe import Cases, Recipe
    from zijax.formula.scaling import Interpolation
    from zijax.formula.table import Table
    from zijax.hypotheses.nesting import NestedPart, Nesting
    from zijax.inference.fitted import Fitted
    from zijax.inference.linear_target import Target
    from zijax.inference.surface import Surface
    from zijax.models.drawing import Drawing, LagFiller, Lagged, TrueTerm
    from zijax.models.rows import Coefficients, Context
    from zijax.problem.arguments import ModelArguments
    from zijax.problem.designs import PartDesign
    from zijax.problem.problem import Problem
    from zijax.problem.specification import AnyFamily, Specification
    from zijax.problem.structure import Structure
    from zijax.results.archive import Stored
    from zijax.results.summary import Section, SectionsByPart
    from zijax.simulation.resampling import Sampling
    from zijax.solvers.estimate import Smoother, Solver
    from zijax.solvers.maximum import Maximum
    from zijax.solvers.penalty import CoefficientPenalty, LikelihoodPenalty
    from zijax.solvers.polyhedron import Polyhedron
    from zijax.solvers.restriction import Restriction
    from zijax.streaming.first_pass import FirstPass
    from zijax.streaming.lockstep import Resuming
    from zijax.streaming.stream import Stream

    Names = dict[str, list[str]]
    Eta = dict[str, Numbers]


class Feature:
    """One feature, as one model uses it. A subclass is a frozen dataclass."""

    # What it works with

    name: ClassVar[str]
    supports: ClassVar[frozenset[Operation]]
    """Every other operation is refused."""
    remedies: ClassVar[Mapping[Operation, str]] = {}
    """Where the operation's usual one does not apply."""
    combines_with: ClassVar[Collection[str]] = ()
    """Two features may share a model if either has the other's name here."""

    @property
    def label(self) -> str:
        """Completes the words "is not available"."""
        raise NotImplementedError

    @property
    def settings(self) -> Mapping[str, object]:
        """By name, what fits to other data must share to be of the same model."""
        return {}

    def allows(self, operation: Operation) -> bool:
        return operation in self.supports

    def refusal(self, operation: Operation, subject: str) -> str:
        remedy = self.remedies.get(operation, operation.remedy)
        return f"{subject} is not available {self.label}. {remedy}"

    def conflict(self, other: Feature) -> str | None:
        """Words for a feature that it does not combine with."""
        return None

    # From the arguments to a specification, and to and from a file

    families: ClassVar[Mapping[str, type[Family]]] = {}
    """Those that it adds to the names that `family=` takes."""
    smooth_functions: ClassVar[Mapping[str, Callable[..., Column]]] = {}
    """Functions that stand alone as a term of a formula, as `s` does."""

    @classmethod
    def read_law(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        """As `read`, for what changes the parts of a row's law. It comes before `parts=`."""
        return specification

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        """With this feature, if the arguments ask for it."""
        return specification

    @classmethod
    def found_in(cls, recipe: Recipe) -> Self | None:
        """For one that shows only when the terms are computed."""
        return None

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        """Its keys in the saved model, whether or not that has it. They are the file format."""
        return {}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        """With this feature, if the saved model has it."""
        return specification

    @classmethod
    def restore_family(
        cls, stored: Stored, given: AnyFamily | None
    ) -> tuple[Family, tuple[Feature, ...]] | None:
        """If the saved model's family is one that it builds; `given` is `load`'s `family=`."""
        return None

    @classmethod
    def restore_fit(cls, fitted: Fitted) -> Fitted:
        """For one that a file records in the estimate, and not in the model."""
        return fitted

    def restore_interpolation(self, stored: Stored) -> Interpolation:
        raise NotImplementedError

    def code_check(self, problem: Problem) -> Numbers | None:
        """What the user's function gives for made-up arguments, which tells it from another one."""
        return None

    def aggregates(self, fitted: Fitted, groups: bool) -> Stored:
        """What its results need of the rows, for a fit that is saved without them.

        It finds them again in `problem.withheld`. They are the file format, and must hold no row.
        Without `groups`, they must say nothing of any single group either.
        """
        return {}

    def without_learned_rows(self, fitted: Fitted) -> Fitted:
        """The same fit, if its terms hold rows. It refuses if they cannot do without."""
        return fitted

    def added_to(self, specification: Specification) -> Specification:
        features = type(specification.features)((*specification.features, self))
        structure = self.structured(specification.structure)
        return replace(specification, structure=structure, features=features)

    def structured(self, structure: Structure) -> Structure:
        """With its grouping factors, and what it asks of the times."""
        return structure

    # The model

    is_smoothed: ClassVar[bool] = False
    """Whether its estimate is no maximum of the likelihood, so that a ratio test has no law."""
    has_likelihood: ClassVar[bool] = True
    """If not, there is no observed information, and its errors are those of a sandwich."""
    needs_all_rows: ClassVar[bool] = False
    """Whether its estimator takes all the rows at once, with their padding."""
    needs_host: ClassVar[bool] = False
    """Whether its estimator runs only on the host, however many rows there are."""
    needs_sandwich: ClassVar[bool] = False
    """Whether its errors are always those of a sandwich over `group=`."""
    integrated_parts: ClassVar[tuple[str, ...]] = ()
    """Those whose coefficients its likelihood integrates out under a flat prior, as REML does."""

    @property
    def parts(self) -> tuple[str, ...]:
        """Those that it owns, whose coefficients are not simply those of the formula's columns."""
        return ()

    @property
    def filled_parts(self) -> tuple[str, ...]:
        """Those that it adds to, and that so need no term of their own."""
        return self.parts

    @property
    def members(self) -> tuple[Specification, ...]:
        """The models of the single responses that it joins."""
        return ()

    @property
    def is_serial(self) -> bool:
        """Whether a row's law depends on the times of the others."""
        return False

    def law(self, specification: Specification) -> Family | None:
        """Of one row, if it is not the family with its inflation and truncation."""
        return None

    def wrap(self, law: Family) -> Family:
        """The model of all the rows."""
        return law

    def title(self, specification: Specification, usual: list[str]) -> list[str]:
        """The phrases that follow the family's name."""
        return usual

    # From a table to a problem

    @property
    def derived_columns(self) -> Mapping[str, int]:
        """Those that it adds to a table, each with how many times it looks back."""
        return {}

    @property
    def other_formulas(self) -> Mapping[str, str]:
        """By name, those of designs that enter no linear predictor."""
        return {}

    def changed_terms(self, part: str, terms: Terms) -> Terms:
        """Those of a part's formula. To change them twice must do no more than once."""
        return terms

    def with_derived_columns(
        self, structure: Structure, table: Table, history: Mapping[str, Column] | None
    ) -> tuple[Table, dict[str, Column] | None]:
        """With the columns that those came from, which are the `history` for later tables."""
        return table, None

    def bind(
        self,
        specification: Specification,
        table: Table,
        weights: object,
        cluster: object,
        functions: Mapping[str, Callable],
    ) -> Problem | None:
        """If it reads more of the table than the formulas do."""
        return None

    def check_rows(self, structure: Structure, cases: Cases, fitting: bool) -> None:
        """Refuse groups and times that it cannot follow."""

    def read_response(
        self,
        specification: Specification,
        cases: Cases,
        scope: Scope,
        counted: Bool[np.ndarray, " rows"],
        whole: bool,
    ) -> Numbers | None:
        """If it is not a single column."""
        return None

    def check_response(self, specification: Specification, y: Numbers) -> None:
        """Refuse responses that leave it nothing to estimate."""

    def marks_of_responses(self, specification: Specification, y: list[Numbers]) -> list[Numbers]:
        """Values whose extremes a sample of streamed rows must hold."""
        return []

    def design(
        self, layout: Layout, values: Mapping[str, Column], copies: Numbers, observations: float
    ) -> PartDesign | None:
        """Of a part that it owns, if that is not the scaled columns."""
        return None

    def penalized_columns(self, recipe: Recipe, part: str) -> list[int]:
        """Among the part's. They are left unscaled."""
        return []

    def basis_columns(self, recipe: Recipe, part: str) -> list[int]:
        """Among the part's, those whose coefficients mean nothing alone."""
        return []

    def shaped(self, model: Family, recipe: Recipe, context: Context) -> Family:
        """The model, with what it must know of these rows before it is compiled."""
        return model

    def with_names(self, names: Names, recipe: Recipe) -> Names:
        """With those of the coefficients that it adds."""
        return names

    @property
    def fixed_values(self) -> Mapping[tuple[str, str], float]:
        """By (part, term), those of the coefficients that are not estimated."""
        return {}

    def constraints(self, labels: list[tuple[str, str]]) -> Polyhedron | None:
        """What the user's coefficients must satisfy."""
        return None

    def recoded(self, problem: Problem) -> Problem:
        """With other designs and offsets than the formulas alone would give."""
        return problem

    def rescaled(self, problem: Problem) -> Problem:
        """After all recoding, with columns in the units that suit the solver."""
        return problem

    def restriction(self, problem: Problem) -> Restriction | None:
        return None

    def check_problem(self, problem: Problem, integrated: bool) -> None:
        """Refuse what these data cannot identify. A Bayesian fit is not `integrated`."""

    # The estimator

    def fit(
        self,
        specification: Specification,
        table: Table,
        weights: object,
        cluster: object,
        functions: Mapping[str, Callable],
        max_steps: int | None,
    ) -> Fitted | None:
        """If it takes the place of binding and solving altogether."""
        return None

    def fit_streamed(
        self,
        first_pass: FirstPass,
        stream: Stream,
        checkpoint: Resuming | None,
        max_steps: int | None,
    ) -> Fitted | None:
        """The same for streamed rows, once the first pass has bound the problem to a sample."""
        return None

    def solved(
        self, problem: Problem, start: Coefficients | None, solver: Solver
    ) -> tuple[Problem, Maximum] | None:
        """If the first fit estimates more than the coefficients, and the problem must keep that."""
        return None

    def finished(self, fitted: Fitted) -> Fitted:
        """After the solver, for one that changes the result, such as its covariance."""
        return fitted

    def check_fit(self, problem: Problem) -> None:
        """Refuse rows that its estimator cannot fit, though they identify the model."""

    def smoother(self, problem: Problem, observations: float | None) -> Smoother | None:
        """If it takes the place of the plain solver. By default it is for the problem's rows."""
        return None

    def likelihood_penalty(self, problem: Problem) -> LikelihoodPenalty | None:
        """If its estimates maximize the log-likelihood plus a function of the model and rows."""
        return None

    def coefficient_penalty(self, problem: Problem) -> CoefficientPenalty | None:
        """If they maximize the log-likelihood less a function of the coefficients alone."""
        return None

    # Results

    @property
    def active_constraints(self) -> tuple[int, ...]:
        """The places of its inequalities that hold as equations at the estimate."""
        return ()

    @property
    def effective_df(self) -> float | None:
        """The fit's number of parameters, if the solver cannot count them."""
        return None

    @property
    def error_df(self) -> float:
        """The degrees of freedom of the t and F laws of its tests and intervals."""
        return math.inf

    @property
    def error_words(self) -> str | None:
        """If it gives the fit standard errors of its own, their kind."""
        return None

    def notes(self, fitted: Fitted) -> list[str]:
        """Warnings, for a fit that converged or not."""
        return []

    def redundancy_notes(self, problem: Problem) -> list[str]:
        return []

    def failure(self, fitted: Fitted) -> str | None:
        """Why the fit did not converge, if it can tell."""
        return None

    def boundary_note(self, fitted: Fitted, part: str) -> str | None:
        """For a part that it owns."""
        return None

    def sections(self, fitted: Fitted, part: str, usual: list[Section]) -> list[Section]:
        """Of the summary, for each part."""
        return usual

    def rearranged(self, fitted: Fitted, usual: SectionsByPart) -> SectionsByPart:
        """Those sections, if it moves some from one part to another."""
        return usual

    def summary_lines(self, fitted: Fitted) -> list[str]:
        return []

    def log_scales(self, problem: Problem) -> list[tuple[str, str]]:
        """The coefficients that are logs of a standard deviation, and so get no test."""
        return []

    def tested_terms(self, problem: Problem, part: str) -> list[str | None]:
        """For each coefficient of a part that it owns, the term whose Wald test it is in."""
        return [None] * len(problem.names[part])

    def term_tests(self, fitted: Fitted) -> pd.DataFrame | None:
        """Further rows for `Fit.term_tests`."""
        return None

    # Predictions and simulations. `random` is the argument of that name.

    def fitted_target(self, problem: Problem, random: str) -> Target | None:
        """The rows used, if their predictors are not linear in the coefficients."""
        return None

    def new_target(
        self, problem: Problem, linear: Target, slopes: Eta, random: str, drawing: bool
    ) -> Target | None:
        """The same for new rows. `slopes` are the designs of its `other_formulas`."""
        return None

    def drawn_predictors(self, fitted: Fitted, count: int, seed: int) -> list[Eta] | None:
        """For checks, if the fitted predictors lie too near to the responses."""
        return None

    def surfaces(self, fitted: Fitted) -> list[Surface]:
        """Its functions of place, for a map."""
        return []

    def for_drawing(self, problem: Problem, table: Table) -> Table:
        """New rows, with placeholders for what a simulation will fill in."""
        return table

    def drawing(self, fitted: Fitted, target: Target, random: str, usual: Drawing) -> Drawing:
        """What to draw the responses of these rows from."""
        return usual

    def reads_responses(self, specification: Specification) -> bool:
        """Whether its derived columns must follow the responses that a simulation draws."""
        return False

    def lagged(self, problem: Problem, columns: Mapping[str, Column], context: Context) -> Lagged:
        """If so, those columns for these rows."""
        raise NotImplementedError

    def sampling(self, problem: Problem) -> tuple[Sampling, Factor] | None:
        """If a bootstrap must follow how the rows were sampled: that, and each row's unit."""
        return None

    # Likelihood-ratio tests

    def require_within(self, null: Problem, full: Problem) -> None:
        """As a feature of the null model. It raises `NotNested`."""

    def nested_part(
        self, null: Problem, full: Problem, part: str, fixed: float | None
    ) -> NestedPart:
        """For a part of the full model that it owns. The null may hold it at a `fixed` value."""
        raise NotImplementedError

    def ratio_test_notes(self, null: Problem, full: Problem, nesting: Nesting) -> list[str]:
        """As a feature of the full model, why the limiting law is only approximate."""
        return []

    # Studies

    def check_truth(self, coef: Collection[str], curves: Collection[str]) -> None:
        """Refuse a scenario that gives these parts coefficients, and those curves."""

    def for_analysis(self) -> Feature:
        """Without what only the truth may know."""
        return self

    def as_truth(self, fitted: Fitted) -> Feature:
        """With what the fit estimated besides its coefficients."""
        return self

    def fitted_curves(self, fitted: Fitted) -> dict[str, Callable]:
        """For the parts that a scenario takes as curves, and not as coefficients."""
        return {}

    def true_terms(self, recipe: Recipe) -> dict[str, TrueTerm]:
        """By part, what its last coefficients add to the true predictor."""
        return {}

    def true_coefficients(
        self,
        problem: Problem,
        part: str,
        predictors: Callable[[Mapping[str, float]], Eta],
        covariates: Collection[str],
    ) -> Numbers | None:
        """Of a part that it owns, if the truth defines them.

        `predictors` gives the true ones on the problem's rows, with some covariates held.
        """
        return None

    def true_regressors(self, problem: Problem, part: str, eta: Mapping[str, Numbers]) -> Numbers:
        """What the added coefficients of a restricted part multiply in the truth, or else NaN."""
        raise NotImplementedError

    def pilot_table(self, pilot: Table, responses: tuple[str, ...], support: Support) -> Table:
        """With placeholders for its derived columns, from which to learn names and scales."""
        return pilot

    def check_study(self, parts: Mapping[str, Terms], responses: tuple[str, ...]) -> None:
        """Refuse terms that a pilot table cannot teach."""

    def lag_filler(
        self, structure: Structure, recipe: Recipe, pilot: Table, responses: tuple[str, ...]
    ) -> LagFiller | None:
        """What gives a replicate its derived columns, on the device."""
        return None
