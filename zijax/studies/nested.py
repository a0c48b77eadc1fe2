"""Intervals that take more fits inside a replicate. Only the draws are held, never their data."""

import dataclasses
from collections.abc import Iterable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PRNGKeyArray

from zijax.compilation.host import on_host
from zijax.compilation.jit import unoptimized_jit
from zijax.errors import ModelError, check_choice, check_integer
from zijax.inference.profile import IntervalsPlan, PenalizedProfile, end_by_index, widening
from zijax.numerics import loops
from zijax.numerics.arrays import Values
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.parallel.seeds import replicate_key
from zijax.simulation import intervals
from zijax.simulation.resampling import (
    Plan,
    Replicates,
    SamplingUnits,
    refit,
    replicate,
    report_refit,
    unless_failed,
)
from zijax.solvers.independent import dependence_of
from zijax.solvers.maximum import Maximum
from zijax.solvers.status import Status, reached_supremum
from zijax.studies.fitting import AnalysisFit

_RESAMPLED = (*intervals.METHODS, "calibrated")
METHODS = ("wald", "profile", *_RESAMPLED)

_FITS_AN_END = 4
"""Of a profile interval, as a rule."""

Ends = Float[Array, "coefficients 2"]


def limits_of(fits: Replicates) -> Float[Array, "*replicates coefficients"]:
    """The estimates, with those that ran off at infinity."""
    return intervals.at_limit(fits.coef, fits.drift, xp.isinf(fits.se), fits.status)


def plan_of(fit: AnalysisFit, resample: str, key: PRNGKeyArray) -> Plan:
    sampling, maximum, size = None, fit.maximum, fit.rows.size
    if resample != "parametric":
        clusters = fit.clusters if resample == "cluster" else None
        count = size if clusters is None else xp.max(clusters) + 1
        sampling = SamplingUnits(xp.arange(size), xp.asarray(count), clusters)
    interior = maximum.status == Status.CONVERGED.value
    solver = fit.solver.holding(maximum)
    plan = Plan(fit.model, fit.rows, maximum.coef, interior, fit.transform, key, solver, sampling)
    return dataclasses.replace(plan, recursion=fit.recursion)


@unoptimized_jit
def _two_keys(key: PRNGKeyArray) -> tuple[PRNGKeyArray, ...]:
    return (*jax.random.split(key),)


_key_for = unoptimized_jit(replicate_key)


@unoptimized_jit
def _repeated(units: Int[Array, " units"], repeats: Values) -> Int[Array, " units"]:
    return jnp.repeat(units, repeats.astype(int), total_repeat_length=units.size)


@unoptimized_jit
def _shares_below(draws: intervals.Quantities, estimate: Values) -> Values:
    return jax.vmap(intervals.share_below, -1)(draws, estimate)


@partial(unoptimized_jit, static_argnums=0)
def _ends(methods: tuple[str, ...], samples: intervals.Resampled, level: float) -> list[Ends]:
    of_each = jax.vmap(intervals.interval, (None, -1, None))
    return [of_each(method, samples, level) for method in methods]


def _inner_plan(plan: Plan, maximum: Maximum, repeats: Values | None, key: PRNGKeyArray) -> Plan:
    """Treat a bootstrap replicate as the data."""
    sampling = plan.sampling
    if sampling is not None:
        assert repeats is not None and isinstance(sampling, SamplingUnits)
        sampling = sampling._replace(units=_repeated.if_host(sampling.units, repeats))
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

    def fits(self, width: int) -> int:
        """About how many they take, for so many coefficients."""
        ends = 2 * width * ("profile" in self.methods)
        return self.bootstrap * (1 + self.inner) + _FITS_AN_END * ends

    def __call__(self, fit: AnalysisFit, key: PRNGKeyArray) -> dict[str, Ends]:
        """All but Wald's, which follows from the errors."""
        valid = reached_supremum(fit.maximum.status)
        if on_host() and not valid:
            nothing = xp.full((len(fit.transform), 2), xp.nan)
            return {method: nothing for method in self.methods if method != "wald"}
        ends = {"profile": self._profile(fit)} if "profile" in self.methods else {}
        if self.bootstrap:
            samples = self._resampled(fit, key)
            loose = xp.isinf(fit.reported.se)[:, None]
            methods = tuple(method for method in self.methods if method in _RESAMPLED)
            each = _ends.if_host(methods, samples, self.level)
            for method, found in zip(methods, each, strict=True):
                ends[method] = xp.where(loose, xp.array([-xp.inf, xp.inf]), found)
        return {method: xp.where(valid, values, xp.nan) for method, values in ends.items()}

    def _profile(self, fit: AnalysisFit) -> Ends:
        maximum, gradients = fit.maximum, fit.transform
        criticals = xp.ndtri((1 + self.level) / 2) * widening(maximum, fit.covariance, gradients)
        penalized = None
        if (penalty := fit.solver.penalty) is not None:
            peak = penalty.at(fit.model, fit.rows, maximum.coef).value
            penalized = PenalizedProfile(penalty, peak)
        plan = IntervalsPlan(
            fit.model, fit.rows, fit.solver.restriction, maximum, gradients, criticals, penalized
        )
        ends = loops.each(lambda index: end_by_index(plan, index)[0], xp.arange(2 * len(gradients)))
        return ends.reshape(-1, 2)

    def _resampled(self, fit: AnalysisFit, key: PRNGKeyArray) -> intervals.Resampled:
        outer_key, inner_key = _two_keys.if_host(key)
        plan, maximum, estimate = (
            plan_of(fit, self.resample, outer_key),
            fit.maximum,
            fit.reported.coef,
        )

        plan = dataclasses.replace(
            plan, solver=plan.solver.smoothing(errors="studentized" in self.methods)
        )

        def shares_of(inner: Plan) -> Values:
            draws = loops.each(lambda k: limits_of(replicate(inner, k)), xp.arange(self.inner))
            return _shares_below.if_host(draws, estimate)

        def one(index: Int[Array, ""]) -> tuple[Array, Array, Array | None]:
            rows, found, repeats = refit(plan, index)
            drawn, shares = report_refit(plan, rows, found, repeats), None
            if self.inner:
                inner = _inner_plan(plan, found, repeats, _key_for.if_host(inner_key, index))
                valid = reached_supremum(found.status)
                shares = unless_failed(valid, partial(shares_of, inner), len(estimate))
                shares = xp.where(xp.isnan(drawn.coef), xp.nan, shares)
            return limits_of(drawn), drawn.se, shares

        draws, draw_se, shares = loops.each(one, xp.arange(self.bootstrap))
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
