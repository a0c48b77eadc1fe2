"""What a study does to every replicate."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import TypeVar

from zijax.errors import ModelError, check_choice
from zijax.problem.operations import Operation
from zijax.solvers.estimate import PRECISIONS
from zijax.studies.analysis import Analysis
from zijax.studies.estimands import Estimand, is_built_in
from zijax.studies.estimators import JaxEstimator, PythonEstimator
from zijax.studies.nested import Intervals
from zijax.studies.planned import PlannedTest
from zijax.studies.procedures import Procedure

Method = Analysis | JaxEstimator | PythonEstimator | Procedure
Kind = TypeVar("Kind", bound=Method)


def named_analyses(analyses: object, default: Analysis | None) -> dict[str, Method]:
    if analyses is None:
        if (analyses := default) is None:
            raise ModelError("A function draws these data, so the study needs analyses=.")
        analyses._specification.features.require(Operation.STUDY)
    analyses = {"model": analyses} if isinstance(analyses, Method) else analyses
    if not (
        isinstance(analyses, Mapping)
        and analyses
        and all(isinstance(k, str) and isinstance(v, Method) for k, v in analyses.items())
    ):
        raise ModelError(
            "analyses must be a zijax.Analysis, or a dict of them by name. Wrap a function of your "
            "own in zijax.JaxEstimator or zijax.PythonEstimator."
        )
    return dict(analyses)


def in_precision(analyses: dict[str, Method], precision: str) -> dict[str, Method]:
    check_choice("precision", precision, PRECISIONS)
    if precision == "float64":
        return analyses
    models = {name: copy(own) for name, own in analyses.items() if isinstance(own, Analysis)}
    if not models:
        raise ModelError("precision= applies to each zijax.Analysis, and this study has none.")
    for name, own in models.items():
        own._specification.features.require(Operation.FLOAT32)
        if own._is_refitted:
            raise ModelError(
                f"The analysis {name!r} cannot join the compiled batch, so leave precision= out."
            )
        own._solver = own._solver.in_precision(precision)
    return analyses | models


@dataclass(frozen=True)
class StudyPlan:
    analyses: dict[str, Method]
    tests: dict[str, PlannedTest]
    intervals: Intervals
    statistics: dict[str, Callable]
    estimands: dict[str, Estimand] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.estimands and (own := [k for k in self.analyses if k not in self.models]):
            raise ModelError(
                f"The analysis {own[0]!r} reports estimands, and the study names none. Pass, for "
                "example, estimands={'slope': ('main', 'x')}."
            )
        for name, procedure in self.of_kind(Procedure).items():
            earlier = [*self.analyses][: [*self.analyses].index(name)]
            for other in procedure.among:
                if other not in earlier:
                    raise ModelError(
                        f"The procedure {name!r} chooses among analyses that come before it, "
                        f"{earlier}, and {other!r} is none of them."
                    )
                if procedure._compares_likelihoods and other not in self.models:
                    raise ModelError(
                        f"The procedure {name!r} needs a likelihood, which {other!r} lacks."
                    )
            for test in procedure.tests:
                check_choice(f"The test of the procedure {name!r}", test, self.tests)
        if self.intervals.methods != ("wald",) and (self.refitted or not self.compiled):
            raise ModelError(
                "Other intervals= than 'wald' are for the coefficients of analyses that join the "
                f"compiled batch, which {next(iter(self.refitted or self.analyses))!r} does not."
            )
        if "profile" in self.intervals.methods and any(
            a._has_t_law for a in self.compiled.values()
        ):
            raise ModelError("In a study, cov='cluster_t' has no profile intervals.")
        if self.intervals.resample == "cluster" and not all(
            a._cluster for a in self.models.values()
        ):
            raise ModelError("resample='cluster' needs cluster= in every analysis.")

    def of_kind(self, kind: type[Kind]) -> dict[str, Kind]:
        return {name: own for name, own in self.analyses.items() if isinstance(own, kind)}

    @property
    def models(self) -> dict[str, Analysis]:
        return self.of_kind(Analysis)

    @property
    def compiled(self) -> dict[str, Analysis]:
        return {name: own for name, own in self.models.items() if not own._is_refitted}

    @property
    def refitted(self) -> dict[str, Analysis]:
        return {name: own for name, own in self.models.items() if own._is_refitted}

    @property
    def outside_the_batch(self) -> int:
        return len(self.analyses) - len(self.compiled) - len(self.of_kind(JaxEstimator))

    @property
    def allows_padding(self) -> bool:
        """Whether no result would change if rows of weight zero followed each data set."""
        resamples = self.intervals.bootstrap or any(
            test._options.get("bootstrap") for test in self.tests.values()
        )
        sees_rows = self.statistics or self.of_kind(JaxEstimator)
        return not (resamples or sees_rows) and all(
            [
                *map(is_built_in, self.estimands.values()),
                *(not (a._functions or a._specification.features) for a in self.compiled.values()),
            ]
        )
