"""`fit_groups`: code the table once, and fit the model to each group of its rows."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import chain
from typing import Unpack

import numpy as np
import pandas as pd

from zijax.errors import ModelError, check_flag, check_integer, check_level, warn
from zijax.formula.inputs import ColumnLike, TableLike
from zijax.formula.table import Table
from zijax.hypotheses import wald
from zijax.inference.fitted import cluster_codes, resolve_covariance
from zijax.inference.inputs import HypothesisLike, SmoothingLike
from zijax.inference.offsets import offset_notes
from zijax.inference.own_family import check_own_family
from zijax.inference.sampling import few_clusters, sampling_notes
from zijax.inference.solving import solver_for
from zijax.many.group_batches import GroupsPlan, run_groups
from zijax.many.grouping import ByLike, GroupedRows, grouped_rows, is_left_open, membership
from zijax.many.running import ResponseFit
from zijax.many.tables import tidy, warn_of_redundancy, warn_of_statuses
from zijax.parallel.devices import Devices, MeshLike
from zijax.problem.arguments import ModelArguments, RowKeywords, takes_model
from zijax.problem.binding import bind, parse_parts
from zijax.problem.operations import Operation
from zijax.problem.options import StructureOption
from zijax.problem.problem import Problem
from zijax.problem.specification import Features
from zijax.problem.specifying import specification_of
from zijax.results.formula_notes import formula_notes
from zijax.solvers.estimate import Solver
from zijax.solvers.status import Status, reached_supremum

_GROUP = "(group)"
_REMEDY = "Call fit() on each group."


class _GroupKeywords(RowKeywords, total=False):
    parts: Mapping[str, str] | None
    quadrature: int | None
    reml: bool
    marginalized: bool
    structures: Mapping[str, StructureOption] | None


def _require_support(features: Features) -> None:
    for feature in features:
        if not feature.allows(Operation.MANY_RESPONSES):
            raise ModelError(f"fit_groups is not available {feature.label}. {_REMEDY}")


def _without_the_unknown(
    found: ResponseFit, plan: GroupsPlan, relations: Mapping[int, np.ndarray]
) -> ResponseFit:
    """A fit would drop a redundant column, and so change what the other coefficients mean."""
    coef, status = np.array(found.fit.coef), np.array(found.fit.status)
    statistic = None if found.statistic is None else np.array(found.statistic)
    for group, own in relations.items():
        coef[group, is_left_open(np.asarray(plan.transform), own)] = np.nan
        status[group] = max(status[group], Status.UNIDENTIFIED)
        if plan.hypothesis and statistic is not None:
            is_open = is_left_open(plan.hypothesis[0], own).any()
            statistic[group] = np.nan if is_open else statistic[group]
    coef[~reached_supremum(status)] = np.nan
    if statistic is not None:
        statistic[~reached_supremum(status)] = np.nan
    return found._replace(fit=found.fit._replace(coef=coef, status=status), statistic=statistic)


def _in_users_units(found: ResponseFit, problem: Problem, grouped: GroupedRows) -> ResponseFit:
    """An integral over coefficients, as REML's, depends on the scale that each group gave them."""
    loglik = found.fit.loglik
    for part in {part for feature in problem.features for part in feature.integrated_parts}:
        span = problem.parameters.spans[part]
        loglik = loglik + np.linalg.slogdet(grouped.transforms[:, span, span])[1]
    return found._replace(fit=found.fit._replace(loglik=loglik))


def _sampling_notes(problem: Problem, cov: str, codes: np.ndarray) -> list[str]:
    """The whole table may have many clusters, and each group few."""
    units = problem.clusters.codes if problem.clusters else None
    units = problem.linked_groups if cov == "robust" else units
    if (notes := sampling_notes(problem, cov)) or units is None:
        return notes
    sizes = pd.Series(problem.weights).groupby([codes, units]).sum()
    by_group = (few_clusters(own.to_numpy()) for _, own in sizes[sizes > 0].groupby(level=0))
    found = [note for own in by_group for note in own]
    return [f"{len(found):,} group(s) have few clusters. In the first: {n}" for n in found[:1]]


@takes_model
def fit_groups(
    formula: str,
    data: TableLike,
    by: ByLike,
    *,
    weights: str | ColumnLike | None = None,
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
    **arguments: Unpack[_GroupKeywords],
) -> pd.DataFrame:
    """Fit one model to each group of rows. Other arguments are as in `zijax.fit`.

    Factors, and terms that learn from the data such as scale(x) and s(x), are coded once for the
    whole table. So a coefficient means the same in every group, and is NaN in a group whose rows
    cannot tell it.

    Args:
        by: a column's name, a list of names, or a label for each row. A row whose label is missing
            is dropped.
        test: a hypothesis as for `wald_test`, such as "a = 0, zero.a = 0", to test in each.
        batch_size: how many groups are vectorized together; by default what suits the device.

    Returns:
        The table of `fit_many`, with the column `group` in place of `response`. With several
        names in `by`, it holds tuples.
    """
    table, devices = Table(data), Devices.of(mesh)
    plain = Solver.of(method, max_steps, confirm=True)
    width = None if batch_size is None else check_integer("batch_size", batch_size)
    check_flag("progress", progress, optional=True)
    check_level(level)
    if cov == "none":
        raise ModelError("fit_groups takes no cov='none'.")
    codes, labels, names = membership(by, table)
    model = ModelArguments.among(
        arguments, smoothing=smoothing, functions=functions, formula=formula
    )
    specification = specification_of(model)
    _require_support(specification.features)
    specification.check_method(method)
    cov = resolve_covariance(cov, cluster, specification)
    reserved = [name for name in (weights, cluster, *names) if isinstance(name, str)]
    parts, table = parse_parts(specification, table, reserved), table.with_columns({_GROUP: codes})
    # As for a sampler, the designs are dense, and no integral is taken over the whole table.
    problem = bind(
        specification, table, weights, cluster, functions, parts, keep=[_GROUP], sampled=True
    )
    columns = dict(problem.columns)
    codes, problem = np.asarray(columns.pop(_GROUP)), replace(problem, columns=columns)
    _require_support(problem.features)
    if problem.restriction is not None:
        raise ModelError(f"fit_groups is not available with a tied part. {_REMEDY}")
    if len(names) == 1 and names[0] in columns:
        raise ModelError(
            f"{names[0]!r} is constant within each group, so leave it out of the formulas."
        )
    hypothesis = None
    if test is not None:
        matrix, values = wald.read_hypothesis(test, None, problem.parameters.labels)
        wald.require_estimated(problem, matrix)
        hypothesis = wald.for_solver(problem, matrix, values)
    clusters = None if problem.clusters is None else cluster_codes(problem, problem.clusters)
    solver = solver_for(problem, plain, cov, None, 1)
    check_own_family(problem)
    grouped, relations = grouped_rows(problem, codes, len(labels), clusters)
    transform = problem.parameters.transform
    plan = GroupsPlan(problem.model, grouped, solver, transform, hypothesis, cov)
    found = run_groups(plan, problem, width, progress, devices)
    found = _without_the_unknown(_in_users_units(found, problem, grouped), plan, relations)
    warn_of_statuses(found, "group")
    notes = (
        formula_notes(problem),
        offset_notes(problem, None),
        _sampling_notes(problem, cov, codes),
    )
    for note in chain(*notes):
        warn(note)
    warn_of_redundancy(problem, "group")
    return tidy(problem, "group", labels, found, level, len(hypothesis[0]) if hypothesis else 0)
