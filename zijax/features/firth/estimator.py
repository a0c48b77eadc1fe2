"""Maximize the log-likelihood plus Jeffreys' penalty, by the usual Newton's method."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from zijax.compilation.host import on_host
from zijax.families import Family
from zijax.features.firth.jeffreys import Jeffreys
from zijax.features.firth.uninformed import uninformed_columns
from zijax.inference.fitted import Square
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.module import static
from zijax.solvers.derivatives import Quadratic
from zijax.solvers.estimate import Solver, maximum_near
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.maximum import Maximum, classify
from zijax.solvers.newton import MAX_STEPS, maximize_with_memory
from zijax.solvers.penalty import Directions, LikelihoodPenalty, PenalizedPoint
from zijax.solvers.solution import Solution
from zijax.solvers.start import least_squares_start
from zijax.solvers.status import Status, reached_supremum

_LEAST_GAIN = 1e-9
_NEAR = 0.02
"""The penalty's Hessian is most of the work, so it is kept while no coefficient moves this far."""


class _Curvature(NamedTuple):
    coef: Coefficients
    matrix: Square


@dataclass(frozen=True)
class _Penalized:
    """In the solver's units."""

    likelihood: Likelihood
    special: tuple[float, ...]

    def penalty(self, coef: Coefficients) -> Jeffreys:
        return Jeffreys(self.likelihood.model, self.likelihood.rows, coef, self.special)

    def maximize(
        self, origin: Coefficients, directions: Square, start: Coefficients, max_steps: int
    ) -> Solution[Quadratic]:
        """Over the points origin + directions @ x, from x = `start`."""

        def objective(x: Coefficients, kept: _Curvature) -> tuple[Quadratic, _Curvature]:
            coef = origin + directions @ x
            plain, penalty = self.likelihood(coef), self.penalty(coef)
            if not (plain.finite and np.isfinite(penalty.value)):
                return Quadratic(np.array(np.nan), 0 * x, np.eye(len(x))), kept
            if np.abs(coef - kept.coef).max() > _NEAR:
                kept = _Curvature(coef, penalty.curvature)
            return Quadratic(
                plain.value + penalty.value,
                (plain.gradient + penalty.gradient) @ directions,
                directions.T @ (plain.information + kept.matrix) @ directions,
            ), kept

        nothing = _Curvature(np.full(len(origin), np.inf), np.zeros((len(origin),) * 2))
        unit = self.likelihood.unit
        return maximize_with_memory(objective, start, nothing, max_steps, unit, False, _LEAST_GAIN)


class JeffreysPenalty(LikelihoodPenalty):
    family: Family
    """Without inflation or truncation."""
    inflated: tuple[float, ...] = static()
    """With the hurdles."""

    def _set_up(
        self, model: Family, rows: Rows, start: Coefficients | None
    ) -> tuple[_Penalized, Coefficients, Coefficients]:
        assert on_host()
        counted = rows.select(np.flatnonzero(rows.weights))
        likelihood, point, units = Solver().set_up(model, counted, start)
        return _Penalized(likelihood, self.inflated), point, units

    def _first_guess(self, model: Family, rows: Rows) -> Coefficients:
        """Where a level has only zeros, the maximum is a local one, at a small mean."""
        guess = np.array(Solver().first_guess(model, rows))
        if self.inflated and uninformed_columns(rows, "main", self.inflated):
            main = rows.spans(model)["main"]
            guess[main] = least_squares_start(self.family, rows)[main]
        return guess

    def estimate(
        self, model: Family, rows: Rows, start: Coefficients | None, max_steps: int
    ) -> Maximum:
        guess = self._first_guess(model, rows) if start is None else start
        penalized, point, units = self._set_up(model, rows, guess)
        likelihood = penalized.likelihood
        if start is None:  # the plain likelihood's steps cost far less
            point = maximum_near(likelihood, point).coef
        solution = penalized.maximize(0 * point, np.eye(len(point)), point, max_steps)
        found = classify(likelihood, solution)
        if solution.status != Status.NOT_FINITE:
            found = replace(found, loglik=likelihood.value(found.coef))
        if reached_supremum(found.status):
            # The plain likelihood need not curve down here, so its Hessian could give no errors.
            found = replace(found, covariance=penalized.penalty(found.coef).covariance)
        return found.in_units(units)

    def at(self, model: Family, rows: Rows, coef: Coefficients) -> PenalizedPoint:
        penalized, point, _ = self._set_up(model, rows, coef)
        loglik = penalized.likelihood.value(point)
        return PenalizedPoint(coef, loglik, loglik + penalized.penalty(point).value)

    def highest_along(
        self, model: Family, rows: Rows, start: Coefficients, directions: Directions
    ) -> PenalizedPoint:
        if not directions.size:
            return self.at(model, rows, start)
        penalized, origin, units = self._set_up(model, rows, start)
        basis = np.linalg.qr(directions / units[:, None])[0]
        solution = penalized.maximize(origin, basis, np.zeros(basis.shape[1]), MAX_STEPS)
        point = origin + basis @ solution.coef
        value = np.where(reached_supremum(solution.status), solution.local.value, np.nan)
        return PenalizedPoint(units * point, penalized.likelihood.value(point), value)
