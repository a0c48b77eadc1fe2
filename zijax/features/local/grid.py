"""The knots at which a curve is estimated, and between which it is interpolated."""

import itertools
import math

import numpy as np
from jaxtyping import Float

from zijax.errors import warn
from zijax.formula.columns import Numbers
from zijax.formula.scaling import Interpolation
from zijax.models.banded import Banded
from zijax.numerics.arrays import crossed, namespace
from zijax.numerics.types import Array


class Grid(Interpolation):
    axes: tuple[Float[Array, " knots"], ...]
    """For each covariate, increasing. The last one runs fastest in `points`."""
    spreads: Float[Array, " covariates"]
    """A robust standard deviation of each covariate."""

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes))

    @property
    def points(self) -> Float[Array, "covariates knots"]:
        return crossed(self.axes)

    def basis(self, covariates: Float[Array, "covariates rows"]) -> Banded:
        """The weights of linear interpolation, which is constant beyond the outer knots."""
        xp = namespace(covariates, *self.axes)
        starts, stride, shares, strides = 0, self.size, [], []
        for knots, x in zip(map(xp.asarray, self.axes), covariates, strict=True):
            stride //= len(knots)
            cell = xp.searchsorted(knots[1:-1], x, side="right")
            share = xp.clip((x - knots[cell]) / xp.diff(knots)[cell], 0, 1)
            starts = starts + stride * cell
            shares.append((1 - share, share))
            strides.append((0, stride))
        return Banded(
            xp.asarray(starts, np.int32),
            xp.stack([math.prod(corner) for corner in itertools.product(*shares)]),
            tuple(map(sum, itertools.product(*strides))),
            self.size,
        )

    def warn_outside(self, covariates: Numbers, names: list[str]) -> None:
        for x, axis, name in zip(covariates, self.axes, names, strict=True):
            if outside := np.sum(np.abs(x - np.clip(x, axis[0], axis[-1])) > 1e-9 * np.ptp(axis)):
                warn(
                    f"{outside} value(s) of {name!r} lie outside the fitted {axis[0]:g} to "
                    f"{axis[-1]:g}. The curve extrapolates there as a constant, as does its "
                    "interval."
                )

    def stored(self) -> dict[str, object]:
        return {"axes": self.axes, "spreads": self.spreads}
