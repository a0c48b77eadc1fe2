"""What every distribution offers, whether a plain family or a wrapper around one."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from zijax.compilation.host import default_bits, on_host
from zijax.errors import ModelError
from zijax.families.generic import Integrated, Summed, invert_tails
from zijax.families.guards import guard_methods
from zijax.families.support import Support
from zijax.families.tracing import traces_of
from zijax.numerics.arrays import (
    Mask,
    Predictors,
    Values,
    ValuesLike,
    as_float,
    broadcast,
    exponent_limit,
)
from zijax.numerics.library import xp
from zijax.numerics.logarithms import log
from zijax.numerics.module import Module
from zijax.numerics.tangents import through_loops


class Guess(NamedTuple):
    """Rough values of one predictor, which least squares turns into starting coefficients."""

    target: Values | float
    weights: Values
    refine: Callable[[Values], dict[str, "Guess"]] | None = None
    """For `main`: better guesses, given the predictor that least squares fitted to this one."""


class Family(Module):
    """The law of one row's response, as a function of a few linear predictors.

    `eta` maps the name of each part to its predictor. Every method is elementwise, and its
    arguments broadcast together. A subclass must define `log_density`. It may set `parts` and
    `support`, and replace `moments`, `log_tails` and `draw` by faster closed forms.
    """

    has_log_mean: ClassVar[bool] = False
    """Whether `main_for` can give the main predictor at a mean, as the marginal form needs."""

    main_link: ClassVar[str | None] = None
    """One of "log", "logit" and "identity", where `has_log_mean` does not already say."""

    _is_closed_form: ClassVar[bool] = False
    """Whether `log_density` sums no series, and so can take many rows at once."""

    _weight_power: ClassVar[float | None] = None
    """A prior weight w multiplies the dispersion parameter by this power of w, if it can apply."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("zijax."):
            guard_methods(cls)

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the predictors, in the order of their coefficients."""
        return ("main",)

    @property
    def support(self) -> Support:
        """The values that a response can take; by default, the counts from 0."""
        return Support()

    @property
    def has_trials(self) -> bool:
        """Whether `eta` also holds "trials", each row's known greatest count."""
        return False

    @property
    def label(self) -> str:
        """Its name in summaries and errors."""
        return type(self).__name__

    @abstractmethod
    def log_density(self, prepared: PyTree, eta: Predictors) -> Values:
        """The log-likelihood of a response inside the support, with every constant."""

    def prepare(self, y: Values) -> PyTree:
        """Whatever `log_density` needs of the response alone; computed once for each fit."""
        return y

    def numerically(self, eta: Predictors, y: Values | float = 0.0) -> Summed | Integrated:
        """The law at these predictors, known only through `log_prob`."""
        like = jnp.zeros_like(jnp.broadcast_arrays(as_float(y, *eta.values()), *eta.values())[0])
        kind: Callable = Summed.of_any_shape if self.support.discrete else Integrated
        return kind(lambda y: self.log_prob(y, eta), self.support, like)

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        """The mean and the variance."""
        return through_loops(lambda eta: self.numerically(eta).moments(), broadcast(eta))

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        """log P(Y <= y) and log P(Y > y), for y between the ends of the support."""
        return self.numerically(eta, y).log_tails(y)

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        """A draw for each wanted row, and anything elsewhere. All arrays have one shape."""
        return self.numerically(eta).draw(key, wanted)

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        """Rough predictors for these rows: for `main`, the response stretched to the real line."""
        if self.support.discrete:
            shifted = y + xp.clip(weighted_mean(y, weights), 1e-3, 0.5)
            main = np.log(shifted) if on_host() else log(shifted)
        else:
            main = self.support.to_line(y)
        if self.support.added and not self.support.discrete:  # an atom at an end has no place there
            weights = xp.where(xp.isfinite(main), weights, 0)
        rough: dict[str, Values] = {"main": main}
        if self.support.is_line:  # there, a dispersion is taken to be the log of a scale
            rough["dispersion"] = xp.log(weighted_spread(y, weights))
        return {part: Guess(rough.get(part, 0.0), weights) for part in self.parts}

    def main_unit(self, guess: Guess) -> Values | None:
        """The size of a large change in `main`, if that depends on the response's units."""
        if not self.support.is_line:
            return None
        return weighted_spread(xp.asarray(guess.target), guess.weights)

    def main_for(self, log_mean: Values, eta: Predictors) -> Values:
        return log_mean

    def meaning(self, part: str) -> str:
        """What this part's predictor is, in words."""
        return "log of the mean" if part == "main" and self.has_log_mean else "its predictor"

    def link_of(self, part: str) -> str | None:
        """The name of the function that takes this part's parameter to its predictor."""
        if part != "main":
            return None
        return self.main_link or ("log" if self.has_log_mean else None)

    def reduction_to(self, other: "Family") -> dict[str, float] | None:
        """The predictors that make this family `other`, if any do; infinite for a limit."""
        return None

    def overdispersion_score(self, y: Values, eta: Predictors) -> Values | None:
        """The slope of the log-density as the mean begins to vary between rows, if known."""
        return None

    def unwrapped(self, eta: Predictors) -> tuple["Family", Predictors]:
        """The plain family inside all wrappers, and its own predictors."""
        return self, eta

    def natural(self, part: str, predictor: Values) -> tuple[str, Values] | None:
        """The name and value of the parameter that a part other than `main` stands for."""
        return None

    def limit(self, part: str, rising: bool) -> str | None:
        """What it means when this part's predictor runs to plus or minus infinity."""
        return None

    def at_edge(self, eta: Predictors) -> dict[str, Mask]:
        """For parts whose range has a finite end: the rows that have reached it."""
        return {}

    @property
    def inflation_parts(self) -> tuple[str, ...]:
        return ()

    @property
    def regressed_parts(self) -> tuple[str, ...]:
        """Those that model a location or a probability. The others shape the law."""
        return (self.parts[0], *self.inflation_parts)

    def inflation(self, eta: Predictors) -> dict[str, Values]:
        """The mixing weight of each inflated value."""
        return {}

    def conditional_mean(self, eta: Predictors) -> Values:
        """The mean given that the row is not one of the inflated."""
        return self.mean(eta)

    def log_joint(self, prepared: PyTree, eta: Predictors) -> tuple[Values, Values]:
        """The log-probabilities of y with its source: the inflation, and the family."""
        from_family = self.log_density(prepared, eta)
        return jnp.full_like(from_family, -jnp.inf), from_family

    # A law of several responses answers these otherwise.

    @property
    def _response_shape(self) -> tuple[int, ...]:
        """Of one row's response. These axes come before the rows' own."""
        return ()

    @property
    def _marginals(self) -> tuple["Family", ...]:
        """The law of each response alone."""
        return (self,)

    def _require_one_response(self, subject: str) -> None:
        """Refuse what has no meaning for several responses together."""

    def _is_possible(self, y: Values, known: Predictors) -> Mask:
        return self.support.contains(y) & (y <= known.get("trials", math.inf))

    def _prob_zero(self, eta: Predictors) -> Values:
        """The probability that every response is zero."""
        like = eta[self.parts[0]]
        if not (self._response_shape or self.support.has_mass_at(0)):
            return jnp.zeros_like(like)
        return jnp.exp(self.log_prob(jnp.zeros((*self._response_shape, *jnp.shape(like))), eta))

    def _prob_equal(self, eta: Predictors) -> Values:
        """The probability that the responses are all the same."""
        raise ModelError("kind='prob_equal' needs a pair of counts.")

    @property
    def _runs_users_code(self) -> bool:
        return not type(self).__module__.startswith("zijax.")

    def _traces(self) -> str:
        """What it computes now, for a compiled program to be known by."""
        return traces_of(self, Family)

    def _checked(self, eta: Predictors) -> Predictors:
        if absent := [
            name for name in (*self.parts, *["trials"] * self.has_trials) if name not in eta
        ]:
            raise ModelError(f"eta needs an entry for {absent[0]!r}; it has {list(eta)}.")
        return {name: as_float(values) for name, values in eta.items()}

    def log_prob(self, y: ValuesLike, eta: Predictors) -> Values:
        """The log pmf or log density; minus infinity outside the support."""
        eta = self._checked(eta)
        y = as_float(y, *eta.values())
        inside = self.support.contains(y)
        value = self.log_density(self.prepare(jnp.where(inside, y, self.support.example)), eta)
        return jnp.where(inside, value, jnp.where(jnp.isnan(y), y, -jnp.inf))

    def mean(self, eta: Predictors) -> Values:
        """Of the response."""
        return self.moments(broadcast(self._checked(eta)))[0]

    def variance(self, eta: Predictors) -> Values:
        """Of the response."""
        return self.moments(broadcast(self._checked(eta)))[1]

    def log_cdf_and_sf(self, y: ValuesLike, eta: Predictors) -> tuple[Values, Values]:
        """log P(Y <= y) and log P(Y > y), for any y."""
        support = self.support
        eta = self._checked(eta)
        y = as_float(y, *eta.values())
        y = jnp.floor(y) if support.discrete else y
        closed = support.discrete or support.lower in support.added
        below = y < support.lower if closed else y <= support.lower
        above = y >= (eta["trials"] if self.has_trials else support.upper)
        above |= support.discrete & (jnp.log(y) > 1.1 * exponent_limit(y))
        lower, upper = self.log_tails(jnp.where(below | above, support.example, y), eta)
        return (
            jnp.where(below, -jnp.inf, jnp.where(above, 0, lower)),
            jnp.where(below, 0, jnp.where(above, -jnp.inf, upper)),
        )

    def cdf(self, y: ValuesLike, eta: Predictors) -> Values:
        """P(Y <= y)."""
        return jnp.exp(self.log_cdf_and_sf(y, eta)[0])

    def quantile(self, probability: ValuesLike, eta: Predictors) -> Values:
        """The least possible value whose cdf reaches the probability."""
        eta = self._checked(eta)
        probability, mean = jnp.broadcast_arrays(
            as_float(probability, *eta.values()), self.mean(eta)
        )
        # The count densities hold their means below the limit on exponents.
        too_large = self.support.discrete & (jnp.log(mean) > 0.9 * exponent_limit(mean))
        known = ~jnp.isnan(sum(eta.values())) & ~too_large
        valid = (probability >= 0) & (probability < 1) & known
        found = invert_tails(
            lambda y: self.log_cdf_and_sf(y, eta), self.support, probability, mean, valid
        )
        top = eta["trials"] if self.has_trials else self.support.upper
        return jnp.where(valid, found, jnp.where((probability == 1) & known, top, jnp.nan))

    def sample(self, key: PRNGKeyArray, eta: Predictors) -> Values:
        """One draw for each element of the broadcast predictors, as floats."""
        eta = broadcast(self._checked(eta))
        with default_bits():
            return self.draw(key, eta, jnp.ones(eta[self.parts[0]].shape, bool))


class Dispersed(Family):
    """A family with a second predictor, the log of the parameter called `dispersion_name`."""

    dispersion_name: ClassVar[str]
    dispersion_role: ClassVar[str]
    limits: ClassVar[tuple[str | None, str | None]] = (None, None)
    """What it means when that parameter runs to zero, and to infinity."""

    @property
    def parts(self) -> tuple[str, ...]:
        return ("main", "dispersion")

    def meaning(self, part: str) -> str:
        if part == "dispersion":
            return f"log {self.dispersion_name}, where {self.dispersion_role}"
        return super().meaning(part)

    def link_of(self, part: str) -> str | None:
        return "log" if part == "dispersion" else super().link_of(part)

    def natural(self, part: str, predictor: Values) -> tuple[str, Values] | None:
        return (self.dispersion_name, math.e**predictor) if part == "dispersion" else None

    def limit(self, part: str, rising: bool) -> str | None:
        return self.limits[rising] if part == "dispersion" else None


def weighted_mean(values: Values | Mask, weights: Values) -> Values:
    total = xp.sum(weights)
    return xp.sum(xp.where(weights != 0, weights * values, 0)) / xp.where(total > 0, total, 1)


def weighted_spread(values: Values, weights: Values) -> Values:
    """The standard deviation, or 1 if there is none."""
    spread = xp.sqrt(weighted_mean((values - weighted_mean(values, weights)) ** 2, weights))
    return xp.where(spread > 0, spread, 1)
