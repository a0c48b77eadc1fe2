"""The core's functions of a model and arrays: its likelihood, draws, fit and bootstrap."""

from typing import NamedTuple, TypedDict, Unpack, overload

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray

from zijax.compilation.target import for_its_data
from zijax.core.arrays import ByPart, joined, rows_of, split
from zijax.core.implicit import differentiable
from zijax.core.maximizing import maximize, maximize_plain
from zijax.core.objective import Objective
from zijax.core.penalties import conditioned
from zijax.core.sparse import require_room, whitened
from zijax.core.terms import Penalties, Random, Randoms, SortedPenalties, listed_effects
from zijax.errors import ModelError, check_integer
from zijax.families import Family
from zijax.models.rows import Rows
from zijax.numerics.tangents import differentiable_up_to
from zijax.numerics.types import Array
from zijax.parallel.batches import map_replicates
from zijax.solvers.estimate import Solver
from zijax.solvers.status import Status, reached_supremum


class Estimate(NamedTuple):
    """A fit; from `bootstrap`, many of them along a first axis."""

    coef: dict[str, Float[Array, "*replicates _"]]
    se: dict[str, Float[Array, "*replicates _"]]
    """Infinite for a coefficient that the data do not determine; NaN if the fit failed."""
    covariance: Float[Array, "*replicates coefficients coefficients"]
    """In the order of `model.parts`."""
    loglik: Float[Array, "*replicates"]
    status: Int[Array, "*replicates"]
    """A value of `Status`."""
    steps: Int[Array, "*replicates"]
    path: Float[Array, " steps"] | None = None
    """From `fit` by EM: the log-likelihood after each step, and NaN beyond the last."""

    @property
    def converged(self) -> Bool[Array, "*replicates"]:
        return reached_supremum(self.status)


class ExtendedEstimate(NamedTuple):
    """A fit with penalties or random effects. Its first fields are those of an `Estimate`."""

    coef: dict[str, Float[Array, " _"]]
    se: dict[str, Float[Array, " _"]]
    """From the penalized information, at known strengths; NaN with a `Lasso`."""
    covariance: Float[Array, "coefficients coefficients"]
    """In the order of `model.parts`, and then "random"."""
    loglik: Float[Array, ""]
    """Without the penalties."""
    status: Int[Array, ""]
    steps: Int[Array, ""]
    df: Float[Array, ""]
    """The effective number of coefficients."""
    strengths: Float[Array, " ridges"]
    """Of each `Ridge`, whether it was given or estimated."""
    effects: tuple[Float[Array, "levels effects"], ...]
    """For each `Random`, the modes of its effects given the data."""

    @property
    def converged(self) -> Bool[Array, ""]:
        return reached_supremum(self.status)


class _PlainKeywords(TypedDict, total=False):
    offsets: ByPart | None
    trials: ArrayLike | None
    weights: ArrayLike | None
    start: ByPart | None
    method: str
    max_steps: int | None


def _float64_for(subject: str) -> Float[Array, ""]:
    """A number of that type, to promote the other arrays."""
    if jnp.result_type(float) != jnp.float64:
        raise ModelError(f"{subject} needs float64. Call it inside `with jax.enable_x64(True):`.")
    return jnp.zeros((), jnp.float64)


def _with_effects(
    model: Family, rows: Rows, effects: list[Random], quadrature: int | None
) -> tuple[Family, Rows]:
    if not effects:
        if quadrature is not None:
            raise ModelError("quadrature= needs random= to apply to.")
        return model, rows
    from zijax.core.random_effects import with_effects

    return with_effects(model, rows, effects, quadrature)


@for_its_data
def log_likelihood(
    model: Family,
    coef: ByPart,
    y: ArrayLike,
    designs: ByPart,
    *,
    offsets: ByPart | None = None,
    trials: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    random: Randoms = None,
    quadrature: int | None = None,
) -> Float[Array, ""]:
    """The weighted log-likelihood, with every constant; NaN if a response is impossible.

    With `random`, the effects are integrated out as in `fit`, and `coef` has the entry "random".
    It can then be differentiated twice.
    """
    effects = listed_effects(random)
    wide = _float64_for("random=") if effects else None
    rows = rows_of(model, y, designs, offsets, trials, weights, coef, wide)
    model, rows = _with_effects(model, rows, effects, quadrature)
    objective, point = Objective(model, rows), joined(model, rows, coef)
    if effects:
        subject = "A log-likelihood with random effects"
        objective, point = differentiable_up_to(2, subject, (objective, point))
    return objective.value(point)


@for_its_data
def simulate(
    key: PRNGKeyArray,
    model: Family,
    coef: ByPart,
    designs: ByPart,
    *,
    offsets: ByPart | None = None,
    trials: ArrayLike | None = None,
    random: Randoms = None,
) -> Float[Array, " rows"]:
    """One response for each row, as floats.

    With `random`, new effects are drawn too, and `coef` has the entry "random".
    """
    if not (effects := listed_effects(random)):
        rows = rows_of(model, None, designs, offsets, trials, None, coef)
        eta = rows.predictors(model, joined(model, rows, coef))
        return model.sample(key, {p: jnp.broadcast_to(v, (rows.size,)) for p, v in eta.items()})
    from zijax.core.random_effects import draw_with_effects

    ones = jnp.ones(jnp.shape(effects[0].groups))  # the groups may be all that tells the rows
    rows = rows_of(model, None, designs, offsets, trials, ones, coef)
    model, rows = _with_effects(model, rows, effects, 1)
    return draw_with_effects(key, model, rows, joined(model, rows, coef))


@overload
def fit(
    model: Family, y: ArrayLike, designs: ByPart, **keywords: Unpack[_PlainKeywords]
) -> Estimate: ...
@overload
def fit(
    model: Family,
    y: ArrayLike,
    designs: ByPart,
    *,
    penalty: Penalties = None,
    smoothing: str | None = None,
    random: Randoms = None,
    quadrature: int | None = None,
    **keywords: Unpack[_PlainKeywords],
) -> ExtendedEstimate: ...
@for_its_data
def fit(
    model: Family,
    y: ArrayLike,
    designs: ByPart,
    *,
    offsets: ByPart | None = None,
    trials: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    start: ByPart | None = None,
    method: str = "newton",
    max_steps: int | None = None,
    penalty: Penalties = None,
    smoothing: str | None = None,
    random: Randoms = None,
    quadrature: int | None = None,
) -> Estimate | ExtendedEstimate:
    """The maximum of the log-likelihood less the penalties.

    It is differentiable by the designs, offsets and weights, by the arrays of the penalties and
    the random effects, by the numeric fields of the family, and by a continuous response.

    Args:
        penalty: a `Ridge`, a `Lasso`, a twice differentiable function from the dict of
            coefficients to a number, or a list of these.
        smoothing: what estimates the strength of a `Ridge` that has none: "laplace" (the marginal
            likelihood; the default), "gcv" or "ubre". It then sets a constant dispersion and the
            variances of random effects too. If you name it, it sets those even when every
            strength is given.
        random: a `Random`, or a list of them for several grouping factors.
        quadrature: adaptive Gauss-Hermite nodes for each random effect; 1 is Laplace's method. With
            one `Random` of 1 to 4 effects the default is 15, 9, 5 or 3, and else 1.

    Returns:
        An `Estimate`, or with `penalty` or `random` an `ExtendedEstimate`.
    """
    terms, effects = SortedPenalties.of(penalty, smoothing), listed_effects(random)
    solver = Solver.of(method, max_steps, confirm=True, searches=False)
    is_plain = not (terms.is_present or effects)
    if method != "newton" and not is_plain:
        raise ModelError("penalty= and random= need method='newton'.")
    needs = {"random=": effects, "A Lasso": terms.lassos, "smoothing=": terms.criterion}
    wide = [_float64_for(subject) for subject, is_asked in needs.items() if is_asked]
    given = rows_of(model, y, designs, offsets, trials, weights, wide)
    require_room(given)
    family, (model, given) = model, _with_effects(model, given, effects, quadrature)
    if is_plain:
        rows, transform = whitened(model, given)
        objective = Objective(model, rows)
    else:
        rows, transform, solver_penalty = conditioned(family, model, given, terms)
        objective = Objective(model, rows, solver_penalty)
    first = None if start is None else jnp.linalg.solve(transform, joined(model, rows, start))
    maximum = (
        maximize_plain(objective, first, solver, given, transform)
        if is_plain
        else maximize(objective, first, solver)
    )
    found = differentiable(objective, maximum)
    covariance = jnp.linalg.multi_dot(
        [transform, found.covariance, transform.T], precision="highest"
    )
    loose = maximum.undetermined(transform)
    if terms.lassos:  # the curvature knows nothing of the selection
        covariance = jnp.full(covariance.shape, jnp.nan, covariance.dtype)
    se = jnp.where(loose, jnp.inf, jnp.sqrt(jnp.where(loose, 1, jnp.diagonal(covariance))))
    shared = (
        split(model, rows, jnp.sum(transform * found.coef, axis=1)),
        split(model, rows, se),
        jnp.where(loose | loose[:, None], jnp.nan, covariance),
        found.loglik,
        maximum.status,
        maximum.steps,
    )
    if penalty is None and random is None:
        return Estimate(*shared, maximum.path)
    df = jnp.asarray(rows.width, se.dtype) if found.df is None else found.df
    strengths = jnp.zeros(0, se.dtype) if found.strengths is None else found.strengths
    return ExtendedEstimate(*shared, df, strengths, found.effects)


@for_its_data
def bootstrap(
    key: PRNGKeyArray,
    model: Family,
    fitted: Estimate,
    designs: ByPart,
    replicates: int,
    *,
    offsets: ByPart | None = None,
    trials: ArrayLike | None = None,
    batch_size: int = 1,
    method: str = "newton",
    max_steps: int | None = None,
) -> Estimate:
    """Parametric bootstrap refits of `fitted`, `batch_size` of them vectorized at a time."""
    from zijax.simulation import resampling

    if isinstance(fitted, ExtendedEstimate):
        raise ModelError(
            "bootstrap refits without penalties or random effects, and this fit has some. Apply "
            "jax.vmap to a function that calls simulate and then fit."
        )
    count = check_integer("replicates", replicates)
    width = min(check_integer("batch_size", batch_size), count)
    require_room(given := rows_of(model, None, designs, offsets, trials, None, fitted.coef))
    rows, transform = whitened(model, given)
    coef = jnp.linalg.solve(transform, joined(model, rows, fitted.coef))
    coef = jnp.where(fitted.converged, coef, jnp.nan)
    interior = fitted.status == Status.CONVERGED.value
    plan = resampling.Plan(
        model,
        rows,
        coef,
        interior,
        transform,
        key,
        Solver.of(method, max_steps, searches=False),
        None,
        True,
    )
    indices = jnp.arange(-(-count // width) * width)
    runs = map_replicates(resampling.replicate, plan, indices, count, width)
    runs = jax.tree.map(lambda leaf: leaf[:count], runs)
    loose = jnp.isinf(runs.se)
    return Estimate(
        split(model, rows, runs.coef),
        split(model, rows, runs.se),
        jnp.where(loose[:, None] | loose[:, :, None], jnp.nan, runs.covariance),
        runs.loglik,
        runs.status,
        runs.steps,
    )
