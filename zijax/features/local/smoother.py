"""A whole local fit on arrays: choose the bandwidth, estimate, and take the errors."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from zijax.families.base import Family
from zijax.families.kernels import prepared
from zijax.features.local.bandwidth import (
    RULES,
    SAMPLE_ROWS,
    held_out_weights,
    log_scores,
    reference_bandwidth,
)
from zijax.features.local.curve import even_joints
from zijax.features.local.grid import Grid
from zijax.features.local.profile import CurveFit, CurvePlaces, profile
from zijax.features.local.three_step import three_step
from zijax.features.local.uncertainty import degrees_of_freedom, error_of
from zijax.features.local.windows import KERNELS, Bandwidth, KernelWindow, window_of
from zijax.models.rows import Coefficients, Rows
from zijax.numerics import loops
from zijax.numerics.arrays import choose, spread_rows
from zijax.numerics.groups import Codes
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.solvers.estimate import Smoother, Solver, in_own_units
from zijax.solvers.likelihood import typical_weight
from zijax.solvers.maximum import Maximum, Smoothing
from zijax.solvers.start import least_squares_start
from zijax.solvers.status import Status, reached_supremum

_WEAK_PRIOR = 1e-3  # the three-step estimator's prior, which only keeps it finite
_LEAST_MISS_RATE = 0.05
_PILOT_SHARE = 0.8  # at the full width, the pilot itself flattens a sharp peak


class BandwidthSearch(Module):
    """How to choose a bandwidth."""

    candidates: Float[Array, "candidates covariates"]
    """The widest first."""
    dealt: Int[Array, "repeats units"]
    folds: int = static()
    rule: str = static()


class _Stage(NamedTuple):
    """What each of the rough, final and pilot fits hands to the next."""

    coef: Coefficients
    bandwidth: Bandwidth
    scores: Float[Array, " candidates"] | None
    miss_rate: Float[Array, ""]
    """The share of the family's draws that miss the inflated value. It scales the prior, which
    would else outweigh rows that can hardly be told from inflated ones."""


class _ChoiceInputs(NamedTuple):
    """What the choice of a bandwidth needs besides the rows that it is made on."""

    size: Float[Array, ""]
    """The observations in all the data."""
    clusters: Codes | None
    """Of the rows that take part."""


class LocalSmoother(Smoother):
    parameter_name = "bandwidth"

    grid: Grid
    bandwidth: Bandwidth | BandwidthSearch
    kernel: str = static()
    degree: int = static()
    estimator: str = static()
    value: float = static()
    """The one that is inflated."""
    unit: Float[Array, ""] | None = None
    """The weight of one observation, where the scale of the weights must not matter."""

    def holding(self, smoothing: Smoothing) -> "LocalSmoother":
        return dataclasses.replace(self, bandwidth=smoothing.parameters, clusters=None)

    def _unit(self, rows: Rows) -> Array:
        return typical_weight(rows) if self.unit is None else self.unit

    def _observations(self, rows: Rows) -> Array:
        return xp.sum(rows.weights) / self._unit(rows)

    def _window(self, rows: Rows, state: _Stage, room: int = 0) -> KernelWindow:
        strength = self._unit(rows) * (
            _WEAK_PRIOR if self.estimator == "three_step" else state.miss_rate
        )
        return window_of(self.grid, self.kernel, state.bandwidth, self.degree, strength, room)

    def _pilot_window(self, rows: Rows, state: _Stage) -> KernelWindow:
        reference = reference_bandwidth(self.grid.spreads, self._observations(rows))
        width = _PILOT_SHARE * xp.minimum(KERNELS[self.kernel] * state.bandwidth, reference)
        return window_of(self.grid, "gaussian", width, 2, self._unit(rows) * state.miss_rate)

    def _after_rough(
        self, model: Family, rows: Rows, state: _Stage, choice: _ChoiceInputs
    ) -> _Stage:
        at_value = rows.replace(response=prepared(model, xp.full_like(rows.weights, self.value)))
        missed = 1 - 2 * xp.exp(even_joints(model, at_value, state.coef)[1])
        miss_rate = xp.sum(rows.weigh(missed)) / xp.sum(rows.weights)
        state = state._replace(miss_rate=xp.clip(xp.nan_to_num(miss_rate), _LEAST_MISS_RATE, 1))
        return state if state.scores is None else self._choose(model, rows, state, choice)

    def _choose(self, model: Family, rows: Rows, state: _Stage, choice: _ChoiceInputs) -> _Stage:
        """The bandwidth for `choice.size` observations, of which these rows may be a sample."""
        search, (size, clusters) = self.bandwidth, choice
        assert isinstance(search, BandwidthSearch)
        order = 8 if self.degree == 2 else 4
        stretch = (size / self._observations(rows)) ** (1 / (order + len(self.grid.axes)))
        scores = log_scores(
            model,
            rows,
            state.coef,
            lambda bandwidth: self._window(rows, state._replace(bandwidth=bandwidth)),
            stretch * search.candidates,
            held_out_weights(rows, search.dealt, search.folds, clusters),
        )
        best = search.candidates[xp.argmax(xp.nan_to_num(scores, nan=-xp.inf))]
        return state._replace(bandwidth=best * RULES[search.rule](size), scores=scores)

    def _profiles(
        self,
        model: Family,
        rows: Rows,
        stages: list[str],
        state: _Stage,
        solver: Solver,
        choice: _ChoiceInputs,
    ) -> tuple[_Stage, dict[str, tuple[Maximum, CurveFit]]]:
        """The "rough", "final" and "pilot" fits differ in their window, so one loop runs them."""
        if not stages:
            return state, {}
        own = {"final"} | (
            {"rough"} if state.scores is None and self.estimator == "profile" else set()
        )
        alike = set(stages) <= own

        def run(state: _Stage, stage: dict[str, Array]) -> tuple[_Stage, tuple[Maximum, CurveFit]]:
            window = self._window(rows, state, 0 if alike else 2)
            if not alike:
                window = choose(stage["own"], window, self._pilot_window(rows, state))
            maximum, point = profile(model, rows, window, state.coef, solver)
            # Newton's method cannot find its way back from infinity.
            inside = maximum.status == Status.CONVERGED.value
            state = state._replace(coef=xp.where(inside, point.coef, state.coef))
            if "rough" in stages:
                fitted = xp.where(reached_supremum(maximum.status), point.coef, state.coef)
                chosen = loops.cond(
                    stage["rough"],
                    lambda: self._after_rough(model, rows, state._replace(coef=fitted), choice),
                    lambda: state,
                )
                state = chosen._replace(coef=state.coef)
            return state, (maximum, point)

        flags = {"rough": np.array(stages) == "rough", "own": np.isin(stages, list(own))}
        state, fits = loops.scan(run, state, flags)
        return state, {
            name: jax.tree.map(lambda leaf, k=k: leaf[k], fits) for k, name in enumerate(stages)
        }

    def estimate(
        self, model: Family, rows: Rows, start: Coefficients | None, solver: Solver
    ) -> Maximum:
        sample, backfit = spread_rows(rows.size, SAMPLE_ROWS), self.estimator == "three_step"
        rough = isinstance(self.bandwidth, BandwidthSearch) or self.errors or not backfit
        # Step 1 may have several fixed points, so on few rows it always starts alike.
        start = (
            least_squares_start(model, rows.select(sample)) if start is None or backfit else start
        )
        model, rows, units = in_own_units(model, rows)
        start, rows = start / units, rows.prepared_for(model)

        if isinstance(self.bandwidth, BandwidthSearch):
            scores = xp.zeros(len(self.bandwidth.candidates))
            state = _Stage(start, xp.inf * self.grid.spreads, scores, xp.ones(()))
        else:
            state = _Stage(start, self.bandwidth, None, xp.ones(()))
        clusters = None if self.clusters is None else self.clusters[sample]
        choice = _ChoiceInputs(self._observations(rows), clusters)
        stages = ["rough"] * rough + ["final"] * (not backfit) + ["pilot"] * self.errors
        if rough and rows.size > SAMPLE_ROWS:
            state, _ = self._profiles(model, rows.select(sample), stages[:1], state, solver, choice)
            stages = stages[1:]
        state, fits = self._profiles(model, rows, stages, state, solver, choice)
        if backfit:
            window = self._window(rows, state)
            start = state.coef if rows.size > SAMPLE_ROWS else start  # it saves dear passes
            fits["final"] = three_step(model, rows, window, start, solver)
        return self._with_errors(model, rows, state, fits).in_units(units)

    def _with_errors(
        self,
        model: Family,
        rows: Rows,
        state: _Stage,
        fits: dict[str, tuple[Maximum, CurveFit]],
    ) -> Maximum:
        (maximum, point), places = fits["final"], CurvePlaces.of(model, rows)
        status, influence, tried = maximum.status, None, None
        covariance = point.tangent @ maximum.covariance @ point.tangent.T
        if isinstance(self.bandwidth, BandwidthSearch):
            tried = xp.c_[self.bandwidth.candidates, xp.asarray(state.scores)]
        if self.errors:
            window, pilot = self._pilot_window(rows, state), fits["pilot"]
            covariance, influence = error_of(
                model, rows, self.value, window, pilot, point.coef, self.unit
            )
            status = xp.where(reached_supremum(pilot[0].status), status, pilot[0].status)

        uninflated = xp.sum(rows.weigh(even_joints(model, rows, point.coef)[1] + xp.log(2)))
        idle = point.local.value < uninflated + 1e-3 * typical_weight(rows)
        limit = xp.where(idle, Status.BOUNDARY.value, Status.CONVERGED.value).astype(status.dtype)
        among_all = xp.eye(point.coef.size)[:, places.others]
        df = len(places.others) + degrees_of_freedom(places, point)
        return Maximum(
            coef=point.coef,
            loglik=xp.where(status == Status.NOT_FINITE.value, xp.nan, point.local.value),
            covariance=xp.where(reached_supremum(status), covariance, xp.nan),
            flat=among_all @ maximum.flat @ among_all.T,
            status=xp.maximum(status, limit),
            steps=maximum.steps,
            limits=xp.set_at(maximum.limits, model.parts.index(model.inflation_parts[0]), limit),
            drift=among_all @ maximum.drift,
            smoothing=Smoothing(df, state.bandwidth, tried, influence),
        )
