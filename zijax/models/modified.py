"""Zero modification: inflation whose weight may be negative."""

import jax.numpy as jnp

from zijax.families.base import Family, Guess
from zijax.families.kernels import Kernel
from zijax.models.inflation import Inflated
from zijax.models.links import LINKS
from zijax.models.truncation import Truncated
from zijax.numerics.arrays import Mask, Predictors, Values
from zijax.numerics.library import xp


@Kernel
def _log_uncapped(model: "Modified", eta: Predictors) -> Values:
    return model.family.log_kept(eta) - eta["zero"]


class Modified(Inflated):
    """P(0) = π + (1 - π) f(0), where the part `zero` is -log(1 - π) (Dietz and Böhning, 2000).

    A negative predictor is deflation. In a row where that would make P(0) negative, it is held
    at zero, with the rounded corner of the log link.
    """

    family: Truncated

    def __init__(self, family: Family):
        # Any change to P(0) alone is a hurdle; only the height of the hurdle is special.
        super().__init__(Truncated(family, 0), 0)

    def log_shares(self, eta: Predictors) -> tuple[list[Values], Values]:
        log_rest, log_zero = LINKS["log"].log_probabilities(_log_uncapped(self, eta))
        return [log_zero], log_rest

    def inflation(self, eta: Predictors) -> dict[str, Values]:
        return {"zero": -jnp.expm1(self.log_shares(eta)[1] - self.family.log_kept(eta))}

    def conditional_mean(self, eta: Predictors) -> Values:
        return self.family.family.mean(eta)

    def at_edge(self, eta: Predictors) -> dict[str, Mask]:
        return self.family.at_edge(eta) | {"zero": _log_uncapped(self, eta) > LINKS["log"].edge}

    def meaning(self, part: str) -> str:
        if part == "zero":
            return "-log(1 - weight of extra zeros); below 0 is deflation"
        return self.family.family.meaning(part)

    def link_of(self, part: str) -> str | None:
        return None if part == "zero" else self.family.link_of(part)

    def limit(self, part: str, rising: bool) -> str | None:
        return None if part == "zero" else super().limit(part, rising)

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        guesses = super().guess(y, weights, known)
        return guesses | {"zero": Guess(0.7 * xp.logaddexp(0, guesses["zero"].target), weights)}
