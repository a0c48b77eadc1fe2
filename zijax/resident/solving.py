"""Fit a large table from its raw columns on the device, where the model allows that."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from zijax.compilation.host import host
from zijax.compilation.jit import fast_jit
from zijax.errors import held_warnings, warn
from zijax.formula.columns import Factor
from zijax.formula.reading import RawColumn, as_raw
from zijax.formula.table import Table
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import StartLike
from zijax.inference.on_cores import maximum_and_covariance
from zijax.inference.own_family import check_own_family
from zijax.inference.solving import sample_start, scaled_start, solver_for, within_memory
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import cast as cast_to
from zijax.numerics.arrays import is_traced
from zijax.numerics.types import Array
from zijax.parallel.devices import Devices
from zijax.parallel.padding import pad_rows
from zijax.parallel.summed import RowSum, StreamedRows
from zijax.problem.binding import columns_used, parse_parts
from zijax.problem.coder import Coder
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.resident.census import Computed, Labels, place_among
from zijax.resident.deferred import DeferredProblem
from zijax.resident.expressions import DeviceTerms
from zijax.resident.learning import Learned, Unsuited, learn
from zijax.resident.windows import Window, holders_of
from zijax.solvers.estimate import Solver
from zijax.streaming.feed import chunk_rows, row_bytes, totals_over

_WEIGHTS = "(weights)"
_SMALL_SAMPLE, _LARGE_SAMPLE = 2**14, 2**16
_ROOM_FOR_WITNESSES = 512


class _Coding(NamedTuple):
    coder: Coder
    labels: dict[str, Labels]
    codes: dict[str, Int[Array, " labels"]]
    filler: Rows
    """One row that counts. It stands in for the incomplete ones, which get no weight."""


@partial(fast_jit, static_argnums=(0, 1))
def _rows_of(expressions: DeviceTerms, is_single: bool, window: Window, coding: _Coding) -> Rows:
    columns, complete, _ = window.read()
    y, weights, values, offsets = Computed.of(expressions, columns)
    for text, name in expressions.factors:
        place = place_among(coding.labels[name], columns[name])
        values[text] = jnp.take(coding.codes[text], place, mode="clip")
    rows = coding.coder(Rows(y, weights, dict(values), offsets, window.mesh))
    filler = coding.filler.replace(weights=np.zeros(1), mesh=window.mesh)
    rows = jax.tree.map(lambda own, other: jnp.where(complete, own, other), rows, filler)
    return rows.replace(designs=cast_to(rows.designs, np.float32)) if is_single else rows


@dataclasses.dataclass(eq=False)
class _WindowFeed:
    """Each sum codes the rows anew, so the device never holds a design of them all."""

    problem: Problem
    learned: Learned
    expressions: DeviceTerms
    coding: _Coding
    is_single: bool

    @property
    def weight(self) -> float:
        return self.problem.nobs

    def totals(self, sums: Sequence[RowSum]) -> list[PyTree]:
        placed = self.learned.placed
        windows = placed.windows(chunk_rows(row_bytes(self.coding.filler), placed.devices.target))
        coded = (_rows_of(self.expressions, self.is_single, own, self.coding) for own in windows)
        with jax.disable_jit(False):  # as it is inside L-BFGS
            return cast(list[PyTree], totals_over(coded, sums, placed.devices))


def _devices_for(columns: Mapping[str, RawColumn], size: int, devices: Devices) -> Devices:
    """JAX's arrays are fitted where they lie, unless the user says otherwise."""
    arrays = [own for own in columns.values() if isinstance(own, jax.Array)]
    if any(is_traced(own) or not own.is_fully_addressable for own in arrays):
        raise Unsuited("an array is not this process's own")
    holders, usual = max(map(holders_of, arrays), key=len, default=[]), [*devices.mesh.devices.flat]
    is_left_behind = holders and holders[0].platform == "cpu" != usual[0].platform
    if holders and holders != usual and not (devices.given or is_left_behind):
        devices = Devices.of(holders)
    if arrays and size % devices.size:
        raise Unsuited("the rows cannot be dealt evenly without a copy")
    return devices


def _start(sample: Problem, solver: Solver, size: int) -> Coefficients:
    # One size for all samples, whatever rows they lack, so that they share their program.
    rows = pad_rows(sample.rows, max(size, sample.rows.size))
    with driving(sample, may_use_host=False):
        start = sample_start(sample, solver, rows)
    with host():
        return solver.first_guess(sample.model, sample.rows) if start is None else start


def _solved(
    given: tuple[Specification, Table, object, object, Mapping[str, Callable]],
    cov: str,
    start: StartLike | None,
    solver: Solver,
    devices: Devices,
) -> Fitted | None:
    specification, table, weights, _, functions = given
    name = weights if isinstance(weights, str) else None
    count = _LARGE_SAMPLE if table.size > 12 * _LARGE_SAMPLE else _SMALL_SAMPLE
    try:
        with held_warnings() as held:
            parts = parse_parts(specification, table, [name] if name else [])
            responses, predictors = columns_used(specification, parts, table, functions)
            names = dict.fromkeys([*responses, *predictors, *([name] if name else [])])
            columns = {own: table.raw(own) for own in names}
            if weights is not None and name is None:
                columns[_WEIGHTS] = table.read_aligned(weights, "weights", as_raw)
            weights_column = None if weights is None else name or _WEIGHTS
            factors = [key for key, own in columns.items() if isinstance(own, Factor)]
            expressions = DeviceTerms.of(specification, parts, weights_column, functions, factors)
            if expressions is None or not columns:
                return None
            devices = _devices_for(columns, table.size, devices)
            model = specification, parts, functions, expressions
            learned = learn(*model, columns, table.size, count - _ROOM_FOR_WITNESSES, devices)
    except ValueError as error:
        if "RESOURCE_EXHAUSTED" in str(error):
            raise
        return None  # the host will name the fault, with its row in the table
    sample, census = learned.sample, learned.census
    if sample.features or (coder := Coder.of(sample)) is None:
        return None
    for message in held:
        warn(message)
    problem = DeferredProblem.of(
        sample, learned.placed.columns, weights_column, census, table.size, table.index, name
    )
    solver = dataclasses.replace(solver, confirm=problem.size <= 6 * count, searches=start is None)
    solver = solver_for(sample, solver, cov, start, 1)
    origin = _start(sample, solver, count) if start is None else scaled_start(sample, start)
    filler = sample.rows.select(np.flatnonzero(sample.counted)[:1])
    coding = _Coding(coder, learned.labels, {**learned.codes}, filler)
    feed = _WindowFeed(problem, learned, expressions, coding, solver.single)
    with host():
        rows = StreamedRows.of(sample.rows, feed)
        maximum, covariance = maximum_and_covariance(rows, sample.model, origin, solver, cov)
        check_own_family(problem, maximum.coef)
    return Fitted(problem, maximum, cov, covariance, solver.method, None)


def solve_resident(
    given: tuple[Specification, Table, object, object, Mapping[str, Callable]],
    cov: str,
    start: StartLike | None,
    solver: Solver,
    starts: int,
    devices: Devices,
) -> Fitted | None:
    """`given` are the arguments of `bind`. None if the host must bind the rows."""
    specification, table, _, cluster, _ = given
    is_plain = not specification.features and cluster is None and starts == 1
    if not (is_plain and solver.method in ("newton", "lbfgs") and devices.processes == 1):
        return None
    with jax.enable_x64(True):
        work = partial(_solved, given, cov, start, solver, devices)
        return within_memory(work, table.size, devices)
