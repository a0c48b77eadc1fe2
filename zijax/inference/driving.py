"""Choose what drives the work on a problem: NumPy on the host, or one fused program.

The choice rests on the problem alone, never on what is compiled already, so that a result does not
depend on what ran before it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from zijax.compilation.host import fused, host
from zijax.compilation.users_code import unchanging_code
from zijax.formula.problem import Problem
from zijax.models.rows import HOST_ROWS, Rows


def suits_host(problem: Problem) -> bool:
    """Whether a fused program would take longer to compile than it could save."""
    return problem.size <= HOST_ROWS


@contextmanager
def driving(problem: Problem, may_use_host: bool = True) -> Iterator[Rows]:
    """Run solvers with the driver that suits this problem. It gives the rows for them to take."""
    if not (may_use_host and suits_host(problem)):
        with fused(), jax.enable_x64(True), unchanging_code():
            yield problem.rows
        return
    with host():
        yield problem.host_rows
