"""What XLA's GPU compiler makes of the main programs for an A100, and an estimate of their time.

No GPU is needed, and nothing is timed. First run `make gpu-compiler`.
"""

import subprocess
import sys
from typing import NamedTuple

import a100
import harness
import jax
import numpy as np

import zijax as zj
from zijax.check_devices import _data
from zijax.compilation.executables import working_bytes_of
from zijax.compilation.jit import Effort
from zijax.compilation.target import pretending
from zijax.inference import solving
from zijax.parallel import batches
from zijax.parallel.devices import Devices
from zijax.problem.binding import bind
from zijax.problem.specifying import specify
from zijax.simulation.resampling import replicate
from zijax.simulation.schemes import make_plan
from zijax.solvers.estimate import Solver

ROWS, LANES = 2**20, 4096
SECONDS_A_KERNEL, SECONDS_A_WAIT = 4e-6, 20e-6


class Cost(NamedTuple):
    """Of a Newton step. Bytes are for a row, on its device."""

    rows: int
    """On one device."""
    held: float
    kernels: int
    waits: int
    read: float
    written: float
    exchanges: int
    temporary: float
    all_waits: int
    """The loops and branches of the whole program that make the host wait."""
    calls: list[str]

    @property
    def seconds(self):
        moving = self.rows * (self.read + self.written) / a100.BYTES_A_SECOND
        return moving + self.kernels * SECONDS_A_KERNEL + self.waits * SECONDS_A_WAIT


def _cost(program, rows):
    kernels, waits, read, written, exchanges = a100.newton_steps(program)[0]
    held = program.memory_analysis().argument_size_in_bytes
    step = kernels, waits, read / rows, written / rows, exchanges
    whole = working_bytes_of(program) / rows, a100.waits(program), [*a100.library_calls(program)]
    return Cost(rows, held / rows, *step, *whole)


def of_fit(family, main, zero, devices=1):
    formula, data = _data(ROWS // 64, family, main, zero)
    problem = bind(specify(formula, family=family), data)
    rows = jax.tree.map(lambda array: np.tile(array, 64), problem.rows)
    if devices > 1:
        rows = Devices.of(jax.devices()[:devices]).share(rows)
    start = np.zeros(rows.width)
    program = a100.compiled(solving._estimate_large, problem.model, rows, start, Solver())
    return _cost(program, ROWS // devices)


def of_bootstrap():
    fitted = zj.fit(*_data(1024, "poisson", 2, 2))._fitted
    plan = make_plan(fitted, "parametric", None, 1, "newton")
    arguments = replicate, plan, np.arange(LANES), np.int64(LANES), LANES
    return _cost(a100.compiled(batches._LARGE[Effort.FULL], *arguments), 1024 * LANES)


PROGRAMS = {
    "ZIP, 2 + 2 columns": lambda: of_fit("poisson", 2, 2),
    "the same on eight GPUs": lambda: of_fit("poisson", 2, 2, 8),
    "ZINB, 6 + 5 columns": lambda: of_fit("negbin", 6, 5),
    "ZIP, 20 + 10 columns": lambda: of_fit("poisson", 20, 10),
    "4,096 bootstrap refits of a ZIP": of_bootstrap,
}


def costs():
    with jax.enable_x64(True), pretending(a100.A100):
        return {name: cost() for name, cost in PROGRAMS.items()}


def main():
    sizes = "held", "read", "written", "temporary"
    harness.table(
        ["Program", "Kernels", "Waits", *(f"Bytes {name}" for name in sizes), "Estimate"],
        [
            [
                *(name, cost.kernels, cost.waits),
                *(f"{getattr(cost, size):,.0f}" for size in sizes),
                f"{1000 * cost.seconds:.2f} ms",
            ]
            for name, cost in costs().items()
        ],
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        main()
    elif not a100.is_installed():
        sys.exit("The GPU compiler is missing. Run `make gpu-compiler`.")
    else:
        sys.exit(subprocess.call([sys.executable, __file__, "inside"], env=a100.environment()))
