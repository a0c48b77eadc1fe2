"""Extra pairs of equal counts (Karlis and Ntzoufras, 2005)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from zijax.families.base import Family, Guess, weighted_mean
from zijax.families.geometric import Geometric
from zijax.families.poisson import Poisson
from zijax.families.support import Support
from zijax.features.pairs.pair import Pair
from zijax.features.pairs.renamed import Renamed
from zijax.models.links import LINKS
from zijax.models.wrapper import Wrapper
from zijax.numerics.arrays import Mask, Predictors, Values, as_float
from zijax.numerics.library import xp
from zijax.numerics.module import static
from zijax.numerics.samplers import uniform_like
from zijax.numerics.special import log_sum

LAWS = ("discrete", "poisson", "geometric")
MEAN = "diagonal_mean"


class _Categorical(Family):
    """A free law on 0 to `top`, by each count's log-odds against zero."""

    top: int = static()

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(f"diagonal_{count + 1}" for count in range(self.top))

    def _log_masses(self, eta: Predictors) -> list[Values]:
        odds = [jnp.zeros(()), *(eta[part] for part in self.parts)]
        total = log_sum(*odds)
        return [own - total for own in odds]

    def log_density(self, prepared: Values, eta: Predictors) -> Values:
        masses = self._log_masses(eta)
        return jnp.select([prepared == count for count in range(len(masses))], masses, -jnp.inf)

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        masses = list(enumerate(map(jnp.exp, self._log_masses(eta))))
        mean = sum(count * mass for count, mass in masses)
        variance = sum((count - mean) ** 2 * mass for count, mass in masses)
        return jnp.asarray(mean), jnp.asarray(variance)

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        masses = list(enumerate(map(jnp.exp, self._log_masses(eta))))
        lower = sum(jnp.where(y >= count, mass, 0) for count, mass in masses)
        upper = sum(jnp.where(y >= count, 0, mass) for count, mass in masses)
        return jnp.log(lower), jnp.log(upper)

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        level = jnp.log(uniform_like(key, as_float(wanted)))
        below = (level > self.log_tails(jnp.asarray(k), eta)[0] for k in range(self.top))
        return sum(below, jnp.zeros_like(level))


class DiagonalInflated(Pair):
    """With the probability of the part `diagonal`, both counts are one draw of a `law`.

    The discrete law with `top` 0 is inflation at (0, 0), and that part is then called `zero`.
    """

    pair: Pair
    law: str = static(default="discrete")
    top: int = static(default=0)
    link: str = static(default="logit")

    @property
    def at_origin(self) -> bool:
        return self.law == "discrete" and not self.top

    @property
    def inflation_parts(self) -> tuple[str, ...]:
        return ("zero" if self.at_origin else "diagonal",)

    @property
    def common(self) -> Family:
        """The law of the common value."""
        if self.law == "discrete":
            return _Categorical(self.top)
        return Renamed(Poisson() if self.law == "poisson" else Geometric(), (MEAN,), ((MEAN,),))

    @property
    def parts(self) -> tuple[str, ...]:
        return (*self.pair.parts, *self.inflation_parts, *self.common.parts)

    @property
    def regressed_parts(self) -> tuple[str, ...]:
        return self.pair.regressed_parts + self.inflation_parts

    @property
    def label(self) -> str:
        return self.pair.label

    @property
    def largest_atom(self) -> float:
        return max(self.top, self.pair.largest_atom)

    def meaning(self, part: str) -> str:
        if part in self.pair.parts:
            return self.pair.meaning(part)
        if part in self.inflation_parts:
            event = "an extra (0, 0)" if self.at_origin else "an extra pair of equal counts"
            return f"{LINKS[self.link].formula} of {event}"
        if part == MEAN:
            return "log of the mean count in those pairs"
        return f"log-odds of {part.removeprefix('diagonal_')} against 0 in those pairs"

    def link_of(self, part: str) -> str | None:
        if part in self.pair.parts:
            return self.pair.link_of(part)
        return self.link if part in self.inflation_parts else "log" if part == MEAN else "logit"

    def natural(self, part: str, predictor: Values) -> tuple[str, Values] | None:
        if part == MEAN:
            return "diagonal mean", xp.exp(predictor)
        return self.pair.natural(part, predictor) if part in self.pair.parts else None

    def limit(self, part: str, rising: bool) -> str | None:
        if part in self.pair.parts:
            return self.pair.limit(part, rising)
        if part in self.inflation_parts:
            return None if rising else "The data show no such inflation: fit the pair without it."
        return "Some equal counts are not inflated at all, which is a valid law."

    def log_shares(self, eta: Predictors) -> tuple[Values, Values]:
        predictor = as_float(eta[self.inflation_parts[0]])
        log_extra, log_rest = LINKS[self.link].log_probabilities(predictor)
        return log_extra, log_rest

    def inflation(self, eta: Predictors) -> dict[str, Values]:
        return {self.inflation_parts[0]: jnp.exp(self.log_shares(eta)[0])}

    def at_edge(self, eta: Predictors) -> dict[str, Mask]:
        edge, (part,) = LINKS[self.link].edge, self.inflation_parts
        return self.pair.at_edge(eta) | ({part: eta[part] > edge} if edge < jnp.inf else {})

    def member(self, index: int) -> Family:
        return _Member(self.pair.member(index), self)

    def on_diagonal(self, y: Values) -> Mask:
        return (y[0] == y[1]) & ((y[0] <= self.top) | (self.law != "discrete"))

    def contains(self, y: Values) -> Mask:
        return self.pair.contains(y) | (self.on_diagonal(y) & Support().contains(y[0]))

    def _for_pair(self, y: Values) -> Values:
        inside, members = self.pair.contains(y), map(self.pair.member, range(2))
        return xp.stack([xp.where(inside, y[j], m.support.example) for j, m in enumerate(members)])

    def prepare(self, y: Values) -> tuple:
        possible = self.on_diagonal(y)
        common = self.common.prepare(jnp.where(possible, y[0], 0))
        return possible, common, self.pair.contains(y), self.pair.prepare(self._for_pair(y))

    def log_joint(self, prepared: tuple, eta: Predictors) -> tuple[Values, Values]:
        (possible, common, inside, pair), (log_extra, log_rest) = prepared, self.log_shares(eta)
        return (
            jnp.where(possible, log_extra + self.common.log_density(common, eta), -jnp.inf),
            jnp.where(inside, log_rest + self.pair.log_density(pair, eta), -jnp.inf),
        )

    def log_density(self, prepared: tuple, eta: Predictors) -> Values:
        return log_sum(*self.log_joint(prepared, eta))

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        keys, log_extra = jax.random.split(key, 3), self.log_shares(eta)[0]
        extra = jnp.log(uniform_like(keys[0], log_extra)) < log_extra
        common = self.common.draw(keys[1], eta, wanted & extra)
        return jnp.where(extra, common, self.pair.draw(keys[2], eta, wanted & ~extra))

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        possible = self.on_diagonal(y)
        share = (0.7 if self.at_origin else 0.3) * xp.maximum(
            weighted_mean(possible, weights), 1e-3
        )
        guesses = self.pair.guess(
            self._for_pair(y), xp.where(possible, weights / 2, weights), known
        )
        guesses |= dict.fromkeys(self.common.parts, Guess(0.0, weights))
        guesses[MEAN] = Guess(xp.log(weighted_mean(y[0], possible * weights) + 0.1), weights)
        return guesses | {
            self.inflation_parts[0]: Guess(LINKS[self.link].predictor(share), weights)
        }


class _Member(Wrapper):
    """A mixture of the pair's member and the common value."""

    whole: DiagonalInflated

    @property
    def parts(self) -> tuple[str, ...]:
        return self.whole.parts

    @property
    def support(self) -> Support:
        inner, whole = self.family.support, self.whole
        lost = [
            v for v in inner.removed if v not in inner.added and whole.on_diagonal(np.array([v, v]))
        ]
        return Support(inner.lower, added=(*inner.added, *lost), removed=inner.removed)

    @property
    def inflation_parts(self) -> tuple[str, ...]:
        return self.whole.inflation_parts

    def inflation(self, eta: Predictors) -> dict[str, Values]:
        return self.whole.inflation(eta)

    def conditional_mean(self, eta: Predictors) -> Values:
        return self.family.mean(eta)

    def prepare(self, y: Values) -> Values:
        return y

    def _mixed(self, common: Values, own: Values, eta: Predictors) -> Values:
        log_extra, log_rest = self.whole.log_shares(eta)
        return log_sum(log_extra + common, log_rest + own)

    def log_density(self, prepared: Values, eta: Predictors) -> Values:
        common, own = (law.log_prob(prepared, eta) for law in (self.whole.common, self.family))
        return self._mixed(common, own, eta)

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        tails = zip(
            self.whole.common.log_cdf_and_sf(y, eta),
            self.family.log_cdf_and_sf(y, eta),
            strict=True,
        )
        lower, upper = (jnp.minimum(self._mixed(*both, eta), 0) for both in tails)
        return lower, upper

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        extra, rest = map(jnp.exp, self.whole.log_shares(eta))
        (common, spread), (mean, variance) = (
            self.whole.common.moments(eta),
            self.family.moments(eta),
        )
        between = extra * rest * (common - mean) ** 2
        return extra * common + rest * mean, extra * spread + rest * variance + between
