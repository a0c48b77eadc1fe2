"""The estimator of a fit that has linear constraints, a penalty on its coefficients, or both."""

from dataclasses import replace
from functools import partial

import numpy as np

from zijax.compilation.host import on_host
from zijax.families.base import Family
from zijax.models.rows import Coefficients, Rows
from zijax.solvers.active_set import maximize_within
from zijax.solvers.derivatives import Matrix, Quadratic
from zijax.solvers.estimate import Solver, in_own_units, with_restarts
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.maximum import Maximum, classify
from zijax.solvers.newton import MAX_STEPS
from zijax.solvers.penalty import CoefficientPenalty, Directions, LikelihoodPenalty, PenalizedPoint
from zijax.solvers.polyhedron import Axes, Polyhedron, split_axes
from zijax.solvers.second_starts import SecondStarts
from zijax.solvers.solution import Solution
from zijax.solvers.status import Status, reached_supremum

_ROUNDING = 1e-14


def _on_face(matrix: Matrix, across: Axes, along: Axes, margin: float) -> Matrix:
    """The margin gives rounding a sign, so that what is held never seems to have run off."""
    kept = along.T @ along
    return kept @ matrix @ kept + margin * np.trace(matrix) * across.T @ across


class Conditioned(LikelihoodPenalty):
    """A constraint is a penalty too: one that is infinite outside the region."""

    region: Polyhedron
    penalty: CoefficientPenalty | None

    def _objective(
        self, likelihood: Likelihood, units: Coefficients, point: Coefficients
    ) -> Quadratic:
        value, gradient, information = local = likelihood(point)
        if self.penalty is None:
            return local
        cost, slope, curvature = self.penalty.expansion(units * point)
        return Quadratic(
            value - cost, gradient - units * slope, information + units * curvature * units[:, None]
        )

    def estimate(
        self, model: Family, rows: Rows, start: Coefficients | None, max_steps: int
    ) -> Maximum:
        assert on_host()
        likelihood, point, units = Solver().set_up(model, rows, start)
        region, unit = self.region.through(np.diag(units)), float(likelihood.unit)
        objective = partial(self._objective, likelihood, units)

        def run(start: Coefficients) -> Solution[Quadratic]:
            inside = region.nearest(np.nan_to_num(start))
            assert inside is not None  # binding refuses an empty region
            return maximize_within(objective, region, inside, max_steps, unit)

        others = SecondStarts.of(model, rows) if start is None else None
        solution = with_restarts(run, point, likelihood.unit, likelihood.origin, others)
        found = classify(likelihood, solution)
        if solution.status != Status.NOT_FINITE:
            found = replace(found, loglik=likelihood.value(found.coef))
        across, along = split_axes(region.normals[region.tight(np.asarray(found.coef))])
        if len(across) > region.rank:
            found = replace(found, status=np.maximum(found.status, Status.BOUNDARY.value))
        covariance = _on_face(found.covariance, across, along, _ROUNDING)
        flat = _on_face(found.flat, across, along, -_ROUNDING)
        found = replace(found, covariance=covariance, flat=flat, products=len(across))
        return found.in_units(units)

    def at(self, model: Family, rows: Rows, coef: Coefficients) -> PenalizedPoint:
        likelihood, point, units = Solver().set_up(model, rows, coef)
        value = self._objective(likelihood, units, point).value
        return PenalizedPoint(coef, likelihood.value(point), value)

    def least(self, model: Family, rows: Rows, gradient: Coefficients) -> float:
        if self.region.is_equation.all():
            return -np.inf
        units = np.asarray(in_own_units(model, rows)[2])
        length = float(np.linalg.norm(scaled := np.asarray(gradient) * units))
        return length * self.region.through(np.diag(units)).least(scaled / length)

    def highest_along(
        self, model: Family, rows: Rows, start: Coefficients, directions: Directions
    ) -> PenalizedPoint:
        likelihood, point, units = Solver().set_up(model, rows, start)
        across = split_axes(np.asarray(directions.T / units))[1]
        region = self.region.through(np.diag(units)).with_equations(across, np.asarray(point))
        if (inside := region.nearest(np.asarray(point))) is None:
            return PenalizedPoint(start, np.array(-np.inf), np.array(-np.inf))
        objective = partial(self._objective, likelihood, units)
        found = maximize_within(objective, region, inside, MAX_STEPS, float(likelihood.unit))
        value = np.where(reached_supremum(found.status), found.local.value, np.nan)
        return PenalizedPoint(units * found.coef, likelihood.value(found.coef), value)
