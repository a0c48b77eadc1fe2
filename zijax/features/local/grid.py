"""The knots at which a curve is estimated, and between which it is interpolated."""

import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from zijax.models.banded import Banded
from zijax.numerics.arrays import namespace
from zijax.numerics.module import Module


class Grid(Module):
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

    def basis(self, covariates: Float[Any, "covariates rows"]) -> Banded:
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


def crossed(axes: Any) -> Float[Any, "covariates points"]:
    xp = namespace(*axes)
    return xp.stack([mesh.ravel() for mesh in xp.meshgrid(*axes, indexing="ij")])
