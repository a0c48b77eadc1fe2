"""The saved form of a posterior. The keys below are the file format."""

import os
from collections.abc import Callable, Mapping

from zijax.bayes.bridge import Evidence
from zijax.bayes.components import ModelAddition
from zijax.bayes.density import Draw
from zijax.bayes.factors import LatentFactors
from zijax.bayes.kzig import KZIG
from zijax.bayes.measurement import MeasurementError
from zijax.bayes.record import PosteriorRecord
from zijax.bayes.spatial import Spatial
from zijax.problem.specification import AnyFamily
from zijax.results import archive
from zijax.results.archive import Stored
from zijax.results.storage import POSTERIOR_KIND
from zijax.results.stored_problem import read_problem, write_problem

VERSION = 3
"""Versions 2 and 3 added what versions 5 and 6 of a saved fit did."""


def _addition_named(name: str) -> type[ModelAddition]:
    if name == "RandomEffects":
        from zijax.bayes.groups import SampledEffects

        return SampledEffects
    return {kind._stored_name: kind for kind in (Spatial, LatentFactors, MeasurementError, KZIG)}[
        name
    ]


def save(record: PosteriorRecord, path: str | os.PathLike) -> None:
    """A prior may be any code, so only its description and the marginal likelihood are kept."""
    draws, evidence = record.draws, None if record.evidence is None else record.evidence()
    content = write_problem(record.problem) | {
        "extras": [[addition._stored_name, addition.stored()] for addition in record.additions],
        "draws": [draws.coef, draws.hypers, draws.effects],
        "chains": record.chains,
        "hyper_labels": record.hyper_labels,
        "priors": record.priors,
        "method": record.method,
        "seed": record.seed,
        "statistics": record.statistics,
        "notes": record.notes,
        "evidence": None if evidence is None else [evidence.estimate, evidence.std_error],
    }
    archive.write(path, POSTERIOR_KIND, VERSION, content)


def load(
    path: str | os.PathLike, family: AnyFamily | None, functions: Mapping[str, Callable]
) -> PosteriorRecord:
    def build(content: Stored, version: int) -> PosteriorRecord:
        problem, evidence = read_problem(content, family, functions), content["evidence"]
        additions = [_addition_named(name).restored(options) for name, options in content["extras"]]
        coef, hypers, effects = content["draws"]

        def stored_evidence() -> Evidence:
            estimate, std_error = evidence
            return Evidence(estimate=estimate, std_error=std_error)

        record = PosteriorRecord(
            problem=problem,
            additions=additions,
            components=[addition.bind(problem) for addition in additions],
            draws=Draw(coef=coef, hypers=hypers, effects=effects),
            chains=content["chains"],
            hyper_labels=[label and tuple(label) for label in content["hyper_labels"]],
            priors=content["priors"],
            method=content["method"],
            seed=content["seed"],
            statistics=content["statistics"],
            notes=content["notes"],
            evidence=stored_evidence if evidence else None,
        )
        if record.by_chain(record.values).shape[2] != len(record.priors):
            raise ValueError("its parts do not agree")
        return record

    return archive.read(path, POSTERIOR_KIND, VERSION, build)
