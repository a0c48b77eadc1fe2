"""A whole additive fit on arrays: its smoothing parameters, estimate and covariance."""

import dataclasses

import numpy as np
from jaxtyping import Float

from zijax.families.base import Family
from zijax.features.additive.criteria import Criterion, Ridges, own_df
from zijax.features.additive.search import choose_smoothing
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.library import xp
from zijax.numerics.module import static
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix
from zijax.solvers.estimate import Smoother, Solver
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.maximum import Influence, Maximum, Smoothing, classify
from zijax.solvers.restriction import Point


def _logs_about_their_mean(values: Ridges) -> tuple[Ridges, Float[Array, " penalties"]]:
    """Over the positive entries of each row."""
    logs = xp.log(xp.where(values > 0, values, 1))
    means = xp.sum(logs, axis=1) / xp.sum(values > 0, axis=1)
    return logs - means[:, None], means


def free_coordinates(likelihood: Likelihood, point: Point) -> np.ndarray:
    """All but a constant dispersion and variance components. The criterion sets those, so that
    they allow for the degrees of freedom of the smooths, as REML does."""
    model, free = likelihood.model, np.ones(point.size, point.dtype)
    constant = likelihood.dependence.constant_parts
    for part, span in likelihood.spans.items():
        varies = likelihood.rows.designs[part] is not None and part not in constant
        free[span] = varies or part in model.regressed_parts
    return free


class AdditiveSmoother(Smoother):
    parameter_name = "smoothing_parameters"

    roughness: Float[Array, "penalties coefficients"]
    """Penalty j is its parameter times half the sum of this row times the squared coefficients."""
    parameters: Float[Array, " penalties"]
    """Where they are not chosen."""
    chosen: tuple[bool, ...] = static()
    criterion: str = static()

    @property
    def shrinkage(self) -> Coefficients:
        relative = xp.exp(_logs_about_their_mean(self.roughness)[0])
        return 0.1 * xp.sum(xp.where(self.roughness > 0, relative, 0), axis=0)

    def ridge(self, smoothing: Smoothing) -> Coefficients:
        return smoothing.parameters @ self.roughness

    def holding(self, smoothing: Smoothing) -> "AdditiveSmoother":
        held = (False,) * len(self.chosen)
        return dataclasses.replace(self, parameters=smoothing.parameters, chosen=held)

    def choice_covariance(self, maximum: Maximum) -> Matrix:
        return maximum.covariance - maximum.influence.bread

    def _first(self, likelihood: Likelihood, roughness: Ridges, start: Point) -> Array:
        """The parameters at which the data outweigh the penalty in about half of its columns."""
        if not any(self.chosen):
            return self.parameters
        information = xp.abs(xp.diagonal(likelihood(start).information)) + likelihood.unit
        ratios = xp.where(roughness > 0, information / roughness, 0)
        balanced = xp.exp(_logs_about_their_mean(ratios)[1])
        return xp.where(np.array(self.chosen), balanced, self.parameters)

    def estimate(
        self, model: Family, rows: Rows, start: Coefficients | None, solver: Solver
    ) -> Maximum:
        likelihood, start, units = solver.set_up(model, rows, start)
        own = (
            slice(None)
            if likelihood.reparameterization is None
            else likelihood.reparameterization.own
        )
        roughness, free = (self.roughness * units**2)[:, own], free_coordinates(likelihood, start)
        if any(self.chosen) or not free.all():
            chosen, first = np.flatnonzero(self.chosen), self._first(likelihood, roughness, start)
            criterion = Criterion(self.criterion, likelihood.replace(free=free), chosen)
            parameters, solution, choice_covariance = choose_smoothing(
                criterion, roughness, first, solver, start
            )
        else:
            parameters, choice_covariance = self.parameters, xp.zeros((start.size, start.size))
            solution = solver.find_maximum(likelihood.replace(ridge=parameters @ roughness), start)
        maximum = classify(likelihood.replace(ridge=parameters @ roughness), solution).in_units(
            units
        )
        ridge = parameters @ self.roughness
        coef, covariance = maximum.coef, maximum.covariance
        df = xp.sum(own_df(xp.diagonal(covariance), ridge)) - maximum.products
        jacobian = units[:, None] * likelihood.jacobian(solution.coef)
        choice_covariance = jacobian @ choice_covariance @ jacobian.T
        # The prior's share of the covariance stands for the bias of smoothing.
        influence = Influence(
            coef, covariance, (covariance * ridge) @ covariance + choice_covariance
        )
        return dataclasses.replace(
            maximum,
            loglik=maximum.loglik + xp.sum(ridge * coef**2) / 2,
            covariance=covariance + choice_covariance,
            smoothing=Smoothing(df, parameters, None, influence),
        )
