"""The log posterior, as a function of unconstrained coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray, PyTree

from zijax.bayes.coefficients import CoefficientPrior
from zijax.bayes.components import Component
from zijax.bayes.priors import Scalar, Vector, VectorPrior
from zijax.families import Family
from zijax.models.dependent import DependenceModel
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.groups import Codes
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.solvers.independent import dependence_of
from zijax.solvers.taylor import reversible

ComponentEffects = Array | list[Array] | None


class UnconstrainedPoint(NamedTuple):
    """The parameters, each free to take any real value."""

    coef: Vector
    hypers: Vector
    latent: Vector


class Draw(NamedTuple):
    """One draw, or many along a first axis."""

    coef: Coefficients
    """The solver's."""
    hypers: list[Vector]
    """Those of the smooths, and then of each component."""
    effects: list[ComponentEffects]


class RowLikelihood(Module):
    """Some rows, with all that turns a draw into their predictors."""

    model: Family
    rows: Rows
    components: list[Component]
    contexts: list[PyTree]
    """For each component, which of its effects the rows take."""

    def select(self, chosen: Codes) -> "RowLikelihood":
        contexts = jax.tree.map(lambda array: array[..., chosen], self.contexts)
        return RowLikelihood(self.model, self.rows.select(chosen), self.components, contexts)

    @property
    def dependence(self) -> DependenceModel:
        return dependence_of(self.model)

    def prepared(self) -> "RowLikelihood":
        return RowLikelihood(
            self.model, self.rows.prepared_for(self.model), self.components, self.contexts
        )

    def shifted(self, eta: Predictors, draw: Draw) -> Predictors:
        for k, component in enumerate(self.components):
            eta = component.apply(
                eta, draw.hypers[k + 1], draw.effects[k], self.contexts[k], draw.coef
            )
        return eta

    def predictors(self, draw: Draw) -> Predictors:
        """The rows must be prepared."""
        if self.dependence.is_recursive:
            return self.dependence.predictors_near(self.rows, lax.stop_gradient(draw.coef))(
                draw.coef
            )[0]
        return self.shifted(self.rows.predictors(self.dependence.family, draw.coef), draw)

    def log_density(self, response: PyTree, eta: Predictors) -> Values:
        own = response[1] if self.dependence.is_recursive else response
        return self.dependence.family.log_density(own, eta)

    def log_likelihoods(self, draw: Draw) -> Values:
        """Each row's, times its weight. The rows must be prepared."""
        if self.dependence.is_recursive:
            return self.dependence.near(self.rows, lax.stop_gradient(draw.coef))(draw.coef)
        return reversible(
            self.log_density,
            self.dependence.family.parts,
            self.rows,
            self.predictors(draw),
        )


class Density(Module):
    likelihood: RowLikelihood
    """Prepared."""
    coefficient: CoefficientPrior
    hyper_prior: VectorPrior
    widths: tuple[int, ...] = static()
    """Of each entry of a draw's hypers."""
    historical: Rows | None = None
    tuning: tuple[PyTree, ...] = ()
    """The information on the penalized coefficients, and then each component's."""

    def _split(self, hypers: Vector) -> list[Vector]:
        return list(jnp.split(hypers, np.cumsum(self.widths)[:-1]))

    def realize(self, point: UnconstrainedPoint) -> tuple[Draw, Scalar]:
        """The draw that the point stands for, and its log prior density."""
        likelihood, (values, total) = self.likelihood, self.hyper_prior.constrain(point.hypers)
        hypers = self._split(values)
        effects: list[ComponentEffects] = []
        coef, own = self.coefficient.realize(
            point.coef, hypers[0], self.tuning[0], likelihood.model, likelihood.rows
        )
        total, start = total + own, 0
        for k, component in enumerate(likelihood.components, 1):
            raw, start = point.latent[start : start + component.size], start + component.size
            found, own = component.realize(hypers[k], raw, self.tuning[k])
            effects, total = [*effects, found], total + own
        draw = Draw(coef, hypers, effects)
        if self.historical is not None:
            total += jnp.sum(
                RowLikelihood(likelihood.model, self.historical, [], []).log_likelihoods(draw)
            )
        return draw, total

    def __call__(self, point: UnconstrainedPoint) -> Scalar:
        draw, log_prior = self.realize(point)
        return log_prior + jnp.sum(self.likelihood.log_likelihoods(draw))

    def from_prior(self, key: PRNGKeyArray) -> Draw:
        likelihood, keys = (
            self.likelihood,
            jax.random.split(key, 2 + len(self.likelihood.components)),
        )
        hypers = self._split(self.hyper_prior.draw(keys[0], jnp.zeros(sum(self.widths))))
        coef = self.coefficient.draw(keys[1], hypers[0], likelihood.model, likelihood.rows)
        effects = [c.draw(keys[k + 1], hypers[k]) for k, c in enumerate(likelihood.components, 1)]
        return Draw(coef, hypers, effects)
