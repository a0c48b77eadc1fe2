"""A start for the loadings of `rr`, whose likelihood has several maxima.

It takes the principal components of rough effects, as a factor analysis of residuals would.
"""

from jaxtyping import Float

from zijax.numerics import linear
from zijax.numerics.groups import Codes, sum_by
from zijax.numerics.library import xp
from zijax.numerics.types import Array

ByRow = Float[Array, "effects rows"]
_LEAST_VARIANCE = 0.1
"""Of a factor, in units of `sizes`. At zero the likelihood would have no slope to follow."""


def rough_loadings(
    scores: ByRow,
    curvatures: ByRow,
    codes: Codes,
    count: int,
    sizes: Float[Array, " effects"],
    factors: int,
) -> Float[Array, "effects factors"]:
    """From each row's derivatives by the effects, which are of about these `sizes`."""
    slope, bend = (sum_by(own, codes, count) for own in (scores, xp.abs(curvatures)))
    # One step of Newton's method, which overshoots for a large count unless it is damped.
    steps = slope / (bend * sizes[:, None] + 0.25 / sizes[:, None])
    effects, seen = 2 * xp.arcsinh(steps / 2), bend > 0
    levels = xp.maximum(xp.sum(seen, axis=1, keepdims=True), 1)
    centred = seen * (effects - xp.sum(effects, axis=1, keepdims=True) / levels) / xp.sqrt(levels)
    variances, axes = linear.eigh(centred @ centred.T)
    spreads = xp.sqrt(xp.maximum(variances[::-1][:factors], _LEAST_VARIANCE))
    return sizes[:, None] * axes[:, ::-1][:, :factors] * spreads
