"""The binomial and beta-binomial distributions, of successes among known trials."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Dispersed, Family, Guess
from zijax.families.negbin import log_negbin
from zijax.families.poisson import Count, log_poisson, prepare_count
from zijax.numerics import samplers
from zijax.numerics.arrays import Mask, Predictors, Values, as_float, bounded
from zijax.numerics.jets import Jet, from_jets, scalar_jet
from zijax.numerics.library import xp
from zijax.numerics.special import log_sigmoids, logistic_terms, stirling
from zijax.numerics.tails import log_beta_tails
from zijax.numerics.xla import computed_once


def _counts(successes: Count, eta: Predictors) -> tuple[Count, Count, Mask]:
    """The failures, the trials, and where there is more than one possible outcome."""
    trials = as_float(eta["trials"], successes.y)
    failures = prepare_count(jnp.maximum(trials - successes.y, 0))
    return failures, prepare_count(trials), (successes.y <= trials) & (trials > 0)


def _otherwise(successes: Count) -> Values:
    return jnp.where(successes.y == 0, jnp.zeros_like(successes.y), -jnp.inf)


class Binomial(Family):
    """Successes among n trials. `main` is logit p; the variance is n p (1 - p)."""

    _is_closed_form = True
    main_link = "logit"

    @property
    def has_trials(self) -> bool:
        return True

    @property
    def label(self) -> str:
        return "binomial"

    def meaning(self, part: str) -> str:
        return "log-odds of a success"

    def prepare(self, y: Values) -> Count:
        return prepare_count(y)

    def log_density(self, prepared: Count, eta: Predictors) -> Values:
        # Two Poisson counts, given their sum; each term is then stable for any number of trials.
        failures, trials, varies = _counts(prepared, eta)
        log_p, log_q = log_sigmoids(eta["main"])
        value = (
            log_poisson(trials.log_y + log_p, data=prepared)[0]
            + log_poisson(trials.log_y + log_q, data=failures)[0]
            - trials.log_peak
        )
        ends = jnp.where(prepared.y == 0, trials.y * log_q, trials.y * log_p)
        value = jnp.where((prepared.y == 0) | (failures.y == 0), ends, value)
        return jnp.where(varies, value, _otherwise(prepared))

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        p, q, _, _ = logistic_terms(eta["main"])
        return eta["trials"] * p, eta["trials"] * p * q

    def overdispersion_score(self, y: Values, eta: Predictors) -> Values:
        """By 1 / φ of the beta-binomial (Tarone, 1979)."""
        p, q, _, _ = logistic_terms(eta["main"])
        trials, failures = eta["trials"], eta["trials"] - y
        return 0.5 * ((y - trials * p) ** 2 - y * q**2 - failures * p**2) / (p * q)

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        p, q, _, log_q = logistic_terms(eta["main"])
        log_front = jnp.log1p(y) + log_q + self.log_density(prepare_count(y + 1), eta)
        return log_beta_tails(jnp.maximum(eta["trials"] - y, 1), y + 1, q, p, log_front)

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        mean, variance = self.moments(eta)
        return samplers.log_concave(key, lambda k: self.log_prob(k, eta), mean, variance, wanted)

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        return {"main": Guess(xp.log((y + 0.5) / (xp.abs(known["trials"] - y) + 0.5)), weights)}


@from_jets
def _stirling_slope(x: Values) -> Sequence[Jet]:
    """S'(x). Autodiff through its long polynomial would take seconds to compile."""
    _, first, second, third = map(computed_once, stirling(x, order=3))
    return (scalar_jet(first / x, second / x**2, third / x**3),)


def _log_none(log_a: Values, log_b: Values, trials: Values) -> Values:
    """log P(0) = -a [ψ(x + n) - ψ(x)] at x = b + a / 2, to a share (a / b)² of itself."""
    start = jnp.exp(log_b) + 0.5 * jnp.exp(log_a)
    end = start + trials
    corrections = _stirling_slope(end)[0] - _stirling_slope(start)[0]
    return -jnp.exp(log_a) * (jnp.log1p(trials / start) + trials / (2 * start * end) + corrections)


class BetaBinomial(Dispersed):
    """Successes among n trials whose probability is beta, with mean p and precision φ = a + b.

    `main` is logit p and `dispersion` log φ; the variance is n p (1 - p) (φ + n) / (φ + 1).
    """

    main_link = "logit"
    dispersion_name = "precision"
    dispersion_role = "trials have the correlation 1 / (precision + 1)"
    limits = (
        "Within a row the trials all agree: treat each row as one trial.",
        "There is no overdispersion to fit: use family='binomial'.",
    )

    @property
    def has_trials(self) -> bool:
        return True

    @property
    def label(self) -> str:
        return "beta-binomial"

    def meaning(self, part: str) -> str:
        return "log-odds of a success" if part == "main" else super().meaning(part)

    def prepare(self, y: Values) -> Count:
        return prepare_count(y)

    def log_density(self, prepared: Count, eta: Predictors) -> Values:
        # Two negative binomial counts, given their sum.
        failures, trials, varies = _counts(prepared, eta)
        log_p, log_q = log_sigmoids(bounded(eta["main"], 0.6))
        log_precision = bounded(eta["dispersion"], 0.4)

        def term(count: Count, log_share: Values | float) -> Values:
            return log_negbin(trials.log_y + log_share, log_precision + log_share, data=count)[0]

        value = term(prepared, log_p) + (term(failures, log_q) - term(trials, 0.0))
        # Truncation divides by 1 - P(0), which for a tiny mean the sum above has rounded away.
        value = samplers.when_wanted(
            jnp.broadcast_to((prepared.y == 0) & (log_p < -11), value.shape),
            lambda: _log_none(log_p + log_precision, log_q + log_precision, trials.y),
            value,
        )
        return jnp.where(varies, value, _otherwise(prepared))

    def reduction_to(self, other: Family) -> dict[str, float] | None:
        return {"dispersion": math.inf} if type(other) is Binomial else None

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        mean, variance = Binomial().moments(eta)
        return mean, variance * (1 + (eta["trials"] - 1) * jax.nn.sigmoid(-eta["dispersion"]))

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        beta_key, count_key = jax.random.split(key)
        log_odds = samplers.beta_log_odds(beta_key, eta["main"], eta["dispersion"], wanted)
        return Binomial().draw(count_key, {**eta, "main": bounded(log_odds)}, wanted)

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        return Binomial().guess(y, weights, known) | {"dispersion": Guess(1.5, weights)}
