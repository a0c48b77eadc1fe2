"""Random effects that are nested or serial, beside a few crossed ones. Both drivers serve these."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from zijax.features.mixed import selected_inverse
from zijax.features.mixed.effects import Block
from zijax.features.mixed.field import Field
from zijax.features.mixed.precision import (
    Bordered,
    Curvatures,
    Effects,
    Factor,
    Nested,
    Tridiagonal,
    own_matrices,
)
from zijax.features.mixed.structures.state import BELOW_ONE, FirstOrderState
from zijax.models.rows import Context
from zijax.numerics.autoregression import Autoregression, gaps_of
from zijax.numerics.groups import Codes, earlier, one_for_each
from zijax.numerics.library import xp
from zijax.numerics.types import Array


def states_of(context: Context, index: int, block: Block) -> Array:
    """The time since each level's predecessor."""
    series, time = (
        one_for_each(own, context.codes[index], block.count, -1)
        for own in (context.series, context.time)
    )
    return gaps_of(series, time, series >= 0)


@dataclass(frozen=True)
class ArrangedField(Field[Factor]):
    sparse: int
    """How many of the links are sparse."""
    serial: tuple[Array, Array] | None
    """The parameters of the first and the gaps between its states, if it is serial."""

    @cached_property
    def chain(self) -> Autoregression | None:
        if self.serial is None:
            return None
        return Autoregression.of(FirstOrderState.correlation(self.serial[0]), self.serial[1])

    @property
    def priors(self) -> dict[int, Autoregression]:
        return {} if self.chain is None else {0: self.chain}

    def noise(self, key: PRNGKeyArray) -> Effects:
        keys = jax.random.split(key, len(self.links))
        return [jax.random.normal(k, link.shape) for k, link in zip(keys, self.links, strict=True)]

    def draw(self, key: PRNGKeyArray) -> Effects:
        first, *others = self.noise(key)
        return [first if self.chain is None else self.chain.from_noise(first), *others]

    def owners(self) -> list[Codes]:
        """Each level's unit. An empty level has its own number, as a unit's only level does."""
        codes, count = self.units
        spare = (np.minimum(np.arange(link.shape[1]), count - 1) for link in self.links)
        pairs = zip(self.links, spare, strict=True)
        return [one_for_each(codes, link.codes, len(own), own) for link, own in pairs]

    def factor(self, curvatures: Curvatures, repair: bool = False) -> Factor:
        own, others = self.links[: self.sparse], self.links[self.sparse :]
        matrices = own_matrices(own, curvatures)
        inner: Nested | Tridiagonal
        if self.chain is None:
            inner = Nested.of(own, matrices, repair)
        else:
            diagonal, beside = self.chain.precision()
            inner = Tridiagonal.of(diagonal + (matrices + own[0].prior)[0, 0], beside, repair)
        return Bordered.of(inner, own, others, curvatures, repair) if others else inner

    def covariances_by_row(self, factor: Factor) -> Array:
        return selected_inverse.by_row(factor, self.links)

    def by_priors(
        self, factor: Factor, mode: Effects, adjoint: Effects, copies: Array
    ) -> dict[int, Array]:
        if self.serial is None or self.chain is None:
            return {}
        (parameters, gaps), states, other = self.serial, mode[0][0], adjoint[0][0]
        variances, beside = selected_inverse.along_series(factor)
        by_links = copies[self.owners()[0]] * self.chain.by_links(
            variances + states * (states + 2 * other),
            beside + (states + other) * earlier(states) + states * earlier(other),
        )
        slope = Autoregression.slopes(FirstOrderState.correlation(parameters), gaps) @ by_links
        return {0: xp.array([0, slope * BELOW_ONE / xp.cosh(parameters[-1]) ** 2])}
