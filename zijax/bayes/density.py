"""The log posterior, as a function of unconstrained coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from zijax.bayes.coefficients import Coefficient
from zijax.bayes.components import Component
from zijax.bayes.priors import Prior, Vector
from zijax.families import Family
from zijax.models.dependent import is_recursive, law_of
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.solvers.taylor import reversible

Scalar = Float[Array, ""]


class Point(NamedTuple):
    coef: Vector
    hypers: Vector
    latent: Vector


class Draw(NamedTuple):
    """One draw, or many along a first axis."""

    coef: Coefficients
    """The solver's."""
    hypers: list[Vector]
    """Those of the smooths, and then of each component."""
    effects: list[Any]


class Scene(Module):
    """Some rows, with all that turns a draw into their predictors."""

    model: Family
    rows: Rows
    components: list[Component]
    contexts: list[Any]

    def select(self, chosen: Any) -> "Scene":
        contexts = jax.tree.map(lambda array: array[..., chosen], self.contexts)
        return Scene(self.model, self.rows.select(chosen), self.components, contexts)

    def prepared(self) -> "Scene":
        return Scene(self.model, self.rows.prepared_for(self.model), self.components, self.contexts)

    def shifted(self, eta: Predictors, draw: Draw) -> Predictors:
        for k, component in enumerate(self.components):
            eta = component.apply(
                eta, draw.hypers[k + 1], draw.effects[k], self.contexts[k], draw.coef
            )
        return eta

    def predictors(self, draw: Draw) -> Predictors:
        """Of prepared rows."""
        if is_recursive(self.model):
            return self.model.predictors_near(self.rows, lax.stop_gradient(draw.coef))(draw.coef)[0]
        return self.shifted(self.rows.predictors(law_of(self.model), draw.coef), draw)

    def log_density(self, response: Any, eta: Predictors) -> Values:
        own = response[1] if is_recursive(self.model) else response
        return law_of(self.model).log_density(own, eta)

    def log_likelihoods(self, draw: Draw) -> Values:
        """Of prepared rows, weighted."""
        if is_recursive(self.model):
            return self.model.near(self.rows, lax.stop_gradient(draw.coef))(draw.coef)
        return reversible(
            self.log_density, law_of(self.model).parts, self.rows, self.predictors(draw)
        )


class Density(Module):
    scene: Scene
    """Prepared."""
    coefficient: Coefficient
    hyper_prior: Prior
    widths: tuple[int, ...] = static()
    """Of each entry of a draw's hypers."""
    historical: Rows | None = None
    tuning: Any = None
    """The information on the penalized coefficients, and then each component's."""

    def _split(self, hypers: Vector) -> list[Vector]:
        return list(jnp.split(hypers, np.cumsum(self.widths)[:-1]))

    def realize(self, point: Point) -> tuple[Draw, Scalar]:
        """With the log prior density of the point."""
        scene, (values, total) = self.scene, self.hyper_prior.constrain(point.hypers)
        hypers = self._split(values)
        effects: list[Any] = []
        coef, own = self.coefficient.realize(
            point.coef, hypers[0], self.tuning[0], scene.model, scene.rows
        )
        total, start = total + own, 0
        for k, component in enumerate(scene.components, 1):
            raw, start = point.latent[start : start + component.size], start + component.size
            found, own = component.realize(hypers[k], raw, self.tuning[k])
            effects, total = [*effects, found], total + own
        draw = Draw(coef, hypers, effects)
        if self.historical is not None:
            total += jnp.sum(Scene(scene.model, self.historical, [], []).log_likelihoods(draw))
        return draw, total

    def __call__(self, point: Point) -> Scalar:
        draw, log_prior = self.realize(point)
        return log_prior + jnp.sum(self.scene.log_likelihoods(draw))

    def from_prior(self, key: PRNGKeyArray) -> Draw:
        scene, keys = self.scene, jax.random.split(key, 2 + len(self.scene.components))
        hypers = self._split(self.hyper_prior.draw(keys[0], jnp.zeros(sum(self.widths))))
        coef = self.coefficient.draw(keys[1], hypers[0], scene.model, scene.rows)
        effects = [c.draw(keys[k + 1], hypers[k]) for k, c in enumerate(scene.components, 1)]
        return Draw(coef, hypers, effects)
