"""Fit one analysis to one replicate, with either driver, and set that up for a sample size."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from zijax.compilation.host import on_host
from zijax.errors import DataError, ModelError, check_choice
from zijax.families import Family
from zijax.formula.columns import as_factor
from zijax.formula.expressions import Scope, evaluate
from zijax.formula.recipe import Recipe, check_calls, variables_of
from zijax.formula.scaling import Interpolation, Scaling, scaled
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table
from zijax.inference import driving
from zijax.inference.own_family import check_own_family
from zijax.inference.solving import require_units
from zijax.models.rows import Coefficients, Context, Design, Rows
from zijax.numerics.arrays import Mask, Predictors, Values, namespace
from zijax.numerics.groups import sum_by
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.parallel.padding import pad, pad_all, padded_size
from zijax.parallel.programs import Program
from zijax.problem.binding import completed
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.problem.response import response_texts
from zijax.problem.rows_used import require_whole_units
from zijax.problem.specification import Specification
from zijax.simulation.redrawing import Recursion, designs_program
from zijax.simulation.resampling import Replicates, report, sandwich_of
from zijax.solvers.derivatives import Matrix
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.independent import dependence_of
from zijax.solvers.maximum import Maximum
from zijax.solvers.restriction import all_designs
from zijax.solvers.status import Status
from zijax.studies.analysis import Analysis
from zijax.studies.covariates import complete_rows
from zijax.studies.generation import Data, DesignCoding
from zijax.studies.links import RowLinks, pilot_context
from zijax.studies.setting import Setting
from zijax.studies.sources import Columns, DesignsAndOffsets, for_formulas

Coder = Float[Array, "columns kept"] | Interpolation | None
"""What turns a part's design into the solver's. None stands for an intercept alone."""


class AnalysisFit(NamedTuple):
    """One analysis, fitted to one replicate."""

    model: Family
    rows: Rows
    clusters: Int[Array, " rows"] | None
    maximum: Maximum
    covariance: Matrix
    """Of the analysis's kind, in the solver's coordinates."""
    transform: Float[Array, "reported coefficients"]
    solver: Solver
    recursion: Recursion | None = None
    eta: Predictors | None = None
    """The family's predictors given the data, if the host has found them for a statistic."""

    @property
    def cluster_count(self) -> Array:
        assert self.clusters is not None
        return xp.sum(sum_by(self.rows.weights, self.clusters, self.rows.size) > 0)

    @property
    def reported(self) -> Replicates:
        return report(self.maximum, self.covariance, self.transform)


class AnalysisRows(NamedTuple):
    """One replicate's data, as one analysis reads them."""

    rows: Rows
    clusters: Int[Array, " rows"] | None
    recursion: Recursion | None
    """How a refit finds its own lags."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shaping:
    """Gives the model the shape of each replicate's rows. No compiled program reads it."""

    specification: Specification = field(compare=False, repr=False)
    recipe: Recipe = field(compare=False, repr=False)


def _not_fitted(model: Family, width: int) -> Maximum:
    vector, square = np.full(width, np.nan), np.full((width, width), np.nan)
    status, limits = np.array(Status.NOT_FINITE, np.int32), np.zeros(len(model.parts), np.int32)
    nothing = np.zeros_like(square)
    return Maximum(
        vector, np.array(np.nan), square, nothing, status, 0 * status, limits, None, vector
    )


def scalings_of(
    matrices: Mapping[str, Design | None], scalings: Mapping[str, Scaling]
) -> dict[str, Coder]:
    return {p: None if m is None else scalings[p].coder for p, m in matrices.items()}


class Fitter(Module):
    model: Family
    response: Program
    scalings: dict[str, Coder]
    transform: Float[Array, "reported coefficients"]
    solver: Solver
    cov: str = static()
    cluster: str | None = static()
    has_t_law: bool = static()
    """Whether its tests and intervals have one degree of freedom less than there are clusters."""
    widths: tuple[tuple[str, int], ...] = static()
    """Each part's number of reported coefficients."""
    design: int = static()
    """Where its own stands among the replicate's designs."""
    reads: tuple[str, ...] = static()
    """The columns in which a missing value drops the row."""
    coding: DesignCoding
    links: RowLinks | None = None
    recoding: Program | None = None
    """From columns with their lags to the solver's designs, if a response is lagged."""
    shaping: Shaping | None = None
    """For a model that only the host can fit."""

    def sample_of(self, data: Data) -> AnalysisRows:
        """This is JAX code under either driver."""
        return self._rows(data.columns, data.designs[self.design], data.known(self.reads))

    def law_at(self, columns: Columns, coef: Coefficients) -> tuple[Family, Predictors]:
        """Of rows with these covariates, over all groups."""
        rows = self._rows(columns, self.coding.designs(columns, self.links), None).rows
        return dependence_of(self.model).population_law(rows, coef)

    def _rows(
        self, columns: Columns, designs: DesignsAndOffsets, complete: Mask | None
    ) -> AnalysisRows:
        model, (y, known) = self.model, self.response(columns)
        law, links, size, recursion = dependence_of(model).family, self.links, y.shape[-1], None
        counted: Values = jnp.ones(size)
        context = Context()
        # Traced values cannot raise, so an impossible response makes the fit fail.
        possible = law._is_possible(y, known)
        if complete is not None:
            counted, possible = counted * complete, (possible | ~complete) & jnp.any(complete)
        if links is not None and (lags := links.lags) is not None:
            possible &= jnp.all(counted > 0)  # a missing value would have to drop later rows too
            lagged = lags.lagged(columns)
            columns = lagged.given(jnp.stack([columns[name] for name in lags.responses]))
            designs, counted = lags.designs(columns), lags.complete(columns)
            if self.recoding is not None:
                recursion = Recursion(lags.for_refits(lagged, columns, counted), self.recoding)
        if links is not None:
            context, sound = links.context(columns, designs[0])
            possible &= sound
        matrices = {part: scaled(self.scalings[part], designs[0][part]) for part in model.parts}
        matrices = all_designs(model, self.solver.restriction, matrices, designs[1], size)
        weights = jnp.where(possible, counted, jnp.nan)
        rows = Rows(y, weights, matrices, {**designs[1], **known}, context=context)
        clusters = None
        if self.cluster is not None:
            clusters = jnp.unique(columns[self.cluster], return_inverse=True, size=size)[1]
        return AnalysisRows(rows, clusters, recursion)

    def _model_for(self, rows: Rows) -> Family | None:
        """None if the host can tell that these rows have no fit."""
        if on_host() and np.isnan(rows.weights).any():
            return None
        if self.shaping is None:
            return self.model
        try:
            return self.shaping.specification.model_for(self.shaping.recipe, rows.context)
        except DataError:  # the fault of one replicate's groups or places, and not of the study
            return None

    def __call__(self, sample: AnalysisRows, maximum: Maximum | None = None) -> AnalysisFit:
        """`maximum` is given if another program has found it."""
        rows, clusters, recursion = sample
        if (model := self._model_for(rows)) is None:
            model = self.model
            if self.solver.smoother is None:  # else only it knows the shapes of its results
                maximum = _not_fitted(model, rows.width)
            rows = rows.replace(weights=np.nan * rows.weights)
        if maximum is None:
            maximum = estimate(model, rows, None, self.solver.smoothing(clusters=clusters))
        covariance = maximum.covariance
        if self.cov != "observed":
            covariance = sandwich_of(model, rows, maximum, clusters)
        return AnalysisFit(
            model, rows, clusters, maximum, covariance, self.transform, self.solver, recursion
        )


def _read_response(
    analysis: Analysis, columns: Mapping[str, Values]
) -> tuple[Values, dict[str, Values]]:
    specification = analysis._specification
    scope = Scope(for_formulas(columns), analysis._functions, {})
    y, *rest = (evaluate(parse_expression(t), scope) for t in response_texts(specification))
    if specification.family.has_trials:
        return y, {"trials": y + rest[0] if rest else 0 * y + 1}
    return namespace(y, *rest).stack([y, *rest]) if rest else y, {}


def pilot_problem(setting: Setting, name: str, analysis: Analysis) -> Problem:
    """The analysis on the pilot rows, which settles its names, its scaling and what it nests."""
    specification, designs = analysis._specification, setting.learn_analysis(analysis)
    specification.features.with_those_in(designs.recipe).require(Operation.STUDY)
    if analysis._solver.single:
        specification.features.with_those_in(designs.recipe).require(Operation.FLOAT32)
    responses = setting.responses_of(analysis)
    if not designs.has_coefficients:
        raise ModelError(f"The analysis {name!r} has no coefficient to estimate.")
    if analysis._cluster is not None:
        check_choice("cluster", analysis._cluster, setting.pilot.names)
        complete_rows(setting.pilot, [analysis._cluster])
    columns, texts, size = (
        setting.typical_columns(),
        response_texts(specification),
        setting.pilot.size,
    )
    check_calls(texts, analysis._functions)
    used = variables_of(texts, Table.of_columns(columns, size))
    if not set(used) <= set(columns) or not set(used) & set(responses):
        raise ModelError(
            f"The analysis {name!r} has the response {specification.response!r}, but the scenario "
            f"draws {setting.drawn_words}."
        )
    y, known = _read_response(analysis, columns)
    support, inside = specification.model.support, specification.law._is_possible(y, known)
    is_drawn = repr(specification.response) == setting.drawn_words
    if is_drawn and y.ndim == 1 and not np.all(inside):
        raise ModelError(
            f"The scenario can draw values such as {y[np.argmin(inside)]:g}, and the analysis "
            f"{name!r} takes only {support}{', up to its trials' * bool(known)}."
        )
    length = padded_size(size)
    offsets: dict[str, Values] = {
        part: pad(values, length) for part, values in (designs.offsets | known).items()
    }
    context = pilot_context(specification, setting.pilot, designs.slopes, setting.size)
    weights = pad(setting.weights, length, 0)
    rows = Rows(
        pad(y, length), weights, designs.matrices, offsets, context=pad_all(context, length)
    )
    scalings, names = designs.scalings, designs.names
    problem = completed(
        Problem(specification, designs.recipe, rows, size, scalings, names, {}, None, size)
    )
    if analysis._cluster is not None:
        require_whole_units(problem, as_factor(setting.pilot.column(analysis._cluster)))
    require_units(problem, analysis._cov)
    check_own_family(problem)
    return problem


def make_fitter(
    analysis: Analysis,
    problem: Problem,
    setting: Setting,
    design: int,
    rows: int,
) -> Fitter:
    specification, responses = problem.specification, setting.responses_of(analysis)
    columns = dict.fromkeys(setting.like, jax.ShapeDtypeStruct((rows,), np.float64))
    reads = [*analysis._response_variables, *problem.recipe.kinds, *specification.structure.columns]
    shaping = Shaping(specification, problem.recipe) if driving.needs_host(problem) else None
    links = RowLinks.of(
        specification, problem.model, problem.recipe, setting.pilot, responses, shaping is None
    )
    recoding = None
    if any(feature.reads_responses(specification) for feature in problem.features):
        pilot = setting.pilot_for(analysis)
        recoding = designs_program(
            problem, {name: pilot.column(name) for name in problem.recipe.kinds}
        )
    return Fitter(
        problem.model,
        Program.of(lambda columns: _read_response(analysis, columns), columns),
        scalings_of(problem.rows.designs, problem.scalings),
        problem.parameters.transform,
        problem.solver(analysis._solver, setting.size),
        analysis._cov,
        analysis._cluster,
        analysis._has_t_law,
        tuple((part, len(problem.names[part])) for part in problem.model.parts),
        design,
        (*dict.fromkeys([*reads, *filter(None, [analysis._cluster])]),),
        DesignCoding(problem.recipe, setting.like),
        links,
        recoding,
        shaping,
    )
