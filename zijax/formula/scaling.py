"""Give a design columns of size about 1 that are far from collinear, and find redundant ones.

The solver's tolerances and step lengths then mean the same in any units. Medians are used so
that an outlier does not squash the other rows together, and so that indicators stay 0 and 1.
"""

from abc import abstractmethod
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from zijax.errors import DataError
from zijax.formula.blockwise import Blockwise
from zijax.formula.columns import Numbers, Selection
from zijax.models.banded import Banded
from zijax.models.rows import Design, combine
from zijax.numerics import blas
from zijax.numerics.arrays import PIECE, spread_rows
from zijax.numerics.module import Module
from zijax.numerics.threads import LONG_COLUMN, on_cores
from zijax.numerics.types import Array

_SAMPLE = 1024
_RUN, _THINNING = 512, 32  # of every so many runs of rows, one is looked at
_COLLINEAR = 0.03  # a column with less of its own is replaced by that remainder
_REDUNDANT = 1e-7  # as in R's lm, but after centring
_ROUNDING = 1e-14
_WIDEST_RANGE = 1e30  # from a column's typical value to its largest
_LARGEST_UNIT = 1e140  # beyond it, the variance of a coefficient is no float


class OutOfRange(ArithmeticError):
    """Its arguments are a column's place and its typical size."""


def out_of_range(size: float, what: str) -> DataError:
    return DataError(
        f"{what} has values of about {size:.0e}, so a float cannot hold the variances of the "
        "coefficients. Rescale it."
    )


def require_moderate(size: float, what: str) -> None:
    if size and not 1 / _LARGEST_UNIT < size < _LARGEST_UNIT:
        raise out_of_range(size, what)


def require_room_for_cubes(x: Numbers) -> None:
    """Of the covariate of a cubic spline."""
    if (span := np.ptp(x)) and not 1e-101 < span < 1e101:
        raise DataError(f"a covariate spans {span:.0e}, whose cube is no float. Rescale it.")


class Interpolation(Module):
    """The design of a part whose coefficients are a curve's values at some knots."""

    @abstractmethod
    def basis(self, covariates: Float[Array, "covariates rows"]) -> Banded: ...

    @abstractmethod
    def warn_outside(self, covariates: Numbers, names: list[str]) -> None: ...

    @abstractmethod
    def stored(self) -> dict[str, object]: ...


@dataclass(frozen=True)
class Scaling:
    transform: Float[np.ndarray, "columns kept"]
    """The scaled design is `transform.T @ design`, so the coefficients are `transform @ coef`.

    A wide penalized fit has a `Blockwise` here, which NumPy makes dense if it must.
    """
    relations: Float[np.ndarray, "columns redundant"]
    """For each redundant column, the combination of columns that is zero in every fitted row."""
    redundant: tuple[int, ...]
    grid: Interpolation | None = None
    """If there is one, `transform` interpolates the curve at the points that are reported."""

    @property
    def log_volume(self) -> float:
        """Of a unit cube of the solver's coefficients, in the user's that are not redundant."""
        return float(np.linalg.slogdet(self.transform[self.transform.any(axis=1)])[1])

    @property
    def is_blockwise(self) -> bool:
        return isinstance(vars(self).get("transform"), Blockwise)  # a subclass may defer it

    @property
    def coder(self) -> np.ndarray | Interpolation:
        return self.transform if self.grid is None else self.grid


def scaled(coder: Array | Interpolation | Blockwise | None, design: Array) -> Design | None:
    """The solver's design, by a scaling's `coder`. None stands for an intercept alone."""
    if isinstance(coder, Interpolation):
        return coder.basis(design)
    if isinstance(coder, Blockwise):
        return coder.scaled(np.asarray(design))
    return None if coder is None else combine(coder.T, design)


def _typical_size(column: Numbers, sampled: Numbers, centre: float = 0) -> float:
    sizes = np.sort(np.abs(sampled - centre))
    # Beside the bulk of a column, far smaller values are rounding. A few wild ones are no bulk.
    sizes = sizes[sizes > 1e-9 * sizes[max(0, len(sizes) - 3 - len(sizes) // 100)]]
    return (
        float(sizes[3 * len(sizes) // 4] if len(sizes) else np.max(np.abs(column - centre))) or 1.0
    )


def standardize(design: Numbers, counted: Selection, intercept: bool) -> tuple[Numbers, Scaling]:
    """Rescale in place, judging by the `counted` rows. The kept columns are returned first."""
    width = len(design)
    transform, centres = np.eye(width), np.zeros(width)

    def rescale(j: int) -> float:
        """It gives the column's norm, which costs little while the column is in the cache."""
        column, centre, size = design[j][counted], 0.0, 1.0
        if j >= intercept:
            sampled = column[spread_rows(len(column), _SAMPLE)]
            if intercept:
                centre = np.partition(sampled, len(sampled) // 2)[len(sampled) // 2]
            size = _typical_size(column, sampled, centre)
            if not 1 / _LARGEST_UNIT < size < _LARGEST_UNIT:
                raise OutOfRange(j, size)
            centres[j], transform[j, j] = centre / size, 1 / size
            transform[0, j] -= centres[j]
        squares = 0.0
        for at in range(0, design.shape[-1], PIECE):
            piece = design[j, at : at + PIECE]
            np.divide(np.subtract(piece, centre, out=piece), size, out=piece)
            own = column[at : at + PIECE]  # a view, if a slice is counted
            squares += own @ own if is_long and isinstance(counted, slice) else 0
        if is_long and not isinstance(counted, slice):
            squares = np.sum(design[j][counted] ** 2)
        return float(np.sqrt(squares))

    is_long = design.shape[-1] >= LONG_COLUMN
    with blas.one_thread() if is_long else nullcontext():
        norms = np.array(on_cores(rescale, range(width), is_long))
        is_plain = is_long and _is_separate_in_sample(design, counted, norms, centres)
    kept = list(range(width)) if is_plain else _separate(design, counted, transform, centres)
    redundant = [j for j in range(width) if j not in kept]
    for position, j in enumerate(kept):
        if position != j:
            design[position] = design[j]
    return design[: len(kept)], Scaling(
        transform[:, kept], transform[:, redundant], tuple(redundant)
    )


def standardize_beside(
    design: Numbers, counted: Selection, intercept: bool, penalized: list[int]
) -> tuple[Numbers, Scaling]:
    """The `penalized` columns stay as they are, after the others. A penalty determines them."""
    if not len(penalized):
        return standardize(design, counted, intercept)
    identity, others = np.eye(len(design)), np.setdiff1d(np.arange(len(design)), penalized)
    try:
        kept, scaling = standardize(design[others], counted, intercept)
    except OutOfRange as error:
        raise OutOfRange(others[error.args[0]], error.args[1]) from None
    design[len(kept) : len(kept) + len(penalized)] = design[penalized]
    design[: len(kept)] = kept
    return design[: len(kept) + len(penalized)], Scaling(
        np.hstack([identity[:, others] @ scaling.transform, identity[:, penalized]]),
        identity[:, others] @ scaling.relations,
        tuple(others[list(scaling.redundant)].tolist()),
    )


def _least_own(norms: Numbers, centres: Numbers, size: int) -> tuple[Numbers, Numbers]:
    """What each column must have beside the earlier ones to stay as it is, and its rounding."""
    if not np.all(norms < _WIDEST_RANGE):
        raise FloatingPointError
    noise = _ROUNDING * np.abs(centres) * np.sqrt(size)
    return np.maximum(_COLLINEAR * norms, noise), noise


def _exceeds(gram: Numbers, least: Numbers) -> bool:
    try:
        return bool(np.all(np.diagonal(np.linalg.cholesky(gram)) > least))
    except np.linalg.LinAlgError:
        return False


def _is_separate_in_sample(
    design: Numbers, counted: Selection, norms: Numbers, centres: Numbers
) -> bool:
    """More rows only add to what a column has of its own, so some rows can prove it enough."""
    size = len(design[0][counted]) if len(design) else 0
    starts = range(0, size, _RUN * _THINNING)
    runs = (slice(at, min(size, at + _RUN)) for at in starts)
    blocks = (design[:, run if isinstance(counted, slice) else counted[run]] for run in runs)
    gram = sum((block @ block.T for block in blocks), np.zeros((len(design),) * 2))
    return _exceeds(gram, _least_own(norms, centres, size)[0])


def _separate(
    design: Numbers, counted: Selection, transform: Numbers, centres: Numbers
) -> list[int]:
    """Go through the columns as a Cholesky factorisation would, mending the nearly collinear."""
    rows = design[:, counted]
    gram = rows @ rows.T
    norms = np.sqrt(np.diagonal(gram))
    least, noise = _least_own(norms, centres, rows.shape[1])
    if _exceeds(gram, least):
        return list(range(len(design)))

    from scipy.linalg import cho_solve, solve_triangular

    kept: list[int] = []
    factor = np.zeros_like(gram)
    for j, norm in enumerate(norms):
        lower = factor[: len(kept), : len(kept)]
        shared = solve_triangular(lower, gram[kept, j], lower=True)
        if norm**2 - shared @ shared <= max(_COLLINEAR * norm, noise[j]) ** 2:
            # The Gram matrix has lost half the digits, so go back to the rows, twice.
            inherited = noise[j]
            for _ in range(2):
                mix = np.zeros(len(design))
                mix[kept] = cho_solve((lower, True), (rows @ rows[j])[kept])
                design[j] -= mix @ design
                rows[j] = design[j][counted]
                transform[:, j] -= transform @ mix
                inherited += np.abs(mix) @ noise
            if np.linalg.norm(rows[j]) <= max(_REDUNDANT * norm, inherited):
                continue
            size = _typical_size(rows[j], rows[j][spread_rows(rows.shape[1], _SAMPLE)])
            design[j] /= size
            rows[j] = design[j][counted]
            transform[:, j] /= size
            noise[j] = inherited / size
            gram[j] = gram[:, j] = rows @ rows[j]
            shared = solve_triangular(lower, gram[kept, j], lower=True)
        factor[len(kept), : len(kept) + 1] = [*shared, np.sqrt(gram[j, j] - shared @ shared)]
        kept.append(j)
    return kept
