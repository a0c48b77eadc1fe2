"""One bootstrap replicate as a pure function: resample, refit, and take standard errors."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from zijax.families import Family
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Values
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.parallel.seeds import replicate_key
from zijax.simulation.redrawing import Recursion, redraw
from zijax.solvers.derivatives import Matrix
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.independent import dependence_of
from zijax.solvers.maximum import Maximum
from zijax.solvers.status import reached_supremum


class Sampling(Protocol):
    """How a replicate reweights the rows. It is a tree of arrays."""

    @property
    def units(self) -> Int[Array, " padded"]: ...

    @property
    def clusters(self) -> Int[Array, " rows"] | None: ...

    def draw(self, key: PRNGKeyArray, like: Float[Array, " rows"]) -> Float[Array, " rows"]: ...


class SamplingUnits(NamedTuple):
    """What is drawn with replacement: rows, one entry for each copy, or clusters."""

    units: Int[Array, " padded"]
    size: Int[Array, ""] | int
    clusters: Int[Array, " rows"] | None
    """Each row's cluster, if the units are clusters."""

    def draw(self, key: PRNGKeyArray, like: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """How often each unit was drawn."""
        picks = jax.random.randint(key, self.units.shape, 0, self.size, jnp.int32)
        real = jnp.arange(self.units.size) < self.size
        return jnp.zeros_like(like).at[jnp.take(self.units, picks)].add(real.astype(like.dtype))


@jax.tree_util.register_static
@dataclass(frozen=True)
class StaticFlag:
    """A condition that is known before compiling, so that only one branch need be."""

    value: bool


class Plan(Module):
    model: Family
    rows: Rows
    coef: Coefficients
    interior: Bool[Array, ""] | StaticFlag
    """Whether `coef` is a good start; a refit cannot find its way back from infinity."""
    transform: Float[Array, "reported coefficients"]
    key: PRNGKeyArray
    solver: Solver
    sampling: Sampling | None = None
    """None for the parametric bootstrap."""
    keep_covariance: bool = static(default=False)
    recursion: Recursion | None = None
    drawn: Float[Array, "replicates *each rows"] | None = None
    """The responses of a parametric bootstrap, if another program has drawn them."""


class Replicates(NamedTuple):
    """One replicate, or many along a first axis. Those that failed hold NaN."""

    coef: Float[Array, "*replicates coefficients"]
    se: Float[Array, "*replicates coefficients"]
    """Infinite for a coefficient that the replicate left undetermined."""
    drift: Float[Array, "*replicates coefficients"]
    loglik: Float[Array, "*replicates"]
    status: Int[Array, "*replicates"]
    steps: Int[Array, "*replicates"]
    covariance: Float[Array, "*replicates coefficients coefficients"] | None = None

    def columns(self, chosen: slice) -> "Replicates":
        covariance = None if self.covariance is None else self.covariance[:, chosen, chosen]
        coef, se, drift = (values[:, chosen] for values in (self.coef, self.se, self.drift))
        return self._replace(coef=coef, se=se, drift=drift, covariance=covariance)


def draw_response(plan: Plan, index: Int[Array, ""]) -> Float[Array, "*each rows"]:
    return redraw(plan.model, plan.rows, plan.coef, replicate_key(plan.key, index)).response


def refit(plan: Plan, index: Int[Array, ""]) -> tuple[Rows, Maximum, Values | None]:
    """The resampled rows, their fit, and how often each unit of the sampling was drawn."""
    model, sampling, rows, repeats = plan.model, plan.sampling, plan.rows, None
    if plan.drawn is not None:
        rows = rows.replace(response=plan.drawn[index])
    elif sampling is None:
        rows = redraw(model, rows, plan.coef, replicate_key(plan.key, index), plan.recursion)
    else:
        repeats = sampling.draw(replicate_key(plan.key, index), rows.weights)
        rows = dependence_of(model).resampled(rows, repeats, sampling.clusters)
    start = plan.coef
    if not isinstance(plan.interior, StaticFlag):
        start = jax.lax.cond(
            plan.interior, lambda: start, lambda: plan.solver.first_guess(model, rows)
        )
    elif not plan.interior.value:
        start = plan.solver.first_guess(model, rows)
    return rows, estimate(model, rows, start, plan.solver), repeats


def replicate(plan: Plan, index: Int[Array, ""]) -> Replicates:
    return report_refit(plan, *refit(plan, index))


def report_refit(plan: Plan, rows: Rows, maximum: Maximum, repeats: Values | None) -> Replicates:
    model, sampling = plan.model, plan.sampling
    # The standard errors make the same assumptions as the resampling.
    covariance = maximum.covariance
    if sampling is not None and sampling.clusters is None:
        covariance = dependence_of(model).sandwich(rows, maximum)
    elif sampling is not None:
        whole = rows.replace(weights=plan.rows.weights)
        covariance = dependence_of(model).sandwich(whole, maximum, sampling.clusters, repeats)
    return report(maximum, covariance, plan.transform, plan.keep_covariance)


def report(
    maximum: Maximum,
    covariance: Matrix,
    transform: Float[Array, "reported coefficients"],
    keep_covariance: bool = False,
) -> Replicates:
    """A fit in the user's coefficients."""
    halfway = jnp.matmul(transform, covariance, precision="highest")
    se = jnp.sqrt(jnp.maximum(jnp.sum(halfway * transform, axis=1), 0))
    coef = jnp.sum(transform * maximum.coef, axis=1)
    return Replicates(
        jnp.where(reached_supremum(maximum.status), coef, jnp.nan),
        jnp.where(maximum.undetermined(transform), jnp.inf, se),
        jnp.sum(transform * jnp.asarray(maximum.drift), axis=1),
        maximum.loglik,
        maximum.status,
        maximum.steps,
        halfway @ transform.T if keep_covariance else None,
    )
