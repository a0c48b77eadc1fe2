"""The covariance of a row's random effects, as the further predictors of a `NormalMixture`."""

from jaxtyping import Float

from zijax.features.mixed.precision import eliminate
from zijax.models.normal_mixture import spread_name
from zijax.numerics.arrays import Values
from zijax.numerics.library import xp
from zijax.numerics.types import Array


def spreads_of(covariances: Float[Array, "parts parts rows"]) -> dict[str, Values]:
    size = len(covariances)
    floor = 1e-13 * covariances + 1e-100
    pivots, columns, _ = eliminate(covariances + xp.eye(size)[..., None] * floor, size)
    return {
        spread_name(i, j): xp.sqrt(pivots[j]) * (1 if i == j else columns[j][i - j - 1])
        for j in range(size)
        for i in range(j, size)
    }
