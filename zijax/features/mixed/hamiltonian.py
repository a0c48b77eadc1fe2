"""Hamiltonian steps for all the effects at once, given the data, on the host.

The mass is the precision of the normal approximation. The motion under that normal law is a
rotation, which is exact, so only the rest of the force takes steps (Shahbaba et al., 2014).
"""

from collections.abc import Callable

import numpy as np

from zijax.features.mixed.field import Factorization, Field
from zijax.features.mixed.precision import Curvatures, Effects
from zijax.models.dependent import ByUnit
from zijax.solvers.taylor import Stack, Taylor

_FIRST_STEPS, _MOST_STEPS = 4, 128


def _combined(a: float, first: Effects, b: float, second: Effects) -> Effects:
    return [a * one + b * other for one, other in zip(first, second, strict=True)]


class Hamiltonian:
    """`expand` gives the rows' log-densities after a shift of their predictors."""

    def __init__(
        self,
        field: Field,
        mode: Effects,
        factor: Factorization,
        curvatures: Curvatures,
        expand: Callable[[Stack], Taylor],
    ):
        self.field, self.mode, self.expand = field, mode, expand
        self.factor = factor
        self.curvatures: np.ndarray = np.array(curvatures)
        self.steps = _FIRST_STEPS

    def _energy(self, effects: Effects, velocity: Effects, local: Taylor) -> ByUnit:
        field = self.field
        pulls = np.einsum("pqr,qr->pr", self.curvatures, np.array(field.shift(velocity)))
        momentum = [-own for own in field.gradient(velocity, -pulls)]
        kinetic = [np.sum(v * p, axis=0) / 2 for v, p in zip(velocity, momentum, strict=True)]
        return field.by_unit(kinetic) - field.log_posterior(effects, local.value)

    def _rest(self, effects: Effects) -> tuple[Taylor, Effects]:
        """With the acceleration that the normal approximation leaves out."""
        local = self.expand(self.field.shift(effects))
        whole = self.factor.solve(self.field.gradient(effects, local.first))
        return local, _combined(1, whole, 1, _combined(1, effects, -1, self.mode))

    def moved(self, start: Effects, rng: np.random.Generator, tunes: bool) -> Effects:
        """About a quarter turn, which each independent unit accepts or refuses for itself."""
        velocity = self.factor.spread([rng.normal(size=own.shape) for own in start])
        effects, (local, rest) = start, self._rest(start)
        angle, before = rng.uniform(1, 2) / self.steps, self._energy(start, velocity, local)
        cosine, sine = np.cos(angle), np.sin(angle)
        with np.errstate(all="ignore"):
            for _ in range(self.steps):
                velocity = _combined(1, velocity, angle / 2, rest)
                away = _combined(1, effects, -1, self.mode)
                effects = _combined(1, self.mode, 1, _combined(cosine, away, sine, velocity))
                local, rest = self._rest(effects)
                velocity = _combined(1, _combined(cosine, velocity, -sine, away), angle / 2, rest)
            gains = before - self._energy(effects, velocity, local)
            chances = np.nan_to_num(np.exp(np.minimum(gains, 0)))
        taken, owners = chances > rng.uniform(size=len(chances)), self.field.owners()
        if tunes and chances[self.field.units[0]].mean() < 0.6:
            self.steps = min(2 * self.steps, _MOST_STEPS)
        return [np.where(taken[o], a, b) for o, a, b in zip(owners, effects, start, strict=True)]
