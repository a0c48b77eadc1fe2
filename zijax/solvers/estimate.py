"""A whole fit on arrays: start, maximize by the chosen method, and classify the solution."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
from jaxtyping import Bool, Int

from zijax.compilation.host import on_host
from zijax.errors import ModelError, check_choice, check_integer
from zijax.families.base import Family
from zijax.models.reparameterized import Rescaled
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import choose
from zijax.numerics.groups import Codes
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.solvers.constraint import LinearConstraint
from zijax.solvers.derivatives import Matrix, Quadratic, Slope
from zijax.solvers.em import expectation_maximization
from zijax.solvers.first_order import adam, lbfgs
from zijax.solvers.independent import dependence_of
from zijax.solvers.iteration import iterate
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.maximum import (
    Maximum,
    Smoothing,
    along_flat,
    classify,
    classify_without_hessian,
    invert,
)
from zijax.solvers.newton import MAX_STEPS, Scalar, maximize, not_started
from zijax.solvers.penalty import LikelihoodPenalty
from zijax.solvers.restriction import Point, Restriction, derived_among
from zijax.solvers.second_starts import SecondStarts
from zijax.solvers.solution import Solution
from zijax.solvers.start import least_squares_start
from zijax.solvers.status import Status

METHODS = {"newton": MAX_STEPS, "em": 1000, "plain_em": 20_000, "lbfgs": 5000, "adam": 5000}
"""Each method, with the number of steps that it is allowed by default."""
FIRST_ORDER = ("lbfgs", "adam")
PRECISIONS = ("float64", "float32")

_SINGLE_STEPS = 20
_MOST_SECOND_STARTS = 2


class Smoother(Module):
    """An estimator of a model that has more coefficients than the likelihood alone can fix."""

    parameter_name: ClassVar[str]
    """What a study's statistics call the parameters that say how smooth a fit is."""
    clusters: Codes | None = field(default=None, kw_only=True)
    """Each row's cluster, for a choice of smoothness that respects them."""
    errors: bool = static(default=True, kw_only=True)
    """Whether the covariance is wanted. Without it, there is one that only tells what ran off."""

    @abstractmethod
    def estimate(
        self, model: Family, rows: Rows, start: Coefficients | None, solver: "Solver"
    ) -> Maximum: ...

    @property
    def shrinkage(self) -> Coefficients | float:
        """For the least-squares start."""
        return 0

    def choice_covariance(self, maximum: Maximum) -> Matrix | float:
        """What the choice of smoothness adds to the covariance of one of its fits."""
        return 0

    def ridge(self, smoothing: Smoothing) -> Coefficients | None:
        """The prior precision of each coefficient, if the estimate is a posterior's mode."""
        return None

    @abstractmethod
    def holding(self, smoothing: Smoothing) -> "Smoother":
        """The same estimator, which no longer chooses how smooth to be."""


class Solver(Module):
    method: str = static(default="newton")
    max_steps: int = static(default=MAX_STEPS)
    confirm: bool = static(default=False)
    """Whether Newton's method evaluates its last point."""
    arrived: bool = static(default=False)
    """Whether a cheaper method converged to the start, so that one evaluation may confirm it."""
    near: bool = static(default=False)
    """Whether the start is the estimate from similar data, and so will not overshoot."""
    searches: bool = static(default=True)
    """Whether a small mixture may try second starts. A start that the user gave is the only one."""
    smoother: Smoother | None = None
    restriction: Restriction | None = None
    single: bool = static(default=False)
    """Whether Newton's method iterates in float32, and only finishes in float64."""
    hessian: bool = static(default=True)
    """Whether a first-order method ends with one, for the errors."""
    free: Coefficients | None = None
    """0 for each column that only pads a design, and else 1."""
    penalty: LikelihoodPenalty | None = None

    @classmethod
    def of(cls, method: str, max_steps: int | None = None, **options: Any) -> "Solver":
        check_choice("method", method, METHODS)
        steps = METHODS[method] if max_steps is None else check_integer("max_steps", max_steps)
        if steps > 10**7:
            raise ModelError(f"max_steps can be at most ten million, not {steps}.")
        return cls(method, steps, **options)

    @property
    def is_plain_newton(self) -> bool:
        """In float64, which is all that the host has."""
        return self.method == "newton" and not self.single

    def in_precision(self, precision: str) -> "Solver":
        check_choice("precision", precision, PRECISIONS)
        if precision == "float32" and self.method != "newton":
            raise ModelError("precision='float32' needs method='newton'.")
        return dataclasses.replace(self, single=precision == "float32")

    def smoothing(self, **changes: Any) -> "Solver":
        """With these changes to its smoother, if it has one."""
        if self.smoother is None:
            return self
        return dataclasses.replace(self, smoother=dataclasses.replace(self.smoother, **changes))

    def holding(self, maximum: Maximum) -> "Solver":
        """For refits that are to be as smooth as this one."""
        if self.smoother is None or maximum.smoothing is None:
            return self
        return dataclasses.replace(self, smoother=self.smoother.holding(maximum.smoothing))

    def choice_covariance(self, maximum: Maximum) -> Matrix | float:
        return 0 if self.smoother is None else self.smoother.choice_covariance(maximum)

    def first_guess(self, model: Family, rows: Rows) -> Coefficients:
        """Least squares, in which what a restriction adds stays at zero."""
        shrinkage = 0 if self.smoother is None else self.smoother.shrinkage
        if self.restriction is not None:
            shrinkage += 1e30 * derived_among(self.restriction, model, rows, and_added=True)
        start = least_squares_start(model, rows, shrinkage)
        if not dependence_of(model).own_parts:
            return start
        own, rows, units = in_own_units(model, rows)
        return start + units * dependence_of(own).own_start(rows, start / units)

    def set_up(
        self,
        model: Family,
        rows: Rows,
        start: Coefficients | None,
        jitter: Coefficients | float = 0,
    ) -> tuple[Likelihood, Point, Coefficients]:
        """What to maximize, from where, and the units of its coefficients."""
        start = self.first_guess(model, rows) if start is None else start
        model, rows, units = in_own_units(model, rows)
        start, likelihood = (
            start / units,
            Likelihood(model, rows.prepared_for(model), free=self.free),
        )
        if (restriction := self.restriction) is not None:
            free = restriction.reparameterization(model, rows, start, units[0])
            likelihood = likelihood.replace(reparameterization=free)
            jitter = (jitter + xp.zeros_like(start))[free.own]
        return likelihood, likelihood.point(start) + jitter, units

    def maximize_first_order(self, likelihood: Likelihood, start: Point) -> Solution[Slope]:
        start = adam(likelihood, start) if self.method == "adam" else start
        return lbfgs(likelihood, start, self.max_steps)

    def _maximize_single(self, likelihood: Likelihood, start: Point) -> Solution[Quadratic]:
        """If float32 is too coarse for these data, float64 does all the work."""
        unit, most = likelihood.unit, min(self.max_steps, _SINGLE_STEPS)
        # Rounding hides gains below this, but not the step that would make them.
        visible = 1e-3 + 1e-7 * likelihood.rows.weight / unit
        rough = maximize(likelihood.replace(single=True), start, most, unit, least_gain=visible)
        arrived = rough.status == Status.CONVERGED.value
        start = xp.where(arrived, rough.coef, start)
        found = maximize(
            likelihood, start, self.max_steps, unit, least_gain=1e-6, is_confirmed=arrived
        )
        return found._replace(steps=rough.steps + found.steps)

    def maximize(
        self, likelihood: Likelihood, start: Point, held: LinearConstraint | None = None
    ) -> Solution[Quadratic]:
        unit, rounding = likelihood.unit, likelihood.dependence.rounding
        if held is not None:
            restricted = held.restrict(likelihood, unit)
            return maximize(restricted, start, self.max_steps, unit, rounding=rounding)
        if self.method in FIRST_ORDER:
            rough = self.maximize_first_order(likelihood, start)
            # The Hessian that the errors need also confirms the maximum, or mends a stall.
            steps = xp.where(rough.status == Status.MAX_STEPS.value, 0, MAX_STEPS)
            found = maximize(likelihood, rough.coef, steps, unit, is_confirmed=True)
            return found._replace(steps=rough.steps + found.steps)
        if self.single:
            return self._maximize_single(likelihood, start)
        if self.method == "newton":
            steps, confirm = self.max_steps, self.confirm and not self.arrived
            return maximize(
                likelihood,
                start,
                steps,
                unit,
                confirm,
                is_confirmed=self.arrived,
                rounding=rounding,
            )
        return expectation_maximization(likelihood, start, self.max_steps, self.method == "em")

    def find_maximum(
        self,
        likelihood: Likelihood,
        start: Point,
        held: LinearConstraint | None = None,
        second_starts: SecondStarts | None = None,
    ) -> Solution[Quadratic]:
        """Maximize, with restarts unless the start is near."""
        run = partial(self.maximize, likelihood, held=held)
        return (
            run(start)
            if self.near
            else with_restarts(run, start, likelihood.unit, likelihood.origin, second_starts)
        )


def _offset_in_unit(rows: Rows, model: Rescaled) -> Rows:
    main = model.parts[0]
    return rows.replace(
        offsets={k: v / model.unit if k == main else v for k, v in rows.offsets.items()}
    )


def in_own_units(model: Family, rows: Rows) -> tuple[Family, Rows, Coefficients]:
    """An equivalent problem whose predictors are all pure numbers, and its coefficients' units."""
    spans, main = rows.spans(model), model.parts[0]
    units = xp.ones(rows.width, rows.weights.dtype)
    unit = model.main_unit(model.guess(rows.response, rows.weights, rows.offsets)[main])
    if unit is None:
        return model, rows, units
    unit = xp.stop_gradient(unit)
    rows = rows.mapped(_offset_in_unit, Rescaled(model, unit))
    own = dependence_of(model).in_unit(unit)
    return own, rows, xp.set_at(units, spans[main], unit) * dependence_of(own).own_units(rows)


class _RestartState(NamedTuple):
    runs: Int[Array, ""] | int
    start: Coefficients
    """Of the next run."""
    best: Solution[Quadratic]
    tried: Bool[Array, " second_starts"] | None
    again: Bool[Array, ""] | bool


@dataclass(frozen=True)
class _Restarts:
    """Each of its steps is a whole run of another estimator."""

    run: Callable[[Coefficients], Solution[Quadratic]]
    start: Coefficients
    placeholder: Solution[Quadratic]
    """Shaped like the result of a run."""
    unit: Scalar
    origin: Coefficients | float
    second_starts: SecondStarts | None

    def init(self) -> _RestartState:
        others = self.second_starts
        untried = None if others is None else xp.zeros(len(others.own), bool)
        return _RestartState(0, self.start, self.placeholder, untried, True)

    def step(self, state: _RestartState) -> _RestartState:
        runs, start, best, tried, _ = state
        new = self.run(start)
        higher = new.local.value > best.local.value + 1e-6 * self.unit
        arrived = new.status == Status.CONVERGED.value
        best = choose((runs == 0) | (higher & arrived), new, best)
        assert best.spectrum is not None
        covariance, flat, projector = invert(best.spectrum, self.unit)
        again = (runs == 0) & arrived & (xp.trace(projector) > 0.5)
        start = best.coef - along_flat(best.spectrum, projector, best.coef - self.origin)
        if (others := self.second_starts) is not None:
            assert tried is not None
            done = (
                again
                | (xp.sum(tried) >= _MOST_SECOND_STARTS)
                | (best.status != Status.CONVERGED.value)
            )
            chosen, ramp = others.best(start, xp.diagonal(covariance + flat), tried | done)
            start, again, tried = (
                xp.where(xp.any(chosen), ramp, start),
                again | xp.any(chosen),
                tried | chosen,
            )
        return _RestartState(runs + 1, start, best, tried, again)

    def is_running(self, state: _RestartState) -> Bool[Array, ""] | bool:
        return state.again


def with_restarts(
    run: Callable[[Coefficients], Solution[Quadratic]],
    start: Coefficients,
    unit: Scalar,
    origin: Coefficients | float = 0,
    second_starts: SecondStarts | None = None,
) -> Solution[Quadratic]:
    """If a run ends on a plateau, come back from it and run again. Then try the `second_starts`.

    Far out, a slope that points back inside is too small to see, and would pass for a boundary.
    """
    placeholder = not_started(start)
    if not on_host():
        traced = run = jax.jit(run)  # traced once, for its shapes and for the loop
        placeholder = jax.tree.map(xp.zeros_like, traced.eval_shape(start))
    return iterate(_Restarts(run, start, placeholder, unit, origin, second_starts)).best


def estimate(
    model: Family,
    rows: Rows,
    start: Coefficients | None,
    solver: Solver,
    jitter: Coefficients | float = 0,
    held: LinearConstraint | None = None,
    second_starts: SecondStarts | None = None,
) -> Maximum:
    """Maximize the likelihood of `rows`, whose columns are of moderate size.

    `jitter` moves the start, in units in which 1 is a large change of a predictor.
    `second_starts` are for a solver that does not search for its own.
    """
    run = partial(_maximum, start, solver, jitter, held, second_starts)
    found = dependence_of(model).estimate(rows, run, solver.max_steps)
    # A profile's point or a replicate keeps the signs of the estimate that it started from.
    is_free = held is None and not solver.near
    signs = dependence_of(model).signs(rows, found.coef) if is_free else None
    return found if signs is None else found.in_units(signs)


def _maximum(
    start: Coefficients | None,
    solver: Solver,
    jitter: Coefficients | float,
    held: LinearConstraint | None,
    second_starts: SecondStarts | None,
    model: Family,
    rows: Rows,
) -> Maximum:
    if solver.smoother is not None:
        return solver.smoother.estimate(model, rows, start, solver)
    if solver.penalty is not None:
        return solver.penalty.estimate(model, rows, start, solver.max_steps)
    likelihood, start, units = solver.set_up(model, rows, start, jitter)
    if not solver.hessian:
        solution = solver.maximize_first_order(likelihood, start)
        return classify_without_hessian(likelihood, solution).in_units(units)
    if held is not None:
        gradient, reparameterization = held.gradient * units, likelihood.reparameterization
        held = held._replace(
            gradient=gradient
            if reparameterization is None
            else gradient @ reparameterization.linear
        )
    searches = (
        solver.searches and solver.method == "newton" and not (solver.near or solver.restriction)
    )
    second_starts = SecondStarts.of(model, rows) if searches and held is None else second_starts
    return classify(
        likelihood, solver.find_maximum(likelihood, start, held, second_starts)
    ).in_units(units)


def maximum_near(
    likelihood: Likelihood, anchor: Point, least_gain: float | None = None
) -> Solution[Quadratic]:
    """With a weak pull towards the anchor, which keeps a separated level from running off."""

    def objective(point: Point) -> Quadratic:
        value, gradient, information = likelihood(point)
        pull, offset = 0.1 * likelihood.unit, point - anchor
        return Quadratic(
            value - 0.5 * pull * offset @ offset,
            gradient - pull * offset,
            information + pull * xp.eye(point.size, dtype=point.dtype),
        )

    return maximize(objective, anchor, 50, likelihood.unit, least_gain=least_gain)


def rough_estimate(model: Family, sample: Rows, restriction: Restriction | None) -> Coefficients:
    """A start for a large problem, from a sample of its rows, which may separate a rare level."""
    likelihood, anchor, units = Solver(restriction=restriction).set_up(model, sample, None)
    return units * likelihood.coef(maximum_near(likelihood, anchor).coef)
