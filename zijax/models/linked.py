"""A law whose main predictor is another function of its mean."""

import copy
import math

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from zijax.errors import ModelError
from zijax.families.base import Family, Guess, weighted_mean, weighted_spread
from zijax.families.kernels import Kernel
from zijax.models.links import LINKS
from zijax.models.main_links import OF_SHARES, POWERS, Link, link_words, log_mean_and_rest
from zijax.models.reparameterized import Marginal, Reparameterized
from zijax.models.wrapper import Wrapper
from zijax.numerics.arrays import Mask, Predictors, Values, ValuesLike, as_float
from zijax.numerics.library import xp
from zijax.numerics.module import static

# A zero count is likeliest at a mean of 0, so the maximum may lie on the edge of a link's range.
# Within _EDGE of it, a logarithmic barrier of weight _BARRIER lets Newton's method follow the edge.
_EDGE, _BARRIER = 1e-5, 1e-6
_MARGIN = 0.05
"""A start keeps this share of the average row's distance from an edge."""
_FARTHEST_START = 4.0
"""From the average row, for a predictor that is a pure number."""

_RANGES = {"log": (0, math.inf), "logit": (0, 1), "identity": (-math.inf, math.inf)}
"""The means of a family that has this link."""


def _plain(law: Family) -> Family:
    return _plain(law.family) if isinstance(law, Wrapper) else law


class Linked(Reparameterized):
    """`main` is link(μ), for the mean or probability μ that the main part of `family` models.

    Where the link gives a μ that the family cannot have, there is no law, and every result is NaN.
    """

    name: str = static()
    """Of a built-in link; empty for the user's `own`."""
    own: Link | None
    scale: str = static()
    """The link of `family`."""
    is_bounded: bool = static()
    """Whether some predictors give no possible mean."""
    barrier: float
    log_edge: float
    """The weight of the barrier, and the log of the distance at which it begins."""

    def __init__(self, family: Family, link: str | Link):
        plain, scale = _plain(family), family.link_of("main")
        is_mean = plain.has_log_mean and (
            type(plain).main_for is Family.main_for or isinstance(family, Marginal)
        )
        if family._response_shape or not (is_mean or scale in ("logit", "identity")):
            raise ModelError(
                "link= needs a family whose main part models one mean or probability, and that of "
                f"the {plain.label} family does not. Leave link= out, or choose another family."
            )
        assert scale is not None
        self.family, self.scale = family, scale
        self.barrier, self.log_edge = _BARRIER, math.log(_EDGE)
        if isinstance(link, Link):
            (least, most), (low, high) = link._range(), _RANGES[scale]
            self.name, self.own = "", link
            self.is_bounded = not (low <= least and most <= high and math.isfinite(most))
        else:
            self.name, self.own = link, None
            self.is_bounded = link in POWERS or (link, scale) == ("log", "logit")

    def _logs(self, main: Values) -> tuple[Values, Values]:
        """log μ and log(1 - μ)."""
        if self.own is None:
            return log_mean_and_rest(self.name, main)
        mean = self.own.mean(main)
        rest, tiny = 1 - mean, jnp.finfo(main.dtype).tiny ** 0.25
        if not self.is_bounded:  # such a link reaches an end only by rounding
            mean, rest = (jnp.where((v >= 0) & (v < tiny), tiny, v) for v in (mean, rest))
        return jnp.log(mean), jnp.log(rest)

    def _on_own_scale(self, main: Values) -> Values:
        if self.scale == "identity" and self.own is not None:
            return self.own.mean(main)
        if self.scale == "identity" and self.name == "inverse":  # the mean may be negative
            return 1 / main
        log_mean, log_rest = self._logs(main)
        if self.scale == "identity":
            return jnp.exp(log_mean)
        return log_mean if self.scale == "log" else log_mean - log_rest

    def inner(self, eta: Predictors) -> Predictors:
        main = self._on_own_scale(as_float(eta["main"]))
        return {**eta, "main": jnp.where(jnp.isinf(main), jnp.nan, main)}

    @property
    def has_barrier(self) -> bool:
        """A density needs none, since it vanishes towards nearly every edge."""
        return self.is_bounded and self.support.discrete

    def with_thick_barrier(self, weight: float) -> "Linked":
        """One that reaches every mean below 1. It shares this law's kernels."""
        changed = copy.copy(self)
        vars(changed).update(barrier=weight, log_edge=0.0)
        return changed

    def _log_gaps(self, eta: Predictors) -> list[Values]:
        """From the mean of a count to each end that it can reach, in units of `_EDGE`."""
        if not self.has_barrier:
            return []
        reached = self.own is not None or POWERS.get(self.name, 0) > 0, self.scale == "logit"
        logs = zip(self._logs(as_float(eta["main"])), reached, strict=True)
        return [log - self.log_edge for log, is_reached in logs if is_reached]

    def _barrier(self, eta: Predictors) -> Values | float:
        """It and its first two derivatives vanish at `_EDGE`, so that other fits are exact."""
        logs = [jnp.where(log > 0, 0, log) for log in self._log_gaps(eta)]
        return self.barrier * sum(log - jnp.expm1(log) + 0.5 * jnp.expm1(log) ** 2 for log in logs)

    def log_density(self, prepared: PyTree, eta: Predictors) -> Values:
        return super().log_density(prepared, eta) + self._barrier(eta)

    def log_joint(self, prepared: PyTree, eta: Predictors) -> tuple[Values, Values]:
        from_inflation, from_family = super().log_joint(prepared, eta)
        return from_inflation + self._barrier(eta), from_family + self._barrier(eta)

    def _defined(self, eta: Predictors) -> tuple[Mask, Predictors]:
        """The rows that have a law, and predictors with which no loop meets a NaN."""
        inner = self.inner(eta)
        defined = ~jnp.isnan(inner["main"])
        return defined, {**inner, "main": jnp.where(defined, inner["main"], 0)}

    def log_cdf_and_sf(self, y: ValuesLike, eta: Predictors) -> tuple[Values, Values]:
        defined, inner = self._defined(eta)
        lower, upper = self.family.log_cdf_and_sf(y, inner)
        return jnp.where(defined, lower, jnp.nan), jnp.where(defined, upper, jnp.nan)

    def quantile(self, probability: ValuesLike, eta: Predictors) -> Values:
        return self.family.quantile(probability, self.inner(eta))

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        defined, inner = self._defined(eta)
        return jnp.where(defined, self.family.draw(key, inner, wanted & defined), jnp.nan)

    def at_edge(self, eta: Predictors) -> dict[str, Mask]:
        own = {"main": _at_edge(self, {"main": eta["main"]})} if self.is_bounded else {}
        return super().at_edge(eta) | own

    def link_of(self, part: str) -> str | None:
        return self.name or None if part == "main" else self.family.link_of(part)

    def meaning(self, part: str) -> str:
        if part != "main":
            return self.family.meaning(part)
        subject = "the probability of a success" if self.has_trials else "the mean"
        rest = self.family.meaning(part).removeprefix(_plain(self.family).meaning(part))
        if isinstance(self.family, Marginal):
            subject, rest = "the overall mean", ""
        words = f"{self.own.name} of {subject}" if self.own else link_words(self.name, subject)
        return words + rest

    def _predictors(self, means: Values) -> Values:
        if self.own is not None:
            return _own_predictors(self, means)
        return (
            means ** POWERS[self.name] if self.name in POWERS else LINKS[self.name].predictor(means)
        )

    def _typical_mean(self, y: Values, weights: Values) -> Values:
        """The average response, moved if need be to where the link has a value."""
        mean, size = weighted_mean(y, weights), weighted_mean(xp.abs(y), weights)
        is_signed = self.scale == "identity" and self.name in ("inverse", "")
        mean = xp.where((mean > 0) | (is_signed & (mean < 0)), mean, xp.where(size > 0, size, 1e-3))
        is_share = self.scale == "logit" or self.name in OF_SHARES
        return xp.where(mean < 0.999, mean, 0.99) if is_share else mean

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        """One step of iterated least squares from a constant mean, cut short of any edge."""
        guesses = self.family.guess(y, weights, known)
        own = guesses["main"].weights
        if self.has_trials:
            y, own = y / xp.maximum(known["trials"], 1), own * known["trials"]
        mean, top = self._typical_mean(y, own), 1 if self.scale == "logit" else math.inf
        points = xp.stack([mean, 0.9995 * mean, 1.0005 * mean, 0 * mean, 0 * mean + top])
        centre, below, above, *ends = self._predictors(points)
        offset = known.get("main", 0) + xp.zeros_like(weights)

        def least(values: Values) -> Values:
            return xp.min(xp.where(weights != 0, values, xp.inf))

        def refine(fitted: Values) -> dict[str, Guess]:
            level = offset - weighted_mean(offset, weights) + centre
            limits = [
                (xp.sign(centre - end), end + _MARGIN * (centre - end), xp.isfinite(end))
                for end in (ends if self.is_bounded else ())
            ]
            for side, limit, exists in limits:
                level = level + xp.where(
                    exists, side * xp.fmax(-least(side * (level - limit)), 0), 0
                )
            step, share = fitted - level, 1.0
            for side, limit, exists in limits:
                room = xp.where(exists & (side * step < 0), xp.abs((level - limit) / step), 1)
                share = xp.minimum(share, least(room))
            if not self._has_units:
                share = xp.minimum(share, least(_FARTHEST_START / xp.abs(step)))
            return {"main": Guess(level + share * step, weights)}

        working = centre + (above - below) / (0.001 * mean) * (y - mean)
        return guesses | {"main": Guess(working, own, refine)}

    @property
    def _has_units(self) -> bool:
        return self.own is not None or self.name in POWERS

    def main_unit(self, guess: Guess) -> Values | None:
        return weighted_spread(xp.asarray(guess.target), guess.weights) if self._has_units else None


@Kernel
def _own_predictors(model: Linked, means: Values) -> Values:
    assert model.own is not None
    return model.own.predictor(means)


@Kernel
def _at_edge(model: Linked, eta: Predictors) -> Mask:
    found = jnp.isnan(model.inner(eta)["main"])
    for log_gap in model._log_gaps(eta):
        found |= log_gap < 0
    return found
