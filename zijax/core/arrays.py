"""From a user's arrays to the solver's rows and coefficients, and back."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Bool, PyTree

from zijax.errors import ModelError, check_choice
from zijax.families import Family
from zijax.formula.matrices import FULLEST, as_scattered, by_columns, is_scipy_sparse
from zijax.models.banded import Scattered
from zijax.models.rows import Coefficients, Design, Rows
from zijax.numerics.arrays import cast
from zijax.numerics.tangents import refusing_beyond
from zijax.numerics.types import Array
from zijax.parallel.memory import require_memory

ByPart = Mapping[str, ArrayLike]

LEAST_SPARSE = 2**20
"""A sparse design with no more cells than this is made dense."""

_BY_COUNTS = (
    "There is no derivative by y, since this family's responses are whole numbers. If y only "
    "happens to depend on what you vary, pass jax.lax.stop_gradient(y)."
)


def _require_by_part(name: str, given: object) -> None:
    if not isinstance(given, Mapping):
        raise ModelError(
            f"{name} must be a dict by part, such as {{'main': ...}}, not {type(given).__name__}."
        )


def as_dense(given: ArrayLike) -> Array:
    return jnp.asarray(given.toarray() if is_scipy_sparse(given) else given)  # type: ignore[union-attr]


def _design(given: ArrayLike, what: str) -> Array | Scattered:
    """A sparse matrix stays so, unless it is small or nearly full."""
    if not is_scipy_sparse(given):
        return jnp.asarray(given)
    matrix, cells = by_columns(given, what), math.prod(np.shape(given))
    if cells <= LEAST_SPARSE or matrix.nnz > FULLEST * cells or np.ndim(given) != 2:
        require_memory(24 * cells, f"A dense copy of {what}", "Use fewer rows or columns.")
        return as_dense(given)
    return jax.tree.map(jnp.asarray, as_scattered(matrix.astype(np.result_type(matrix.dtype, 1.0))))


def _row_shape(design: Array | Scattered) -> tuple[int, ...]:
    return design.values.shape[1:] if isinstance(design, Scattered) else design.shape[:-1]


def _by_columns(design: Array | Scattered, dtype: DTypeLike) -> Design:
    return cast(design, dtype) if isinstance(design, Scattered) else design.astype(dtype).T


def rows_of(
    model: Family,
    y: ArrayLike | None,
    designs: ByPart,
    offsets: ByPart | None,
    trials: ArrayLike | None,
    weights: ArrayLike | None,
    *like: PyTree,
) -> Rows:
    """In the widest floating-point type of these arrays and of those in `like`."""
    if not isinstance(model, Family):
        raise ModelError(f"model must be a family object, such as Poisson(), not {model!r}.")
    offsets = {} if offsets is None else offsets
    _require_by_part("designs", designs)
    _require_by_part("offsets", offsets)
    for part in (*designs, *offsets):
        check_choice("part", part, model.parts)
    if (trials is not None) != model.has_trials:
        raise ModelError("trials= is needed by the binomial families, and by no others.")
    y, weights = (None if a is None else jnp.asarray(a) for a in (y, weights))
    if model.support.discrete:  # the closed-form derivatives of counts hold the response fixed
        y = refusing_beyond(0, _BY_COUNTS, y)
    trials = refusing_beyond(0, "There is no derivative by trials, which are counts.", trials)
    matrices = {part: _design(own, f"designs[{part!r}]") for part, own in designs.items()}
    vectors = {part: jnp.asarray(own) for part, own in offsets.items()}
    dtype = jnp.result_type(float, *jax.tree.leaves((y, weights, matrices, vectors, like)))
    given = {"y": y, "weights": weights, **{f"offsets[{p!r}]": v for p, v in vectors.items()}}
    shapes = {name: array.shape for name, array in given.items() if array is not None}
    shapes |= {f"designs[{part!r}]": _row_shape(own) for part, own in matrices.items()}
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
        {p: _by_columns(matrices[p], dtype) if p in matrices else None for p in model.parts},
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


def joined(model: Family, rows: Rows, coef: ByPart) -> Coefficients:
    _require_by_part("coef or start", coef)
    expected = {part: (span.stop - span.start,) for part, span in rows.spans(model).items()}
    vectors = {part: jnp.atleast_1d(jnp.asarray(v, rows.weights.dtype)) for part, v in coef.items()}
    if (shapes := {part: vector.shape for part, vector in vectors.items()}) != expected:
        raise ModelError(f"The coefficients must have the shapes {expected}, not {shapes}.")
    return jnp.concatenate([vectors[part] for part in model.parts])


def split(model: Family, rows: Rows, values: Array) -> dict[str, Array]:
    return {part: values[..., span] for part, span in rows.spans(model).items()}
