"""Choose what drives the work on a problem: NumPy on the host, or one fused program.

The choice rests on the problem alone, never on what is compiled already, so that a result does not
depend on what ran before it.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import jax

from zijax.compilation.host import fused, host
from zijax.compilation.jit import Effort
from zijax.compilation.users_code import unchanging_code
from zijax.models.rows import HOST_ROWS, Rows
from zijax.numerics import blas, hardware
from zijax.parallel.columns import can_pad_columns
from zijax.problem.problem import Problem

MOST_ROWS = {Effort.LEAST: 2**18, Effort.SOME: 2**20}


def suits_host(problem: Problem) -> bool:
    """Whether a fused program would take longer to compile than it could save."""
    return problem.size <= HOST_ROWS


def _has_small_matrices(problem: Problem) -> bool:
    products = problem.size * problem.rows.width**2
    return products < 2**29 and problem.dependence.working_bytes(0) < 2**24


def effort_for_rows(rows: float) -> Effort:
    """For a batch that fits so many rows in all. Less effort costs it less than a second."""
    if hardware.accelerator_bytes() is not None:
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
    needs_host = problem.dependence.needs_host or any(
        feature.needs_host for feature in problem.features
    )
    if not (needs_host or (may_use_host and suits_host(problem))):
        with fused(), jax.enable_x64(True), unchanging_code():
            yield problem.rows
        return
    with host(), blas.one_thread() if _has_small_matrices(problem) else nullcontext():
        yield problem.host_rows
