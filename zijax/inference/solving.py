"""Solve a problem on the device: choose the starts, run the solver, and take the covariance."""

import dataclasses
import typing
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import jax
import numpy as np
import pandas as pd

from zijax.compilation.host import on_host
from zijax.compilation.jit import Jitted, fast_jit, quick_jit
from zijax.errors import ModelError, suggestion
from zijax.families import Family
from zijax.formula.table import Table
from zijax.formula.wide import in_solvers_columns, narrow_transform, transform_of
from zijax.inference.collapsing import collapsed
from zijax.inference.driving import driving, needs_host, suits_host
from zijax.inference.edge_start import edge_start
from zijax.inference.fitted import Fitted, Square, Starts, Vector, sandwich_covariance
from zijax.inference.inputs import StartLike
from zijax.inference.on_cores import solve_on_cores
from zijax.inference.own_family import check_own_family
from zijax.inference.samples import suits_all_rows
from zijax.inference.several_starts import best_of
from zijax.models.rows import BLOCK_ROWS, Coefficients, Rows
from zijax.numerics.arrays import cast, spread_rows
from zijax.parallel.device_memory import halving, start_if_it_fits
from zijax.parallel.devices import Devices
from zijax.parallel.padding import padded_size
from zijax.parallel.programs import fingerprint
from zijax.parallel.units import in_equal_runs, owners_of
from zijax.problem.binding import bind
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.problem.specification import Features, Specification, first_answer
from zijax.problem.widths import require_room_for_hessian
from zijax.solvers.estimate import FIRST_ORDER, Solver, estimate, rough_estimate
from zijax.solvers.independent import dependence_of
from zijax.solvers.joint import Joint
from zijax.solvers.maximum import Maximum
from zijax.solvers.status import Status, reached_supremum

Result = TypeVar("Result")

_estimate_small, _estimate_large = quick_jit(estimate), fast_jit(estimate)
_rough_small, _rough_large = quick_jit(rough_estimate), fast_jit(rough_estimate)
_SMALL_SAMPLE, _LARGE_SAMPLE = 2**14, 2**16
_MOST_ON_ONE = 0.75


def scaled_start(problem: Problem, start: StartLike) -> Vector:
    parts = problem.model.parts
    if isinstance(start, pd.Series) and list(start.index) == problem.parameters.labels:
        start = {part: start[part] for part in parts if problem.names[part]}
    if not isinstance(start, Mapping):
        raise ModelError("start must map parts to coefficients, or be the coef of the same model.")
    if unknown := [part for part in start if part not in parts]:
        raise ModelError(
            f"start names the unknown part {unknown[0]!r}. {suggestion(unknown[0], parts)}"
        )
    pieces = []
    for part, span in problem.rows.spans(problem.model).items():
        scaling, names = problem.scalings[part], problem.names[part]
        if isinstance(given := start.get(part), pd.Series) and list(given.index) != names:
            raise ModelError(f"start[{part!r}] must have the labels {names}, in that order.")
        values = np.array(start.get(part, []), float, ndmin=1)
        if values.shape == (len(names),):
            values[
                problem.parameters.redundant[[p == part for p, _ in problem.parameters.labels]]
                & np.isnan(values)
            ] = 0
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ModelError(f"start[{part!r}] must hold one finite number for each of {names}.")
        own = transform_of(scaling).shape[0]  # what follows, such as a tie's slope, is not scaled
        kept = np.r_[in_solvers_columns(scaling, values[:own]), values[own:]]
        pieces.append(np.pad(kept, (0, span.stop - span.start - len(kept))))  # a tie's products
    return np.concatenate(pieces)


def require_units(problem: Problem, cov: str) -> None:
    if cov == "robust" and (groups := problem.linked_groups) is not None and np.ptp(groups) == 0:
        raise ModelError("cov='robust' needs independent groups, and these rows are all linked.")


def require_options(features: Features, start: object, starts: int, is_single: bool) -> None:
    asked = {
        Operation.GIVEN_START: start is not None,
        Operation.SEVERAL_STARTS: starts > 1,
        Operation.FLOAT32: is_single,
    }
    for operation in filter(asked.get, asked):
        features.require(operation)


def solver_for(
    problem: Problem, plain: Solver, cov: str, start: StartLike | None, starts: int
) -> Solver:
    """After refusing what this problem cannot have."""
    require_options(problem.features, start, starts, plain.single)
    require_units(problem, cov)
    for feature in problem.features:
        feature.check_fit(problem)
    if cov != "none":
        require_room_for_hessian(problem.recipe.layouts, problem.rows.width)
    elif plain.method not in FIRST_ORDER:
        raise ModelError(f"cov='none' spares the Hessian, so it needs a method of {FIRST_ORDER}.")
    else:
        problem.features.require(Operation.NO_HESSIAN)
        plain = dataclasses.replace(plain, hessian=False)
    return problem.solver(plain)


def _has_slow_steps(problem: Problem) -> bool:
    """Whether decomposing the Hessian costs more than summing it."""
    return problem.parameters.is_wide and problem.rows.width > 256


def sample_start(problem: Problem, solver: Solver, sample: Rows) -> Vector | None:
    """From a fit of some rows, where that is cheap and can be trusted."""
    if not problem.specification.dependence.is_independent:
        return None
    if (
        solver.smoother is not None
        or solver.penalty is not None
        or solver.method in FIRST_ORDER
        or _has_slow_steps(problem)
        or problem.specification.has_bounded_link  # it may give the other rows no mean
    ):
        return None
    rough = _rough_small if sample.size < _LARGE_SAMPLE else _rough_large
    return np.asarray(rough.if_fused(problem.model, sample, solver.restriction))


def approximate_start(model: Family, rows: Rows, solver: Solver) -> Coefficients | None:
    """From the fit of a much cheaper model, if there is one."""
    if (cheaper := dependence_of(model).approximation) is None or solver.smoother is not None:
        return None
    found = estimate(cheaper, rows, approximate_start(cheaper, rows, solver), solver)
    # Variance components cannot come back from a limit, whereas a row's own predictors can.
    is_usable = dependence_of(model).is_independent and reached_supremum(found.status)
    return found.coef if is_usable or found.status == Status.CONVERGED else None


def in_precision(rows: Rows, solver: Solver) -> Rows:
    """Only the designs, which are the bulk. A response may need all its digits."""
    return rows.replace(designs=cast(rows.designs, np.float32)) if solver.single else rows


def _require_sharding(problem: Problem) -> None:
    problem.features.require(Operation.SHARDING)
    remedy = Operation.SHARDING.remedy
    if (units := problem.linked_groups) is not None and np.ptp(units) == 0:
        raise ModelError(
            "A mesh of several devices needs independent groups to give to each, and this model "
            f"links all its rows, as crossed effects, a field or a single series do. {remedy}"
        )
    if needs_host(problem):
        raise ModelError(f"This model is fitted by NumPy, which cannot use a mesh. {remedy}")


def _by_units(problem: Problem, model: Joint, devices: Devices) -> tuple[Family, Rows]:
    """Unless the user asked for it, only if no device would be left with most of the work."""
    units = problem.linked_groups
    assert units is not None
    owners = owners_of(units, devices.size)
    if not devices.given and np.bincount(owners).max() > _MOST_ON_ONE * problem.size:
        return model, problem.rows
    rows = in_equal_runs(problem.rows, owners, devices.size)
    return model.for_shares(rows.context), devices.share(rows)


def _placed(problem: Problem, solver: Solver, devices: Devices) -> tuple[Family, Rows]:
    model, rows = problem.model, in_precision(problem.rows, solver)
    if devices.given and devices.size > 1:
        devices.require_same(
            "their data or model",
            lambda: (
                fingerprint(
                    (problem.rows, [narrow_transform(s) for s in problem.scalings.values()])
                ),
                problem.specification.title,
                solver.method,
            ),
        )
    is_wanted = devices.given or (devices.size > 1 and rows.size >= devices.size * BLOCK_ROWS)
    if is_wanted and not any(feature.needs_all_rows for feature in problem.features):
        return model, devices.share(rows)
    may_divide = devices.size > 1 and problem.features.allow(Operation.SHARDING)
    if is_wanted and may_divide and isinstance(model, Joint):
        return _by_units(problem, model, devices)
    return model, rows


def within_memory(fit: Callable[[], Result], size: int, devices: Devices) -> Result:
    """For a fit of so many rows that are not streamed."""
    remedy = "Pass the data as files, which are read in chunks, or give mesh= more devices."
    return halving(fit, devices, f"The fit of {size:,} rows", remedy)


def _on_devices(
    run: Jitted[Maximum],
    problem: Problem,
    start: Coefficients | None,
    solver: Solver,
    devices: Devices,
) -> tuple[Rows, Maximum]:
    model, rows = _placed(problem, solver, devices)
    pending = start_if_it_fits(run, devices, model, rows, start, solver)
    problem.parameters.work_ahead()
    return rows, jax.tree.map(np.asarray, pending)


def _driven(
    problem: Problem,
    cov: str,
    start: Coefficients | None,
    solver: Solver,
    starts: int,
    devices: Devices,
    sample_size: int | None,
) -> tuple[Problem, Maximum, Square, Starts | None]:
    """By NumPy or by one fused program. A large problem starts from a sample of this size."""
    tried = None
    with driving(problem, not (solver.single or devices.given)) as rows:
        initial, is_plain = start, problem.dependence.is_independent and not needs_host(problem)
        if start is None and sample_size and is_plain:
            sample = problem.rows.select(spread_rows(problem.size, sample_size))
            found = sample_start(problem, solver, sample)
            is_safe = found is not None and suits_all_rows(problem.model, found, sample, rows)
            initial = found if is_safe else None
        elif start is None and on_host():  # a fused program would have to compile both models
            initial = approximate_start(problem.model, rows, solver)
            if initial is not None and starts == 1:
                arrived = problem.dependence.approximation_has_its_maximum
                solver = dataclasses.replace(solver, arrived=arrived)
            initial = edge_start(problem, rows, solver) if initial is None else initial
        if own := first_answer(one.solved(problem, initial, solver) for one in problem.features):
            problem, maximum = own
            rows = problem.host_rows
        elif starts > 1:
            maximum, tried = best_of(problem, rows, initial, solver, starts, devices)
        elif on_host():
            maximum = estimate(problem.model, rows, initial, solver)
        else:
            # The search for smoothing parameters compiles slowly, and then mostly multiplies.
            run = (
                _estimate_large
                if sample_size and not problem.parameters.in_smooth.any()
                else _estimate_small
            )
            work = partial(_on_devices, run, problem, initial, solver, devices)
            rows, maximum = within_memory(work, problem.size, devices)
        check_own_family(problem, maximum.coef)
    # It is NumPy's by now, or None with cov="none", so it must not be converted.
    covariance = typing.cast(np.ndarray, maximum.covariance)
    if cov == "robust":
        is_placed = problem.dependence.is_independent and not suits_host(problem)
        placed = dataclasses.replace(problem, rows=rows) if is_placed else problem
        covariance = sandwich_covariance(placed, maximum, None)
    return problem, maximum, covariance, tried


def solve(
    problem: Problem,
    cov: str = "observed",
    start: StartLike | None = None,
    solver: Solver | None = None,
    starts: int = 1,
    devices: Devices | None = None,
) -> Fitted:
    solver, devices = solver or Solver(), devices or Devices.of()
    solver = solver_for(problem, solver, cov, start, starts)
    whole, problem = problem, collapsed(problem, solver) or problem
    # The better start saves a pass, which pays for the larger sample when there are many rows.
    least = _LARGE_SAMPLE if problem.size > 12 * _LARGE_SAMPLE else _SMALL_SAMPLE
    sample_size, tried = padded_size(max(least, 100 * problem.rows.width)), None
    large = problem.size > 6 * sample_size
    confirm, searches = not (large or _has_slow_steps(problem)), start is None and problem is whole
    solver = dataclasses.replace(solver, confirm=confirm, searches=searches)
    if devices.given and devices.size > 1 and starts == 1:  # several starts are shared instead
        _require_sharding(problem)
    initial = None if start is None else scaled_start(problem, start)
    shared = solve_on_cores(problem, initial, solver, cov, devices) if starts == 1 else None
    if shared is None:
        sampled = sample_size if large else None
        solved, maximum, covariance, tried = _driven(
            problem, cov, initial, solver, starts, devices, sampled
        )
        whole = solved if problem is whole else whole  # a feature may have added to it
    else:
        maximum, covariance = shared
    if cov == "cluster":
        covariance = sandwich_covariance(whole, maximum, whole.clusters)
    fitted = Fitted(whole, maximum, cov, covariance, solver.method, tried)
    for feature in whole.features:
        fitted = feature.finished(fitted)
    return fitted


def solve_table(
    given: tuple[Specification, Table, object, object, Mapping[str, Callable]],
    max_steps: int | None,
    cov: str,
    start: StartLike | None = None,
    solver: Solver | None = None,
    starts: int = 1,
    devices: Devices | None = None,
) -> Fitted:
    """`given` are the arguments of `bind`. A feature may bind the table itself, or fit it."""
    features = given[0].features
    if own := first_answer(feature.fit(*given, max_steps) for feature in features):
        return own
    problem = first_answer(feature.bind(*given) for feature in features)
    problem = problem or bind(*given, hessian=cov != "none")
    return solve(problem, cov, start, solver, starts, devices)
