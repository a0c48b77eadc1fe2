"""`fit_many`: learn the design once, and fit it to every response."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Real
from typing import Unpack

import numpy as np
import pandas as pd

from zijax.errors import ModelError, check_flag, check_integer, check_level, warn
from zijax.formula.inputs import ColumnLike, TableLike
from zijax.formula.parser import right_side
from zijax.formula.table import Table
from zijax.hypotheses import wald
from zijax.inference.driving import driving_batch
from zijax.inference.fitted import cluster_codes, resolve_covariance
from zijax.inference.inputs import HypothesisLike, SmoothingLike
from zijax.inference.offsets import offset_notes
from zijax.inference.own_family import check_families
from zijax.inference.sampling import sampling_notes
from zijax.inference.solving import solver_for
from zijax.many.responses import Responses, ResponsesLike
from zijax.many.running import ResponsesPlan, as_plain_fits, groups_of, run, with_response_of
from zijax.many.tables import tidy, warn_of_redundancy, warn_of_statuses
from zijax.parallel.devices import Devices, MeshLike
from zijax.parallel.memory import require_memory
from zijax.problem.arguments import DependenceKeywords, ModelArguments, RowKeywords, takes_model
from zijax.problem.binding import bind, parse_parts
from zijax.problem.operations import Operation
from zijax.problem.options import StructureOption
from zijax.problem.specifying import resolve_family, specification_of
from zijax.results.formula_notes import formula_notes
from zijax.solvers.estimate import Solver

_RESPONSE, _FAILURES = "(response)", "(failures)"


class _Keywords(RowKeywords, DependenceKeywords, total=False):
    quadrature: int | None
    reml: bool
    marginalized: bool
    structures: Mapping[str, StructureOption] | None


@takes_model
def fit_many(
    formula: str,
    data: TableLike,
    responses: ResponsesLike,
    *,
    names: Sequence[Hashable] | None = None,
    weights: str | ColumnLike | None = None,
    trials: float | str | ColumnLike | None = None,
    method: str = "newton",
    cov: str | None = None,
    cluster: str | ColumnLike | None = None,
    functions: Mapping[str, Callable] | None = None,
    max_steps: int | None = None,
    smoothing: SmoothingLike | None = None,
    test: HypothesisLike | None = None,
    level: float = 0.95,
    batch_size: int | None = None,
    progress: bool | None = None,
    mesh: MeshLike = None,
    **arguments: Unpack[_Keywords],
) -> pd.DataFrame:
    """Fit one model to each of many responses. Other arguments are as in `zijax.fit`.

    Args:
        formula: one-sided, such as "~ x + offset(log(depth)) + (1 | donor) | z".
        responses: rows × responses, as an array, a SciPy sparse matrix or a frame; or the names of
            columns of the data. A missing value drops that row for that response alone.
        names: of the responses; by default their columns' names or numbers.
        trials: for a binomial family: a number, a column name or an array; 1 by default.
        test: a hypothesis as for `wald_test`, such as "a = 0, zero.a = 0", to test in each.
        batch_size: how many responses are vectorized together; by default what suits the device.

    Returns:
        A row for each response and coefficient, as in `Fit.tidy`, with the response's `loglik`,
        `df`, `nobs` and `status`. `p_adjusted` holds the false discovery rate over the responses
        (Benjamini and Hochberg, 1995). With `test`, there are also `test_statistic`,
        `test_p_value` and `test_p_adjusted`.
    """
    table, plain, devices = Table(data), Solver.of(method, max_steps), Devices.of(mesh)
    columns = Responses.of(responses, table, names)
    check_flag("progress", progress, optional=True)
    check_level(level)
    family = resolve_family(arguments.get("family", ModelArguments.family))
    if cov == "none" or (trials is not None and not family.has_trials):
        raise ModelError("fit_many takes no cov='none', and trials= only for a binomial family.")
    left = f"`{_RESPONSE}`" if trials is None else f"cbind(`{_RESPONSE}`, `{_FAILURES}`)"
    model = ModelArguments.among(
        arguments,
        smoothing=smoothing,
        functions=functions,
        formula=f"{left} ~ {right_side(formula, 'formula')}",
    )
    specification = specification_of(model)
    specification.features.require(Operation.MANY_RESPONSES)
    cov = resolve_covariance(cov, cluster, specification)
    example = specification.model.support.example
    added = {_RESPONSE: np.full(table.size, example)}
    if trials is not None:
        given = np.full(table.size, trials) if isinstance(trials, Real) else trials
        added[_FAILURES] = np.subtract(np.asarray(table.named_or_aligned(given, "trials")), example)
    reserved = [v for v in (weights, cluster, trials, *columns.in_data) if isinstance(v, str)]
    with_response = table.with_columns(added)
    parts = parse_parts(specification, with_response, reserved)
    problem = bind(specification, with_response, weights, cluster, functions, parts, whole=False)
    if used := set(columns.in_data) & set(problem.columns):
        raise ModelError(f"The response {min(used)!r} is also among the predictors.")
    hypothesis = None
    if test is not None:
        matrix, values = wald.read_hypothesis(test, None, problem.parameters.labels)
        wald.require_estimated(problem, matrix)
        hypothesis = wald.for_solver(problem, matrix, values)
    clusters = None if problem.clusters is None else cluster_codes(problem, problem.clusters)
    plan = ResponsesPlan(
        problem.model,
        problem.rows,
        None,
        solver_for(problem, plain, cov, None, 1),
        problem.parameters.transform,
        clusters,
        groups_of(problem, clusters, cov == "robust"),
        hypothesis,
        cov != "observed",
    )
    width = None if batch_size is None else check_integer("batch_size", batch_size)
    lines = len(columns.names) * len(problem.parameters.labels)
    require_memory(
        250 * lines, f"A table of {lines:,} coefficients", "Fit fewer responses at once."
    )
    zeros = dict.fromkeys(problem.model.parts, np.zeros(problem.rows.size))
    offsets = {name: np.asarray(values) for name, values in problem.rows.offsets.items()}
    check_families(specification, offsets | zeros, is_start=True)
    fits = as_plain_fits(problem, len(columns.names))
    with driving_batch([problem], fits, problem.size, width, devices, method == "newton"):
        found = run(plan, problem, columns, table, width, progress, devices)
    warn_of_statuses(found, "response")
    for note in [
        *formula_notes(problem),
        *offset_notes(with_response_of(problem, columns, table), None),
        *sampling_notes(problem, cov),
    ]:
        warn(note)
    warn_of_redundancy(problem, "response")
    labels = pd.Index(list(columns.names), tupleize_cols=False)
    return tidy(problem, "response", labels, found, level, len(hypothesis[0]) if hypothesis else 0)
