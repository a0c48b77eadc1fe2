"""A family with some of its values removed."""

import dataclasses
import itertools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from zijax.compilation.host import on_host
from zijax.errors import ModelError
from zijax.families.base import Family
from zijax.families.support import Support
from zijax.models.wrapper import Wrapper, distinct_values, number_text
from zijax.numerics import samplers, threefry
from zijax.numerics.arrays import (
    Mask,
    Predictors,
    Values,
    along_new_axis,
    as_float,
    broadcast,
    epsilon,
    exponent_limit,
)
from zijax.numerics.library import xp
from zijax.numerics.module import static
from zijax.numerics.special import log_complement, log_difference


class Truncated(Wrapper):
    """`family`, given that the response is none of `values`. The predictors are the family's."""

    values: tuple[float, ...] = static()

    def __init__(self, family: Family, values: float | Iterable[float] = 0):
        self.family, self.values = family, distinct_values(values, "truncated")
        for value in self.values:
            if not family.support.has_mass_at(value):
                raise ModelError(
                    f"The value {number_text(value)} cannot be removed: the {family.label} "
                    f"family, which takes {family.support}, gives it no probability."
                )

    @property
    def support(self) -> Support:
        inner = self.family.support
        added = tuple(value for value in inner.added if value not in self.values)
        return dataclasses.replace(inner, added=added, removed=inner.removed + self.values)

    def meaning(self, part: str) -> str:
        return self.family.meaning(part) + (" before truncation" if part == "main" else "")

    def _floored(self, eta: Predictors) -> Predictors:
        # Long before the kept mass underflows, the law has reached its limit.
        main = eta["main"] if on_host() else as_float(eta["main"])
        floor = -0.5 * exponent_limit(main)
        return {**eta, "main": xp.where(main < floor, floor, main)}

    @property
    def _is_closed_form(self) -> bool:  # type: ignore[override]
        return self.family._is_closed_form and len(self.values) == 1

    def _log_masses(self, counts: Iterable[float], eta: Predictors) -> tuple[Values, Values]:
        """These counts and the family's log pmf at them, along a new first axis."""
        grid = along_new_axis(list(counts), broadcast(eta)["main"])
        return grid, self.family.log_prob(grid, eta)

    def _first_kept(self, eta: Predictors) -> tuple[Values, Values, Values, Mask]:
        """The least kept counts, their probabilities and log total, and where they are all.

        When the mean is tiny, the removed values hold nearly all the mass and subtracting them
        leaves only rounding error. These few counts then hold the rest.
        """
        leading = next(k for k in itertools.count() if k not in self.values)
        kept = (k for k in itertools.count() if k not in self.values)
        grid, logs = self._log_masses(itertools.islice(kept, min(max(6 * leading, 12), 120)), eta)
        log_total = jax.nn.logsumexp(logs, axis=0)
        shares = jnp.exp(logs - log_total)
        # The masses may only have paused, or be so small that their ratios are rounding.
        removed = jnp.sum(jnp.exp(self._log_masses(self.values, eta)[1]), axis=0)
        slack = epsilon(shares) ** 0.8
        complete = (shares[-1] < slack) & (removed + jnp.exp(log_total) > 1 - slack)
        return grid, shares, log_total, complete

    def log_kept(self, eta: Predictors) -> Values:
        """The log of the family's mass outside the removed values."""
        eta = self._floored(eta)
        first, *others = (self.family.log_prob(value, eta) for value in self.values)
        log_kept = log_complement(first)
        if not others:
            return log_kept
        removed = sum(jnp.exp(log_mass - log_kept) for log_mass in others)
        if not (self.support.discrete and self.values[:2] == (0, 1)):
            return log_kept + jnp.log1p(-removed)
        _, _, log_total, complete = self._first_kept(eta)
        return jnp.where(
            complete, log_total, log_kept + jnp.log1p(-jnp.where(complete, 0, removed))
        )

    def log_density(self, prepared: PyTree, eta: Predictors) -> Values:
        eta = self._floored(eta)
        return self.family.log_density(prepared, eta) - self.log_kept(eta)

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        eta = self._floored(eta)
        inner_mean, inner_variance = self.family.moments(eta)
        removed, logs = self._log_masses(self.values, eta)
        kept, gaps = jnp.exp(self.log_kept(eta)), removed - inner_mean
        shift = -jnp.sum(gaps * jnp.exp(logs), axis=0) / kept
        mean = (inner_mean - jnp.sum(removed * jnp.exp(logs), axis=0)) / kept
        variance = (inner_variance - jnp.sum(gaps**2 * jnp.exp(logs), axis=0)) / kept - shift**2
        if not self.support.discrete:
            return mean, variance
        grid, shares, _, complete = self._first_kept(eta)
        summed = jnp.sum(grid * shares, axis=0)
        spread = jnp.sum((grid - summed) ** 2 * shares, axis=0)
        return jnp.where(complete, summed, mean), jnp.where(complete, spread, variance)

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        eta = self._floored(eta)
        # Moving down to a kept value leaves the tails as they are, and less to subtract.
        for value in reversed(self.values if self.support.discrete else ()):
            y = jnp.where(y == value, y - 1, y)
        lower, upper = self.family.log_cdf_and_sf(y, eta)
        for value in self.values:
            log_mass = self.family.log_prob(value, eta)
            lower = jnp.where(y >= value, log_difference(lower, log_mass), lower)
            upper = jnp.where(y >= value, upper, log_difference(upper, log_mass))
        log_kept = self.log_kept(eta)
        lower, upper = lower - log_kept, upper - log_kept
        none_below = y < self.support.lower
        trust_upper = ~none_below & (upper < -0.7)
        return (
            jnp.where(trust_upper, log_complement(upper), jnp.where(none_below, -jnp.inf, lower)),
            jnp.where(trust_upper, upper, jnp.where(none_below, 0, log_complement(lower))),
        )

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        walk_key, rejection_key = threefry.split(key)
        eta = self._floored(eta)
        log_kept = self.log_kept(eta)

        def propose(key: PRNGKeyArray, is_open: Mask) -> tuple[Values, Mask]:
            proposal = self.family.draw(key, eta, is_open)
            return proposal, self.support.contains(proposal) | ~jnp.isfinite(proposal)

        def mass(count: Values | float, _: Values | None = None) -> Values:
            share = jnp.exp(self.family.log_prob(count, eta) - log_kept)
            return jnp.where(self.support.contains(count), share, 0)

        # Rejection needs about 1 / kept proposals, and the walk about as many steps as the mean.
        kept = jnp.exp(log_kept)
        rough_mean = self.family.moments(eta)[0] / kept
        walk = (kept < 0.9) & ((rough_mean < 30) | (kept < 0.01))
        if not self.support.discrete:
            return samplers.by_rejection(rejection_key, propose, wanted, log_kept)
        return jnp.where(
            walk,
            samplers.by_inversion(walk_key, mass(0.0), mass, wanted & walk),
            samplers.by_rejection(rejection_key, propose, wanted & ~walk, log_kept),
        )
