"""Predictors with which to check a fit: random effects are drawn, given the data.

Their modes lie nearer to the data than the true effects do, so residuals from them are too small.
A draw given the data has the joint law with those data that the true effects have, and every check
of a row's law holds for it (Waagepetersen, 2006).
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from zijax.features.mixed.latent import Latent
from zijax.features.mixed.precision import Effects, own_matrices
from zijax.formula.columns import Numbers
from zijax.inference.fitted import Fitted
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Values, moved
from zijax.numerics.autoregression import Autoregression
from zijax.numerics.groups import later, look_up, sum_by
from zijax.numerics.library import xp
from zijax.solvers.row_derivatives import log_densities

_FIRST_SWEEPS, _SWEEPS = 60, 4
"""Before the first draw, and between draws."""


class _Chain:
    """Metropolis steps for all levels of a block at once, which are independent given the rest.

    It starts from the normal approximation, so the steps need only mend that one's shape.
    """

    def __init__(self, model: Latent, rows: Rows, coef: Coefficients, seed: int):
        self.model, self.rows = model, rows.prepared_for(model)
        self.rng = np.random.default_rng([seed, 2])
        self.field, mode, self.eta, _, curvatures = model.posterior_near(self.rows, coef)(coef)
        noise = [xp.asarray(self.rng.normal(size=own.shape)) for own in mode]
        spread = self.field.factor(curvatures).spread(noise)
        self.effects = [own + more for own, more in zip(mode, spread, strict=True)]
        self.by_row = self._densities(self.effects)
        self.precisions = [
            np.einsum("iil->il", own_matrices([link], curvatures)) for link in self.field.links
        ]

    def predictors(self, effects: Effects) -> dict[str, Values]:
        return moved(self.eta, self.model.random_parts, self.field.shift(effects))

    def _densities(self, effects: Effects) -> Values:
        found = log_densities(self.model.family, self.rows.response, self.predictors(effects))
        return self.rows.weigh(found)

    def _step(self, block: int, sizes: Values, prior: Callable[[Values], Values]) -> None:
        link, old = self.field.links[block], self.effects[block]
        new = old + sizes * self.rng.normal(size=old.shape)
        by_row = self._densities([*self.effects[:block], new, *self.effects[block + 1 :]])
        gain = sum_by(by_row - self.by_row, link.codes, link.shape[1]) + prior(new) - prior(old)
        taken = gain > np.log(self.rng.uniform(size=len(gain)))
        self.effects[block] = xp.where(taken, new, old)
        self.by_row = xp.where(look_up(taken, link.codes), by_row, self.by_row)

    def sweep(self, is_bold: bool) -> None:
        """A bold one steps as far as the prior would, which can reach a second mode."""
        for block, precision in enumerate(self.precisions):
            own = np.maximum(precision, 0) * (not is_bold)
            if (chain := self.field.priors.get(block)) is None:
                self._step(block, 2 / xp.sqrt((own + 1) * len(own)), _standard_normal)
                continue
            if not isinstance(chain, Autoregression):
                continue
            for parity in range(2):  # neighbouring states must not move together
                sizes = (
                    2 / xp.sqrt(own + chain.precision()[0]) * (np.arange(own.size) % 2 == parity)
                )
                self._step(block, sizes, partial(_beside_neighbours, chain))


def _standard_normal(effects: Values) -> Values:
    return -xp.sum(effects**2, axis=0) / 2


def _beside_neighbours(chain: Autoregression, states: Values) -> Values:
    """The terms of the prior in which each state stands."""
    terms = chain.log_density(states[0])
    return terms + later(terms)


def posterior_predictors(fitted: Fitted, count: int, seed: int) -> Iterator[dict[str, Numbers]]:
    problem = fitted.problem
    assert isinstance(problem.model, Latent)
    chain = _Chain(problem.model, problem.rows, fitted.maximum.coef, seed)
    for draw in range(count):
        for sweep in range(_SWEEPS if draw else _FIRST_SWEEPS):
            chain.sweep(is_bold=sweep % 4 == 0)
        eta = chain.predictors(chain.effects)
        yield {k: np.broadcast_to(v, problem.rows.size)[: problem.size] for k, v in eta.items()}
