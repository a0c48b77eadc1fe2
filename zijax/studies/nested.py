"""Intervals that take more fits inside a replicate. Only the draws are held, never their data."""

import dataclasses
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Float, Int, PRNGKeyArray

from zijax.errors import ModelError, check_choice, check_integer
from zijax.inference.profile import IntervalsPlan, end_by_index, widening
from zijax.numerics.arrays import Values
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.simulation import intervals
from zijax.simulation.resampling import (
    Plan,
    Replicates,
    SamplingUnits,
    refit,
    replicate,
    report_refit,
)
from zijax.solvers.independent import dependence_of
from zijax.solvers.maximum import Maximum
from zijax.solvers.status import Status, reached_supremum
from zijax.studies.fitting import AnalysisFit

_RESAMPLED = (*intervals.METHODS, "calibrated")
METHODS = ("wald", "profile", *_RESAMPLED)

Ends = Float[Array, "coefficients 2"]


def limits_of(fits: Replicates) -> Float[Array, "*replicates coefficients"]:
    """The estimates, with those that ran off at infinity."""
    return intervals.at_limit(fits.coef, fits.drift, jnp.isinf(fits.se), fits.status)


def plan_of(fit: AnalysisFit, resample: str, key: PRNGKeyArray) -> Plan:
    sampling, maximum, size = None, fit.maximum, fit.rows.size
    if resample != "parametric":
        clusters = fit.clusters if resample == "cluster" else None
        count = size if clusters is None else jnp.max(clusters) + 1
        sampling = SamplingUnits(jnp.arange(size), jnp.asarray(count), clusters)
    interior = maximum.status == Status.CONVERGED.value
    solver = fit.solver.holding(maximum)
    plan = Plan(fit.model, fit.rows, maximum.coef, interior, fit.transform, key, solver, sampling)
    return dataclasses.replace(plan, recursion=fit.recursion)


def _inner_plan(plan: Plan, maximum: Maximum, repeats: Values | None, key: PRNGKeyArray) -> Plan:
    """Treat a bootstrap replicate as the data."""
    sampling = plan.sampling
    if sampling is not None:
        assert repeats is not None and isinstance(sampling, SamplingUnits)
        units = jnp.repeat(
            sampling.units, repeats.astype(int), total_repeat_length=sampling.units.size
        )
        sampling = sampling._replace(units=units)
    interior = maximum.status == Status.CONVERGED.value
    return dataclasses.replace(
        plan, coef=maximum.coef, interior=interior, key=key, sampling=sampling
    )


class Intervals(Module):
    level: float
    methods: tuple[str, ...] = static()
    bootstrap: int = static()
    inner: int = static()
    resample: str = static()

    @classmethod
    def of(
        cls,
        methods: str | Iterable[str],
        level: float,
        bootstrap: int | None,
        inner: int | None,
        resample: str | None,
    ) -> "Intervals":
        methods = (
            (methods,)
            if isinstance(methods, str) or not isinstance(methods, Iterable)
            else (*methods,)
        )
        for method in methods or [None]:
            check_choice("intervals", method, METHODS)
        resampled = any(method in _RESAMPLED for method in methods)
        if resampled != (bootstrap is not None) or (resample is not None and not resampled):
            raise ModelError(
                "A bootstrap interval in intervals= needs bootstrap=, its number of replicates; "
                "bootstrap= and resample= apply to nothing else."
            )
        if ("calibrated" in methods) != (inner is not None):
            raise ModelError(
                "intervals='calibrated' and inner=, its inner replicates, go together."
            )
        resample = "parametric" if resample is None else resample
        check_choice("resample", resample, ("parametric", "case", "cluster"))
        counts = {"bootstrap": bootstrap, "inner": inner}
        sizes = [0 if v is None else check_integer(name, v, 2) for name, v in counts.items()]
        return cls(level, tuple(dict.fromkeys(methods)), sizes[0], sizes[1], resample)

    def __call__(self, fit: AnalysisFit, key: PRNGKeyArray) -> dict[str, Ends]:
        """All but Wald's, which follows from the errors."""
        ends = {"profile": self._profile(fit)} if "profile" in self.methods else {}
        if self.bootstrap:
            samples = self._resampled(fit, key)
            loose = jnp.isinf(fit.reported.se)[:, None]
            for method in (method for method in self.methods if method in _RESAMPLED):
                found = jax.vmap(intervals.interval, (None, -1, None))(method, samples, self.level)
                ends[method] = jnp.where(loose, jnp.array([-jnp.inf, jnp.inf]), found)
        valid = reached_supremum(fit.maximum.status)
        return {method: jnp.where(valid, values, jnp.nan) for method, values in ends.items()}

    def _profile(self, fit: AnalysisFit) -> Ends:
        maximum, gradients = fit.maximum, fit.transform
        criticals = ndtri((1 + self.level) / 2) * widening(maximum, fit.covariance, gradients)
        plan = IntervalsPlan(
            fit.model, fit.rows, fit.solver.restriction, maximum, gradients, criticals
        )
        ends = lax.map(lambda index: end_by_index(plan, index)[0], jnp.arange(2 * len(gradients)))
        return ends.reshape(-1, 2)

    def _resampled(self, fit: AnalysisFit, key: PRNGKeyArray) -> intervals.Resampled:
        outer_key, inner_key = jax.random.split(key)
        plan, maximum, estimate = (
            plan_of(fit, self.resample, outer_key),
            fit.maximum,
            fit.reported.coef,
        )

        plan = dataclasses.replace(
            plan, solver=plan.solver.smoothing(errors="studentized" in self.methods)
        )

        def one(index: Int[Array, ""]) -> tuple[Array, Array, Array | None]:
            rows, found, repeats = refit(plan, index)
            drawn, shares = report_refit(plan, rows, found, repeats), None
            if self.inner:
                inner = _inner_plan(plan, found, repeats, jax.random.fold_in(inner_key, index))
                draws = lax.map(lambda k: limits_of(replicate(inner, k)), jnp.arange(self.inner))
                shares = jax.vmap(intervals.share_below, -1)(draws, estimate)
                shares = jnp.where(jnp.isnan(drawn.coef), jnp.nan, shares)
            return limits_of(drawn), drawn.se, shares

        draws, draw_se, shares = lax.map(one, jnp.arange(self.bootstrap))
        clusters, covariance = (
            None if plan.sampling is None else plan.sampling.clusters,
            maximum.covariance,
        )
        moves, copies = dependence_of(fit.model).unit_influences(fit.rows, maximum, clusters)
        acceleration = intervals.acceleration(fit.transform @ moves, copies)
        if plan.sampling is not None:
            covariance = dependence_of(fit.model).sandwich(fit.rows, maximum, clusters)
        se = fit._replace(covariance=covariance - fit.solver.choice_covariance(maximum)).reported.se
        return intervals.Resampled(estimate, draws, se, draw_se, acceleration, shares)
