"""The k-ZIG link for very many zeros (Roemmele, 2019, equation 1.33)."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpyro import distributions

from zijax.bayes.coefficients import StartingValues
from zijax.bayes.components import Component, ModelAddition
from zijax.bayes.priors import Hyperparameter, Vector
from zijax.errors import ModelError
from zijax.models.rows import Coefficients
from zijax.numerics.arrays import Predictors, bounded
from zijax.numerics.special import log_complement, log_sigmoids
from zijax.problem.problem import Problem
from zijax.results.archive import Stored


class PowerLink(Component[None, None, None, None]):
    """Turns the zero part into the log-odds that the ordinary link reads."""

    power: np.float64 | None
    """None if it is estimated."""

    def apply(
        self, eta: Predictors, hypers: Vector, effects: None, context: None, coef: Coefficients
    ) -> Predictors:
        power = hypers[0] if self.power is None else self.power
        log_rest = power * log_sigmoids(bounded(eta["zero"]))[1]
        return {**eta, "zero": log_complement(log_rest) - log_rest}


@dataclass(frozen=True)
class KZIG(ModelAddition[PowerLink, None]):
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

    def bind(self, problem: Problem) -> PowerLink:
        if problem.law.inflation_parts != ("zero",) or problem.specification.form == "modified":
            raise ModelError(
                "KZIG needs inflate= or hurdle= at zero alone, and no form='modified'."
            )
        if self.k is None and not problem.parameters.varies("zero"):
            raise ModelError("With a constant zero part, k is not identified. Give KZIG(k=...).")
        return PowerLink(None if self.k is None else np.float64(self.k))

    def hypers(
        self, problem: Problem, component: PowerLink, start: StartingValues
    ) -> list[Hyperparameter]:
        law = distributions.LogNormal(0.0, 1.0)
        return [Hyperparameter(("link", "k"), law, 1.0, (0, np.inf))] * (self.k is None)

    def stored(self) -> Stored:
        return {"k": self.k}

    @classmethod
    def restored(cls, stored: Stored) -> "KZIG":
        return cls(k=stored["k"])
