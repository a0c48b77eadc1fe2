"""Each row's log-density, with its first two derivatives by the predictors."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from zijax.compilation.host import on_host
from zijax.families.base import Family
from zijax.families.kernels import LONG_BLOCK, Kernel, Unprepared
from zijax.families.support import Support
from zijax.models.inflation import Inflated
from zijax.models.rows import HOST_ROWS
from zijax.models.truncation import Truncated
from zijax.numerics.arrays import Predictors, Values, ValuesLike
from zijax.numerics.module import static


class RowDerivatives(NamedTuple):
    value: Values
    first: dict[str, Values]
    second: dict[tuple[str, str], Values]
    """For each pair of parts, in their order."""


def row_derivatives(
    log_density: Callable[[PyTree, Predictors], Values],
    parts: tuple[str, ...],
    response: PyTree,
    eta: Predictors,
) -> RowDerivatives:
    """Each row's value, and its first and second derivatives by the predictors of `parts`."""
    free = {part: eta[part] for part in parts}

    # The log-density is elementwise, so moving a whole predictor by 1 gives every row's own
    # derivative. Forward mode keeps a constant predictor scalar, so that its special functions
    # run once, and it passes through the loops that sum a series.
    def along(change: Callable, part: str) -> PyTree:
        # XLA would multiply out the zeros of a unit vector; the others' tangents are symbolic here.
        still = jax.tree.map(jnp.zeros_like, free)
        move = (still[part],), (jnp.ones_like(still[part]),)
        return jax.jvp(lambda moved: change(still | {part: moved}), *move)[1]

    def first_derivatives(free: Predictors) -> tuple[dict[str, Values], Values]:
        value, change = jax.linearize(lambda free: log_density(response, {**eta, **free}), free)
        return {part: along(change, part) for part in parts}, value

    first, change, value = jax.linearize(first_derivatives, free, has_aux=True)
    second: dict[tuple[str, str], Values] = {}
    for index, part in enumerate(parts):
        moved = along(change, part)
        second |= {(other, part): moved[other] for other in parts[: index + 1]}
    return RowDerivatives(value, first, second)


@Kernel
def _whole(model: Family, response: PyTree, eta: Predictors) -> RowDerivatives:
    return row_derivatives(model.log_density, model.parts, response, eta)


_in_long_blocks = Kernel(_whole.function, block=LONG_BLOCK)


def density_derivatives(
    model: Family, response: PyTree, eta: Predictors, parts: tuple[str, ...] | None = None
) -> RowDerivatives:
    """Of prepared rows, by at least these `parts`; by default all.

    A fit on the host compiles nothing else. There the usual wrappers have kernels of their own,
    which serve every family. So a ZINB reuses the negative binomial's, the slow one to compile.
    """
    if isinstance(response, Unprepared):
        if model._is_closed_form and np.shape(response.y)[-1:] > (HOST_ROWS,):
            return _in_long_blocks(model, response, eta)
        parts = model.parts if parts is None else parts
        if type(model) is Inflated:
            return _of_inflated(model, response.y, eta, parts)
        if type(model) is Truncated and len(model.values) == 1:
            return _of_truncated(model, response.y, eta, parts)
    return _whole(model, response, eta)


def log_densities(model: Family, response: PyTree, eta: Predictors) -> Values:
    if on_host():  # the derivatives take less time than another compilation
        return density_derivatives(model, response, eta, ()).value
    return model.log_density(response, eta)


class _Given(Family):
    """Stands in a wrapper for any family, whose log-densities are then the predictors."""

    names: tuple[str, ...] = static()
    """Of the log-density at the response, and of that at a removed value."""
    atoms: tuple[float, ...] = static()

    _is_closed_form = True

    @property
    def parts(self) -> tuple[str, ...]:
        return self.names

    @property
    def support(self) -> Support:
        return Support(-math.inf, discrete=False, added=self.atoms)

    def log_density(self, prepared: Values, eta: Predictors) -> Values:
        return eta["at response"]

    def log_prob(self, y: ValuesLike, eta: Predictors) -> Values:
        return eta["at removed"]


@lru_cache
def _inflating(values: tuple[float, ...], link: str, atoms: tuple[float, ...]) -> Inflated:
    return Inflated(_Given(("at response",), atoms), values, link)


@lru_cache
def _truncating() -> Truncated:
    return Truncated(_Given(("at response", "at removed"), (0.0,)), 0)


def _of_inflated(
    model: Inflated, y: Values, eta: Predictors, parts: tuple[str, ...]
) -> RowDerivatives:
    family, own = model.family, {part: eta[part] for part in model.inflation_parts}
    others = {name: values for name, values in eta.items() if name not in own}
    inner = density_derivatives(
        family, Unprepared(model.for_family(y)), others, (*(p for p in parts if p not in own),)
    )
    wrapper = _inflating(
        model.values, model.link, (*filter(family.support.has_mass_at, model.values),)
    )
    outer = _whole(wrapper, Unprepared(y), own | {"at response": inner.value})
    return _chained(parts, outer, {"at response": inner})


def _of_truncated(
    model: Truncated, y: Values, eta: Predictors, parts: tuple[str, ...]
) -> RowDerivatives:
    floored = model._floored(eta)
    inner = {
        "at response": density_derivatives(model.family, Unprepared(y), floored),
        "at removed": density_derivatives(
            model.family, Unprepared(0 * y + model.values[0]), floored
        ),
    }
    given = {name: one.value for name, one in inner.items()}
    outer = _whole(_truncating(), Unprepared(y), given | {"main": floored["main"]})
    value, first, second = _chained(parts, outer, inner)
    if "main" in parts and np.any(held := floored["main"] > eta["main"]):
        first["main"] = np.where(held, 0, first["main"])
        second |= {pair: np.where(held, 0, v) for pair, v in second.items() if "main" in pair}
    return RowDerivatives(value, first, second)


def _chained(
    parts: tuple[str, ...], outer: RowDerivatives, inner: dict[str, RowDerivatives]
) -> RowDerivatives:
    """The chain rule, for a function of some of `parts` and of the `inner` functions of others."""

    def times(slope: Values, factor: Values | None) -> Values:
        if factor is None:
            return slope
        # A row that does not depend on an inner function must not take its infinities.
        product = slope * factor
        return product if np.isfinite(product.sum()) else np.where(slope == 0, 0, product)

    def total(terms: list[Values]) -> Values:
        return sum(terms[1:], terms[0])

    bends = outer.second | {(b, a): values for (a, b), values in outer.second.items()}
    # For each part: the arguments of `outer` that it moves, and how fast if it is not one itself.
    paths = {
        part: [(part, None)]
        if part in outer.first
        else [(name, one.first[part]) for name, one in inner.items()]
        for part in parts
    }
    first = {a: total([times(outer.first[k], rate) for k, rate in paths[a]]) for a in parts}
    second = {}
    for index, b in enumerate(parts):
        for a in parts[: index + 1]:
            terms = [times(times(bends[j, k], u), v) for j, u in paths[a] for k, v in paths[b]]
            terms += [
                times(outer.first[k], one.second[a, b])
                for k, one in inner.items()
                if (a, b) in one.second
            ]
            second[a, b] = total(terms)
    return RowDerivatives(outer.value, first, second)
