"""Extra mass at chosen values. Over a family that lacks those values, this is a hurdle."""

import dataclasses
from collections.abc import Iterable
from functools import reduce

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from zijax.errors import ModelError, check_choice
from zijax.families.base import Family, Guess, weighted_mean
from zijax.families.support import Support
from zijax.models.links import LINKS
from zijax.models.main_links import Link, zero_link_of
from zijax.models.wrapper import Wrapper, distinct_values, number_text
from zijax.numerics import threefry
from zijax.numerics.arrays import Mask, Predictors, Values, ValuesLike, as_float
from zijax.numerics.library import xp
from zijax.numerics.module import static
from zijax.numerics.samplers import uniform_like
from zijax.numerics.special import log_mixture, log_sum, logistic_terms


def part_name(value: float) -> str:
    return "zero" if value == 0 else f"at_{number_text(value)}"


class Inflated(Wrapper):
    """With probability π_k the response is the value k; otherwise it comes from `family`.

    The part `zero` or `at_k` is link(π_k). Several values are baseline-category logits: each
    part is log(π_k / π_family).
    """

    values: tuple[float, ...] = static()
    link: str | Link = static()
    own_link: Link | None
    """The user's link again, as a node of the tree, where compiled programs look for their code."""

    def __init__(
        self, family: Family, values: float | Iterable[float] = 0, link: str | Link = "logit"
    ):
        self.own_link = link if isinstance(link, Link) else None
        if self.own_link is None:
            check_choice("zero_link", link, LINKS)
        self.family, self.values, self.link = family, distinct_values(values, "inflated"), link
        if len(self.values) > 1 and link != "logit":
            raise ModelError(
                f"Several inflated values are baseline-category logits, so zero_link="
                f"{getattr(link, 'name', link)!r} cannot apply. Leave it at 'logit', or inflate "
                "one value."
            )
        if repeated := set(self.inflation_parts) & set(family.parts):
            raise ModelError(f"The part {min(repeated)!r} is already inflated.")
        whole = dataclasses.replace(family.support, removed=())
        for value in self.values:
            if not (whole.contains(value) or value in (whole.lower, whole.upper)):
                raise ModelError(
                    f"The value {number_text(value)} cannot be inflated: the {family.label} "
                    f"family takes {whole}."
                )
        if (
            whole.discrete
            and len({*self.values, *family.support.removed}) >= whole.upper - whole.lower
        ):
            raise ModelError(
                f"The {family.label} family takes only {whole}. With these values inflated or "
                "removed, too few are left to estimate it from."
            )

    @property
    def inflation_parts(self) -> tuple[str, ...]:
        return tuple(map(part_name, self.values))

    @property
    def parts(self) -> tuple[str, ...]:
        main, *others = self.family.parts
        return (main, *self.inflation_parts, *others)

    @property
    def support(self) -> Support:
        inner = self.family.support
        new = tuple(value for value in self.values if not inner.has_mass_at(value))
        return dataclasses.replace(inner, added=inner.added + new)

    def meaning(self, part: str) -> str:
        if part not in self.inflation_parts:
            added = (
                "the inflation"
                if any(map(self.family.support.has_mass_at, self.values))
                else "the hurdle"
            )
            return self.family.meaning(part) + f", apart from {added}" * (part == "main")
        value = self.values[self.inflation_parts.index(part)]
        event = f"{'an extra' if self.family.support.has_mass_at(value) else 'a'} "
        event += "zero" if value == 0 else number_text(value)
        rival = " against a draw from the family" if len(self.values) > 1 else ""
        return f"{zero_link_of(self.link).formula} of {event}{rival}"

    def link_of(self, part: str) -> str | None:
        if part not in self.inflation_parts:
            return self.family.link_of(part)
        return None if isinstance(self.link, Link) else self.link

    def limit(self, part: str, rising: bool) -> str | None:
        if part not in self.inflation_parts:
            return self.family.limit(part, rising)
        if not self.family.support.has_mass_at(self.values[self.inflation_parts.index(part)]):
            return (
                f"{'Every' if rising else 'No'} row has this value, so the part has nothing to "
                "tell apart."
            )
        if rising:
            return "The inflated values account for every row, which leaves nothing to regress."
        return "The data show no inflation at this value: fit the model without it."

    @property
    def _is_logit_mixture(self) -> bool:
        value, *others = self.values
        return self.link == "logit" and not others and self.family.support.has_mass_at(value)

    def log_shares(self, eta: Predictors) -> tuple[list[Values], Values]:
        """log π_k for each value, and the log of the family's share."""
        predictors = [as_float(eta[part]) for part in self.inflation_parts]
        if len(predictors) == 1:
            log_inflated, log_rest = zero_link_of(self.link).log_probabilities(predictors[0])
            return [log_inflated], log_rest
        log_rest = -log_sum(jnp.zeros((), predictors[0].dtype), *predictors)
        return [predictor + log_rest for predictor in predictors], log_rest

    def inflation(self, eta: Predictors) -> dict[str, Values]:
        return dict(zip(self.inflation_parts, map(jnp.exp, self.log_shares(eta)[0]), strict=True))

    def conditional_mean(self, eta: Predictors) -> Values:
        return self.family.mean(eta)

    def for_family(self, y: Values) -> Values:
        """The response, with a stand-in wherever only the inflation can have produced it."""
        inner = self.family.support
        for value in self.values:
            if not inner.has_mass_at(value):
                y = xp.where(y == value, inner.example, y)
        return y

    def prepare(self, y: Values) -> tuple[list[Mask], PyTree]:
        return [y == value for value in self.values], self.family.prepare(self.for_family(y))

    def log_joint(
        self, prepared: tuple[list[Mask], PyTree], eta: Predictors
    ) -> tuple[Values, Values]:
        matches, inner = prepared
        log_inflated, log_rest = self.log_shares(eta)
        from_family = log_rest + self.family.log_density(inner, eta)
        from_inflation = jnp.full((), -jnp.inf, from_family.dtype)
        for value, match, log_share in zip(self.values, matches, log_inflated, strict=True):
            from_inflation = jnp.where(match, log_share, from_inflation)
            if not self.family.support.has_mass_at(value):
                from_family = jnp.where(match, -jnp.inf, from_family)
        return from_inflation, from_family

    def log_density(self, prepared: tuple[list[Mask], PyTree], eta: Predictors) -> Values:
        matches, inner = prepared
        if self._is_logit_mixture:  # the same, in fewer steps
            log_odds = eta[self.inflation_parts[0]]
            return log_mixture(log_odds, self.family.log_density(inner, eta), matches[0])
        from_inflation, from_family = self.log_joint(prepared, eta)
        if any(map(self.family.support.has_mass_at, self.values)):
            return log_sum(from_inflation, from_family)
        return jnp.where(reduce(jnp.logical_or, matches), from_inflation, from_family)

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        log_inflated, log_rest = self.log_shares(eta)
        rest = jnp.exp(log_rest)
        # A family with no share may have run off to an infinite mean.
        inner_mean, inner_variance = (jnp.where(rest == 0, 0, m) for m in self.family.moments(eta))
        atoms = list(zip(self.values, map(jnp.exp, log_inflated), strict=True))
        mean = rest * inner_mean + sum(value * share for value, share in atoms)
        between = sum(share * (value - mean) ** 2 for value, share in atoms)
        return mean, rest * (inner_variance + (inner_mean - mean) ** 2) + between

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        log_inflated, log_rest = self.log_shares(eta)
        lower, upper = (log_rest + tail for tail in self.family.log_cdf_and_sf(y, eta))
        for value, log_share in zip(self.values, log_inflated, strict=True):
            lower = jnp.where(y >= value, log_sum(lower, log_share), lower)
            upper = jnp.where(y >= value, upper, log_sum(upper, log_share))
        return jnp.minimum(lower, 0), jnp.minimum(upper, 0)

    def log_cdf_and_sf(self, y: ValuesLike, eta: Predictors) -> tuple[Values, Values]:
        # The family minds its own ends; an inflated value may sit on one of them.
        eta = self._checked(eta)
        return self.log_tails(as_float(y, *eta.values()), eta)

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        source_key, family_key = threefry.split(key)
        if self._is_logit_mixture:
            shares = [logistic_terms(as_float(eta[self.inflation_parts[0]]))[0]]
        else:
            shares = [*map(jnp.exp, self.log_shares(eta)[0])]
        left = uniform_like(source_key, shares[0])
        inflated = jnp.full_like(left, jnp.nan)
        for value, share in zip(self.values, shares, strict=True):
            inflated = jnp.where((left > 0) & (left <= share), value, inflated)
            left = left - share
        return jnp.where(left > 0, self.family.draw(family_key, eta, wanted & (left > 0)), inflated)

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        matches = [y == value for value in self.values]
        others = xp.where(reduce(xp.logical_or, matches), 0, weights)
        guesses = self.family.guess(self.for_family(y), others, known)
        shares = [
            # In a mixture the family accounts for some of the rows at an inflated value.
            xp.clip(weighted_mean(match, weights), 1e-3, 1 - 1e-3)
            * (0.7 if self.family.support.has_mass_at(value) else 1)
            for value, match in zip(self.values, matches, strict=True)
        ]
        rest = xp.maximum(1 - sum(shares), 1e-3)
        for part, share in zip(self.inflation_parts, shares, strict=True):
            guesses[part] = Guess(
                zero_link_of(self.link).predictor(share / (share + rest)), weights
            )
        return guesses

    def at_edge(self, eta: Predictors) -> dict[str, Mask]:
        edge = zero_link_of(self.link).edge
        own = {part: eta[part] > edge for part in self.inflation_parts if edge < jnp.inf}
        return self.family.at_edge(eta) | own
