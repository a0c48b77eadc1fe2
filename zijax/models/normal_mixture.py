"""A family whose predictors are normal around their values: the law of a row of unknown group."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int, PyTree

from zijax.models.linked import Linked
from zijax.models.wrapper import Wrapper
from zijax.numerics.arrays import Predictors, Tree, Values, ValuesLike, as_float
from zijax.numerics.module import static
from zijax.numerics.types import Array

_REACH = 7.5
_MOST_NODES = (2000, 100)
"""On each side, for the first part and for any other."""


def spread_name(row: int, column: int) -> str:
    return f"spread {row} {column}"


class NormalMixture(Wrapper):
    """Its further parts are the lower Cholesky factor of the covariance of the `random` ones.

    The integrals take the trapezoid rule, as fine as the narrowest row's law needs.
    """

    random: tuple[str, ...] = static()

    _is_closed_form = False

    @property
    def parts(self) -> tuple[str, ...]:
        cells = itertools.combinations_with_replacement(range(len(self.random)), 2)
        return (*self.family.parts, *(spread_name(row, column) for column, row in cells))

    @property
    def inflation_parts(self) -> tuple[str, ...]:
        return self.family.inflation_parts

    def _shifted(self, eta: Predictors, normals: Sequence[Values]) -> Predictors:
        return {**eta} | {
            part: eta[part] + sum(eta[spread_name(i, j)] * normals[j] for j in range(i + 1))
            for i, part in enumerate(self.random)
        }

    def _inner_moments(self, eta: Predictors, part: str, own: Values) -> tuple[Values, Values]:
        family, inner = self.family.unwrapped({**eta, part: own})
        return family.moments(inner)

    def _sharpness(self, eta: Predictors, axis: int, smooth: bool) -> Values:
        """One over the distance along this axis in which a row's law changes much."""
        eta, found = lax.stop_gradient(eta), jnp.zeros(())
        for i, part in list(enumerate(self.random))[axis:]:
            spread = jnp.abs(eta[spread_name(i, axis)])
            rate: Values | float = 0.7
            if part not in self.inflation_parts and not smooth:
                high = eta[part] + 2 * spread
                (_, variance), (slope, _) = jax.jvp(
                    partial(self._inner_moments, eta, part), (high,), (jnp.ones_like(high),)
                )
                rate = jnp.fmax(jnp.abs(slope) * lax.rsqrt(variance), rate)
            elif part == "main" and isinstance(self.family, Linked):
                rate = 1.5  # a cloglog bends twice as sharply as a logit
            elif part not in self.inflation_parts and self.support.is_line:
                rate = 0
            found += jnp.max(jnp.nan_to_num(spread * rate, posinf=0))
        return found

    def expect(
        self, function: Callable[[Predictors], Tree], eta: Predictors, logs: bool = False
    ) -> Tree:
        """The mean of `function(eta)`, or with `logs` the log of the mean of its exponential."""
        eta = {name: as_float(values) for name, values in eta.items()}
        steps, sides = [], []
        for axis in range(len(self.random)):
            sharpness = self._sharpness(eta, axis, smooth=not logs)
            # A moment of a log-linear mean has its weight far out.
            reach = _REACH + (0 if logs else 3 * sharpness)
            sides.append(jnp.minimum(reach * (1.1 + 1.3 * sharpness), _MOST_NODES[axis > 0]) // 1)
            steps.append(reach / sides[-1])

        def add(index: Int[Array, ""], total: Tree) -> Tree:
            normals, log_weight = [], jnp.zeros(())
            for step, side in zip(steps, sides, strict=True):
                index, place = jnp.divmod(index, (2 * side + 1).astype(int))
                normals.append((place - side) * step)
                log_weight += jnp.log(step / jnp.sqrt(2 * jnp.pi)) - normals[-1] ** 2 / 2
            values = function(self._shifted(eta, normals))
            if logs:
                return jax.tree.map(
                    lambda t, v: jnp.where(v == -jnp.inf, t, jnp.logaddexp(t, v + log_weight)),
                    total,
                    values,
                )
            return jax.tree.map(lambda t, v: t + jnp.exp(log_weight) * v, total, values)

        shapes = jax.eval_shape(lambda: function(self._shifted(eta, steps)))
        empty = jax.tree.map(lambda like: jnp.full_like(like, -jnp.inf if logs else 0), shapes)
        count = jnp.prod(2 * jnp.array(sides) + 1).astype(int)
        return lax.fori_loop(0, count, add, empty)

    def log_density(self, prepared: PyTree, eta: Predictors) -> Values:
        return self.expect(partial(self.family.log_density, prepared), eta, logs=True)

    def log_prob(self, y: ValuesLike, eta: Predictors) -> Values:
        return self.expect(partial(self.family.log_prob, y), eta, logs=True)

    def _prob_equal(self, eta: Predictors) -> Values:
        return jnp.exp(
            self.expect(lambda eta: jnp.log(self.family._prob_equal(eta)), eta, logs=True)
        )

    def log_cdf_and_sf(self, y: ValuesLike, eta: Predictors) -> tuple[Values, Values]:
        lower, upper = self.expect(lambda eta: self.family.log_cdf_and_sf(y, eta), eta, logs=True)
        total = jnp.logaddexp(lower, upper)
        return lower - total, upper - total

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        centre = lax.stop_gradient(self.family.moments(eta)[0])

        def about_centre(eta: Predictors) -> tuple[Values, Values]:
            mean, variance = self.family.moments(eta)
            return mean - centre, variance + (mean - centre) ** 2

        gap, square = self.expect(about_centre, eta)
        return centre + gap, square - gap**2

    def inflation(self, eta: Predictors) -> dict[str, Values]:
        return self.expect(self.family.inflation, eta)

    def conditional_mean(self, eta: Predictors) -> Values:
        def weighted(eta: Predictors) -> tuple[Values, Values]:
            share = 1 - sum(self.family.inflation(eta).values(), jnp.zeros(()))
            return share * self.family.conditional_mean(eta), share

        return jnp.divide(*self.expect(weighted, eta))
