"""One bootstrap replicate as a pure function: resample, refit, and take standard errors.

It serves both drivers. The draws are always JAX's, so that a seed gives both the same data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from zijax.compilation.host import on_host
from zijax.compilation.jit import unoptimized_jit
from zijax.families import Family
from zijax.models.rows import Coefficients, Rows
from zijax.numerics import loops
from zijax.numerics.arrays import Mask, Values
from zijax.numerics.library import xp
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


@unoptimized_jit
def _redrawn(
    model: Family,
    rows: Rows,
    coef: Coefficients,
    recursion: Recursion | None,
    key: PRNGKeyArray,
    index: Int[Array, ""],
) -> dict[str, PyTree]:
    """The fields of the rows that change."""
    rows = redraw(model, rows, coef, replicate_key(key, index), recursion)
    names = ["response"] if recursion is None else ["response", "designs", "offsets"]
    return {name: getattr(rows, name) for name in names}


def _simulated(plan: Plan, index: Int[Array, ""]) -> Rows:
    model, rows, coef = plan.model, plan.rows, plan.coef
    if on_host() and plan.recursion is None and dependence_of(model).is_independent:
        # Given the predictors in place of the designs, one program serves every formula.
        eta = {k: np.broadcast_to(v, rows.size) for k, v in rows.predictors(model, coef).items()}
        bare = dict.fromkeys(model.parts, np.empty((0, rows.size)))
        rows, coef = Rows(None, rows.weights, {**bare}, {**eta}), coef[:0]
    return plan.rows.replace(**_redrawn.if_host(model, rows, coef, plan.recursion, plan.key, index))


@unoptimized_jit
def _repeats(sampling: Sampling, like: Values, key: PRNGKeyArray, index: Int[Array, ""]) -> Values:
    return sampling.draw(replicate_key(key, index), like)


def unless_failed(valid: Mask, compute: Callable[[], Array], *shape: int) -> Array:
    """For what follows a fit. A fused program runs on through NaN, where NumPy may raise."""
    return np.full(shape, np.nan) if on_host() and not valid else compute()


def refit(plan: Plan, index: Int[Array, ""]) -> tuple[Rows, Maximum, Values | None]:
    """The resampled rows, their fit, and how often each unit of the sampling was drawn."""
    model, sampling, rows, repeats = plan.model, plan.sampling, plan.rows, None
    if plan.drawn is not None:
        rows = rows.replace(response=plan.drawn[index])
    elif sampling is None:
        rows = _simulated(plan, index)
    else:
        repeats = _repeats.if_host(sampling, rows.weights, plan.key, index)
        rows = dependence_of(model).resampled(rows, repeats, sampling.clusters)
    return rows, estimate(model, rows, _start(plan, rows), plan.solver), repeats


def _start(plan: Plan, rows: Rows) -> Coefficients | None:
    if plan.solver.penalty is not None:
        return None  # its maximum may be a local one, which its own start is made to find
    guess = partial(plan.solver.first_guess, plan.model, rows)
    if isinstance(plan.interior, StaticFlag):
        return plan.coef if plan.interior.value else guess()
    return loops.cond(plan.interior, lambda: plan.coef, guess)


def replicate(plan: Plan, index: Int[Array, ""]) -> Replicates:
    return report_refit(plan, *refit(plan, index))


def sandwich_of(
    model: Family,
    rows: Rows,
    maximum: Maximum,
    clusters: Int[Array, " rows"] | None = None,
    repeats: Values | None = None,
) -> Matrix:
    compute = partial(dependence_of(model).sandwich, rows, maximum, clusters, repeats)
    return unless_failed(reached_supremum(maximum.status), compute, *maximum.covariance.shape)


def report_refit(plan: Plan, rows: Rows, maximum: Maximum, repeats: Values | None) -> Replicates:
    model, sampling = plan.model, plan.sampling
    # The standard errors make the same assumptions as the resampling.
    covariance = maximum.covariance
    if sampling is not None and sampling.clusters is None:
        covariance = sandwich_of(model, rows, maximum)
    elif sampling is not None:
        whole = rows.replace(weights=plan.rows.weights)
        covariance = sandwich_of(model, whole, maximum, sampling.clusters, repeats)
    return report(maximum, covariance, plan.transform, plan.keep_covariance)


def report(
    maximum: Maximum,
    covariance: Matrix,
    transform: Float[Array, "reported coefficients"],
    keep_covariance: bool = False,
) -> Replicates:
    """A fit in the user's coefficients."""
    halfway = xp.matmul(transform, covariance, precision="highest")
    se = xp.sqrt(xp.maximum(xp.sum(halfway * transform, axis=1), 0))
    coef = xp.sum(transform * maximum.coef, axis=1)
    return Replicates(
        xp.where(reached_supremum(maximum.status), coef, xp.nan),
        xp.where(maximum.undetermined(transform), xp.inf, se),
        xp.sum(transform * xp.asarray(maximum.drift), axis=1),
        maximum.loglik,
        maximum.status,
        maximum.steps,
        halfway @ transform.T if keep_covariance else None,
    )
