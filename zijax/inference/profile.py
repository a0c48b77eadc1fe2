"""The profile likelihood of a coefficient, and the intervals cut from it."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from zijax.errors import ModelError, warn
from zijax.families import Family
from zijax.formula.inputs import NumbersLike
from zijax.formula.table import read_numbers
from zijax.inference.delta import critical_value
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted
from zijax.models.rows import Coefficients, Rows
from zijax.numerics import loops
from zijax.numerics.arrays import Values, choose, namespace
from zijax.numerics.library import xp
from zijax.numerics.module import Module
from zijax.numerics.types import Array
from zijax.parallel.batches import run_replicates
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.solvers.constraint import LinearConstraint
from zijax.solvers.estimate import Solver, estimate, in_own_units
from zijax.solvers.maximum import Maximum
from zijax.solvers.newton import Matrix, Scalar
from zijax.solvers.penalty import LikelihoodPenalty
from zijax.solvers.restriction import Restriction
from zijax.solvers.status import reached_supremum

_MOST_FITS = 60
_HIGHER = -1e-3  # a deviance below this is no rounding error
Plan = TypeVar("Plan")
Result = TypeVar("Result")


class ProfilePoint(NamedTuple):
    shift: Scalar
    """How far the coefficient is held from its estimate."""
    deviance: Scalar
    """Twice the fall in the log-likelihood, with any penalty; NaN if the fit there failed."""
    coef: Coefficients
    loglik: Scalar


class PenalizedProfile(NamedTuple):
    """For a fit that maximized a penalized or constrained likelihood, which is then profiled."""

    penalty: LikelihoodPenalty
    peak: Scalar

    @classmethod
    def of(cls, fitted: Fitted, rows: Rows) -> "PenalizedProfile | None":
        if (penalty := fitted.problem.estimator) is None:
            return None
        return cls(penalty, penalty.at(fitted.problem.model, rows, fitted.maximum.coef).value)


class _EndSearch(NamedTuple):
    """The search for one end of an interval. Distances are from the estimate."""

    fits: int | Int[Array, ""]
    trial: Scalar
    """The distance to try next."""
    inside: ProfilePoint
    """The farthest point known to be within the interval."""
    outside: Scalar
    """The least distance known to be beyond it."""
    previous: Scalar
    previous_root: Scalar
    """The root of the deviance at the previous distance."""
    least_deviance: Scalar
    found: Scalar
    """NaN until the search ends."""


class Profile(Module):
    """Of the function `gradient @ coef`."""

    model: Family
    rows: Rows
    restriction: Restriction | None
    maximum: Maximum
    gradient: Coefficients
    penalized: PenalizedProfile | None = None

    @property
    def top(self) -> ProfilePoint:
        return ProfilePoint(xp.zeros(()), xp.zeros(()), self.maximum.coef, self.maximum.loglik)

    def at(self, shift: Scalar, near: ProfilePoint) -> ProfilePoint:
        maximum, gradient = self.maximum, self.gradient
        loose = maximum.undetermined(gradient)
        tangent = xp.where(loose, maximum.flat, maximum.covariance) @ gradient
        start = near.coef + (shift - near.shift) * tangent / (tangent @ gradient)
        if self.penalized is not None:
            along = xp.linalg.svd(gradient[None])[2][1:].T
            best = self.penalized.penalty.highest_along(self.model, self.rows, start, along)
            deviance = 2 * (self.penalized.peak - best.value)
            return ProfilePoint(shift, deviance, best.coef, best.loglik)
        held = LinearConstraint(gradient, gradient @ maximum.coef + shift)
        found = estimate(
            self.model, self.rows, start, Solver(restriction=self.restriction), held=held
        )
        deviance = 2 * (maximum.loglik - found.loglik)
        deviance = xp.where(reached_supremum(found.status), deviance, xp.nan)
        return ProfilePoint(shift, deviance, found.coef, found.loglik)

    def end(self, side: Int[Array, ""], critical: Scalar) -> tuple[Scalar, Scalar]:
        """Where the root of the deviance reaches `critical`, and the least deviance on the way.

        That root is nearly linear, so secants need few fits. They are kept within a bracket.
        """
        maximum, gradient = self.maximum, self.gradient
        unit, se = xp.linalg.norm(gradient), xp.sqrt(gradient @ maximum.covariance @ gradient)
        loose = maximum.undetermined(gradient)
        first = xp.where(loose, unit, critical * se)
        # Near a boundary the standard error is huge, and says nothing about the other side.
        beside = xp.maximum(unit, xp.abs(gradient @ maximum.coef))
        first = xp.minimum(first, xp.maximum(beside, first / 64))
        farthest = 256 * xp.maximum(unit, first)

        def probe(state: _EndSearch) -> _EndSearch:
            count, distance, inside, outside, before, before_root, least, _ = state
            point = self.at(side * distance, inside)
            root = xp.sqrt(xp.maximum(point.deviance, 0))
            within = root < critical
            inside, outside = choose(within, (point, outside), (inside, distance))
            low, open_ended = xp.abs(inside.shift), xp.isinf(outside)
            secant = distance + (critical - root) * (distance - before) / (root - before_root)
            usable = (secant > low) & (secant < xp.where(open_ended, 2 * low, outside))
            # Every fourth trial halves the bracket, in case the secants only creep.
            usable &= (count < 6) | (count % 4 != 0)
            trial = xp.where(usable, secant, xp.where(open_ended, 2 * low, (low + outside) / 2))
            arrived = (xp.abs(root - critical) < 1e-5) | (
                (outside - low < 1e-7 * distance) & ~xp.isnan(root) & ~within
            )
            found = xp.where(arrived, distance, xp.where(low > farthest, xp.inf, xp.nan))
            least = xp.fmin(least, point.deviance)
            return _EndSearch(count + 1, trial, inside, outside, distance, root, least, found)

        zero = xp.zeros(())
        begin = _EndSearch(0, first, self.top, zero + xp.inf, zero, zero, zero, zero + xp.nan)
        if self.penalized is not None:
            bound = -self.penalized.penalty.least(self.model, self.rows, -side * gradient)
            if np.isfinite(room := bound - side * gradient @ maximum.coef):
                if (deviance := self.at(side * room, self.top).deviance) < critical**2:
                    return side * bound + 0.0, xp.fmin(deviance, 0)
                begin = begin._replace(trial=xp.minimum(first, room / 2), outside=room)
        last = loops.while_loop(
            lambda state: xp.isnan(state.found) & (state.fits < _MOST_FITS), probe, begin
        )
        return gradient @ maximum.coef + side * last.found, last.least_deviance


class IntervalsPlan(NamedTuple):
    """For an interval of each of several linear functions of the coefficients."""

    model: Family
    rows: Rows
    restriction: Restriction | None
    maximum: Maximum
    gradients: Float[Array, "functions coefficients"]
    criticals: Float[Array, " functions"]
    penalized: PenalizedProfile | None = None


def end_by_index(plan: IntervalsPlan, index: Int[Array, ""]) -> tuple[Scalar, Scalar]:
    model, rows, restriction, maximum, gradients, criticals, penalized = plan
    profile = Profile(model, rows, restriction, maximum, gradients[index // 2], penalized)
    return profile.end(2 * (index % 2) - 1, criticals[index // 2])


def _walk(plan: tuple[Profile, Float[Array, "2 points"]], side: Int[Array, ""]) -> Array:
    """Deviances and log-likelihoods outwards from the estimate, each fit starting from the last."""
    profile, shifts = plan

    def step(near: ProfilePoint, shift: Scalar) -> tuple[ProfilePoint, Array]:
        point = loops.cond(xp.isnan(shift), lambda: near, lambda: profile.at(shift, near))
        return choose(xp.isnan(point.deviance), near, point), xp.stack(
            [point.deviance, point.loglik]
        )

    return loops.scan(step, profile.top, shifts[side])[1]


def _run(
    fitted: Fitted,
    function: Callable[[Plan, Array], Result],
    plan: Callable[[Rows], Plan],
    count: int,
) -> Result:
    working = (
        fitted.problem.dependence.working_bytes(fitted.problem.rows.size)
        + 64 * fitted.problem.rows.size
        + 160 * fitted.maximum.coef.size**2
    )
    with driving(fitted.problem) as rows:
        return run_replicates(
            function, plan(rows), count, working_bytes=working, output_bytes=2**12, label="profile"
        )


def widening(
    maximum: Maximum, covariance: Matrix, gradients: Float[Array, "*functions coefficients"]
) -> Values:
    """The error by this covariance over the model's own, which rescales a profile."""
    library, loose = namespace(covariance), maximum.undetermined(gradients)
    chosen, own = (
        library.sum(gradients @ v * gradients, axis=-1) for v in (covariance, maximum.covariance)
    )
    return library.sqrt(library.where(loose, 1, chosen) / library.where(loose, 1, own))


def _guide(fitted: Fitted, rows: Rows) -> Maximum:
    """Its covariance sets the first steps, so it must let a coefficient leave an active bound."""
    problem, maximum = fitted.problem, fitted.bare_maximum
    if not problem.parameters.has_active_bound:
        return maximum
    variances = in_own_units(problem.model, rows)[2] ** 2 / problem.nobs
    is_moved = np.abs(problem.parameters.held_axes).max(axis=0) > 1e-8
    return replace(maximum, covariance=maximum.covariance + np.diag(variances * is_moved))


def _widening_of(fitted: Fitted, chosen: Bool[np.ndarray, " coefficients"]) -> Values:
    parameters = fitted.problem.parameters
    if fitted.cov != "observed" and parameters.has_active_bound:
        raise ModelError(
            "At an active bound the profile likelihood has no robust form. Use a bootstrap, or fit "
            "with cov='observed'."
        )
    if parameters.has_active_bound:
        return np.ones(np.count_nonzero(chosen))
    return widening(fitted.maximum, fitted.covariance, parameters.transform[chosen])


def _report(problem: Problem, values: Values, deviances: Values) -> None:
    if np.any(deviances < _HIGHER):
        remedy = "starts=20" if problem.features.allow(Operation.SEVERAL_STARTS) else "start="
        warn(
            f"The profile found a log-likelihood {-np.nanmin(deviances) / 2:.3g} above the fit's, "
            f"which is therefore only a local maximum. Fit again with {remedy}."
        )
    if lost := np.isnan(values).sum():
        warn(f"{lost} value(s) of the profile are NaN, because the fits there did not converge.")


def require_profile(problem: Problem) -> None:
    problem.features.require(Operation.PROFILE)
    problem.require_rows("A profile", "Use Wald intervals.")


def _require_in_likelihood(problem: Problem, parts: Iterable[str]) -> None:
    if lost := set(parts) & set(problem.features.integrated_parts):
        raise ModelError(
            f"With reml=True the {min(lost)} coefficients are integrated out, so they have no "
            "profile. Use Wald or bootstrap intervals for them, and profile() or "
            "variance_components(method='profile') for the others."
        )


def profile_intervals(
    fitted: Fitted, level: float, chosen: bool | Bool[np.ndarray, " coefficients"] = True
) -> Float[np.ndarray, "coefficients 2"]:
    fitted.require_converged("a profile")
    require_profile(fitted.problem)
    problem, kept = fitted.problem, fitted.problem.parameters.estimated & chosen
    _require_in_likelihood(problem, fitted.index.get_level_values(0)[kept])
    gradients = problem.parameters.transform[kept]
    criticals = critical_value(level, fitted.error_df) * _widening_of(fitted, kept)

    def plan(rows: Rows) -> IntervalsPlan:
        fit = problem.model, rows, problem.restriction, _guide(fitted, rows)
        return IntervalsPlan(*fit, gradients, criticals, PenalizedProfile.of(fitted, rows))

    found, deviances = _run(fitted, end_by_index, plan, 2 * len(gradients))
    _report(problem, found, deviances)
    ends = np.full((len(kept), 2), np.nan)
    ends[kept] = found.reshape(-1, 2)
    return ends


def profile_curve(fitted: Fitted, part: str, term: str, values: NumbersLike | None) -> pd.DataFrame:
    fitted.require_converged("a profile")
    require_profile(fitted.problem)
    problem, position = fitted.problem, fitted.position(part, term)
    _require_in_likelihood(problem, [part])
    if not problem.parameters.estimated[position]:
        state = "redundant" if problem.parameters.redundant[position] else "fixed"
        raise ModelError(f"The {part} term {term!r} is {state}, so it has no profile.")
    gradient, centre, se = (
        problem.parameters.transform[position],
        fitted.coef[position],
        fitted.se[position],
    )
    factor = _widening_of(fitted, np.arange(len(fitted.coef)) == position)
    if values is None and problem.parameters.pinned[position]:
        with driving(problem) as rows:
            se = np.sqrt(gradient @ _guide(fitted, rows).covariance @ gradient)
    if values is None:
        reach = abs(centre) + 3 * np.linalg.norm(gradient)
        values = centre + np.linspace(-1, 1, 61) * np.fmin(3.5 * se, max(reach, se / 64))
    values = read_numbers(values, "values")
    shifts = values - centre
    sides = [np.flatnonzero(chosen) for chosen in (shifts < 0, shifts >= 0)]
    sides = [side[np.argsort(np.abs(shifts[side]))] for side in sides]
    padded = np.full((2, 64 * -(-len(values) // 64)), np.nan)
    for row, side in zip(padded, sides, strict=True):
        row[: len(side)] = shifts[side]

    def plan(rows: Rows) -> tuple:
        fit = problem.model, rows, problem.restriction, _guide(fitted, rows)
        return Profile(*fit, gradient, PenalizedProfile.of(fitted, rows)), padded

    deviance, loglik = np.empty((2, len(values)))
    for row, side in zip(_run(fitted, _walk, plan, 2), sides, strict=True):
        deviance[side], loglik[side] = row[: len(side)].T
    _report(problem, deviance, deviance)
    return pd.DataFrame(
        {
            "value": values,
            "loglik": np.where(np.isnan(deviance), np.nan, loglik),
            "deviance": deviance / factor**2,
        }
    )
