"""A mean that feeds on past responses and on itself (Zhu, 2012)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from zijax.errors import DataError
from zijax.features.series.filtered import Filtered
from zijax.models.inflation import Inflated
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.library import xp
from zijax.numerics.module import static
from zijax.solvers.taylor import contract


class _FeedbackInputs(NamedTuple):
    base: Values
    alphas: list[Values]
    betas: list[Values]
    share: Values
    """Of the rows that come from the family."""


class _Past(NamedTuple):
    """The latest come first."""

    counts: list[Values]
    means: list[Values]


class Feedback(Filtered[_Past, _FeedbackInputs]):
    """λ(t) = exp(main) + Σ α_i y(t - i) + Σ β_j λ(t - j), with the logs of α and β as parts.

    Before a series, y and λ are the stationary means that its first row's predictors imply.
    """

    name = "INGARCH feedback"

    counts: int = static()
    means: int = static()

    @property
    def own_parts(self) -> tuple[str, ...]:
        orders = {"count": self.counts, "mean": self.means}
        return tuple(f"past_{of}_{k + 1}" for of, order in orders.items() for k in range(order))

    @property
    def moving_part(self) -> str:
        return "main"

    def _symbol(self, part: str) -> str:
        return part.replace("past_count", "alpha").replace("past_mean", "beta")

    def meaning(self, part: str) -> str:
        if part not in self.own_parts:
            return "log of the mean's base level" if part == "main" else self.family.meaning(part)
        _, of, lag = part.split("_")
        return f"log {self._symbol(part)}, the weight of the {of} at lag {lag}"

    def natural(self, part: str, predictor: Values) -> tuple[str, Values] | None:
        if part in self.own_parts:
            return self._symbol(part), math.e**predictor
        return self.family.natural(part, predictor)

    def limit(self, part: str, rising: bool) -> str | None:
        if part in self.own_parts:
            return "This lag has no positive weight: use a lower order."
        return self.family.limit(part, rising)

    def origin(self, rows: Rows) -> Coefficients:
        own = [0.25 / self.counts] * self.counts + [0.25 / max(self.means, 1)] * self.means
        return xp.set_at(super().origin(rows), slice(-len(own), None), xp.log(xp.array(own)))

    def inputs(self, eta: Predictors, from_family: Values) -> _FeedbackInputs:
        weights: list[Values] = [jnp.exp(eta[part]) for part in self.own_parts]
        share = jnp.ones_like(weights[0])
        if self.inflation_parts:
            assert isinstance(self.family, Inflated)
            share = jnp.exp(self.family.log_shares(eta)[1])
        return _FeedbackInputs(
            jnp.exp(eta["main"]), weights[: self.counts], weights[self.counts :], share
        )

    def begin(self, inputs: _FeedbackInputs) -> _Past:
        left = 1 - inputs.share * sum(inputs.alphas) - sum(inputs.betas)
        mean = inputs.base / jnp.where(left > 0, left, jnp.nan)
        return _Past([inputs.share * mean] * self.counts, [mean] * self.means)

    def _mean(self, state: _Past, inputs: _FeedbackInputs) -> Values:
        return inputs.base + contract(inputs.alphas + inputs.betas, state.counts + state.means)

    def predictor(self, state: _Past, inputs: _FeedbackInputs) -> Values:
        return jnp.log(self._mean(state, inputs))

    def after(self, state: _Past, inputs: _FeedbackInputs, y: Values) -> _Past:
        return _Past([y, *state.counts][:-1], [self._mean(state, inputs), *state.means][:-1])

    def check_predictors(self, eta: Predictors) -> None:
        if np.isnan(self.begin(self.inputs(eta, np.zeros(()))).counts[0]).any():
            raise DataError("The true INGARCH is not stationary: (1 - π) Σα + Σβ must be below 1.")
