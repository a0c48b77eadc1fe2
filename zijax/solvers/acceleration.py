"""Speed up an iteration that creeps towards its fixed point."""

from collections.abc import Callable

from jaxtyping import Float, Int

from zijax.numerics import loops
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.newton import Scalar

Point = Float[Array, "*shape"]


def squarem(
    step: Callable[[Point], tuple[Point, Scalar]], start: Point, longest: Scalar
) -> tuple[Point, Scalar, Scalar]:
    """Two steps, an extrapolation along them and a third step (Varadhan and Roland, 2008).

    `step` also says how good its result is, and the extrapolation is kept only if it ends at least
    as well as the two steps did. Returns the point, how good it is, and the next limit on the
    extrapolation's length.
    """

    def extrapolate(points: Array) -> tuple[Point, Scalar]:
        change, second_difference = points[1] - points[0], points[2] - 2 * points[1] + points[0]
        length = xp.sqrt(xp.sum(change**2) / xp.sum(second_difference**2))
        length = xp.clip(xp.where(xp.isnan(length), 1, length), 1, longest)
        return points[0] + 2 * length * change + length**2 * second_difference, length

    def take(points: Array, index: Int[Array, ""]) -> tuple[Array, Scalar]:
        point, value = step(xp.where(index == 2, extrapolate(points)[0], points[index]))
        return xp.set_at(points, index + 1, point), value

    points, values = loops.scan(take, xp.stack([start] * 4), xp.arange(3))
    kept = values[2] >= values[1]
    longer = xp.where(extrapolate(points)[1] >= longest, 4 * longest, longest)
    return (
        xp.where(kept, points[3], points[2]),
        xp.where(kept, values[2], values[1]),
        xp.where(kept, longer, xp.maximum(1, longest / 4)),
    )
