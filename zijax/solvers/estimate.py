"""A whole fit on arrays: start, climb by the chosen method, and conclude."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import field
from functools import partial
from typing import Any, ClassVar

import jax

from zijax.compilation.host import on_host
from zijax.errors import ModelError, check_choice, check_integer
from zijax.families.base import Family
from zijax.models.dependent import Dependent
from zijax.models.reparameterized import Rescaled
from zijax.models.rows import Coefficients, Rows
from zijax.numerics import loops
from zijax.numerics.arrays import choose
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.solvers.constraint import LinearConstraint
from zijax.solvers.derivatives import Quadratic
from zijax.solvers.em import expectation_maximization
from zijax.solvers.first_order import Ascent, adam, lbfgs
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.maximum import (
    Maximum,
    Smoothing,
    along_flat,
    classify,
    classify_without_hessian,
    invert,
)
from zijax.solvers.newton import MAX_STEPS, Scalar, Solution, maximize, not_started
from zijax.solvers.restriction import Point, Restriction, derived_among
from zijax.solvers.second_starts import SecondStarts
from zijax.solvers.start import least_squares_start
from zijax.solvers.status import Status

METHODS = {"newton": MAX_STEPS, "em": 1000, "plain_em": 20_000, "lbfgs": 5000, "adam": 5000}
"""Each method, with the number of steps that it is allowed by default."""
FIRST_ORDER = ("lbfgs", "adam")

_SINGLE_STEPS = 20
_MOST_SECOND_STARTS = 2


class Smoother(Module):
    """An estimator of a model that has more coefficients than the likelihood alone can fix."""

    parameter_name: ClassVar[str]
    """What a study's statistics call the parameters that say how smooth a fit is."""
    clusters: Any = field(default=None, kw_only=True)
    """Each row's cluster, for a choice of smoothness that respects them."""
    errors: bool = static(default=True, kw_only=True)
    """Whether the covariance is wanted. Without it, there is one that only tells what ran off."""

    @abstractmethod
    def estimate(
        self, model: Family, rows: Rows, start: Coefficients | None, solver: "Solver"
    ) -> Maximum: ...

    @property
    def shrinkage(self) -> Any:
        """For the least-squares start."""
        return 0

    def choice_covariance(self, maximum: Maximum) -> Any:
        """What the choice of smoothness adds to the covariance of one of its fits."""
        return 0

    def ridge(self, smoothing: Smoothing) -> Coefficients | None:
        """The prior precision of each coefficient, if the estimate is a posterior's mode."""
        return None

    @abstractmethod
    def holding(self, smoothing: Smoothing) -> "Smoother":
        """The same estimator, which no longer chooses how smooth to be."""


class Equations(Dependent):
    """A model that is known by estimating equations, and has no likelihood."""

    @abstractmethod
    def solve(self, rows: Rows, independent: Maximum, max_steps: int) -> Maximum:
        """From the fit of independent rows, whose covariance the result keeps as a yardstick."""

    @abstractmethod
    def influences(self, rows: Rows, maximum: Maximum) -> Any:
        """How far each unit moves the estimate."""


class Solver(Module):
    method: str = static(default="newton")
    max_steps: int = static(default=MAX_STEPS)
    confirm: bool = static(default=False)
    """Whether Newton's method evaluates its last point."""
    near: bool = static(default=False)
    """Whether the start is the estimate from similar data, and so will not overshoot."""
    searches: bool = static(default=True)
    """Whether a small mixture may try second starts. A start that the user gave is the only one."""
    smoother: Smoother | None = None
    restriction: Restriction | None = None
    single: bool = static(default=False)
    """Whether Newton's method climbs in float32, and only finishes in float64."""
    hessian: bool = static(default=True)
    """Whether a first-order method ends with one, for the errors."""
    free: Coefficients | None = None
    """0 for each column that only pads a design, and else 1."""

    @classmethod
    def of(cls, method: str, max_steps: int | None = None, **options: Any) -> "Solver":
        check_choice("method", method, METHODS)
        steps = METHODS[method] if max_steps is None else check_integer("max_steps", max_steps)
        if steps > 10**7:
            raise ModelError(f"max_steps can be at most ten million, not {steps}.")
        return cls(method, steps, **options)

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

    def choice_covariance(self, maximum: Maximum) -> Any:
        return 0 if self.smoother is None else self.smoother.choice_covariance(maximum)

    def first_guess(self, model: Family, rows: Rows) -> Coefficients:
        """Least squares, in which what a restriction adds stays at zero."""
        shrinkage = 0 if self.smoother is None else self.smoother.shrinkage
        if self.restriction is not None:
            shrinkage += 1e30 * derived_among(self.restriction, model, rows, and_added=True)
        start = least_squares_start(model, rows, shrinkage)
        if isinstance(model, Dependent):
            own, rows, _ = in_own_units(model, rows)
            return start + own.origin(rows)  # type: ignore[attr-defined]
        return start

    def set_up(
        self, model: Family, rows: Rows, start: Coefficients | None, jitter: Any = 0
    ) -> tuple[Likelihood, Point, Coefficients]:
        """What to climb, from where, and the units of its coefficients."""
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

    def ascend(self, likelihood: Likelihood, start: Point) -> Ascent:
        start = adam(likelihood, start) if self.method == "adam" else start
        return lbfgs(likelihood, start, self.max_steps)

    def _climb_single(self, likelihood: Likelihood, start: Point) -> Solution:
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

    def climb(
        self, likelihood: Likelihood, start: Point, held: LinearConstraint | None = None
    ) -> Solution:
        unit = likelihood.unit
        if held is not None:
            return maximize(held.restrict(likelihood, unit), start, self.max_steps, unit)
        if self.method in FIRST_ORDER:
            ascent = self.ascend(likelihood, start)
            # The Hessian that the errors need also confirms the maximum, or mends a stall.
            steps = xp.where(ascent.status == Status.MAX_STEPS.value, 0, MAX_STEPS)
            found = maximize(likelihood, ascent.point, steps, unit, is_confirmed=True)
            return found._replace(steps=ascent.steps + found.steps)
        if self.single:
            return self._climb_single(likelihood, start)
        if self.method == "newton":
            return maximize(likelihood, start, self.max_steps, unit, self.confirm)
        return expectation_maximization(likelihood, start, self.max_steps, self.method == "em")

    def find_maximum(
        self,
        likelihood: Likelihood,
        start: Point,
        held: LinearConstraint | None = None,
        second_starts: SecondStarts | None = None,
    ) -> Solution:
        """Climb, with a second look unless the start is near."""
        climb = partial(self.climb, likelihood, held=held)
        return (
            climb(start)
            if self.near
            else with_restarts(climb, start, likelihood.unit, likelihood.origin, second_starts)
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
    model = model.in_unit(unit) if isinstance(model, Dependent) else Rescaled(model, unit)
    return model, rows, xp.set_at(units, spans[main], unit)


def with_restarts(
    climb: Callable[[Coefficients], Solution],
    start: Coefficients,
    unit: Scalar,
    origin: Any = 0,
    second_starts: SecondStarts | None = None,
) -> Solution:
    """If a run ends on a plateau, come back from it and run again. Then try the `second_starts`.

    Far out, a slope that points back inside is too small to see, and would pass for a boundary.
    """
    nothing = not_started(start)
    if not on_host():
        traced = climb = jax.jit(climb)  # traced once, for its shapes and for the loop
        nothing = jax.tree.map(xp.zeros_like, traced.eval_shape(start))

    def attempt(state: tuple) -> tuple:
        count, start, best, tried, _ = state
        new = climb(start)
        higher = new.local.value > best.local.value + 1e-6 * unit
        arrived = new.status == Status.CONVERGED.value
        best = choose((count == 0) | (higher & arrived), new, best)
        covariance, flat, projector = invert(best.spectrum, unit)
        again = (count == 0) & arrived & (xp.trace(projector) > 0.5)
        start = best.coef - along_flat(best.spectrum, projector, best.coef - origin)
        if second_starts is not None:
            done = (
                again
                | (xp.sum(tried) >= _MOST_SECOND_STARTS)
                | (best.status != Status.CONVERGED.value)
            )
            chosen, ramp = second_starts.best(start, xp.diagonal(covariance + flat), tried | done)
            start, again, tried = (
                xp.where(xp.any(chosen), ramp, start),
                again | xp.any(chosen),
                tried | chosen,
            )
        return count + 1, start, best, tried, again

    untried = None if second_starts is None else xp.zeros(len(second_starts.own), bool)
    return loops.while_loop(lambda state: state[-1], attempt, (0, start, nothing, untried, True))[2]


def estimate(
    model: Family,
    rows: Rows,
    start: Coefficients | None,
    solver: Solver,
    jitter: Any = 0,
    held: LinearConstraint | None = None,
    second_starts: SecondStarts | None = None,
) -> Maximum:
    """Maximize the likelihood of `rows`, whose columns are of moderate size.

    `jitter` moves the start, in units in which 1 is a large change of a predictor.
    `second_starts` are for a solver that does not search for its own.
    """
    if isinstance(model, Equations):
        counted = rows.replace(weights=rows.weights * rows.context.multiplicity)
        return model.solve(rows, estimate(model.family, counted, start, solver), solver.max_steps)
    if solver.smoother is not None:
        return solver.smoother.estimate(model, rows, start, solver)
    likelihood, start, units = solver.set_up(model, rows, start, jitter)
    if not solver.hessian:
        return classify_without_hessian(likelihood, solver.ascend(likelihood, start)).in_units(
            units
        )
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


def rough_estimate(model: Family, sample: Rows, restriction: Restriction | None) -> Coefficients:
    """A start for a large problem, from a sample of its rows.

    A weak pull towards the least-squares start keeps a rare level, which the sample may
    separate, from running off.
    """
    likelihood, anchor, units = Solver(restriction=restriction).set_up(model, sample, None)

    def objective(point: Point) -> Quadratic:
        value, gradient, information = likelihood(point)
        pull, offset = 0.1 * likelihood.unit, point - anchor
        return Quadratic(
            value - 0.5 * pull * offset @ offset,
            gradient - pull * offset,
            information + pull * xp.eye(point.size, dtype=point.dtype),
        )

    return units * likelihood.coef(maximize(objective, anchor, 50, likelihood.unit).coef)
