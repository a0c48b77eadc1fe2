"""A study's plan, made ready for one setting."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from zijax.compilation.host import host
from zijax.compilation.jit import Effort
from zijax.compilation.users_code import digests_of
from zijax.errors import ModelError
from zijax.hypotheses.nesting import require_comparable
from zijax.inference.driving import effort_for, effort_for_rows
from zijax.inference.profile import require_profile
from zijax.numerics.distributions import f_tail
from zijax.numerics.types import Array
from zijax.parallel.padding import padded_size
from zijax.parallel.programs import fingerprint
from zijax.parallel.seeds import key_of
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.simulation.schemes import require_scheme
from zijax.solvers.independent import dependence_of
from zijax.solvers.status import Status, reached_supremum
from zijax.studies.balance import Balance, balance_of
from zijax.studies.estimands import is_built_in
from zijax.studies.estimators import JaxEstimator, PythonEstimator, report_in_batch
from zijax.studies.experiment import Experiment
from zijax.studies.fingerprints import digest_of_code
from zijax.studies.fitting import make_fitter, pilot_problem
from zijax.studies.grid import Point
from zijax.studies.model_view import estimates_in_batch
from zijax.studies.plan import StudyPlan
from zijax.studies.planned import PreparedTest, Tester, prepare_test
from zijax.studies.procedures import Procedure
from zijax.studies.readers import ReplicateReader, statistic_of
from zijax.studies.record import Indices, Results
from zijax.studies.refits import Refit
from zijax.studies.replicate import Replicate
from zijax.studies.reported import FIELDS
from zijax.studies.setting import Setting
from zijax.studies.true_coefficients import true_coefficients

_MOST_IN_A_KERNEL = 12


@dataclass(frozen=True)
class PreparedStudy:
    plan: StudyPlan
    setting: Setting
    experiment: Experiment
    problems: dict[str, Problem]
    """Of the analyses in the compiled batch."""
    tests: dict[str, PreparedTest]
    refits: dict[str, Refit]
    rows: int
    """Those that the batch draws, which may be more than a data set has."""

    def only(self, units: Collection[str]) -> "PreparedStudy":
        experiment = self.experiment.only(units)
        problems = {name: self.problems[name] for name in experiment.fitters}
        tests = {name: self.tests[name] for name in experiment.testers}
        return replace(self, experiment=experiment, problems=problems, tests=tests)

    @property
    def has_batch(self) -> bool:
        return bool(self.experiment.fitters or self.experiment.readers)

    def batches(self, changes: Point, indices: Indices) -> Iterator[tuple[Experiment, Indices]]:
        setting, count = self.setting, self.setting.source.drawn_ahead or max(1, len(indices))
        own = replace(self.experiment, values=setting.values(changes))
        for chosen in (indices[start : start + count] for start in range(0, len(indices), count)):
            generator = setting.holding(own.generator, setting.request.seed, chosen)
            yield replace(own, generator=generator), chosen

    def truths(self, changes: Point) -> dict[str, np.ndarray]:
        self.setting.signature(changes)
        found = {
            name: true_coefficients(self.setting, changes, self.plan.models[name], problem)
            for name, problem in self.problems.items()
        }
        return found | {name: refit.truths(changes) for name, refit in self.refits.items()}

    def finished(self, found: Mapping[str, Array]) -> Results:
        """A piece of the batch's results, with what the host adds to it."""
        piece = {key: np.asarray(values) for key, values in found.items()}
        for name, test in self.tests.items():
            if test.reference is not None:
                statistic, reference = piece[f"test/{name}"][:, 0], test.reference
                df = piece.get(f"error_df/{self.experiment.testers[name].analyses[0]}")
                if df is None or reference.df is None:
                    piece[f"test/{name}"] = np.c_[statistic, reference.p_value(statistic)]
                else:
                    ratio = statistic / reference.df
                    piece[f"test/{name}"] = np.c_[ratio, f_tail(reference.df, df, ratio)]
        for name in self.plan.of_kind(JaxEstimator):
            if (lines := piece.get(key := f"estimands/{name}")) is not None:
                status = np.where(lines[:, -1, 0] == 1, Status.CONVERGED, Status.MAX_STEPS)
                piece[key], piece[f"status/{name}"] = lines[:, :-1], status.astype(np.int8)
        for name in self.problems:
            if (lines := piece.get(key := f"estimands/{name}")) is not None:
                piece[key] = lines = lines.copy()
                lines[~reached_supremum(piece[f"status/{name}"]), :, :-1] = np.nan
        return piece

    def are_comparable(self, names: Collection[str]) -> bool:
        problems = {k: self.problems.get(k) or self.refits[k].example for k in names}
        try:
            if any(name in self.refits for name in names):
                for problem in problems.values():
                    problem.features.require(Operation.CRITERIA)
            else:
                require_comparable(dict(problems.items()))
        except ValueError:
            return False
        kinds = {
            (one.response, one.longest_lag, one.law.support.discrete)
            for one in (problem.specification for problem in problems.values())
        }
        return len(kinds) == 1

    def _digest_of_model(self, name: str) -> str:
        analysis, setting = self.plan.models[name], self.setting
        if name in self.refits:
            with jax.enable_x64(True):
                own = digests_of(analysis._specification.model)
            return digest_of_code([*vars(analysis._arguments).values()]) + "".join(own)
        fitter, parts = self.experiment.fitters[name], []
        if analysis._functions:
            parts = [setting.generator([self.problems[name].recipe], setting.size), fitter.response]
        with jax.enable_x64(True):
            own = digests_of(fitter.model)
        return fingerprint((parts, fitter.model, fitter.links, fitter.recoding)) + "".join(own)

    @property
    def fingerprints(self) -> dict[str, str]:
        """Of the user's code, for the data and for each analysis and statistic."""
        plan, readers = self.plan, self.experiment.readers
        found = {f"analysis/{name}": self._digest_of_model(name) for name in plan.models}
        found |= {
            f"statistic/{k}": readers[f"statistic/{k}"].program.digest for k in plan.statistics
        }
        for name, own in plan.analyses.items():
            unit, reader = f"analysis/{name}", readers.get(f"estimands/{name}")
            if isinstance(own, PythonEstimator | Procedure):
                found[unit] = digest_of_code(
                    own.choose if isinstance(own, Procedure) else own.function
                )
            elif reader is None:
                found[unit] += digest_of_code([one.value for one in plan.estimands.values()])
            elif isinstance(own, JaxEstimator) or not all(
                map(is_built_in, plan.estimands.values())
            ):
                found[unit] = found.get(unit, "") + reader.program.digest
        return found | {"data": self.setting.digest()}

    @property
    def is_nested(self) -> bool:
        """Whether a replicate makes refits of its own."""
        return set(self.experiment.intervals.methods) != {"wald"} or any(
            test.reference is None for test in self.tests.values()
        )

    @property
    def is_newton(self) -> bool:
        return all(fitter.solver.is_plain_newton for fitter in self.experiment.fitters.values())

    @property
    def fits(self) -> int:
        """About how many one replicate makes."""
        intervals = self.experiment.intervals
        own = sum(intervals.fits(len(p.parameters.labels)) + 1 for p in self.problems.values())
        return own + sum(tester.fits for tester in self.experiment.testers.values())

    def effort(self, replicates: int, rows: int) -> Effort:
        if self.is_nested or not self.is_newton:
            return Effort.FULL
        fits, size = replicates * len(self.problems), padded_size(rows)
        efforts = [effort_for(problem, fits, size) for problem in self.problems.values()]
        if self.plan.of_kind(JaxEstimator):  # nothing tells how long those run
            efforts.append(effort_for_rows(4 * replicates * size))
        return max(efforts, default=effort_for_rows(replicates * size))

    @property
    def lanes(self) -> int:
        """How many replicates a core should vectorize. Small ones spend their time on overhead."""
        is_costly = any(
            any(own.is_smoothed for own in p.features)
            or p.specification.structure
            or not p.model._is_closed_form
            for p in self.problems.values()
        )
        is_slow = self.is_nested or is_costly or self.plan.of_kind(JaxEstimator)
        return 1 if is_slow else int(np.clip(2048 // self.rows, 1, 8))

    @property
    def is_short(self) -> bool:
        """Whether a replicate is a few Newton steps on arrays that stay in the nearest caches."""
        is_plain = self.is_newton and not any(p.features for p in self.problems.values())
        widest = max((problem.rows.width for problem in self.problems.values()), default=0)
        return is_plain and self.lanes > 1 and widest <= _MOST_IN_A_KERNEL

    @property
    def bytes(self) -> dict[str, int]:
        """Of one replicate."""
        intervals, problems = self.experiment.intervals, self.problems.values()
        widths = np.array([len(problem.parameters.labels) for problem in problems], int)
        solved = np.array([max(problem.parameters.transform.shape) for problem in problems], int)
        working = 8 * self.rows * (60 + 3 * solved) + 160 * solved**2
        working += 64 * widths * (intervals.bootstrap + intervals.inner)
        extra = sum(dependence_of(p.model).working_bytes(self.rows) for p in problems)
        output = 16 * widths * (1 + len(set(intervals.methods) - {"wald"})) + 17
        read = sum(reader.bytes for reader in self.experiment.readers.values())
        read += 8 * len(FIELDS) * len(self.plan.estimands) * self.plan.outside_the_batch
        return {
            "working_bytes": int(max(working.sum() + extra, 480 * self.rows)),
            "output_bytes": int(output.sum()) + 16 * len(self.tests) + read + 1,
        }


def _shapes_of_view(setting: Setting, experiment: Experiment) -> Replicate:
    if all(fitter.shaping is None for fitter in experiment.fitters.values()):
        view = jax.eval_shape(lambda own: own.view(*own.fit(jnp.zeros((), int))), experiment)
    else:
        generator = setting.holding(experiment.generator, setting.request.seed, np.zeros(1, int))
        with host():  # such a fit cannot be traced, so one is made
            data, fits = replace(experiment, generator=generator).fit(np.zeros((), int))
            fits = experiment.for_readers(fits)
        view = jax.eval_shape(Experiment.view, experiment, data, fits)
    return view.with_only((*experiment.fitters,))


def _readers(
    plan: StudyPlan,
    setting: Setting,
    experiment: Experiment,
    problems: dict[str, Problem],
    balances: dict[str, Balance],
) -> dict[str, ReplicateReader]:
    functions = {f"statistic/{k}": partial(statistic_of, k, f) for k, f in plan.statistics.items()}
    reads: dict[str, tuple[str, ...]] = {f"estimands/{name}": (name,) for name in problems}
    for name, own in plan.of_kind(JaxEstimator).items():
        reads |= {} if "fits" in own._arguments else {f"estimands/{name}": ()}
        functions[f"estimands/{name}"] = partial(report_in_batch, name, own, [*plan.estimands])
    for name, problem in problems.items() if plan.estimands else ():
        known = plan.estimands, name, problem.parameters.labels, balances[name]
        functions[f"estimands/{name}"] = partial(estimates_in_batch, *known)
    if not functions:
        return {}
    with jax.enable_x64(True):
        view = _shapes_of_view(setting, experiment)
    return {
        key: ReplicateReader.of(function, view, reads.get(key))
        for key, function in functions.items()
    }


def prepare(
    setting: Setting,
    plan: StudyPlan,
    traced: dict[Hashable, dict[str, ReplicateReader]] | None = None,
) -> PreparedStudy:
    """`traced` keeps the readers of the plan's other settings, which often serve this one too."""
    analyses = plan.compiled
    problems = {name: pilot_problem(setting, name, own) for name, own in analyses.items()}
    for problem in problems.values():
        if "profile" in plan.intervals.methods:
            require_profile(problem)
        if plan.intervals.bootstrap:
            require_scheme(problem, plan.intervals.resample)
    recipes, tests, testers = [problem.recipe for problem in problems.values()], {}, {}
    for name, test in plan.tests.items():
        if (used := test._analyses)[0] not in analyses:
            continue
        if len({analyses[k]._specification.response for k in used}) > 1:
            raise ModelError(f"The analyses of the test {name!r} have different responses.")
        tests[name] = prepared = prepare_test(
            name, test, setting, [analyses[k] for k in used], [problems[k] for k in used]
        )
        place = None if prepared.designs is None else len(recipes)
        recipes += [] if prepared.designs is None else [prepared.designs.recipe]
        testers[name] = Tester(prepared.compute, used, place, prepared.fits)
    is_plain = not any(problem.features for problem in problems.values())
    rows = setting.capacity if is_plain else setting.size
    experiment = Experiment(
        setting.generator(recipes, rows),
        setting.values({}),
        key_of(setting.request.seed),
        {
            name: make_fitter(analyses[name], problem, setting, place, rows)
            for place, (name, problem) in enumerate(problems.items())
        },
        testers,
        plan.intervals,
        {},
        not setting.has_fixed_rows,
    )
    traced, owners = (
        {} if traced is None else traced,
        [*experiment.fitters.values(), experiment.generator.truth],
    )
    codings = (own.coding.summary for own in owners if own is not None)
    balances = {k: balance_of(setting, analyses[k], v, plan.estimands) for k, v in problems.items()}
    if (key := (experiment.program_key, *codings, *balances.values())) not in traced:
        traced[key] = _readers(plan, setting, experiment, problems, balances)
    experiment = replace(experiment, readers=traced[key])
    refits = {name: Refit.of(name, plan, setting) for name in plan.refitted}
    stage = PreparedStudy(plan, setting, experiment, problems, tests, refits, rows)
    for name, procedure in plan.of_kind(Procedure).items():
        if procedure._compares_likelihoods and not stage.are_comparable([*procedure.among]):
            raise ModelError(
                f"The procedure {name!r} compares likelihoods, so its analyses need one response "
                "and the same rows, and must be all by probabilities or all by densities."
            )
    return stage
