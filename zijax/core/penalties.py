"""A user's penalties in the solver's coefficients, and designs that are conditioned to suit them.

The conditioning keeps a lasso's coefficients apart and makes a ridge's matrix diagonal. It has no
derivatives, since the fit does not depend on it.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float, Int

from zijax.compilation.users_faults import call_users, place_of
from zijax.core.sparse import scaled
from zijax.core.terms import PenaltyFunction, Ridge, SortedPenalties
from zijax.errors import ModelError
from zijax.families import Family
from zijax.models.banded import Scattered
from zijax.models.rows import Coefficients, Rows
from zijax.numerics import linear
from zijax.numerics.arrays import epsilon, is_traced
from zijax.numerics.module import Module, static
from zijax.numerics.tangents import change, constant, hoisted
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, Quadratic, cross_product

Places = Int[np.ndarray, " columns"]
Marks = Bool[Array, " coefficients"]


class SolverPenalty(Module):
    matrices: Float[Array, "ridges coefficients coefficients"]
    strengths: Float[Array, " ridges"]
    """1 for those that are still to be chosen."""
    slopes: Coefficients | None
    """Of the lassos, if there is one."""
    shrunk: Marks
    """The coefficients that a ridge or a lasso applies to."""
    captured: list[Array]
    function: Callable[[Coefficients, list[Array]], Float[Array, ""]] | None = static()
    """The sum of the user's functions, given the traced arrays that they `captured`."""
    chosen: tuple[bool, ...] = static()
    criterion: str | None = static()

    @property
    def matrix(self) -> Matrix:
        return jnp.sum(self.strengths[:, None, None] * self.matrices, axis=0)

    @property
    def diagonals(self) -> Float[Array, "ridges coefficients"]:
        return jnp.diagonal(self.matrices, axis1=1, axis2=2)

    def without_diagonals(self) -> "SolverPenalty":
        is_diagonal = np.eye(len(self.shrunk), dtype=bool)
        return dataclasses.replace(self, matrices=jnp.where(is_diagonal, 0, self.matrices))

    def active(self, coef: Coefficients) -> Marks:
        """All but the coefficients that a lasso holds at zero."""
        if self.slopes is None:
            return jnp.ones(coef.shape, bool)
        return (coef != 0) | (self.slopes == 0)

    def expansion(self, coef: Coefficients, signs: Coefficients | float = 0.0) -> Quadratic:
        """Minus the penalty. A lasso counts as linear, on the side of these `signs`."""
        matrix = self.matrix
        pull = jnp.sum(matrix * coef, axis=1)
        found = Quadratic(-jnp.sum(pull * coef) / 2, -pull, matrix)
        if self.slopes is not None:
            slopes = signs * self.slopes
            found = Quadratic(found.value - jnp.sum(slopes * coef), -pull - slopes, matrix)
        if self.function is None:
            return found
        value, gradient = jax.value_and_grad(self.function)(coef, self.captured)
        hessian = jax.hessian(self.function)(coef, self.captured)
        return Quadratic(found.value - value, found.gradient - gradient, matrix + hessian)


class _PlacedRidge(NamedTuple):
    matrix: Matrix
    places: Places
    axes: Matrix | None
    """If its columns are turned, to what."""
    diagonal: Float[Array, " columns"] | None
    """Of its matrix after that turn, if it is then diagonal."""
    is_sound: Bool[Array, ""]


def _placed(ridge: Ridge, places: Places, is_alone: bool, like: Array) -> _PlacedRidge:
    size = len(places)
    given = np.ones(size) if ridge.matrix is None else ridge.matrix
    if given.shape not in ((size,), (size, size)):
        raise ModelError(
            f"A Ridge on {size} columns of the {ridge.part} part needs a matrix of shape "
            f"{(size, size)} or its diagonal, not one of shape {given.shape}."
        )
    slack = epsilon(like) ** 0.5
    if not is_traced(given):
        whole = np.diag(given) if given.ndim == 1 else np.asarray(given)
        least = np.linalg.eigvalsh(whole + whole.T)[0] if np.isfinite(whole).all() else np.nan
        if not (least >= -slack * np.abs(whole).max() and whole.any()):
            raise ModelError("A Ridge's matrix must be finite, positive semidefinite and not zero.")
    matrix = jnp.asarray(given, like.dtype)
    if matrix.ndim == 1:
        return _PlacedRidge(jnp.diag(matrix), places, None, constant(matrix), jnp.all(matrix >= 0))
    matrix = (matrix + matrix.T) / 2
    sizes, axes = linear.eigh(constant(matrix))
    is_sound = sizes[0] >= -slack * sizes[-1]
    if not is_alone:
        return _PlacedRidge(matrix, places, None, None, is_sound)
    # A great strength would make a penalty of the rounding in the null space.
    diagonal = jnp.where(sizes > epsilon(like) ** 0.8 * sizes[-1], sizes, 0)
    return _PlacedRidge(matrix, places, axes, diagonal, is_sound)


def _beside(gram: Matrix, shrunk: Marks) -> Float[jax.Array, "columns columns"]:
    """Makes the other columns orthonormal, and each shrunk one a scaled residual on them."""
    others, identity = ~shrunk & ~shrunk[:, None], jnp.eye(len(gram), dtype=gram.dtype)
    squares = jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1)
    sizes = jnp.sqrt(squares)
    spreads, axes = linear.eigh(jnp.where(others, gram / (sizes * sizes[:, None]), identity))
    spreads = jnp.where(spreads > 8 * len(gram) * epsilon(gram), spreads, 1)
    white = jnp.where(others, (axes / jnp.sqrt(spreads)) @ axes.T / sizes[:, None], 0)
    shared = white.T @ gram
    left = jnp.diagonal(gram) - jnp.sum(shared**2, axis=0)
    left = jnp.where(left > epsilon(gram) ** 0.75 * squares, left, squares)
    return jnp.where(shrunk, (identity - white @ shared) / jnp.sqrt(left), white)


def _total_of(
    functions: list[PenaltyFunction], spans: Mapping[str, slice], transform: Matrix
) -> Callable[[Coefficients], Float[Array, ""]]:
    def total(coef: Coefficients) -> Float[Array, ""]:
        whole, found = jnp.sum(transform * coef, axis=1), jnp.zeros((), coef.dtype)
        for function in functions:
            by_part = {part: whole[span] for part, span in spans.items()}
            value = call_users("The penalty", function, by_part)
            if not (isinstance(value, jax.Array | np.number | float | int) and np.ndim(value) == 0):
                given = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
                raise ModelError(
                    f"The penalty ({place_of(function)}) must return one number, and not {given}."
                )
            found = found + jnp.asarray(value, coef.dtype)
        return found

    return total


@jax.default_matmul_precision("highest")
def conditioned(
    family: Family, model: Family, rows: Rows, terms: SortedPenalties
) -> tuple[Rows, Matrix, SolverPenalty]:
    """The rows, the matrix that takes their coefficients back, and the penalty on them.

    `model` is the family with any random effects. A traced value that is not allowed, such as a
    negative strength, makes the weights NaN.
    """
    spans, width, like = rows.spans(family), rows.width, rows.weights
    places = [term._places(spans) for term in (*terms.ridges, *terms.lassos)]
    uses = np.bincount(np.concatenate([np.zeros(0, int), *places]), minlength=width)
    pairs = zip(terms.ridges, places, strict=False)
    ridges = [_placed(ridge, own, bool(uses[own].max() == 1), like) for ridge, own in pairs]
    if terms.criterion is not None and any(ridge.diagonal is None for ridge in ridges):
        raise ModelError(
            "To estimate smoothing parameters, ridges that share a column must each be given by "
            "their diagonal, as those of SmoothBasis are."
        )
    turn, shrunk = jnp.eye(width, dtype=like.dtype), jnp.zeros(width, bool)
    for _, own, axes, diagonal, _ in ridges:
        turn = turn if axes is None else turn.at[np.ix_(own, own)].set(axes)
        shrunk = shrunk.at[own].max(True if diagonal is None else diagonal > 0)
    slopes, is_sound = jnp.zeros(width, like.dtype), jnp.array(True)
    for lasso, own in zip(terms.lassos, places[len(ridges) :], strict=True):
        if jnp.shape(lasso.strength) not in ((), own.shape):
            raise ModelError(f"A Lasso on {len(own)} columns needs one strength, or one for each.")
        slopes, shrunk = slopes.at[own].add(lasso.strength), shrunk.at[own].set(True)
        is_sound &= jnp.all(lasso.strength >= 0)

    shares, designs, blocks = constant(like / jnp.sum(like)), dict(rows.designs), []
    for part, span in rows.spans(model).items():
        design = rows.designs[part]
        if part not in spans or design is None or len(design) == 0:
            blocks.append(jnp.eye(span.stop - span.start, dtype=like.dtype))
            continue
        if isinstance(design, Scattered):
            if any(own.axes is not None and own.places[0] in range(width)[span] for own in ridges):
                raise ModelError(
                    f"The {part} design is sparse, so a Ridge on it must be given by its diagonal."
                )
            designs[part], block = scaled(design, shares)
            blocks.append(jnp.asarray(block))
            continue
        turned = turn[span, span].T @ jnp.asarray(constant(design))
        blocks.append(_beside(cross_product(turned, shares, turned), shrunk[span]))
        designs[part] = (turn[span, span] @ blocks[-1]).T @ jnp.asarray(design)
    scaling = block_diag(*blocks)
    transform, scales = turn @ scaling, jnp.diagonal(scaling)

    matrices = jnp.zeros((len(ridges), width, width), like.dtype)
    for k, (matrix, own, _, diagonal, is_own_sound) in enumerate(ridges):
        found = transform[own].T @ matrix @ transform[own]
        if diagonal is not None:  # without the rounding of that product
            found = jnp.asarray(change(found)).at[own, own].add(diagonal * scales[own] ** 2)
        matrices, is_sound = matrices.at[k].set(found), is_sound & is_own_sound
    given = [1.0 if ridge.strength is None else ridge.strength for ridge in terms.ridges]
    strengths = jnp.array(given, like.dtype)
    function = None
    captured: list[Array] = []
    if terms.functions:
        function, captured = hoisted(
            _total_of(terms.functions, rows.spans(model), transform), scales
        )
    penalty = SolverPenalty(
        matrices,
        strengths,
        slopes * scales if terms.lassos else None,
        shrunk,
        captured,
        function,
        tuple(ridge.strength is None for ridge in terms.ridges),
        terms.criterion,
    )
    weights = jnp.where(is_sound & jnp.all(strengths >= 0), like, jnp.nan)
    return rows.replace(designs=designs, weights=weights), transform, penalty
