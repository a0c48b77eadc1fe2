"""Fit each group on the batch runner. Groups of many sizes share one compiled program."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.compilation.host import on_host
from zijax.families import Family
from zijax.hypotheses import wald
from zijax.inference.driving import driving_batch, effort_for
from zijax.many.grouping import GroupedRows
from zijax.many.running import ResponseFit, as_plain_fits, fit_rows
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.parallel.batches import progress_bar, stream_replicates, with_piece
from zijax.parallel.devices import Devices
from zijax.parallel.padding import pad_all, padded_size
from zijax.parallel.widths import Width
from zijax.problem.problem import Problem
from zijax.simulation.resampling import Replicates
from zijax.solvers import second_starts
from zijax.solvers.estimate import Solver
from zijax.solvers.independent import dependence_of
from zijax.solvers.joint import Joint
from zijax.solvers.status import Status

_ROWS_A_COMPILATION = 2**22
"""To fit so many rows of padding takes about as long as to compile for another size."""
_MOST_PADDING = 4


class GroupsPlan(Module):
    model: Family
    grouped: GroupedRows
    solver: Solver
    transform: Float[Array, "reported coefficients"]
    hypothesis: wald.Restrictions | None
    cov: str = static()
    length: int | None = static(default=None)
    """Of each group with its padding, which the host does without."""


def _fit_group(plan: GroupsPlan, index: Int[Array, ""]) -> ResponseFit:
    rows, clusters, starts, sizes, transforms, free = plan.grouped
    places = xp.arange(plan.length or sizes[index])
    is_real = places < sizes[index]
    chosen = starts[index] + xp.where(is_real, places, 0)
    rows, clusters = jax.tree.map(lambda array: array[..., chosen], (rows, clusters))
    rows, model = rows.replace(weights=xp.where(is_real, rows.weights, 0)), plan.model
    if on_host() and isinstance(model, Joint):
        model = model.for_shares(rows.context)
    units = dependence_of(model).linked_groups(rows) if plan.cov == "robust" else None
    own, hypothesis = transforms[index], plan.hypothesis
    found = fit_rows(
        model,
        rows,
        replace(plan.solver, free=free[index]),
        xp.matmul(plan.transform, own, precision="highest"),
        clusters,
        () if units is None else (units,),
        hypothesis and (xp.matmul(hypothesis[0], own, precision="highest"), hypothesis[1]),
        plan.cov != "observed",
    )
    return found._replace(df=found.df - xp.sum(free[index] == 0))


def size_classes(sizes: Int[np.ndarray, " groups"]) -> Iterator[Int[np.ndarray, " members"]]:
    """The groups that have rows, in few sets, each of which is padded to one length."""
    left = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    while len(left):
        length = padded_size(int(sizes[left[0]]))
        joins = np.cumsum(length - _MOST_PADDING * sizes[left]) <= _ROWS_A_COMPILATION
        # A fit decides by its padded length whether to try second starts.
        if length > second_starts.MOST_ROWS:
            joins &= sizes[left] > second_starts.MOST_ROWS
        yield np.sort(left[joins])
        left = left[~joins]


def _for_one_program(plan: GroupsPlan, members: Int[np.ndarray, " members"]) -> GroupsPlan:
    """Padded, so that similar data share the program too."""
    rows, clusters, *by_group = plan.grouped
    model, sizes = plan.model, plan.grouped.sizes
    if isinstance(model, Joint):
        is_member = np.isin(plan.grouped.owners, members)
        model = model.for_shares(rows.select(np.flatnonzero(is_member)).context)
    more = padded_size(len(sizes)) - len(sizes)
    by_group = [np.pad(own, [(0, more)] + [(0, 0)] * (own.ndim - 1)) for own in by_group]
    grouped = GroupedRows(*pad_all((rows, clusters), padded_size(rows.size)), *by_group)
    return replace(
        plan, model=model, grouped=grouped, length=padded_size(int(sizes[members].max()))
    )


def _can_be_fitted(grouped: GroupedRows) -> Bool[np.ndarray, " groups"]:
    """Whether it has rows, and two levels of the clusters and of each random effect."""
    found = grouped.sizes > 0
    for codes in jax.tree.leaves((grouped.clusters, grouped.rows.context.codes)):
        found &= np.bincount(grouped.owners, codes, len(found)) > 0
    return found


def _not_fitted(plan: GroupsPlan) -> ResponseFit:
    """The results of all groups before any is fitted."""
    count = len(plan.grouped.sizes)

    def unknown(*shape: int) -> Array:
        return np.full((count, *shape), np.nan)

    coef, se, drift = (unknown(len(plan.transform)) for _ in range(3))
    status = np.full(count, Status.NOT_FINITE.value)
    return ResponseFit(
        Replicates(coef, se, drift, unknown(), status, 0 * status),
        np.bincount(plan.grouped.owners, plan.grouped.rows.weights, count),
        unknown() if plan.solver.smoother else 0 * status,
        unknown() if plan.hypothesis else None,
        np.zeros(count, bool),
    )


def run_groups(
    plan: GroupsPlan, problem: Problem, width: int | None, progress: bool | None, devices: Devices
) -> ResponseFit:
    sizes, results = plan.grouped.sizes * _can_be_fitted(plan.grouped), _not_fitted(plan)
    is_newton, total = plan.solver.method == "newton", int(np.count_nonzero(sizes))
    with progress_bar(total, "groups", False if devices.rank else progress) as bar:
        for members in size_classes(sizes):
            fits, typical = as_plain_fits(problem, len(members)), int(sizes[members].mean())
            with driving_batch([problem], fits, typical, width, devices, is_newton):
                own = plan if on_host() else _for_one_program(plan, members)
                length = own.length or typical
                working = length * problem.rows.working_bytes + 160 * problem.rows.width**2
                working += dependence_of(own.model).working_bytes(length)
                stream = stream_replicates(
                    _fit_group,
                    own,
                    members,
                    bar,
                    working_bytes=working,
                    output_bytes=32 * (len(problem.parameters.labels) + 2),
                    width=Width.of(width, len(members), working, devices),
                    devices=devices,
                    effort=effort_for(problem, len(members), length),
                )
                with closing(stream):
                    for indices, piece in stream:
                        results = with_piece(results, len(sizes), indices, piece)
    return results
