"""A whole fit on arrays: start, climb by the chosen method, and conclude."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from zijax.errors import ModelError, check_choice, check_integer
from zijax.families.base import Family
from zijax.models.reparameterized import Rescaled
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import choose
from zijax.solvers.constraint import Held, Objective
from zijax.solvers.derivatives import Quadratic, expand
from zijax.solvers.em import expectation_maximization
from zijax.solvers.maximum import Maximum, Smoothing, along_flat, conclude, invert, typical_weight
from zijax.solvers.newton import MAX_STEPS, Scalar, Solution, maximize
from zijax.solvers.start import least_squares_start
from zijax.solvers.status import Status

METHODS = {"newton": MAX_STEPS, "em": 1000, "plain_em": 20_000}
"""Each method, with the number of steps that it is allowed by default."""


class Smoother(eqx.Module):
    """An estimator of a model that has more coefficients than the likelihood alone can fix."""

    clusters: Any = eqx.field(default=None, kw_only=True)
    """Each row's cluster, for a choice of smoothness that respects them."""
    errors: bool = eqx.field(static=True, default=True, kw_only=True)
    """Whether the covariance is wanted. Without it, there is one that only tells what ran off."""

    @abstractmethod
    def estimate(
        self, model: Family, rows: Rows, start: Coefficients | None, solver: "Solver"
    ) -> Maximum: ...

    @abstractmethod
    def holding(self, smoothing: Smoothing) -> "Smoother":
        """The same estimator, which no longer chooses how smooth to be."""


class Solver(eqx.Module):
    method: str = eqx.field(static=True, default="newton")
    max_steps: int = eqx.field(static=True, default=MAX_STEPS)
    confirm: bool = eqx.field(static=True, default=False)
    """Whether Newton's method evaluates its last point."""
    near: bool = eqx.field(static=True, default=False)
    """Whether the start is the estimate from similar data, and so will not overshoot."""
    smoother: Smoother | None = None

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

    def climb(
        self, model: Family, rows: Rows, start: Coefficients, held: Held | None = None
    ) -> Solution:
        unit = typical_weight(rows)
        objective: Objective = partial(expand, model, rows)
        if held is not None:
            objective = held.restrict(objective, unit)
        if self.method == "newton" or held is not None:
            return maximize(objective, start, self.max_steps, unit, self.confirm)
        return expectation_maximization(
            model, rows, start, self.max_steps, unit, self.method == "em"
        )


def in_own_units(model: Family, rows: Rows) -> tuple[Family, Rows, Coefficients]:
    """An equivalent problem whose predictors are all pure numbers, and its coefficients' units."""
    spans, main = rows.spans(model), model.parts[0]
    units = jnp.ones(max(span.stop for span in spans.values()), rows.weights.dtype)
    unit = model.main_unit(model.guess(rows.response, rows.weights, rows.offsets)[main])
    if unit is None:
        return model, rows, units
    unit = lax.stop_gradient(unit)
    offsets = {
        name: values / unit if name == main else values for name, values in rows.offsets.items()
    }
    return Rescaled(model, unit), rows.replace(offsets=offsets), units.at[spans[main]].set(unit)


def with_second_look(
    climb: Callable[[Coefficients], Solution], start: Coefficients, unit: Scalar
) -> Solution:
    """If a climb ends on a plateau, come back from it and climb again.

    Far out, a slope that points back inside is too small to see, and would pass for a boundary.
    """
    climb = jax.jit(climb)  # traced once, for its shapes and for the loop

    def attempt(state: tuple) -> tuple:
        count, start, best, _ = state
        new = climb(start)
        higher = new.local.value > best.local.value + 1e-6 * unit
        better = (count == 0) | (higher & (new.status == Status.CONVERGED.value))
        projector = invert(new.spectrum, unit)[2]
        again = (count == 0) & (new.status == Status.CONVERGED.value) & (jnp.trace(projector) > 0.5)
        return (
            count + 1,
            new.coef - along_flat(new.spectrum, projector, new.coef),
            choose(better, new, best),
            again,
        )

    nothing = jax.tree.map(jnp.zeros_like, climb.eval_shape(start))
    return lax.while_loop(lambda state: state[-1], attempt, (0, start, nothing, True))[2]


def estimate(
    model: Family,
    rows: Rows,
    start: Coefficients | None,
    solver: Solver,
    jitter: Any = 0,
    held: Held | None = None,
) -> Maximum:
    """Maximize the likelihood of `rows`, whose columns are of moderate size.

    `jitter` moves the start, in units in which 1 is a large change of a predictor.
    """
    if solver.smoother is not None:
        return solver.smoother.estimate(model, rows, start, solver)
    start = least_squares_start(model, rows) if start is None else start
    model, rows, units = in_own_units(model, rows)
    start, rows = start / units + jitter, rows.prepared_for(model)

    def climb(start: Coefficients) -> Solution:
        return solver.climb(
            model, rows, start, held and held._replace(gradient=held.gradient * units)
        )

    solution = climb(start) if solver.near else with_second_look(climb, start, typical_weight(rows))
    return conclude(model, rows, solution).in_units(units)


def rough_estimate(model: Family, sample: Rows) -> Coefficients:
    """A start for a large problem, from a sample of its rows.

    A weak pull towards the least-squares start keeps a rare level, which the sample may
    separate, from running off.
    """
    anchor, unit = least_squares_start(model, sample), typical_weight(sample)
    model, sample, units = in_own_units(model, sample)
    anchor, sample = anchor / units, sample.prepared_for(model)

    def objective(coef: Coefficients) -> Quadratic:
        value, gradient, information = expand(model, sample, coef)
        pull, offset = 0.1 * unit, coef - anchor
        return Quadratic(
            value - 0.5 * pull * offset @ offset,
            gradient - pull * offset,
            information + pull * jnp.eye(coef.size, dtype=coef.dtype),
        )

    return units * maximize(objective, anchor, 50, unit).coef
