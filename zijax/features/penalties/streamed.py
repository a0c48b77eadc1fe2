"""A penalized fit of streamed rows. The paths of its folds share their passes with its own."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from zijax.compilation.host import host
from zijax.errors import ModelError
from zijax.families import Family
from zijax.features.penalties.fitting import read_penalties, solve_penalized
from zijax.features.penalties.in_memory import FoldScores
from zijax.features.penalties.options import Penalty, Tuning, fold_count
from zijax.features.penalties.path import Path, Schedule, follow
from zijax.features.penalties.standardizing import standardized_by_all_rows
from zijax.inference.fitted import Fitted
from zijax.inference.refitting import Kept
from zijax.models.reparameterized import Reparameterized
from zijax.models.rows import Rows
from zijax.numerics import loops
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.parallel.memory import require_memory
from zijax.parallel.seeds import resolve_seed
from zijax.parallel.summed import StreamedRows
from zijax.problem.problem import Problem
from zijax.problem.terms import with_terms
from zijax.solvers.derivatives import log_likelihood
from zijax.streaming.feed import Feed
from zijax.streaming.first_pass import FirstPass, read_problem
from zijax.streaming.lockstep import LaneRows, Lockstep, Resuming, log_and_seed
from zijax.streaming.solving import solve_stream
from zijax.streaming.stream import Stream, sample_of, stream_of
from zijax.streaming.units import UNIT, read_units, reweighted, salt_of, with_folds


class _OfKnownUnit(Reparameterized):
    """The same law, whose main predictor has the unit of all the rows and not of their sample."""

    unit: Values

    def inner(self, eta: Predictors) -> Predictors:
        return eta

    def main_unit(self, guess: object) -> Values:
        return self.unit


def _guess_moments(block: Rows, model: Family, centre: Values) -> Float[Array, " 3"]:
    target, weights, _ = model.guess(block.response, block.weights, block.offsets)[model.parts[0]]
    gaps = xp.where(weights != 0, target - centre, 0)
    return xp.stack([xp.sum(weights * gaps**power) for power in range(3)])


def _with_exact_unit(model: Family, rows: Rows) -> Family:
    """A penalty on a Gaussian mean is in the units of the response's spread."""
    guess = model.guess(rows.response, rows.weights, rows.offsets)[model.parts[0]]
    if model.main_unit(guess) is None:
        return model
    centre = np.average(np.where(guess.weights != 0, guess.target, 0), weights=guess.weights)
    weight, first, second = rows.total(_guess_moments, model, centre)
    spread = np.sqrt(second / weight - (first / weight) ** 2)
    return _OfKnownUnit(model, np.where(spread > 0, spread, 1.0))


def _log_likelihoods(block: Rows, model: Family, coefs: Float[Array, "points _"]) -> Array:
    return loops.each(lambda coef: log_likelihood(model, block, coef), coefs)


def _path_of(model: Family, rows: Rows, schedule: Schedule) -> Path:
    return follow(_with_exact_unit(model, rows), [rows], schedule)[0]


@dataclass
class _Streamed:
    problem: Problem
    stream: Stream
    own_rows: int
    checkpoint: Resuming | None
    penalties: Mapping[str, Penalty]

    def __post_init__(self) -> None:
        self.feed = Feed(self.stream.reader, self.problem, self.own_rows, lambda rows: rows)

    @contextmanager
    def driving(self) -> Iterator[Rows]:
        with host():
            yield StreamedRows.of(self.problem.rows, self.feed)

    def _job(self, schedule: Schedule, cv: Tuning | None) -> dict[str, object]:
        """All that decides the paths. The criterion that chooses on them does not."""
        penalties = {
            part: [
                own.kind,
                *(v and float(v) for v in (own.strength, own.scale, own.mix, own.gamma)),
                own.exempt,
                own.groups,
            ]
            for part, own in self.penalties.items()
        }
        path = [len(schedule.ratios), float(schedule.ratios[-1])]
        return {
            "job": "path",
            "penalty": penalties,
            "points and depth": path,
            "folds": cv and fold_count(cv),
        }

    def paths(self, schedule: Schedule, cv: Tuning | None) -> tuple[Path, FoldScores | None]:
        problem, devices, job = self.problem, self.stream.devices, self._job(schedule, cv)
        seed = None if cv is None or cv.seed is None else resolve_seed(cv.seed)
        devices.require_same("their penalty", lambda: (repr(job), schedule.max_steps, seed))
        units = None if cv is None else read_units(problem, self.stream, problem.cluster_name)
        if units and problem.cluster_name is None and units.largest_weight > 1:
            raise ModelError(
                "Cross-validation puts the copies that a weight stands for in different folds, "
                "which streamed rows do not allow. Use tune='bic', or hold out whole units with "
                "cluster=."
            )
        log, seed = log_and_seed(self.checkpoint, problem, devices, job, seed)
        if cv is None or units is None:
            rows = LaneRows.of(problem.rows, self.feed)
            (path,) = Lockstep(self.feed, log).run(
                lambda _: _path_of(problem.model, rows, schedule)
            )
            return path, None
        return _with_folds(Lockstep(units.feed, log, (UNIT,)), schedule, fold_count(cv), seed)


def _with_folds(
    lockstep: Lockstep, schedule: Schedule, count: int, seed: int
) -> tuple[Path, FoldScores]:
    feed, model, salt = lockstep.feed, lockstep.feed.problem.model, salt_of(seed, 0)

    def rows_of(folds: np.ndarray) -> Rows:
        return reweighted(feed, with_folds, salt, 1.0 * folds)

    def prepare(fold: int) -> float:
        """A fold's weight. The last lane finds the first strength, which all the paths share."""
        if fold < count:
            return float(rows_of(np.arange(count) == fold).weight)
        return float(_path_of(model, rows_of(np.ones(count)), schedule.until(1)).top[0])

    def run(fold: int) -> tuple[Path, np.ndarray]:
        held = np.arange(count) == fold
        path = _path_of(model, rows_of(~held), schedule._replace(top=top))
        scores = (
            rows_of(held).prepared_for(model).total(_log_likelihoods, model, path.coef)
            if held.any()
            else 0
        )
        return path, np.where(path.converged & ~np.isnan(path.loglik), scores, np.nan)

    *sizes, top = lockstep.run(lambda lane: prepare(lane - count - 1), count + 1, first=count + 1)
    if not all(sizes):
        raise ModelError(
            f"One of the {count} folds is empty, as they are drawn at random. Use fewer."
        )
    *folds, (path, _) = lockstep.run(run, count + 1)
    return path, FoldScores(np.array([scores for _, scores in folds]), np.array(sizes))


def fit_penalized(
    first_pass: FirstPass,
    stream: Stream,
    checkpoint: Resuming | None,
    penalty: object,
    tune: object,
    max_steps: int,
) -> Fitted:
    problem, own_rows = first_pass
    specification, rows, model = problem.specification, problem.rows, problem.model
    penalties = read_penalties(penalty, specification, problem.recipe.parts)
    with host():
        guess = model.guess(rows.response, rows.weights, rows.offsets)[model.parts[0]]
        if specification.main_link is not None and model.main_unit(guess) is not None:
            raise ModelError(
                "A penalty with this link is not available for streamed data. Use the family's own "
                "link, or read the data into a frame."
            )
    what = f"The Hessian of {rows.width:,} streamed columns"
    require_memory(96 * rows.width**2, what, "Read the data into a frame, or use screen().")
    together = {part: own.groups for part, own in penalties.items()}
    grouped = standardized_by_all_rows(problem, stream, together)
    runner = _Streamed(grouped.problem, stream, own_rows, checkpoint, penalties)
    return replace(
        solve_penalized(grouped, penalties, tune, max_steps, runner=runner), stream=stream
    )


def refit(fitted: Fitted, unpenalized: Problem, kept: Kept) -> Fitted:
    """On the same rows, which are those that were complete for all the terms."""
    stream, smaller = stream_of(fitted, "A refit"), with_terms(sample_of(unpenalized), kept)
    request = stream.reader.request._replace(specification=smaller.specification)
    reader = replace(stream.reader, request=request, parts=smaller.recipe.parts)
    first_pass = read_problem(reader)
    again = Stream.of(reader, first_pass.problem)
    stream.require_digest([again.identity.digest], in_order=False)
    return solve_stream(first_pass, again, "observed" if request.cluster is None else "cluster")
