"""Each headline workload beside its floor: a bare log-likelihood pass, times the passes needed.

A bare pass has no derivatives. Replicates run on every core, so theirs is divided by the cores.
"""

import os
import warnings
from functools import partial
from itertools import starmap

import harness
import jax
import numpy as np
import workloads
from study import scenario

import zijax as zj
from zijax.compilation.host import host
from zijax.compilation.jit import fast_jit
from zijax.parallel.shares import Shares
from zijax.parallel.summed import StreamedRows
from zijax.problem.binding import bind
from zijax.problem.specifying import specify
from zijax.solvers.derivatives import expand, log_likelihood
from zijax.solvers.estimate import Solver, estimate

LARGE = {
    "zip": "ZIP",
    "zinb": "ZINB",
    "wide": "ZIP, 20 + 10 columns",
    "poisson": "Poisson, 100 columns",
}


def warm(job, repeats=9):
    return harness.timed(lambda: jax.block_until_ready(job()), repeats)[1]["warm"]


def pass_times(problem, coef, count):
    """Without and with derivatives, in a compiled loop as in the solver."""

    def each(function):
        def loop(model, rows, points):
            return jax.lax.map(lambda point: function(model, rows, point), points)

        compiled = fast_jit(loop)
        return warm(lambda: compiled(problem.model, rows, points)) / count

    with jax.enable_x64(True):
        rows = jax.jit(lambda rows: rows.prepared_for(problem.model))(problem.rows)
        points = jax.device_put(coef + 1e-3 * np.random.default_rng(1).random((count, len(coef))))
        return np.array([each(log_likelihood), each(expand)])


def line(label, total, passes, times):
    bare, whole = times
    shown = [harness.seconds(t) for t in (total, bare, passes * bare, passes * whole)]
    return [label, *shown[:2], f"{passes:.1f}", shown[2], f"{total / passes / bare:.1f}", shown[3]]


def load(name, rows):
    with harness.workload(name, rows) as folder:
        data, model = workloads.read(folder)
    return data, model["formula"], model["family"]


def large(name, label):
    """The floor counts three passes, as plain Newton steps from a sample's fit would need."""
    data, formula, family = load(name, 10**6)
    fit, times = harness.timed(lambda: zj.fit(formula, data, family=family), 7)
    reading = harness.timed(lambda: bind(specify(formula, family), data), 7)[1]["warm"]
    print(f"{label}: {harness.seconds(reading)} from the frame to the designs, {fit.steps} steps.")
    problem, coef = fit._fitted.problem, fit._fitted.maximum.coef
    with host():
        rows = StreamedRows.of(problem.rows.select(slice(64)), Shares(problem.rows))
        given = problem.model, rows.prepared_for(problem.model), coef
        passes = [warm(partial(function, *given), 5) for function in (log_likelihood, expand)]
    return line(f"{label}, 10⁶ rows", times["warm"], 3, passes)


def bootstrap(count=2000):
    data, formula, family = load("biochemists", 0)
    fit = zj.fit(formula, data, family=family)
    boot, times = harness.timed(lambda: fit.bootstrap(count, seed=1, progress=False), 5)
    passes = pass_times(fit._fitted.problem, fit._fitted.maximum.coef, 1000) / os.cpu_count()
    steps = boot._replicates.steps.mean()
    return line("a bootstrap replicate", times["warm"] / count, steps + 1, passes)


def study(count=10_000):
    truth = scenario()
    results, times = harness.timed(lambda: zj.study(truth, 250, count, seed=1, progress=False), 5)
    problems = [bind(specify("y ~ x | x"), results.data(k)) for k in range(200)]
    with jax.enable_x64(True):
        solve = jax.jit(estimate)
        ends = jax.device_get([solve(p.model, p.rows, None, Solver()) for p in problems])
    passes = pass_times(problems[0], ends[0].coef, 1000) / os.cpu_count()
    steps = np.mean([end.steps for end in ends])
    return line("a study replicate", times["warm"] / count, steps + 1, passes)


if __name__ == "__main__":
    warnings.simplefilter("ignore", zj.FitWarning)
    print(harness.machine(), end="\n\n")
    harness.table(
        ["Work", "Time", "Bare pass", "Passes", "Floor", "Times the floor", "With derivatives"],
        [*starmap(large, LARGE.items()), bootstrap(), study()],
    )
    harness.report_withheld()
