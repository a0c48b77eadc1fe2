"""The array core: pure functions for your own `jit`, `vmap` and `grad`.

A model is a family, perhaps wrapped: `Inflated(Truncated(Poisson()))` is a Poisson hurdle.
`designs` maps each of `model.parts` to a rows × columns matrix; a part left out has an intercept
alone. Coefficients are a dict with a vector for each part. Everything follows the dtype given.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from zijax.errors import ModelError, check_choice, check_integer
from zijax.families import Family, Geometric, NegativeBinomial, Poisson
from zijax.families.support import Support
from zijax.models.inflation import Inflated
from zijax.models.rows import Coefficients, Rows
from zijax.models.truncation import Truncated
from zijax.parallel.batches import map_replicates
from zijax.simulation import resampling
from zijax.solvers import derivatives
from zijax.solvers.estimate import estimate, invert, typical_weight
from zijax.solvers.newton import MAX_STEPS, decompose
from zijax.solvers.status import Status, reached_supremum
from zijax.solvers.whitening import whiten

__all__ = [
    "Estimate",
    "Family",
    "Geometric",
    "Inflated",
    "NegativeBinomial",
    "Poisson",
    "Status",
    "Support",
    "Truncated",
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

    @property
    def converged(self) -> Bool[Array, "*replicates"]:
        return reached_supremum(self.status)


def _rows(
    model: Family, y: Any, designs: _ByPart, offsets: _ByPart | None, weights: Any, *like: Any
) -> Rows:
    offsets = offsets or {}
    for part in (*designs, *offsets):
        check_choice("part", part, model.parts)
    y, weights = (None if a is None else jnp.asarray(a) for a in (y, weights))
    matrices, vectors = ({k: jnp.asarray(v) for k, v in d.items()} for d in (designs, offsets))
    dtype = jnp.result_type(float, *jax.tree.leaves((y, weights, matrices, vectors, like)))
    given = {"y": y, "weights": weights, **{f"offsets[{p!r}]": v for p, v in vectors.items()}}
    shapes = {name: array.shape for name, array in given.items() if array is not None}
    shapes |= {f"designs[{part!r}]": matrix.shape[:-1] for part, matrix in matrices.items()}
    if len(set(shapes.values())) != 1 or len(shape := next(iter(shapes.values()))) != 1:
        raise ModelError(
            "Designs must be rows × columns and the other arrays vectors, all with the same "
            f"rows, but their row shapes are {shapes}."
        )
    weights = jnp.ones(shape, dtype) if weights is None else weights.astype(dtype)
    if y is not None:
        # Traced values cannot raise, so a bad row makes the result NaN.
        y = y.astype(dtype)
        valid = (weights == 0) | ((weights > 0) & model.support.contains(y))
        weights = jnp.where(valid, weights, jnp.nan)
    return Rows(
        y,
        weights,
        {p: matrices[p].astype(dtype).T if p in matrices else None for p in model.parts},
        {part: vector.astype(dtype) for part, vector in vectors.items()},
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
    weights: ArrayLike | None = None,
) -> Float[Array, ""]:
    """The weighted log-likelihood, with every constant; NaN if a response is impossible."""
    rows = _rows(model, y, designs, offsets, weights, coef)
    return derivatives.log_likelihood(model, rows.prepared_for(model), _joined(model, rows, coef))


def simulate(
    key: PRNGKeyArray,
    model: Family,
    coef: _ByPart,
    designs: _ByPart,
    *,
    offsets: _ByPart | None = None,
) -> Float[Array, " rows"]:
    """One response for each row, as floats."""
    rows = _rows(model, None, designs, offsets, None, coef)
    eta = rows.predictors(model, _joined(model, rows, coef))
    return model.sample(key, {p: jnp.broadcast_to(v, (rows.size,)) for p, v in eta.items()})


def fit(
    model: Family,
    y: ArrayLike,
    designs: _ByPart,
    *,
    offsets: _ByPart | None = None,
    weights: ArrayLike | None = None,
    start: _ByPart | None = None,
    max_steps: int = MAX_STEPS,
) -> Estimate:
    """The maximum likelihood fit, differentiable by the designs, offsets and weights."""
    rows, transform = whiten(model, _rows(model, y, designs, offsets, weights))
    first = None if start is None else jnp.linalg.solve(transform, _joined(model, rows, start))
    maximum = estimate(model, *lax.stop_gradient((rows, first)), max_steps)
    prepared, unit = rows.prepared_for(model), lax.stop_gradient(typical_weight(rows))
    reached = reached_supremum(maximum.status)

    def solve_linear(product: Any, target: Coefficients) -> Coefficients:
        return -_inverse(-jax.jacfwd(product)(jnp.zeros_like(target)), maximum.coef, unit) @ target

    # Derivatives come from the equation that the estimate solves, not from the loop.
    coef = lax.custom_root(
        lambda coef: derivatives.expand(model, prepared, coef).gradient,
        maximum.coef,
        lambda _, solved: solved,
        solve_linear,
    )
    local = derivatives.expand(model, prepared, coef)
    covariance = jnp.where(reached, _inverse(local.information, maximum.coef, unit), jnp.nan)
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
    )


@jax.custom_jvp
def _inverse(information: Array, coef: Coefficients, unit: Array) -> Array:
    return invert(decompose(information, coef, unit), unit)[0]


@_inverse.defjvp
def _inverse_change(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The derivative of eigh is infinite at equal eigenvalues; that of an inverse is not.
    inverse = _inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def bootstrap(
    key: PRNGKeyArray,
    model: Family,
    fitted: Estimate,
    designs: _ByPart,
    replicates: int,
    *,
    offsets: _ByPart | None = None,
    batch_size: int = 1,
    max_steps: int = MAX_STEPS,
) -> Estimate:
    """Parametric bootstrap refits of `fitted`, `batch_size` of them vectorized at a time."""
    count = check_integer("replicates", replicates)
    width = min(check_integer("batch_size", batch_size), count)
    rows, transform = whiten(model, _rows(model, None, designs, offsets, None, fitted.coef))
    coef = jnp.linalg.solve(transform, _joined(model, rows, fitted.coef))
    coef = jnp.where(fitted.converged, coef, jnp.nan)
    interior = fitted.status == Status.CONVERGED.value
    plan = resampling.Plan(model, rows, coef, interior, transform, key, max_steps, None, True)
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
