"""The columns and the roughness of a spline, for a design that a user builds."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from zijax.core.terms import Ridge
from zijax.errors import DataError, ModelError, check_integer
from zijax.numerics.arrays import is_traced
from zijax.numerics.types import Array


def _require_vectors(covariates: Sequence[ArrayLike]) -> None:
    shapes = [np.shape(covariate) for covariate in covariates]
    if len(set(shapes)) != 1 or len(shapes[0]) != 1:
        raise DataError(f"A smooth's covariates must be vectors of one length, not {shapes}.")


class SmoothBasis:
    """The spline of a formula's s() or te(), which is centred and so has no intercept.

    It takes its knots and its centre from values that must be known, so build it outside `jit`.
    Calling it evaluates it at any values, traced or not.

    Args:
        covariates: one or two vectors; with `tensor`, two or three.
        k: as in a formula, with a list in place of c().
        bs: the kind of basis, as in a formula.
        knots: as in a formula.
        tensor: whether it is te(), which has a penalty along each covariate.
    """

    roughness: Float[np.ndarray, "penalties columns"]
    """The diagonal of each penalty's matrix. The other entries are zero."""

    def __init__(
        self,
        *covariates: ArrayLike,
        k: int | list[int] | None = None,
        bs: str | list[str] | None = None,
        knots: list[float] | list[list[float]] | None = None,
        tensor: bool = False,
    ):
        from zijax.core.smoothing import learned_spline

        if any(map(is_traced, covariates)):
            raise ModelError(
                "A SmoothBasis places its knots by known values. Build it outside the traced "
                "function, from the data or from a grid over their range, and call it inside."
            )
        _require_vectors(covariates)
        points = [np.asarray(covariate, float) for covariate in covariates]
        if not np.isfinite(points).all():
            raise DataError("A smooth's covariates must be finite. Mend or drop such rows.")
        given = {"k": k, "bs": bs, "knots": knots}
        options = {name: value for name, value in given.items() if value is not None}
        self._spline, self._count = learned_spline(points, tensor, options), len(points)
        self.roughness = self._spline.roughness

    def __call__(self, *covariates: ArrayLike) -> Float[Array | np.ndarray, "rows columns"]:
        """Its columns at these values."""
        if len(covariates) != self._count:
            raise DataError(f"This basis takes {self._count} covariate(s), not {len(covariates)}.")
        _require_vectors(covariates)
        library = jnp if any(map(is_traced, covariates)) else np
        return self._spline(library.stack([library.asarray(x, float) for x in covariates])).T

    def penalty(self, part: str, first: int, strength: ArrayLike | None = None) -> list[Ridge]:
        """Its roughness penalties, if its columns begin at column `first` of that part's design.

        `strength` is the `sp` of a formula: a number, one for each penalty, or None to estimate.
        """
        count, width = self.roughness.shape
        columns = range(check_integer("first", first, 0), first + width)
        if strength is None:
            return [Ridge(part, columns, None, own) for own in self.roughness]
        each = [*strength] if isinstance(strength, list | tuple) or np.ndim(strength) else None  # type: ignore[misc]
        if each is not None and len(each) != count:
            raise ModelError(f"This basis has {count} penalties, and {len(each)} strengths.")
        pairs = zip(each or [strength] * count, self.roughness, strict=True)
        return [Ridge(part, columns, *pair) for pair in pairs]
