"""The array core: pure functions for your own `jit`, `vmap` and `grad`.

A model is a family, perhaps wrapped: `Inflated(Truncated(Poisson()))` is a Poisson hurdle.
`designs` maps each of `model.parts` to a rows × columns matrix; a part left out has an intercept
alone. Coefficients are a dict with a vector for each part. Everything follows the dtype given.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray

from zijax.errors import ModelError, check_choice, check_integer
from zijax.families import (
    CMP,
    Beta,
    BetaBinomial,
    Binomial,
    CMPMean,
    Family,
    Gamma,
    Gaussian,
    GeneralizedPoisson,
    Geometric,
    InverseGaussian,
    LogNormal,
    NegativeBinomial,
    NegativeBinomial1,
    Poisson,
    Tweedie,
)
from zijax.families.power_series import PowerSeries
from zijax.families.support import Support
from zijax.models.inflation import Inflated
from zijax.models.main_links import Link
from zijax.models.modified import Modified
from zijax.models.reparameterized import Marginal
from zijax.models.rows import Coefficients, Rows
from zijax.models.truncation import Truncated
from zijax.numerics import linear
from zijax.numerics.linear import as_inverse_of
from zijax.numerics.types import Array
from zijax.parallel.batches import map_replicates
from zijax.simulation import resampling
from zijax.solvers import derivatives
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.second_starts import SecondStarts
from zijax.solvers.status import Status, reached_supremum
from zijax.solvers.whitening import whiten

__all__ = [
    "CMP",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "CMPMean",
    "Estimate",
    "Family",
    "Gamma",
    "Gaussian",
    "GeneralizedPoisson",
    "Geometric",
    "Inflated",
    "InverseGaussian",
    "Link",
    "LogNormal",
    "Marginal",
    "Modified",
    "NegativeBinomial",
    "NegativeBinomial1",
    "Poisson",
    "PowerSeries",
    "Status",
    "Support",
    "Truncated",
    "Tweedie",
    "bootstrap",
    "fit",
    "log_likelihood",
    "simulate",
]

_ByPart = Mapping[str, ArrayLike]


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


def _rows(
    model: Family,
    y: ArrayLike | None,
    designs: _ByPart,
    offsets: _ByPart | None,
    trials: ArrayLike | None,
    weights: ArrayLike | None,
    *like: _ByPart,
) -> Rows:
    offsets = offsets or {}
    for part in (*designs, *offsets):
        check_choice("part", part, model.parts)
    if (trials is not None) != model.has_trials:
        raise ModelError("trials= is needed by the binomial families, and by no others.")
    y, weights = (None if a is None else jnp.asarray(a) for a in (y, weights))
    matrices, vectors = ({k: jnp.asarray(v) for k, v in d.items()} for d in (designs, offsets))
    dtype = jnp.result_type(float, *jax.tree.leaves((y, weights, matrices, vectors, like)))
    given = {"y": y, "weights": weights, **{f"offsets[{p!r}]": v for p, v in vectors.items()}}
    shapes = {name: array.shape for name, array in given.items() if array is not None}
    shapes |= {f"designs[{part!r}]": matrix.shape[:-1] for part, matrix in matrices.items()}
    if trials is not None and np.ndim(trials):
        shapes["trials"] = np.shape(trials)
    if len(set(shapes.values())) != 1 or len(shape := next(iter(shapes.values()))) != 1:
        raise ModelError(
            "Designs must be rows × columns and the other arrays vectors, all with the same "
            f"rows, but their row shapes are {shapes}."
        )
    weighted = weights is not None
    weights = jnp.ones(shape, dtype) if weights is None else weights.astype(dtype)
    if trials is not None:
        vectors["trials"] = jnp.broadcast_to(trials, shape)
    rows = Rows(
        None if y is None else y.astype(dtype),
        weights,
        {p: matrices[p].astype(dtype).T if p in matrices else None for p in model.parts},
        {part: vector.astype(dtype) for part, vector in vectors.items()},
    )
    if y is None:
        return rows
    # Traced values cannot raise, so a bad row makes the result NaN, unless it has no weight.
    possible = model.support.contains(rows.response)
    allowed = (weights == 0) | ((weights > 0) & possible)
    rows = _replace_masked_rows(model, rows, possible) if weighted else rows
    return rows.replace(weights=jnp.where(allowed, rows.weights, jnp.nan))


def _replace_masked_rows(model: Family, rows: Rows, possible: Bool[Array, " rows"]) -> Rows:
    """A weight of zero alone would not keep a bad row's NaN out of a gradient."""
    y, example = rows.response, model.support.example
    sound = possible & (y <= rows.offsets.get("trials", jnp.inf))
    for array in jax.tree.leaves((rows.designs, rows.offsets)):
        sound &= jnp.isfinite(jnp.atleast_2d(array)).all(axis=0)
    masked = (rows.weights == 0) & ~sound
    rows = jax.tree.map(lambda array: jnp.where(masked, 0, array), rows)
    return rows.replace(
        response=jnp.where(masked, example, y),
        offsets={k: v + masked * example if k == "trials" else v for k, v in rows.offsets.items()},
    )


def _joined(model: Family, rows: Rows, coef: _ByPart) -> Coefficients:
    expected = {part: (span.stop - span.start,) for part, span in rows.spans(model).items()}
    vectors = {part: jnp.atleast_1d(jnp.asarray(v, rows.weights.dtype)) for part, v in coef.items()}
    if (shapes := {part: vector.shape for part, vector in vectors.items()}) != expected:
        raise ModelError(f"The coefficients must have the shapes {expected}, not {shapes}.")
    return jnp.concatenate([vectors[part] for part in model.parts])


def _split(model: Family, rows: Rows, values: Array) -> dict[str, Array]:
    return {part: values[..., span] for part, span in rows.spans(model).items()}


def log_likelihood(
    model: Family,
    coef: _ByPart,
    y: ArrayLike,
    designs: _ByPart,
    *,
    offsets: _ByPart | None = None,
    trials: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Float[Array, ""]:
    """The weighted log-likelihood, with every constant; NaN if a response is impossible."""
    rows = _rows(model, y, designs, offsets, trials, weights, coef)
    return derivatives.log_likelihood(model, rows.prepared_for(model), _joined(model, rows, coef))


def simulate(
    key: PRNGKeyArray,
    model: Family,
    coef: _ByPart,
    designs: _ByPart,
    *,
    offsets: _ByPart | None = None,
    trials: ArrayLike | None = None,
) -> Float[Array, " rows"]:
    """One response for each row, as floats."""
    rows = _rows(model, None, designs, offsets, trials, None, coef)
    eta = rows.predictors(model, _joined(model, rows, coef))
    return model.sample(key, {p: jnp.broadcast_to(v, (rows.size,)) for p, v in eta.items()})


def fit(
    model: Family,
    y: ArrayLike,
    designs: _ByPart,
    *,
    offsets: _ByPart | None = None,
    trials: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    start: _ByPart | None = None,
    method: str = "newton",
    max_steps: int | None = None,
) -> Estimate:
    """The maximum likelihood fit, differentiable by the designs, offsets and weights."""
    rows, transform = whiten(model, given := _rows(model, y, designs, offsets, trials, weights))
    first = None if start is None else jnp.linalg.solve(transform, _joined(model, rows, start))
    solver = Solver.of(method, max_steps, confirm=True, searches=False)
    # The ends of the covariates show only in the columns as they were given.
    second_starts = (
        SecondStarts.of(model, lax.stop_gradient(given))
        if start is None and method == "newton"
        else None
    )
    second_starts = second_starts and second_starts._replace(
        recode=lambda coef: linear.solve(transform, coef)
    )
    maximum = estimate(
        model, *lax.stop_gradient((rows, first)), solver, second_starts=second_starts
    )
    prepared = rows.prepared_for(model)

    def solve_linear(
        product: Callable[[Coefficients], Coefficients], target: Coefficients
    ) -> Coefficients:
        information = -jax.jacfwd(product)(jnp.zeros_like(target))
        return -as_inverse_of(information, maximum.covariance) @ target

    # Derivatives come from the equation that the estimate solves, not from the loop.
    coef = lax.custom_root(
        lambda coef: derivatives.expand(model, prepared, coef).gradient,
        maximum.coef,
        lambda _, solved: solved,
        solve_linear,
    )
    local = derivatives.expand(model, prepared, coef)
    covariance = as_inverse_of(local.information, maximum.covariance)
    covariance = jnp.linalg.multi_dot([transform, covariance, transform.T], precision="highest")
    loose = maximum.undetermined(transform)
    se = jnp.where(loose, jnp.inf, jnp.sqrt(jnp.where(loose, 1, jnp.diagonal(covariance))))
    return Estimate(
        _split(model, rows, jnp.sum(transform * coef, axis=1)),
        _split(model, rows, se),
        jnp.where(loose | loose[:, None], jnp.nan, covariance),
        local.value,
        maximum.status,
        maximum.steps,
        maximum.path,
    )


def bootstrap(
    key: PRNGKeyArray,
    model: Family,
    fitted: Estimate,
    designs: _ByPart,
    replicates: int,
    *,
    offsets: _ByPart | None = None,
    trials: ArrayLike | None = None,
    batch_size: int = 1,
    method: str = "newton",
    max_steps: int | None = None,
) -> Estimate:
    """Parametric bootstrap refits of `fitted`, `batch_size` of them vectorized at a time."""
    count = check_integer("replicates", replicates)
    width = min(check_integer("batch_size", batch_size), count)
    rows, transform = whiten(model, _rows(model, None, designs, offsets, trials, None, fitted.coef))
    coef = jnp.linalg.solve(transform, _joined(model, rows, fitted.coef))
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
        _split(model, rows, runs.coef),
        _split(model, rows, runs.se),
        jnp.where(loose[:, None] | loose[:, :, None], jnp.nan, runs.covariance),
        runs.loglik,
        runs.status,
        runs.steps,
    )
