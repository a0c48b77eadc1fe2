"""The k-ZIG link for very many zeros (Roemmele, 2019, equation 1.33)."""

from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpyro import distributions

from zijax.bayes.coefficients import Start
from zijax.bayes.components import Component, Extra
from zijax.bayes.priors import Hyper, Vector
from zijax.errors import ModelError
from zijax.models.rows import Coefficients
from zijax.numerics.arrays import Predictors, bounded
from zijax.numerics.special import log_complement, log_sigmoids
from zijax.problem.problem import Problem


class Powered(Component):
    """Turns the zero part into the log-odds that the ordinary link reads."""

    power: Any

    def apply(
        self, eta: Predictors, hypers: Vector, effects: Any, context: Any, coef: Coefficients
    ) -> Predictors:
        power = hypers[0] if self.power is None else self.power
        log_rest = power * log_sigmoids(bounded(eta["zero"]))[1]
        return {**eta, "zero": log_complement(log_rest) - log_rest}


@dataclass(frozen=True)
class KZIG(Extra):
    """For `zero_link=`: the chance of an extra zero is 1 - (1 - θ)^k, where `zero` is logit θ.

    Args:
        k: fixes the power. By default it is estimated, which needs a covariate in the zero part.
    """

    _stored_name = "KZIG"
    _is_normalized = True

    k: float | None = None

    def __post_init__(self) -> None:
        if not (self.k is None or (isinstance(self.k, Real) and 0 < self.k < np.inf)):
            raise ModelError(f"k must be a positive number, not {self.k!r}.")

    def bind(self, problem: Problem) -> Powered:
        if problem.law.inflation_parts != ("zero",) or problem.specification.form == "modified":
            raise ModelError(
                "KZIG needs inflate= or hurdle= at zero alone, and no form='modified'."
            )
        if self.k is None and not problem.varies("zero"):
            raise ModelError("With a constant zero part, k is not identified. Give KZIG(k=...).")
        return Powered(None if self.k is None else np.float64(self.k))

    def hypers(self, problem: Problem, component: Any, start: Start) -> list[Hyper]:
        law = distributions.LogNormal(0.0, 1.0)
        return [Hyper(("link", "k"), law, 1.0, (0, np.inf))] * (self.k is None)

    def stored(self) -> dict[str, Any]:
        return asdict(self)
