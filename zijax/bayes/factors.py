"""The latent-factor zero-inflated model (Roemmele, 2019, equations 1.29 to 1.31)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from numpyro import distributions

from zijax.bayes.coefficients import StartingValues
from zijax.bayes.components import Component, LevelDraws, ModelAddition, RowPlacement, match_levels
from zijax.bayes.priors import Hyperparameter, Scalar, Vector
from zijax.errors import ModelError, check_integer
from zijax.formula.columns import as_factor, level_labels, ranks
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors
from zijax.numerics.groups import Codes, look_up
from zijax.numerics.module import static
from zijax.numerics.samplers import log_unit_gamma
from zijax.numerics.types import Array
from zijax.problem.problem import Problem
from zijax.results.archive import Stored


class Factors(Component[Array, Codes, None, Codes]):
    """Its effects are the logs of the factors, by factor and subject."""

    concentration: np.float64
    count: int = static()
    subjects: int = static()

    @property
    def size(self) -> int:
        return self.count * self.subjects

    def realize(self, hypers: Vector, raw: Vector, tuning: None) -> tuple[Array, Scalar]:
        logs = raw.reshape(self.count, -1) / jnp.sqrt(self.concentration)
        return logs, self.concentration * jnp.sum(logs - jnp.exp(logs))

    def _draw_factors(self, key: PRNGKeyArray, subjects: int) -> Array:
        shapes = jnp.full((self.count, subjects), self.concentration)
        return log_unit_gamma(key, shapes, shapes > 0)

    def draw(self, key: PRNGKeyArray, hypers: Vector) -> Array:
        return self._draw_factors(key, self.subjects)

    def extend(self, key: PRNGKeyArray, hypers: Vector, effects: Array, extension: Codes) -> Array:
        return jnp.where(
            extension >= 0, look_up(effects, extension), self._draw_factors(key, len(extension))
        )

    def apply(
        self, eta: Predictors, hypers: Vector, effects: Array, context: Codes, coef: Coefficients
    ) -> Predictors:
        weights = hypers.reshape(2, -1) if self.count > 1 else jnp.ones((2, 1))
        loadings = jnp.log(weights / jnp.sum(weights, axis=1, keepdims=True))
        main, risk = look_up(jax.nn.logsumexp(loadings[..., None] + effects, axis=1), context)
        return {**eta, "main": eta["main"] + main, "zero": eta["zero"] - risk}


@dataclass(frozen=True)
class LatentFactors(ModelAddition[Factors, np.ndarray]):
    """Each subject has Gamma(γ, γ) factors ξ, which raise both its mean and its risk.

    The mean is (λ₂'ξ) exp(main), and the chance of an extra zero is exp(-(λ₁'ξ) exp(-zero)). So the
    link is "loglog", and the zero part's signs are opposite to the paper's. Each part's loadings
    sum to 1, which leaves the population-averaged intercepts in the formulas.

    Args:
        subject: a column; by default each row is a subject.
        count: the number of factors.
        concentration: γ.
    """

    _stored_name = "LatentFactors"

    subject: str | None = None
    count: int = 1
    concentration: float = 1.0

    def __post_init__(self) -> None:
        check_integer("count", self.count)
        if not isinstance(self.subject, str | None):
            raise ModelError("subject is the name of a column.")
        if not (isinstance(self.concentration, Real) and 0 < self.concentration < np.inf):
            raise ModelError("concentration must be a positive number.")

    @property
    def columns(self) -> list[str]:
        return [self.subject] if self.subject else []

    @property
    def is_per_row(self) -> bool:
        return self.subject is None

    def _codes(self, problem: Problem) -> np.ndarray:
        return np.asarray(
            ranks(as_factor(problem.columns[self.subject]))
            if self.subject
            else np.arange(problem.size)
        )

    def bind(self, problem: Problem) -> Factors:
        given = problem.specification
        if not (
            problem.law.inflation_parts == ("zero",)
            and (given.link, given.form) == ("loglog", "mixture")
            and given.family.has_log_mean
            and given.main_link is None
        ):
            raise ModelError(
                "LatentFactors needs a family with a log mean, inflated at zero alone, and "
                "zero_link='loglog'."
            )
        return Factors(
            np.float64(self.concentration), self.count, int(self._codes(problem).max()) + 1
        )

    def hypers(
        self, problem: Problem, component: Factors, start: StartingValues
    ) -> list[Hyperparameter]:
        """Unit gammas, whose shares are uniform."""
        names = [f"{p}loading_{k + 1}" for p in ("", "zero.") for k in range(self.count)]
        law = distributions.Gamma(1.0, 1.0)
        return [
            Hyperparameter(("factors", name), law, 1.0, (0, np.inf))
            for name in names
            if self.count > 1
        ]

    def _order(self, hypers: np.ndarray) -> np.ndarray:
        """The factors could swap their numbers, so each draw lists them by their main loading."""
        return (
            np.argsort(-hypers[:, : self.count], 1)
            if self.count > 1
            else np.zeros((len(hypers), 1), int)
        )

    def report(self, hypers: np.ndarray, component: Factors) -> np.ndarray:
        if self.count == 1:
            return hypers
        weights = np.take_along_axis(
            hypers.reshape(len(hypers), 2, -1), self._order(hypers)[:, None], 2
        )
        return (weights / weights.sum(axis=2, keepdims=True)).reshape(hypers.shape)

    def locate(
        self, problem: Problem, component: Factors, rows: Rows, columns: Mapping, new: bool
    ) -> RowPlacement:
        if not new:
            return RowPlacement(self._codes(problem))
        if self.subject is None:
            return RowPlacement(np.arange(rows.size), np.full(rows.size, -1))
        codes, sources = match_levels([problem.columns[self.subject]], [columns[self.subject]])
        return RowPlacement(codes[problem.size :], sources)

    def levels(
        self, problem: Problem, component: Factors, hypers: np.ndarray, effects: np.ndarray
    ) -> Iterator[LevelDraws]:
        column = (
            problem.columns[self.subject] if self.subject else 1.0 * problem.row_index.to_numpy()
        )
        labels = level_labels([column], self._codes(problem))
        ordered = np.take_along_axis(np.exp(effects), self._order(hypers)[..., None], 1)
        for k in range(self.count):
            yield LevelDraws(self.subject or "row", f"factor_{k + 1}", labels, ordered[:, k])

    def stored(self) -> Stored:
        return {"subject": self.subject, "count": self.count, "concentration": self.concentration}

    @classmethod
    def restored(cls, stored: Stored) -> "LatentFactors":
        return cls(
            subject=stored["subject"], count=stored["count"], concentration=stored["concentration"]
        )
