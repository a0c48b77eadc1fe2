"""Fit one analysis to one replicate on the device, and set that up for a sample size."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from zijax.errors import ModelError, check_choice
from zijax.families import Family
from zijax.formula.binding import completed
from zijax.formula.columns import Numbers
from zijax.formula.expressions import Scope, evaluate, parse_expression
from zijax.formula.problem import Problem
from zijax.formula.recipe import check_calls, variables_of
from zijax.formula.response import response_texts
from zijax.formula.scaling import Scaling, scaled
from zijax.formula.table import Table
from zijax.inference.sandwich import sandwich
from zijax.models.rows import Rows
from zijax.models.ties import tied_designs
from zijax.parallel.padding import pad, padded_size
from zijax.parallel.programs import Program
from zijax.simulation.resampling import Replicates, report
from zijax.solvers.derivatives import Matrix
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.maximum import Maximum
from zijax.studies.analysis import Analysis
from zijax.studies.covariates import Columns, as_arrays, complete_rows
from zijax.studies.generation import Setting


class Solved(NamedTuple):
    model: Family
    rows: Rows
    clusters: Int[Array, " rows"] | None
    maximum: Maximum
    covariance: Matrix
    """Of the analysis's kind, in the solver's coordinates."""
    transform: Float[Array, "reported coefficients"]
    solver: Solver

    @property
    def reported(self) -> Replicates:
        return report(self.maximum, self.covariance, self.transform)


def scalings_of(matrices: Mapping[str, Any], scalings: Mapping[str, Scaling]) -> dict[str, Any]:
    """None for an intercept alone."""
    return {p: None if m is None else scalings[p].coder for p, m in matrices.items()}


class Fitter(eqx.Module):
    model: Family
    response: Program
    scalings: dict[str, Any]
    transform: Float[Array, "reported coefficients"]
    solver: Solver
    cov: str = eqx.field(static=True)
    cluster: str | None = eqx.field(static=True)

    def __call__(self, columns: Columns, designs: tuple[dict, dict]) -> Solved:
        model, (y, known) = self.model, self.response(columns)
        # Traced values cannot raise, so an impossible response makes the fit fail.
        possible = model.support.contains(y) & (y <= known.get("trials", jnp.inf))
        matrices = {part: scaled(self.scalings[part], designs[0][part]) for part in model.parts}
        matrices = tied_designs(self.solver.ties, matrices, designs[1], len(y))
        rows = Rows(y, jnp.where(possible, jnp.ones_like(y), jnp.nan), matrices, designs[1] | known)
        clusters = None
        if self.cluster is not None:
            clusters = jnp.unique(columns[self.cluster], return_inverse=True, size=rows.size)[1]
        maximum = estimate(model, rows, None, self.solver.smoothing(clusters=clusters))
        covariance = maximum.covariance
        if self.cov != "observed":
            covariance = sandwich(model, rows, maximum, clusters)
        return Solved(model, rows, clusters, maximum, covariance, self.transform, self.solver)


def _read_response(analysis: Analysis, columns: Any) -> tuple[Any, dict[str, Any]]:
    specification, scope = analysis._specification, Scope(columns, analysis._functions, {})
    y, *rest = (evaluate(parse_expression(t), scope) for t in response_texts(specification))
    if not specification.family.has_trials:
        return y, {}
    return y, {"trials": y + rest[0] if rest else 0 * y + 1}


def _typical_columns(setting: Setting) -> dict[str, Numbers]:
    """The pilot's columns, with one response of each kind that the truth can give."""
    world, pilot = setting.world, setting.pilot
    support = world.model._specification.model.support
    values = [support.example, *support.added]
    if support.discrete:
        values += [value for value in (1.0, 2.0) if support.contains(value)]
    else:
        values += [v for v in (-0.37, 0.37, 1.37) if support.contains(v)]
    columns = as_arrays({name: pilot.column(name) for name in pilot.names})
    y, trials = np.resize(np.array(values, float), pilot.size), world.trials or 1
    if world.model._specification.family.has_trials:
        trials = columns[trials] if isinstance(trials, str) else trials  # type: ignore[assignment]
        y = np.minimum(y, trials)
    return columns | dict(zip(world.responses, [y, trials - y], strict=False))  # type: ignore[operator]


def pilot_problem(setting: Setting, name: str, analysis: Analysis) -> Problem:
    """The analysis on the pilot rows, which settles its names, its scaling and what it nests."""
    specification, designs = analysis._specification, setting.learn_analysis(analysis)
    if not designs.has_coefficients:
        raise ModelError(f"The analysis {name!r} has no coefficient to estimate.")
    if analysis._cluster is not None:
        check_choice("cluster", analysis._cluster, setting.pilot.names)
        complete_rows(setting.pilot, [analysis._cluster])
    columns, texts, size = (
        _typical_columns(setting),
        response_texts(specification),
        setting.pilot.size,
    )
    check_calls(texts, analysis._functions)
    used = variables_of(texts, Table.of_columns(columns, size))
    if not set(used) <= set(columns) or not set(used) & set(setting.world.responses):
        raise ModelError(
            f"The analysis {name!r} has the response {specification.response!r}, but the scenario "
            f"draws {setting.world.model._specification.response!r}."
        )
    y, known = _read_response(analysis, columns)
    support = specification.model.support
    plain = specification.response == setting.world.model._specification.response
    if plain and not (inside := support.contains(y) & (y <= known.get("trials", np.inf))).all():
        raise ModelError(
            f"The scenario can draw values such as {y[np.argmin(inside)]:g}, and the analysis "
            f"{name!r} takes only {support}{', up to its trials' * bool(known)}."
        )
    length = padded_size(size)
    offsets: Any = {part: pad(values, length) for part, values in (designs.offsets | known).items()}
    rows = Rows(pad(y, length), pad(setting.weights, length, 0), designs.matrices, offsets)  # type: ignore[arg-type]
    scalings, names = designs.scalings, designs.names
    return completed(
        Problem(specification, designs.recipe, rows, size, scalings, names, {}, None, size)
    )


def make_fitter(analysis: Analysis, problem: Problem, columns: Any, size: int) -> Fitter:
    """`columns` are the shapes of a replicate's."""
    return Fitter(
        problem.model,
        Program.of(lambda columns: _read_response(analysis, columns), columns),
        scalings_of(problem.rows.designs, problem.scalings),
        problem.transform,  # type: ignore[arg-type]
        problem.solver(analysis._solver, size),
        analysis._cov,
        analysis._cluster,
    )
