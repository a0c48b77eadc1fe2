"""Fit each response on the batch runner."""

from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zijax.compilation.host import on_host
from zijax.errors import DataError
from zijax.families import Family
from zijax.formula.table import Table
from zijax.hypotheses import wald
from zijax.inference.solving import approximate_start
from zijax.many.responses import Responses, Slab
from zijax.models.rows import Rows
from zijax.numerics import hardware
from zijax.numerics.arrays import all_whole
from zijax.numerics.decimals import as_whole
from zijax.numerics.groups import Codes
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.parallel.batches import progress_bar, stream_replicates, with_piece
from zijax.parallel.devices import Devices
from zijax.parallel.padding import pad
from zijax.parallel.widths import Width
from zijax.problem.problem import Problem
from zijax.simulation.resampling import Replicates, report, sandwich_of, unless_failed
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.status import Status, reached_supremum

_CPU_SLAB_BYTES = 2**25
_DEPENDENT_FITS = 3


class ResponsesPlan(Module):
    model: Family
    rows: Rows
    slab: Float[Array, "responses rows"] | None
    solver: Solver
    transform: Float[Array, "reported coefficients"]
    clusters: Int[Array, " rows"] | None
    groups: tuple[Codes, ...]
    hypothesis: wald.Restrictions | None
    robust: bool = static()


class ResponseFit(NamedTuple):
    fit: Replicates
    nobs: Array
    df: Array
    statistic: Array | None
    usable: Array
    """Whether it has any rows, and two levels of each of the plan's `groups`."""


def as_plain_fits(problem: Problem, count: int) -> int:
    """What so many fits count as, when the driver is chosen."""
    return count * (1 if problem.dependence.is_independent else _DEPENDENT_FITS)


def groups_of(problem: Problem, clusters: Codes | None, robust: bool) -> tuple[Codes, ...]:
    """The factors of which `fit` would refuse a single level."""
    units = problem.dependence.linked_groups(problem.rows) if robust else None
    return tuple(own for own in (clusters, units, *problem.rows.context.codes) if own is not None)


def fit_rows(
    model: Family,
    rows: Rows,
    solver: Solver,
    transform: Float[Array, "reported coefficients"],
    clusters: Int[Array, " rows"] | None,
    groups: tuple[Codes, ...],
    hypothesis: wald.Restrictions | None,
    robust: bool,
) -> ResponseFit:
    """One fit of the many, to the rows that have weight."""
    counted = rows.weights != 0
    usable = xp.any(counted)
    for codes in groups:
        usable = usable & xp.any(counted & (codes != codes[xp.argmax(counted)]))
    start = approximate_start(model, rows, solver) if on_host() and usable else None
    maximum = estimate(model, rows, start, solver)
    covariance = sandwich_of(model, rows, maximum, clusters) if robust else maximum.covariance
    maximum = replace(maximum, status=xp.where(usable, maximum.status, Status.NOT_FINITE.value))
    statistic = None
    if hypothesis is not None:
        test = partial(wald.statistic_of, maximum, covariance, *hypothesis, np.nan)
        reached = reached_supremum(maximum.status)
        statistic = xp.where(reached, unless_failed(reached, test), np.nan)
    fit = report(maximum, covariance, transform)
    return ResponseFit(fit, rows.weight, xp.asarray(maximum.df), statistic, usable)


def _fit_one(plan: ResponsesPlan, index: Int[Array, ""]) -> ResponseFit:
    assert plan.slab is not None
    y = plan.slab[index]
    missing = xp.isnan(y) | (plan.rows.weights == 0)
    rows = plan.rows.replace(
        response=xp.where(missing, plan.rows.response, y),
        weights=xp.where(missing, 0, plan.rows.weights),
    )
    return fit_rows(
        plan.model,
        rows,
        plan.solver,
        plan.transform,
        plan.clusters,
        plan.groups,
        plan.hypothesis,
        plan.robust,
    )


def _checked_slab(problem: Problem, responses: Responses, chosen: slice, table: Table) -> Slab:
    slab, support = responses.slab(chosen), problem.model.support
    slab = slab if problem.positions is None else slab[:, problem.positions]
    if support.discrete and not all_whole(slab):
        slab = as_whole(slab)
    trials = np.asarray(problem.rows.offsets.get("trials", [np.inf]))[: problem.size]
    wrong = ~(np.isnan(slab) | (support.contains(slab) & (slab <= trials))) & problem.counted
    if wrong.any():
        column, row = np.argwhere(wrong)[0]
        raise DataError(
            f"The response {responses.names[chosen][column]!r} is {slab[column, row]:.15g} in "
            f"{table.row_name(problem.row_index[row])}. This model takes {support}"
            f"{', up to its trials' * problem.model.has_trials}."
        )
    return slab


def with_response_of(problem: Problem, responses: Responses, table: Table) -> Problem:
    """The problem of the first response, to check the model by."""
    y, rows = (
        pad(_checked_slab(problem, responses, slice(1), table)[0], problem.rows.size),
        problem.rows,
    )
    known = ~np.isnan(y) if not np.isnan(y[: problem.size][problem.counted]).all() else True
    return replace(
        problem,
        rows=rows.replace(
            response=np.where(np.isnan(y), rows.response, y), weights=rows.weights * known
        ),
    )


def run(
    plan: ResponsesPlan,
    problem: Problem,
    responses: Responses,
    table: Table,
    width: int | None,
    progress: bool | None,
    devices: Devices,
) -> ResponseFit:
    rows, count, results = problem.rows, len(responses.names), None
    room = (devices.target.memory or 16 * _CPU_SLAB_BYTES) // 16
    most = min(devices.gather(hardware.power_of_two_below(room / (8 * rows.size))))
    most = min(most, 1 << max(6, (count - 1).bit_length()))
    slabs = [slice(start, start + most) for start in range(0, count, most)]
    for chosen in slabs[1:]:  # so that a bad value shows before the work, not after it
        _checked_slab(problem, responses, chosen, table)
    working = rows.size * rows.working_bytes + 160 * rows.width**2
    working += problem.dependence.working_bytes(rows.size)
    output = 32 * (len(problem.parameters.labels) + 2)
    lanes = Width.of(width, min(count, most), working, devices)
    with progress_bar(count, "responses", False if devices.rank else progress) as bar:
        for chosen in slabs:
            slab = pad(_checked_slab(problem, responses, chosen, table), rows.size)
            own = replace(plan, slab=np.pad(slab, ((0, most - len(slab)), (0, 0))))
            with closing(
                stream_replicates(
                    _fit_one,
                    own,
                    np.arange(len(slab)),
                    bar,
                    working_bytes=working,
                    output_bytes=output,
                    width=lanes,
                    devices=devices,
                )
            ) as stream:
                for indices, piece in stream:
                    results = with_piece(results, count, chosen.start + indices, piece)
    assert results is not None
    return results
