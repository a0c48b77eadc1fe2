"""A `Local` part, as the layers see it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np

from zijax.errors import DataError, ModelError
from zijax.features.local.grid import Grid
from zijax.features.local.intervals import LocalPart
from zijax.features.local.notes import bandwidth_notes, describe_local, low_mean_notes
from zijax.features.local.options import Local, estimator_of, from_options, options_of
from zijax.features.local.setup import local_design, smoother_of
from zijax.formula.coding import Layout
from zijax.formula.columns import Column, Numbers
from zijax.formula.syntax import parse_expression
from zijax.formula.traced import trace_designs
from zijax.hypotheses.nesting import NestedPart, NotNested
from zijax.inference.fitted import Fitted
from zijax.models.inflation import part_name
from zijax.numerics.arrays import Values
from zijax.parallel.padding import pad
from zijax.problem.arguments import ModelArguments
from zijax.problem.designs import PartDesign
from zijax.problem.feature import Feature
from zijax.problem.operations import INFERENCE, Operation, operations
from zijax.problem.problem import Problem, observations_in
from zijax.problem.specification import Specification
from zijax.results.archive import Stored
from zijax.results.summary import Section
from zijax.solvers.estimate import Smoother


@dataclass(frozen=True)
class LocalInflation(Feature):
    """The one inflated value has a smooth probability. Its formula lists the covariates."""

    part: str
    options: Local

    name = "local"
    label = "with a Local part"
    supports = INFERENCE | operations("""
        WEIGHTS STREAMED_PREDICTION AVERAGE_EFFECTS DEVIANCE_RESIDUALS R_SQUARED CHECK
        CROSS_VALIDATION PARAMETRIC_BOOTSTRAP CASE_BOOTSTRAP LIKELIHOOD_COMPARISON ROBUST_RATIO_TEST
    """)
    remedies: ClassVar = {
        Operation.OTHER_METHODS: "Its estimator= says how it is fitted.",
        Operation.STREAMING: "Use s() there, or read the data into a frame.",
        Operation.INFLUENCE: "Try it with a smooth, s(), there.",
        Operation.MARGINAL_LIKELIHOOD: "Use compare() with folds=.",
        Operation.VUONG_TEST: "Use lrt(), or compare() with folds=.",
        **dict.fromkeys(operations("BAYES MANY_RESPONSES"), "Use s() there."),
        **dict.fromkeys(operations("SCREENING NETWORK TREE"), "Give the part a formula."),
    }
    is_smoothed = needs_all_rows = True

    def conflict(self, other: Feature) -> str:
        return f"Local is not available {other.label}. Give that part a formula of its own."

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        given = arguments.probability_parts
        for part, options in given.items():
            if isinstance(options, Local):
                if len(given) > 1 or (specification.link, specification.form) != (
                    "logit",
                    "mixture",
                ):
                    raise ModelError(
                        "A Local part must be the only inflated value, with zero_link='logit' and "
                        "form='mixture'."
                    )
                estimator_of(options, len(specification.family.parts))
                return cls(part, options).added_to(specification)
        return specification

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        own = specification.features.find(cls)
        return {"local": own and options_of(own.options)}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        if not stored.get("local"):
            return specification
        (value,) = specification.inflated + specification.hurdles
        return cls(part_name(value), from_options(stored["local"])).added_to(specification)

    def restore_interpolation(self, stored: Stored) -> Grid:
        return Grid(tuple(stored["axes"]), stored["spreads"])

    def without_learned_rows(self, fitted: Fitted) -> Fitted:
        problem = fitted.problem
        knots, rows = max(map(len, self.bound_to(problem).grid.axes)), np.sum(problem.counted)
        if 2 * knots > rows:
            raise ModelError(
                f"The {knots} knots of the Local part follow the quantiles of only {rows} rows, so "
                "a file without the data would give their values away. Give Local a smaller grid=."
            )
        return fitted

    @property
    def parts(self) -> tuple[str, ...]:
        return (self.part,)

    def bound_to(self, problem: Problem) -> LocalPart:
        grid = problem.scalings[self.part].grid
        assert isinstance(grid, Grid)
        return LocalPart(problem, self.options, self.part, grid)

    def check_response(self, specification: Specification, y: Numbers) -> None:
        if np.isin(y, specification.inflated + specification.hurdles).all():
            raise DataError("Every response is the inflated value, which leaves no curve to fit.")

    def design(
        self, layout: Layout, values: Mapping[str, Column], copies: Numbers, observations: float
    ) -> PartDesign:
        return local_design(self.options, layout, values, copies, observations)

    def smoother(self, problem: Problem, observations: float | None) -> Smoother:
        specification, clusters, weights = problem.specification, problem.clusters, problem.weights
        smoother = smoother_of(
            self.options,
            self.bound_to(problem).grid,
            observations or observations_in(weights, clusters is not None),
            (specification.inflated + specification.hurdles)[0],
            len(specification.family.parts),
        )
        if clusters is None:
            return replace(smoother, clusters=None, unit=None)
        codes = pad(clusters.codes, problem.rows.size).astype(np.int32)
        return replace(smoother, clusters=codes, unit=np.mean(weights[weights > 0]))

    def notes(self, fitted: Fitted) -> list[str]:
        if not fitted.converged:
            return []
        return bandwidth_notes(fitted) + low_mean_notes(fitted, self.bound_to(fitted.problem))

    def boundary_note(self, fitted: Fitted, part: str) -> str:
        return (
            f"Boundary: the smooth {part} part adds nothing to the likelihood, so the data show no "
            "such inflation. Only a weak prior keeps its probability above zero. Leave it out."
        )

    def sections(self, fitted: Fitted, part: str, usual: list[Section]) -> list[Section]:
        if part != self.part:
            return usual
        smooth, meaning = self.bound_to(fitted.problem), fitted.problem.model.meaning(part)
        heading = f"{part}, smooth in {' and '.join(smooth.names)}: {meaning}, at some points"
        return [usual[0]._replace(heading=heading, footer=describe_local(fitted, smooth))]

    def require_within(self, null: Problem, full: Problem) -> None:
        if not isinstance(full.features.owner_of(self.part), LocalInflation):
            raise NotNested("the first has a Local part where the second has none")

    def nested_part(
        self, null: Problem, full: Problem, part: str, fixed: float | None
    ) -> NestedPart:
        """A smooth curve can be any function of its covariates."""
        if fixed is not None:
            return NestedPart(None, {})
        if part in null.parameters.restricted_widths:
            raise NotNested(f"the first's {part} part is tied, and the second's is Local")
        covariates = [parse_expression(text) for text in full.recipe.parts[part].expressions]
        free = {one.variables[0] for one in covariates if len(one.variables) == 1}
        for used in map(parse_expression, null.recipe.parts[part].expressions):
            if not (set(used.variables) <= free or used.key in {one.key for one in covariates}):
                raise NotNested(f"the second's {part} part is no function of {used.label!r}")
        return NestedPart(None, {})

    def check_truth(self, coef: Collection[str], curves: Collection[str]) -> None:
        if self.part in coef:
            raise ModelError(f"The {self.part} part is Local, so give it a curve or a probability.")

    def fitted_curves(self, fitted: Fitted) -> dict[str, Callable]:
        smooth, recipe = self.bound_to(fitted.problem), fitted.problem.recipe
        terms, knots = recipe.parts[self.part], fitted.maximum.coef[smooth.span]
        codings = {text: recipe.codings[text] for text in terms.expressions}
        recipe = replace(recipe, parts={self.part: terms}, codings=codings)
        variable = parse_expression(terms.expressions[0]).variables[0]

        def curve(columns: Mapping[str, Values]) -> Values:
            # The formula's functions take a traced array wherever they take a NumPy column.
            traced = cast("Mapping[str, np.ndarray]", columns)
            covariates = trace_designs(recipe, traced, len(columns[variable]))[0][self.part]
            return smooth.grid.basis(covariates).combine(knots)

        return {self.part: curve}

    def true_coefficients(
        self,
        problem: Problem,
        part: str,
        predictors: Callable[[Mapping[str, float]], dict[str, Numbers]],
        covariates: Collection[str],
    ) -> Numbers:
        """The true predictor at each reported point, if the covariates alone decide it there."""
        smooth = self.bound_to(problem)
        points = problem.scalings[part].transform @ smooth.grid.points.T
        if not set(smooth.names) <= set(covariates):
            return np.full(len(points), np.nan)
        found = [predictors(dict(zip(smooth.names, point, strict=True)))[part] for point in points]
        return np.array([eta[0] if np.ptp(eta) < 1e-9 else np.nan for eta in found])
