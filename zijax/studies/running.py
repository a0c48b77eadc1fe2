"""`study`: read its arguments, prepare its cells, and run them."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import Executor

from zijax.errors import ModelError, check_flag, check_integer, check_level, warn
from zijax.parallel.batches import progress_bar
from zijax.parallel.devices import Devices, MeshLike
from zijax.parallel.memory import require_memory
from zijax.parallel.seeds import resolve_seed
from zijax.parallel.termination import before_ending, ends_on_sigterm
from zijax.studies.cells import Saver, resume, run_cell
from zijax.studies.checkpoint import Checkpoint
from zijax.studies.design import new_record
from zijax.studies.estimands import Estimand, named_estimands
from zijax.studies.estimators import PythonEstimator
from zijax.studies.grid import GridLike, Point, StudyGrid, read_grid
from zijax.studies.nested import Intervals
from zijax.studies.plan import Method, StudyPlan, in_precision, named_analyses
from zijax.studies.planned import PlannedTest, named_tests
from zijax.studies.precision import FIRST_ROUND, excess, next_count, read_goals
from zijax.studies.preparation import PreparedStudy, prepare
from zijax.studies.readers import ReplicateReader, named_statistics
from zijax.studies.record import Record, Shard
from zijax.studies.results import Study
from zijax.studies.scenario import Scenario
from zijax.studies.scheduling import Job, scheduled, shared_size
from zijax.studies.setting import Mechanism
from zijax.studies.shards import folder_of, read_shard
from zijax.studies.troubles import troubles_of
from zijax.studies.workers import Workers

_SLOW_FAMILY = 16
"""How much longer a row takes if its density is a sum."""


def _places(mechanism: Mechanism, n: object, grid: StudyGrid) -> list[tuple[int, Point]]:
    if grid.sizes is None:
        given = list(n) if isinstance(n, Iterable) and not isinstance(n, str) else n
        return [(size, point) for size in mechanism.sizes(given) for point in grid.points]  # type: ignore[arg-type]
    if n is not None:
        raise ModelError("The grid's table has a column n, so leave n= out.")
    return [(check_integer("n", n, 2), own) for n, own in zip(grid.sizes, grid.points, strict=True)]


def _prepared(
    mechanism: Mechanism, plan: StudyPlan, places: list[tuple[int, Point]], count: int, seed: int
) -> list[tuple[PreparedStudy, Point, int]]:
    """Each cell with its shared size. Cells that differ only in arguments share their setting."""
    models, sizes = [*plan.models.values()], [n for n, _ in places]
    mechanism.check_groups(max(sizes), models)
    is_quick = all(own._specification.family._is_closed_form for own in models)
    work = count * max(map(sizes.count, set(sizes))) * max(1, len(models))
    stages: dict[tuple, PreparedStudy] = {}
    traced: dict[Hashable, dict[str, ReplicateReader]] = {}
    cells = []
    for n, point in places:
        shared = shared_size(n, sizes, work * (1 if is_quick else _SLOW_FAMILY))
        if (key := (n, *mechanism.shaping(point, models).items())) not in stages:
            setting = mechanism.at_size(n, seed, point, models, shared * plan.allows_padding)
            stages[key] = prepare(setting, plan, traced)
        cells.append((stages[key], point, shared))
    return cells


def _run(
    record: Record,
    jobs: list[Job],
    saver: Saver,
    workers: Workers,
    goals: Mapping[str, float],
    progress: bool | None,
) -> None:
    with progress_bar(record.wanted, "study", progress, record.finished) as bar:
        for cell, job in zip(record.cells, jobs, strict=True):
            run_cell(record, cell, job, saver, workers, bar)
            while (count := next_count(record.design, cell, goals)) > cell.count:
                finished, cell.count = record.finished, count
                bar.total = record.wanted
                bar.update(record.finished - finished)
                saver.has_grown = True
                run_cell(record, cell, job, saver, workers, bar)


@ends_on_sigterm
def study(
    scenario: Scenario,
    n: int | Iterable[int] | None = None,
    replicates: int = 1000,
    seed: int | None = None,
    *,
    grid: GridLike | None = None,
    analyses: Method | Mapping[str, Method] | None = None,
    estimands: Mapping[str, Estimand | tuple[str, str]] | None = None,
    tests: Mapping[str, PlannedTest | str] | None = None,
    statistics: Mapping[str, Callable] | None = None,
    intervals: str | Iterable[str] = "wald",
    level: float = 0.95,
    bootstrap: int | None = None,
    inner: int | None = None,
    resample: str | None = None,
    mcse: Mapping[str, float] | None = None,
    checkpoint: str | os.PathLike | None = None,
    shard: Shard | None = None,
    executor: Executor | int | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    mesh: MeshLike = None,
    precision: str = "float64",
) -> Study:
    """Draw data from a scenario and analyse them, `replicates` times in each cell.

    Args:
        n: the sample sizes; by default the number of rows in a table of covariates.
        grid: lists of values to cross, by (part, term) or by a parameter's name. Or a table of
            cells, as a data frame or a list of dicts, which may have a column `n`.
        analyses: by name, what to do with each data set: an `Analysis`, a `JaxEstimator`, a
            `PythonEstimator` or a `Procedure`. By default it is the scenario's own model.
        estimands: by name, what they are all to estimate: an `Estimand`, or a (part, term).
        tests: by name, each a `PlannedTest`, or a Wald hypothesis about the first analysis.
        statistics: by name, JAX functions of a replicate `r` that return a number or a vector.
            They can read `r.data`, `r.parameters`, `r.truth.predict(...)`, and the `coef`, `se`,
            `loglik`, `df`, `status`, `bandwidth`, `smoothing_parameters`,
            `log_marginal_likelihood`, `predict(...)` and `link_se(part)` of `r.fits[name]`.
        intervals: any of "wald", "profile", the methods of `Bootstrap.confint`, and "calibrated",
            a percentile interval whose levels come from a double bootstrap.
        level: of the intervals. Tests reject at 1 - level.
        bootstrap: the number of bootstrap refits inside each replicate.
        inner: for "calibrated", the number of refits inside each of those.
        resample: "parametric" (the default), "case" or "cluster".
        mcse: Monte Carlo errors by measure, such as {"coverage": 0.005}. Each cell then stops when
            it has reached them, and `replicates` is the most that it runs.
        checkpoint: a folder that keeps finished replicates. The same call resumes from it, and so
            does one with more replicates, cells, analyses, tests or statistics. On SIGTERM the
            study saves there, and then ends its processes.
        shard: (i, k) runs the i-th of k equal shares of the replicates, counted from 0. All the
            shards may have one `checkpoint`. `merge_shards` joins them.
        executor: what runs each `PythonEstimator`: a `concurrent.futures.Executor`, or a number of
            local processes. By default there is one for each core.
        batch_size: how many replicates are vectorized together; by default what suits the device.
        progress: whether to show a bar; by default only in a terminal or a notebook.
        mesh: the devices that share the replicates, as in `zijax.fit`.
        precision: "float32" fits each `Analysis` in that type, and finishes it in float64. The same
            data sets are drawn.

    Returns:
        The results. After Ctrl-C they hold what was finished, and `complete` is False.
    """
    if not isinstance(scenario, Scenario):
        raise ModelError("A study needs a zijax.Scenario; Scenario.from_fit makes one of a fit.")
    mechanism, room = scenario._mechanism, check_integer("replicates", replicates)
    check_flag("progress", progress, optional=True)
    batch_size = None if batch_size is None else check_integer("batch_size", batch_size)
    named = in_precision(named_analyses(analyses, mechanism.default_analysis), precision)
    plan = StudyPlan(
        named,
        named_tests(tests, named),
        Intervals.of(intervals, check_level(level), bootstrap, inner, resample),
        named_statistics(statistics),
        named_estimands(estimands),
    )
    if executor is not None and not plan.of_kind(PythonEstimator):
        raise ModelError(
            "executor= runs the analyses that are a PythonEstimator, and there is none."
        )
    goals, shard = read_goals(mcse), read_shard(shard, room, seed, mcse)
    folder = None if checkpoint is None else folder_of(Checkpoint(checkpoint), shard)
    if seed is None and folder is not None and folder.exists:
        seed = folder.header().design["seed"]
    devices, workers, axes = Devices.of(mesh), Workers(executor), read_grid(grid)
    seed, places = devices.gather(resolve_seed(seed))[0], _places(mechanism, n, axes)
    jobs = scheduled(_prepared(mechanism, plan, places, room, seed), room, batch_size, devices)
    require_memory(
        room * len(jobs) * jobs[0].prepared.bytes["output_bytes"],
        f"A study of {room * len(jobs):,} replicates",
        "Ask for fewer.",
    )
    if (batch_size is not None or mesh is not None) and not jobs[0].prepared.has_batch:
        raise ModelError(
            "No analysis joins the compiled batch, so leave batch_size= and mesh= out."
        )
    with jobs[-1].driving():  # it may refuse an argument, before a checkpoint is begun
        pass
    record = new_record(
        mechanism, jobs, axes, min(FIRST_ROUND, room) if goals else room, room, shard
    )
    progress = False if devices.rank else progress
    with workers, before_ending(workers.__exit__):
        if folder is not None:
            devices.require_same("the checkpoint that they see", lambda: folder.exists)
            if folder.exists:
                resume(record, jobs, folder, workers, progress)
            devices.gather(None)  # all have read it before the first process, alone, writes
            devices.together(lambda: None if devices.rank else folder.begin(record))
        saver = Saver(record, None if devices.rank else folder)
        try:
            with before_ending(saver.save_for_the_last_time):
                _run(record, jobs, saver, workers, goals, progress)
        except KeyboardInterrupt:
            if not record.finished:
                raise
    results = Study(record, [(job.prepared.setting, job.changes) for job in jobs])
    if saver.error is not None:
        warn(
            f"Some replicates could not be written to the checkpoint ({saver.error}). The results "
            "hold them all: keep them with save()."
        )
    for note in troubles_of(record, plan):
        warn(note)
    if goals and results.complete:
        worst = max(excess(record.design, cell, goals) for cell in record.cells)
        if worst > 1:
            warn(
                f"After {room:,} replicates, a Monte Carlo error is still {worst:.2g} times what "
                f"mcse= asks for. It needs about {round(room * worst**2, -2):,.0f} replicates."
            )
    return results
