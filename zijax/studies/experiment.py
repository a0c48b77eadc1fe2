"""One replicate as a pure function: draw the data, fit every analysis, and reduce to a row."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from zijax.compilation.host import host, on_host
from zijax.compilation.jit import Effort, unoptimized_jit
from zijax.compilation.users_code import digests_of
from zijax.errors import ModelError
from zijax.hypotheses.nesting import require_comparable
from zijax.inference.driving import effort_for
from zijax.inference.profile import require_profile
from zijax.models.rows import spans_of
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.parallel.padding import padded_size
from zijax.parallel.programs import Program, fingerprint
from zijax.parallel.seeds import key_of
from zijax.problem.problem import Problem
from zijax.simulation.schemes import require_scheme
from zijax.solvers.independent import dependence_of
from zijax.solvers.maximum import Maximum
from zijax.solvers.status import reached_supremum
from zijax.studies.analysis import Analysis
from zijax.studies.estimands import true_coefficients
from zijax.studies.fitting import AnalysisFit, AnalysisRows, Fitter, make_fitter, pilot_problem
from zijax.studies.generation import Data, Generator, Setting
from zijax.studies.nested import Intervals, limits_of
from zijax.studies.planned import PlannedTest, PreparedTest, Tester, prepare_test
from zijax.studies.record import Results
from zijax.studies.statistics import Law, Replicate, ReplicateFit, compute_statistics, for_program
from zijax.studies.truth import GridKey, TrueValues


class Experiment(Module):
    generator: Generator
    values: TrueValues
    key: PRNGKeyArray
    fitters: list[Fitter]
    testers: list[Tester]
    intervals: Intervals
    statistics: Program | None
    widths: tuple[tuple[str, tuple[tuple[str, int], ...]], ...] = static()
    """For each analysis, its name and each part's number of coefficients."""

    def draw(self, index: Int[Array, ""]) -> tuple[Data, list[AnalysisRows]]:
        return _drawn.if_host(self.generator, self.values, self.key, self.fitters, index)

    def fit(
        self, index: Int[Array, ""], maxima: list[Maximum] | None = None
    ) -> tuple[Data, list[AnalysisFit]]:
        data, samples = self.draw(index)
        each = zip(self.fitters, samples, maxima or repeat(None), strict=False)
        return data, [fitter(sample, maximum) for fitter, sample, maximum in each]

    def for_statistics(self, fits: list[AnalysisFit]) -> list[AnalysisFit]:
        if not on_host():
            return fits
        return [for_program(fit, own.model) for fit, own in zip(fits, self.fitters, strict=True)]

    def view(self, data: Data, fits: list[AnalysisFit]) -> Replicate:
        named = {
            name: ReplicateFit.of(fit, spans_of(dict(widths)))
            for (name, widths), fit in zip(self.widths, fits, strict=True)
        }
        return Replicate(
            data.columns,
            named,
            Law(dependence_of(self.generator.model).family, data.eta),
            self.values.parameters,
        )


@unoptimized_jit
def _drawn(
    generator: Generator,
    values: TrueValues,
    key: PRNGKeyArray,
    fitters: list[Fitter],
    index: Int[Array, ""],
) -> tuple[Data, list[AnalysisRows]]:
    data = generator(values, key, index)
    pairs = zip(fitters, data.designs, strict=False)
    return data, [fitter.sample_of(data.columns, designs) for fitter, designs in pairs]


@unoptimized_jit
def _statistics(experiment: Experiment, data: Data, fits: list[AnalysisFit]) -> list[Array]:
    assert experiment.statistics is not None
    return experiment.statistics(experiment.view(data, fits))


def run_replicate(experiment: Experiment, index: Int[Array, ""]) -> dict[str, Array]:
    return row_of(experiment, *experiment.fit(index))


def row_of(experiment: Experiment, data: Data, fits: list[AnalysisFit]) -> dict[str, Array]:
    """The keys are part of the checkpoint format."""
    row = {}
    for k, fit in enumerate(fits):
        reported = fit.reported
        row[f"estimate/{k}"], row[f"se/{k}"] = limits_of(reported), reported.se
        row[f"loglik/{k}"] = xp.where(reached_supremum(reported.status), reported.loglik, np.nan)
        row[f"status/{k}"] = xp.asarray(reported.status).astype(np.int8)
        if fit.maximum.smoothing is not None:
            row[f"df/{k}"] = xp.asarray(fit.maximum.df, float)
        for method, ends in experiment.intervals(fit, data.interval_key).items():
            row[f"{method}/{k}"] = ends
    for k, tester in enumerate(experiment.testers):
        row[f"test/{k}"] = tester(fits, data.designs, data.test_key)
    if experiment.statistics is not None:
        values = _statistics.if_host(experiment, data, experiment.for_statistics(fits))
        row |= {f"statistic/{k}": value for k, value in enumerate(values)}
    return row


@dataclass(frozen=True)
class StudyPlan:
    """What is done to every replicate."""

    analyses: dict[str, Analysis]
    tests: dict[str, PlannedTest]
    intervals: Intervals
    statistics: dict[str, Callable]


@dataclass(frozen=True)
class PreparedStudy:
    """A plan made ready for one sample size."""

    setting: Setting
    experiment: Experiment
    problems: dict[str, Problem]
    tests: list[PreparedTest]
    extra_bytes: int
    """What a replicate's own statistics return."""

    def at(self, changes: Mapping[GridKey, float]) -> Experiment:
        return replace(self.experiment, values=self.setting.values(changes))

    def truths(self, changes: Mapping[GridKey, float]) -> list[np.ndarray]:
        truth = partial(self.setting.true_predictors, self.experiment.generator, changes)
        values = self.setting.values(changes)
        return [true_coefficients(self.setting, values, truth, p) for p in self.problems.values()]

    def with_p_values(self, found: Mapping[str, Array]) -> Results:
        """Add the p-values that come from a limiting law."""
        piece = {key: np.asarray(values) for key, values in found.items()}
        for k, test in enumerate(self.tests):
            if test.reference is not None:
                statistic = piece[f"test/{k}"]
                piece[f"test/{k}"] = np.hstack([statistic, test.reference.p_value(statistic)])
        return piece

    @property
    def comparable(self) -> bool:
        try:
            require_comparable(dict(self.problems.items()))
        except ValueError:
            return False
        kinds = {
            (one.response, one.longest_lag)
            for one in (problem.specification for problem in self.problems.values())
        }
        return len(kinds) == 1

    @property
    def fingerprints(self) -> list[str]:
        """Of the user's covariates, curves, statistics, functions= and families."""
        experiment, generator = self.experiment, self.experiment.generator
        responses = [fitter.response for fitter in experiment.fitters]
        parts = (generator.sampler.store, generator.curves, responses, experiment.statistics)
        models = [generator.model, *(fitter.model for fitter in experiment.fitters)]
        lags = [generator.links, *((one.links, one.recoding) for one in experiment.fitters)]
        with jax.enable_x64(True):
            families = digests_of(models)
        return [self.setting.source.digest, fingerprint((parts, models, lags)), *families]

    def has_no_effect(self, key: GridKey, points: list[dict[GridKey, float]]) -> bool:
        """Whether this axis of the grid varies, and yet changes nothing."""
        first, generator = points[0][key], self.experiment.generator
        truth = partial(self.setting.true_predictors, generator, held={})
        moved = [point for point in points if point[key] != first]
        pairs = ((truth(point), truth(point | {key: first})) for point in moved)
        return bool(moved and self.experiment.statistics is None) and all(
            np.array_equal(one[part], other[part]) for one, other in pairs for part in one
        )

    @property
    def is_nested(self) -> bool:
        """Whether a replicate makes refits of its own."""
        return set(self.experiment.intervals.methods) != {"wald"} or any(
            test.reference is None for test in self.tests
        )

    @property
    def is_newton(self) -> bool:
        return all(fitter.solver.method == "newton" for fitter in self.experiment.fitters)

    @property
    def fits(self) -> int:
        """About how many one replicate makes."""
        intervals = self.experiment.intervals
        own = sum(intervals.fits(len(p.parameters.labels)) + 1 for p in self.problems.values())
        return own + sum(tester.fits for tester in self.experiment.testers)

    def effort(self, replicates: int) -> Effort:
        if self.is_nested or not self.is_newton:
            return Effort.FULL
        fits, size = replicates * len(self.problems), padded_size(self.setting.size)
        return max(effort_for(p, fits, size) for p in self.problems.values())

    @property
    def lanes(self) -> int:
        """How many replicates a core should vectorize. Small ones spend their time on overhead."""
        smooth = any(
            any(own.is_smoothed for own in p.features) or p.specification.structure
            for p in self.problems.values()
        )
        return 1 if self.is_nested or smooth else int(np.clip(1024 // self.setting.size, 1, 4))

    @property
    def bytes(self) -> dict[str, int]:
        """Of one replicate."""
        intervals = self.experiment.intervals
        widths = np.array([len(problem.parameters.labels) for problem in self.problems.values()])
        solved = np.array(
            [max(problem.parameters.transform.shape) for problem in self.problems.values()]
        )
        working = 8 * self.setting.size * (60 + 3 * solved) + 160 * solved**2
        working += 64 * widths * (intervals.bootstrap + intervals.inner)
        working += [
            dependence_of(p.model).working_bytes(self.setting.size) for p in self.problems.values()
        ]
        output = 16 * widths * (1 + len(set(intervals.methods) - {"wald"})) + 17
        return {
            "working_bytes": int(working.sum()),
            "output_bytes": int(output.sum()) + 16 * len(self.tests) + self.extra_bytes,
        }


def _shapes_of_view(experiment: Experiment) -> Replicate:
    if all(fitter.shaping is None for fitter in experiment.fitters):
        return jax.eval_shape(lambda own: own.view(*own.fit(jnp.zeros((), int))), experiment)
    with host():  # such a fit cannot be traced, so one is made
        data, fits = experiment.fit(np.zeros((), int))
        fits = experiment.for_statistics(fits)
    return jax.eval_shape(Experiment.view, experiment, data, fits)


def prepare(setting: Setting, protocol: StudyPlan, seed: int) -> PreparedStudy:
    analyses, names = protocol.analyses, list(protocol.analyses)
    if protocol.intervals.resample == "cluster" and not all(a._cluster for a in analyses.values()):
        raise ModelError("resample='cluster' needs cluster= in every analysis.")
    problems = {name: pilot_problem(setting, name, a) for name, a in analyses.items()}
    if "profile" in protocol.intervals.methods:
        for problem in problems.values():
            require_profile(problem)
    if protocol.intervals.bootstrap:
        for problem in problems.values():
            require_scheme(problem, protocol.intervals.resample)
    recipes, tests, testers = [problem.recipe for problem in problems.values()], [], []
    for name, test in protocol.tests.items():
        used = test._analyses
        if len({analyses[k]._specification.response for k in used}) > 1:
            raise ModelError(f"The analyses of the test {name!r} have different responses.")
        prepared = prepare_test(
            name, test, setting, [analyses[k] for k in used], [problems[k] for k in used]
        )
        place = None if prepared.designs is None else len(recipes)
        recipes += [] if prepared.designs is None else [prepared.designs.recipe]
        tests.append(prepared)
        testers.append(
            Tester(prepared.compute, tuple(map(names.index, used)), place, prepared.fits)
        )

    generator, column = (
        setting.generator(recipes),
        jax.ShapeDtypeStruct((setting.size,), np.float64),
    )
    columns = dict.fromkeys([*setting.pilot.names, *setting.true_model.responses], column)
    experiment = Experiment(
        generator,
        setting.values({}),
        key_of(seed),
        [make_fitter(analyses[k], p, columns, setting) for k, p in problems.items()],
        testers,
        protocol.intervals,
        None,
        tuple((k, tuple((p, len(v.names[p])) for p in v.model.parts)) for k, v in problems.items()),
    )
    extra = 0
    if protocol.statistics:
        compute = partial(compute_statistics, protocol.statistics)
        with jax.enable_x64(True):
            view = _shapes_of_view(experiment)
            extra = 8 * sum(value.size for value in jax.eval_shape(compute, view))
        experiment = replace(experiment, statistics=Program.of(compute, view))
    return PreparedStudy(setting, experiment, problems, tests, extra)
