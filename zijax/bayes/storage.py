"""The saved form of a posterior. The keys below are the file format."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from zijax.bayes.bridge import Evidence
from zijax.bayes.components import Extra
from zijax.bayes.density import Draw
from zijax.bayes.factors import LatentFactors
from zijax.bayes.kzig import KZIG
from zijax.bayes.measurement import MeasurementError
from zijax.bayes.record import Record
from zijax.bayes.spatial import Spatial
from zijax.results import archive
from zijax.results.storage import POSTERIOR_KIND
from zijax.results.stored_problem import read_problem, write_problem

VERSION = 2
"""Version 2 added what version 5 of a saved fit did."""


def _extra_named(name: str) -> type[Extra]:
    if name == "RandomEffects":
        from zijax.bayes.groups import SampledEffects

        return SampledEffects
    return {kind._stored_name: kind for kind in (Spatial, LatentFactors, MeasurementError, KZIG)}[
        name
    ]


def save(record: Record, path: str | os.PathLike) -> None:
    """A prior may be any code, so the file has its words, and the evidence that rests on it."""
    content = write_problem(record.problem) | {
        "extras": [[extra._stored_name, extra.stored()] for extra in record.extras],
        "draws": record.draws,
        "chains": record.chains,
        "hyper_labels": record.hyper_labels,
        "priors": record.priors,
        "method": record.method,
        "seed": record.seed,
        "statistics": record.statistics,
        "notes": record.notes,
        "evidence": record.evidence and record.evidence(),
    }
    archive.write(path, POSTERIOR_KIND, VERSION, content)


def load(path: str | os.PathLike, family: Any, functions: Mapping[str, Callable]) -> Record:
    def build(content: Any, version: int) -> Record:
        problem, evidence = read_problem(content, family, functions), content["evidence"]
        extras = [_extra_named(name).restored(options) for name, options in content["extras"]]
        record = Record(
            problem,
            extras,
            [extra.bind(problem) for extra in extras],
            Draw(*content["draws"]),
            content["chains"],
            [label and tuple(label) for label in content["hyper_labels"]],
            *(content[key] for key in ("priors", "method", "seed", "statistics", "notes")),
            evidence=evidence and (lambda: Evidence(*evidence)),  # type: ignore[misc]
        )
        if record.by_chain(record.values).shape[2] != len(record.priors):
            raise ValueError("its parts do not agree")
        return record

    return archive.read(path, POSTERIOR_KIND, VERSION, build)
