"""The record of a new study: its design, its fingerprints, and its cells with their truths."""

import json

import numpy as np

from zijax.errors import ModelError, suggestion, warn
from zijax.parallel.programs import compiler_versions
from zijax.results.archive import Stored
from zijax.studies.analysis import Analysis, describe
from zijax.studies.estimands import describe_estimand, label_of
from zijax.studies.estimators import JaxEstimator, PythonEstimator
from zijax.studies.grid import StudyGrid, grid_label
from zijax.studies.own_data import FunctionSetting
from zijax.studies.preparation import PreparedStudy
from zijax.studies.procedures import Procedure
from zijax.studies.record import Record, Shard
from zijax.studies.scheduling import Job
from zijax.studies.setting import Mechanism
from zijax.studies.true_estimands import TrueEstimands


def _analysis(stage: PreparedStudy, name: str) -> Stored:
    own, bare = stage.plan.analyses[name], {"name": name, "labels": [], "redundant": []}
    if isinstance(own, Procedure):
        return bare | {"procedure": own._describe()}
    if not isinstance(own, Analysis):
        return bare | {"estimator": "jax" if isinstance(own, JaxEstimator) else "python"}
    if (refit := stage.refits.get(name)) is not None:
        found = {"labels": refit.labels, "redundant": [False] * len(refit.labels)}
        return describe(own) | bare | found | {"selects": refit.selects}
    parameters = stage.problems[name].parameters
    found = {"labels": parameters.labels, "redundant": parameters.redundant.tolist()}
    return describe(own) | bare | found


def _test(stage: PreparedStudy, name: str) -> list[object]:
    test = stage.plan.tests[name]
    words = stage.tests[name].description if name in stage.tests else repr(test._options)
    return [name, test._kind, test._analyses, words]


def _design(mechanism: Mechanism, jobs: list[Job], grid: StudyGrid) -> Stored:
    first = jobs[0].prepared
    plan, intervals = first.plan, first.plan.intervals
    analyses = [_analysis(first, name) for name in plan.analyses]
    for stage in {id(job.prepared): job.prepared for job in jobs}.values():
        if any(_analysis(stage, own["name"])["labels"] != own["labels"] for own in analyses):
            between = (
                "cells" if stage.setting.request.n == first.setting.request.n else "sample sizes"
            )
            raise ModelError(f"The coefficients differ between {between}. Run a study for each.")
    design = {
        "seed": first.setting.request.seed,
        "sample sizes": [*dict.fromkeys(job.prepared.setting.request.n for job in jobs)],
        "grid": [[grid_label(key), axis] for key, axis in grid.axes.items()],
        "scenario": mechanism.describe(),
        "true values": first.setting.true_values(),
        "analyses": analyses,
        "comparable": first.are_comparable(plan.models),
        "intervals": {
            "methods": intervals.methods,
            "level": intervals.level,
            "bootstrap": intervals.bootstrap,
            "inner": intervals.inner,
            "resample": intervals.resample,
        },
        "tests": [_test(first, name) for name in plan.tests],
        "statistics": list(plan.statistics),
    }
    if plan.estimands:
        design["estimands"] = [describe_estimand(k, own) for k, own in plan.estimands.items()]
    return json.loads(json.dumps(design, default=np.generic.item))


def _refuse_idle_axes(jobs: list[Job], grid: StudyGrid) -> None:
    """An axis must change the data, unless some function of the user's may read it."""
    stage = jobs[0].prepared
    plan = stage.plan
    estimators = [*plan.of_kind(JaxEstimator).values(), *plan.of_kind(PythonEstimator).values()]
    if plan.statistics or any("parameters" in own._arguments for own in estimators):  # type: ignore[attr-defined]
        return
    if any(callable(own.truth) or own.population for own in plan.estimands.values()):
        return
    own = [job for job in jobs if job.prepared.setting.request.n == stage.setting.request.n]
    for key in grid.keys:
        firsts: dict[tuple, Job] = {}
        pairs = [
            (job, firsts.setdefault((*(v for k, v in job.changes.items() if k != key),), job))
            for job in own
        ]
        signatures = (
            [one.prepared.setting.signature(one.changes) for one in pair]
            for pair in pairs
            if pair[0] is not pair[1]
        )
        if len(firsts) < len(own) and all(
            len(one) == len(other) and all(map(np.array_equal, one, other))
            for one, other in signatures
        ):
            raise ModelError(f"The grid varies {key!r}, but no part of the truth depends on it.")


def _warn_of_idle_truths(stage: PreparedStudy, design: Stored) -> None:
    """A function's `coef` may have terms that the analyses omit, so it is no error."""
    if not isinstance(setting := stage.setting.clean, FunctionSetting):
        return
    fitted = dict.fromkeys((p, t) for own in design["analyses"] for p, t in own["labels"])
    read = {*fitted, *map(label_of, stage.plan.estimands.values())}
    unknown = [label for label in fitted if label not in setting.own.coef]
    for label in (own for own in setting.own.coef if own not in read):
        may_be_intercept = any(word in label[1].lower() for word in ("intercept", "const"))
        if meant := [".".join(own) for own in unknown if may_be_intercept or own[1] != "Intercept"]:
            warn(
                f"coef= gives a true value for {(name := '.'.join(label))!r}, which no analysis "
                f"has, and none for some that they have. {suggestion(name, meant)}"
            )


def new_record(
    mechanism: Mechanism,
    jobs: list[Job],
    grid: StudyGrid,
    count: int,
    room: int,
    shard: Shard | None,
) -> Record:
    digests: Stored = {}
    record = Record(
        _design(mechanism, jobs, grid), {"versions": compiler_versions(), "digests": digests}
    )
    stages = {id(job.prepared): job.prepared for job in jobs}
    fingerprints = {key: stage.fingerprints for key, stage in stages.items()}
    targets = TrueEstimands(jobs[0].prepared.plan.estimands)
    for stage, changes, _ in jobs:
        cell = record.new_cell(stage.setting.request.n, [*changes.values()], count, room, shard)
        cell.truths = stage.truths(changes)
        cell.targets = targets(stage.setting, changes)
        digests[record.key(cell)] = fingerprints[id(stage)]
    _refuse_idle_axes(jobs, grid)
    _warn_of_idle_truths(jobs[0].prepared, record.design)
    return record
