"""Profile likelihood: each value of the other coefficients gets the curve that suits it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zijax.families.base import Family
from zijax.features.local.curve import (
    Curve,
    Polynomials,
    curve_basis,
    evidence_of,
    held,
    level,
    solve_curve,
)
from zijax.features.local.windows import KernelWindow
from zijax.models.rows import Coefficients, Rows
from zijax.numerics import linear
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Quadratic, expand
from zijax.solvers.estimate import Solver, with_restarts
from zijax.solvers.likelihood import Likelihood, typical_weight
from zijax.solvers.maximum import Maximum, classify
from zijax.solvers.newton import maximize_with_memory
from zijax.solvers.solution import Solution


class CurvePlaces(NamedTuple):
    """Where the curve's knots, and the other coefficients, lie among them all."""

    curve: slice
    others: np.ndarray

    @classmethod
    def of(cls, model: Family, rows: Rows) -> "CurvePlaces":
        spans = rows.spans(model)
        curve, size = spans[model.inflation_parts[0]], max(span.stop for span in spans.values())
        return cls(curve, np.delete(np.arange(size), curve))

    def join(self, others: Array, curve: Array) -> Array:
        first = self.curve.start
        return xp.concatenate([others[:first], curve, others[first:]])


class CurveFit(NamedTuple):
    """Coefficients with their curve, and the whole log-likelihood around them."""

    coef: Coefficients
    curve: Curve
    local: Quadratic
    tangent: Float[Array, "coefficients others"]
    """How all coefficients follow those that are not the curve's."""


def point_at(
    model: Family, rows: Rows, window: KernelWindow, others: Coefficients, start: Polynomials
) -> CurveFit:
    places, basis = CurvePlaces.of(model, rows), curve_basis(rows, model.inflation_parts[0])
    evidence = evidence_of(model, rows, places.join(others, start[0]))
    curve = solve_curve(window, basis, evidence, rows.weights, start)
    coef = places.join(others, curve.log_odds)
    local = expand(model, rows, coef)
    pull = curve.smoother @ local.information[places.curve, places.others]
    tangent = places.join(xp.eye(others.size), -linear.solve(curve.feedback, pull))
    return CurveFit(coef, curve, local, tangent)


def profile(
    model: Family, rows: Rows, window: KernelWindow, start: Coefficients, solver: Solver
) -> tuple[Maximum, CurveFit]:
    """The maximum over the other coefficients, on prepared rows, and the point that it is at."""
    places, unit = CurvePlaces.of(model, rows), typical_weight(rows)

    def objective(others: Coefficients, last: CurveFit) -> tuple[Quadratic, CurveFit]:
        ahead = last.tangent[places.curve] @ (others - last.coef[places.others])
        guess = xp.add_at(last.curve.polynomials, 0, xp.clip(ahead, -1, 1))
        point = point_at(model, rows, window, others, guess)
        (value, gradient, information), tangent = point.local, point.tangent
        value = xp.where(point.curve.converged, value, xp.nan)
        # The curve's own second derivatives are left out: its scores, which they multiply, are
        # small. The gradient is exact, so the maximum is too.
        return Quadratic(value, gradient @ tangent, tangent.T @ information @ tangent), point

    polynomials, size, knots = level(window, start[places.curve]), start.size, len(window.kernel)
    pairs = xp.zeros((knots, knots))
    curve = Curve(polynomials, xp.array(False), pairs, pairs, xp.zeros(knots))
    local = Quadratic(xp.zeros(()), xp.zeros(size), xp.zeros((size, size)))
    first = CurveFit(start, curve, local, xp.zeros((size, len(places.others))))

    def run(others: Coefficients) -> Solution[Quadratic]:
        return maximize_with_memory(
            objective, others, first, solver.max_steps, unit, solver.confirm
        )

    others = start[places.others]
    solution = run(others) if solver.near else with_restarts(run, others, unit)
    point: CurveFit = solution.memory
    point = point._replace(
        coef=point.coef + point.tangent @ (solution.coef - point.coef[places.others])
    )
    parametric = held(rows, model.inflation_parts[0], point.coef[places.curve])
    return classify(Likelihood(model, parametric), solution), point
