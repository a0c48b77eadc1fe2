"""Choose what drives the work on a problem: NumPy on the host, or one fused program.

The choice rests on the problem alone, never on what is compiled already, so that a result does not
depend on what ran before it.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

import jax

from zijax.compilation.host import fused, host
from zijax.compilation.jit import Effort
from zijax.compilation.target import current_target
from zijax.compilation.users_code import unchanging_code
from zijax.errors import ModelError
from zijax.formula.wide import has_sparse_variables
from zijax.models.rows import HOST_ROWS, Rows
from zijax.numerics import blas
from zijax.parallel.columns import can_pad_columns
from zijax.parallel.devices import Devices
from zijax.problem.problem import Problem

MOST_ROWS = {Effort.LEAST: 2**18, Effort.SOME: 2**20}
HOST_BATCH_ROWS = 2**21
"""The most rows that a batch fits on the host by choice, over all its fits.

benchmarks/batch_break_even.py measures where the drivers take equally long. This stays below
that, since a fused batch is the quicker once it is in the cache.
"""
_ROWS_A_FIT = 2**14
"""On the host, Python's share of a fit takes as long as so many rows."""


def needs_host(problem: Problem) -> bool:
    """Whether no fused program can fit it."""
    return problem.dependence.needs_host or any(own.needs_host for own in problem.features)


def suits_host(problem: Problem) -> bool:
    """Whether a fused program would take longer to compile than it could save.

    SciPy multiplies sparse matrices much faster than XLA does.
    """
    return problem.size <= HOST_ROWS or any(map(has_sparse_variables, problem.scalings.values()))


def _has_small_matrices(problem: Problem) -> bool:
    products = problem.size * problem.rows.width**2
    return products < 2**29 and problem.dependence.working_bytes(0) < 2**24


def effort_for_rows(rows: float) -> Effort:
    """For a batch that fits so many rows in all. Less effort costs it less than a second."""
    if not current_target().is_cpu:
        return Effort.FULL
    return next((effort for effort, most in MOST_ROWS.items() if rows <= most), Effort.FULL)


def effort_for(problem: Problem, fits: int, size: int) -> Effort:
    """For so many fits to `size` rows. Only those of a plain model take a known time."""
    rows, solver = problem.rows, problem.solver()
    if not (problem.model._is_closed_form and can_pad_columns(problem.model, rows, solver)):
        return Effort.FULL
    return effort_for_rows(fits * size * max(1, rows.width / 16) ** 2)


@contextmanager
def driving(problem: Problem, may_use_host: bool = True) -> Iterator[Rows]:
    """Run solvers with the driver that suits this problem. It gives the rows for them to take."""
    if not (needs_host(problem) or (may_use_host and suits_host(problem))):
        with fused(), jax.enable_x64(True), unchanging_code():
            yield problem.rows
        return
    with host(), blas.one_thread() if _has_small_matrices(problem) else nullcontext():
        yield problem.host_rows


def batch_suits_host(problems: Sequence[Problem], fits: float, size: int) -> bool:
    """Whether so many fits to `size` rows end on the host before a fused batch has compiled."""
    width = max(problem.rows.width for problem in problems)
    fixed, rows = _ROWS_A_FIT, size * max(1, width / 16) ** 2
    if any(problem.dependence.has_random_effects for problem in problems):
        fixed, rows = 2 * fixed, 8 * rows  # their fits slow down by more than their compilation
    return fits * (fixed + rows) <= HOST_BATCH_ROWS


@contextmanager
def driving_batch(
    problems: Sequence[Problem],
    fits: float,
    size: int,
    batch_size: int | None = None,
    devices: Devices | None = None,
    is_newton: bool = True,
) -> Iterator[None]:
    """Run replicates with the driver that suits so many `fits` in all, each to `size` rows.

    A `batch_size` or a mesh that the user gave asks for a fused program. So does any method but
    Newton's, whose many short steps are slow in Python.
    """
    asked = (
        "batch_size=" if batch_size is not None else "mesh=" if devices and devices.given else ""
    )
    is_bound = any(map(needs_host, problems))
    if is_bound and asked:
        raise ModelError(
            f"{asked} is not available for this model, whose replicates are fitted one at a time "
            "and not on a device. Leave it out."
        )
    if not (is_bound or (is_newton and not asked and batch_suits_host(problems, fits, size))):
        with fused():
            yield
        return
    with host(), blas.one_thread() if all(map(_has_small_matrices, problems)) else nullcontext():
        yield
