"""The beta distribution."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Dispersed, Guess
from zijax.families.support import Support
from zijax.numerics import samplers
from zijax.numerics.arrays import Mask, Predictors, Values
from zijax.numerics.library import xp
from zijax.numerics.special import log_gamma_kernel, log_sigmoids, logistic_terms
from zijax.numerics.tails import log_beta_tails


class Beta(Dispersed):
    """A share strictly between 0 and 1, with the shapes μ φ and (1 - μ) φ.

    `main` is logit μ and `dispersion` log φ; the variance is μ (1 - μ) / (1 + φ).
    """

    _is_closed_form = True
    main_link = "logit"
    dispersion_name = "precision"
    dispersion_role = "variance = mean * (1 - mean) / (1 + precision)"

    @property
    def support(self) -> Support:
        return Support(0, 1, discrete=False)

    @property
    def label(self) -> str:
        return "beta"

    def meaning(self, part: str) -> str:
        return "logit of the mean" if part == "main" else super().meaning(part)

    def prepare(self, y: Values) -> tuple[Values, Values]:
        return jnp.log(y), jnp.log1p(-y)

    def log_density(self, prepared: tuple[Values, Values], eta: Predictors) -> Values:
        # Two gamma variables, given their sum; each term is then stable at any precision.
        log_precision = eta["dispersion"]
        terms = (
            log_gamma_kernel(log_share - log_mean, log_precision + log_mean) - log_share
            for log_share, log_mean in zip(prepared, log_sigmoids(eta["main"]), strict=True)
        )
        return sum(terms) - log_gamma_kernel(0.0, log_precision)

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        mean, rest, _, _ = logistic_terms(eta["main"])
        return mean, mean * rest * jax.nn.sigmoid(-eta["dispersion"])

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        (mean, rest, _, _), precision = logistic_terms(eta["main"]), jnp.exp(eta["dispersion"])
        logs = self.prepare(y)
        log_front = self.log_density(logs, eta) + sum(logs)
        return log_beta_tails(mean * precision, rest * precision, y, 1 - y, log_front)

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        draws = jax.nn.sigmoid(samplers.beta_log_odds(key, eta["main"], eta["dispersion"], wanted))
        limits = jnp.finfo(draws.dtype)  # rounding must not turn a draw into an inflated 0 or 1
        return jnp.clip(draws, limits.tiny, 1 - limits.epsneg)

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        main = xp.log((y + 0.01) / (1.01 - y))
        return {"main": Guess(main, weights), "dispersion": Guess(1.0, weights)}
