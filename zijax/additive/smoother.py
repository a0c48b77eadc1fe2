"""A whole additive fit on arrays: penalized climbs inside a climb over the smoothing parameters."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from zijax.additive.criteria import Criterion, Ridges, own_df
from zijax.families.base import Family
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import choose
from zijax.solvers.chart import Point
from zijax.solvers.derivatives import Quadratic
from zijax.solvers.estimate import Smoother, Solver
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.maximum import Influence, Maximum, Smoothing, conclude, invert
from zijax.solvers.newton import Solution, decompose, maximize
from zijax.solvers.status import Status, reached_supremum

_MOST_CHOICES = 200
_LEAST_GAIN = 1e-7
_REJECTED = -1e100


class _Inner(NamedTuple):
    """The penalized fit at the best smoothing parameters so far."""

    point: Point
    bare: Quadratic
    status: Int[Array, ""]
    outer: Float[Array, " outer"]


def _logs_about_their_mean(values: Ridges) -> tuple[Ridges, Float[Array, " penalties"]]:
    """Over the positive entries of each row."""
    logs = jnp.log(jnp.where(values > 0, values, 1))
    means = jnp.sum(logs, axis=1) / jnp.sum(values > 0, axis=1)
    return logs - means[:, None], means


def _free_coordinates(likelihood: Likelihood, point: Point) -> np.ndarray:
    """All but a constant dispersion. The criterion sets that, so that it allows for the degrees of
    freedom of the smooths, as REML does."""
    model, free = likelihood.model, np.ones(point.size, point.dtype)
    for part, span in likelihood.spans.items():
        regressed = part in (model.parts[0], *model.inflation_parts)
        free[span] = regressed or likelihood.rows.designs[part] is not None
    return free


class AdditiveSmoother(Smoother):
    roughness: Float[Array, "penalties coefficients"]
    """Penalty j is its parameter times half the sum of this row times the squared coefficients."""
    parameters: Float[Array, " penalties"]
    """Where they are not chosen."""
    chosen: tuple[bool, ...] = eqx.field(static=True)
    criterion: str = eqx.field(static=True)

    @property
    def shrinkage(self) -> Coefficients:
        relative = jnp.exp(_logs_about_their_mean(self.roughness)[0])
        return 0.1 * jnp.sum(jnp.where(self.roughness > 0, relative, 0), axis=0)

    def holding(self, smoothing: Smoothing) -> "AdditiveSmoother":
        held = (False,) * len(self.chosen)
        return dataclasses.replace(self, parameters=smoothing.parameters, chosen=held)

    def _first_parameters(self, likelihood: Likelihood, roughness: Ridges, start: Point) -> Array:
        """Those at which the data outweigh the penalty in about half of its coefficients."""
        if not any(self.chosen):
            return self.parameters
        information = jnp.abs(jnp.diagonal(likelihood(start).information)) + likelihood.unit
        ratios = jnp.where(roughness > 0, information / roughness, 0)
        balanced = jnp.exp(_logs_about_their_mean(ratios)[1])
        return jnp.where(np.array(self.chosen), balanced, self.parameters)

    def _choose(
        self, likelihood: Likelihood, roughness: Ridges, start: Point, solver: Solver
    ) -> tuple[Array, Solution]:
        chosen, held = np.flatnonzero(self.chosen), np.flatnonzero(likelihood.free == 0)
        first = self._first_parameters(likelihood, roughness, start)
        criterion, unit = Criterion(self.criterion, likelihood, chosen), likelihood.unit
        # Each climb starts at other parameters' fit, which may have run off.
        solver = dataclasses.replace(solver, confirm=False, near=False)

        def parameters_at(outer: Array) -> Array:
            return jnp.asarray(first).at[chosen].multiply(jnp.exp(outer[: len(chosen)]))

        def objective(outer: Array, best: _Inner) -> tuple[Quadratic, _Inner]:
            ridges = parameters_at(outer)[:, None] * roughness
            climbed = solver.settle(
                likelihood.replace(ridge=jnp.sum(ridges, axis=0)),
                best.point.at[held].set(outer[len(chosen) :]),
            )
            bare = likelihood.bare(climbed.coef)
            local = criterion(ridges, climbed.coef, bare, invert(climbed.spectrum, unit)[0])
            lost = reached_supremum(climbed.status) & ~local.finite
            status = jnp.where(lost, Status.NOT_FINITE.value, climbed.status)
            # A failure is never kept, unless it comes first, and then it ends the search.
            failed = Quadratic(_REJECTED, jnp.zeros_like(outer), jnp.eye(outer.size))  # type: ignore[arg-type]
            inner = _Inner(climbed.coef, bare, status, outer)
            return choose(reached_supremum(status), local, failed), inner

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(likelihood.bare, start))
        outer = jnp.concatenate([jnp.zeros(len(chosen), start.dtype), start[held]])
        memory = _Inner(start, nothing, jnp.int32(0), outer)
        found = maximize(objective, outer, _MOST_CHOICES, unit, False, memory, _LEAST_GAIN)
        point, bare, status, outer = found.memory
        # A search that stalls has reached a kink or a jump of the criterion: a top all the same.
        status = jnp.where(found.status == Status.MAX_STEPS.value, found.status, status)
        parameters = parameters_at(outer)
        whole = likelihood.replace(ridge=parameters @ roughness, free=None)
        local = whole.from_bare(point, bare)
        spectrum = decompose(local.information, point, unit)
        return parameters, Solution(point, local, spectrum, found.steps, status)

    def estimate(
        self, model: Family, rows: Rows, start: Coefficients | None, solver: Solver
    ) -> Maximum:
        likelihood, start, units = solver.set_up(model, rows, start)
        own: Any = slice(None) if likelihood.chart is None else likelihood.chart.own
        roughness, free = (self.roughness * units**2)[:, own], _free_coordinates(likelihood, start)
        if any(self.chosen) or not free.all():
            searched = likelihood.replace(free=free)
            parameters, solution = self._choose(searched, roughness, start, solver)
        else:
            parameters = self.parameters
            solution = solver.settle(likelihood.replace(ridge=parameters @ roughness), start)
        maximum, ridge = conclude(likelihood, solution).in_units(units), parameters @ self.roughness
        coef, covariance = maximum.coef, maximum.covariance
        df = jnp.sum(own_df(jnp.diagonal(covariance), ridge)) - maximum.products
        # The prior's share of the covariance stands for the bias of smoothing.
        influence = Influence(coef, covariance, (covariance * ridge) @ covariance)
        return dataclasses.replace(
            maximum,
            loglik=maximum.loglik + jnp.sum(ridge * coef**2) / 2,
            smoothing=Smoothing(df, parameters, None, influence),
        )
