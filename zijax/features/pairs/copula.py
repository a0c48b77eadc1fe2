"""Two count laws, joined by a Gaussian copula."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import PRNGKeyArray, PyTree

from zijax.families.base import Family, Guess
from zijax.features.pairs.pair import Pair
from zijax.features.pairs.renamed import Renamed
from zijax.numerics.arrays import Mask, Predictors, Values, epsilon
from zijax.numerics.differences import differentiate
from zijax.numerics.jets import Jet, from_jets
from zijax.numerics.library import xp
from zijax.numerics.rectangles import log_interval, log_rectangle, normal_score

PART = "correlation"
_NARROWEST = 5e-4
_STEEPEST = 8.0  # the correlation is then 1 to six digits


def _cell(margin: Family, y: Values, eta: Predictors) -> list[Values]:
    """The normal scores between which a count falls. The tails have no derivative rules."""

    def jets(*predictors: Values, data: Values) -> Sequence[Jet]:
        counts = jnp.broadcast_arrays(data, *predictors)[0]

        def scores(move: Values) -> Values:
            at = {part: predictors[k] + move[k] for k, part in enumerate(margin.parts)}
            return lax.map(
                lambda y: normal_score(*margin.log_cdf_and_sf(y, at)),
                jnp.stack([counts - 1, counts]),
            )

        found = differentiate(scores, len(predictors), data.dtype)
        return [Jet(*jax.tree.map(lambda a, k=k: a[k], found)) for k in range(2)]

    low, high = from_jets(jets)(*(eta[part] for part in margin.parts), data=y)
    # Across a narrower cell the copula's density is constant, and its width has few digits.
    middle, narrow = (low + high) / 2, high - low < _NARROWEST
    return [
        jnp.where(narrow, middle + side * _NARROWEST / 2, end)
        for side, end in ((-1, low), (1, high))
    ]


class GaussianCopula(Pair):
    """Each margin's parts end in `_1` or `_2`; `correlation` is the atanh of the normals'."""

    margins: tuple[Family, Family]

    def _names(self, index: int) -> tuple[str, ...]:
        return tuple(f"{part}_{index + 1}" for part in self.margins[index].parts)

    @property
    def parts(self) -> tuple[str, ...]:
        return (*self._names(0), *self._names(1), PART)

    def member(self, index: int) -> Renamed:
        return Renamed(self.margins[index], self.parts, tuple((n,) for n in self._names(index)))

    @property
    def regressed_parts(self) -> tuple[str, ...]:
        return self.member(0).regressed_parts + self.member(1).regressed_parts

    @property
    def label(self) -> str:
        return f"{self.margins[0].label} and {self.margins[1].label} copula"

    @property
    def largest_atom(self) -> float:
        return max((max(getattr(margin, "values", [0])) for margin in self.margins), default=0)

    def _owner(self, part: str) -> tuple[Family, str]:
        return self.margins[int(part[-1]) - 1], part[:-2]

    def meaning(self, part: str) -> str:
        if part == PART:
            return "atanh of the correlation of the latent normals"
        margin, own = self._owner(part)
        return margin.meaning(own)

    def link_of(self, part: str) -> str | None:
        return None if part == PART else self._owner(part)[0].link_of(part[:-2])

    def natural(self, part: str, predictor: Values) -> tuple[str, Values] | None:
        if part == PART:
            return PART, xp.tanh(predictor)
        named = self._owner(part)[0].natural(part[:-2], predictor)
        return named and (named[0] + part[-2:], named[1])

    def limit(self, part: str, rising: bool) -> str | None:
        if part == PART:
            return "One count is a monotone function of the other."
        return self._owner(part)[0].limit(part[:-2], rising)

    def at_edge(self, eta: Predictors) -> dict[str, Mask]:
        return self.member(0).at_edge(eta) | self.member(1).at_edge(eta)

    def prepare(self, y: Values) -> tuple[Values, list[PyTree]]:
        return y, [margin.prepare(count) for margin, count in zip(self.margins, y, strict=True)]

    def log_density(self, prepared: tuple[Values, list[PyTree]], eta: Predictors) -> Values:
        apart: Values | int = 0
        limits = []
        for index, margin in enumerate(self.margins):
            own = self.member(index).inner(eta)
            limits += _cell(margin, prepared[0][index], own)
            apart += margin.log_density(prepared[1][index], own) - log_interval(*limits[-2:])
        angle = jnp.where(
            jnp.abs(eta[PART]) > _STEEPEST, jnp.sign(eta[PART]) * _STEEPEST, eta[PART]
        )
        return apart + log_rectangle(*jnp.broadcast_arrays(*limits, angle))

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        angle = eta[PART]
        first, noise = jax.random.normal(key, (2, *angle.shape), angle.dtype)
        scores = first, jnp.tanh(angle) * first + noise / jnp.cosh(angle)
        levels = [jnp.minimum(ndtr(score), 1 - epsilon(angle)) for score in scores]
        return jnp.stack([self.member(j).quantile(level, eta) for j, level in enumerate(levels)])

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        first, second = (self.member(j).guess(y[j], weights, known) for j in range(2))
        return first | second | {PART: Guess(0.0, weights)}
