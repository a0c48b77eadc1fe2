"""The law that a fit, a tree, a network or a posterior gives to each of some rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from zijax.compilation.host import host
from zijax.errors import ModelError
from zijax.families import Family, Tweedie
from zijax.formula.columns import Numbers
from zijax.inference.linear_target import Target
from zijax.inference.prediction import AtEstimate, Predictor, quantity_of_rows
from zijax.inference.probabilities import family_moments, log_probabilities, log_tails
from zijax.learning.learner import Learner
from zijax.models.normal_mixture import NormalMixture
from zijax.models.wrapper import Wrapper
from zijax.numerics.arrays import Values
from zijax.reporting.columns import is_posterior
from zijax.reporting.ranked import Places, ranked_scores
from zijax.reporting.ranked_tweedie import MOST_CLAIMS, tweedie_scores
from zijax.results.row_results import RowResults

if TYPE_CHECKING:
    from zijax.bayes.posterior import Posterior

    Scored = RowResults | Learner | Posterior

Eta = dict[str, Numbers]

_MOST_POINTS = 2**18  # in one call of a kernel
_RANKED_DRAWS = 200


@dataclass(frozen=True)
class PredictiveLaw:
    """For each row, an equal mixture of `law` over the draws. A fit has a single draw."""

    law: Family
    eta: dict[str, Float[np.ndarray, "draws rows"]]

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.eta[self.law.parts[0]].shape

    def select(self, rows: Places) -> PredictiveLaw:
        if len(rows) == self._shape[1]:
            return self
        return replace(self, eta={name: values[:, rows] for name, values in self.eta.items()})

    def _thinned(self, most: int) -> PredictiveLaw:
        kept = np.linspace(0, self._shape[0], min(most, self._shape[0]), False).astype(int)
        return replace(self, eta={name: values[kept] for name, values in self.eta.items()})

    def _reduced(
        self,
        function: Callable[[Numbers, Eta], Values],
        points: Numbers,
        rows: Places,
        join: np.ufunc,
    ) -> Numbers:
        """`function` at each point under each draw of its row, joined over the draws."""
        draws, pieces = self._shape[0], []
        length = max(1, _MOST_POINTS // draws)
        for start in range(0, len(rows), length):
            own = slice(start, start + length)
            eta = {name: values[:, rows[own]].ravel() for name, values in self.eta.items()}
            with host(), np.errstate(invalid="ignore"):
                found = np.asarray(function(np.tile(points[..., own], draws), eta))
                pieces.append(join.reduce(found.reshape(*found.shape[:-1], draws, -1), axis=-2))
        return np.concatenate(pieces, axis=-1)

    def log_probabilities(self, y: Numbers) -> Numbers:
        rows = np.arange(self._shape[1])
        found = self._reduced(partial(log_probabilities, self.law), y, rows, np.logaddexp)
        return found - np.log(self._shape[0])

    def expected(self, kind: str) -> Numbers:
        """For "mean" and "prob_zero", which are linear in the law."""
        draws, size = self._shape

        def of_draws(_: Numbers, eta: Eta) -> Numbers:
            return quantity_of_rows(kind, None, self.law, eta)

        return self._reduced(of_draws, np.zeros(size), np.arange(size), np.add) / draws

    def tails(self, points: Numbers, rows: Places) -> tuple[Numbers, Numbers]:
        """P(Y <= t) and P(Y > t)."""
        support = self.law.support
        found = np.repeat([[0.0], [1.0]], len(rows), axis=1)
        if (possible := ~(points < min([support.lower, *support.added]))).any():

            def of_draws(y: Numbers, eta: Eta) -> Numbers:
                return np.exp(log_tails(self.law, y, eta))

            sums = self._reduced(of_draws, points[possible], rows[possible], np.add)
            found[:, possible] = sums / self._shape[0]
        return found[0], found[1]

    def _tweedie_scores(self, y: Numbers, mean: Numbers) -> Numbers | None:
        """If the law is a single Tweedie of one power, changed only at zero, with short sums."""
        whole, support = self.law, self.law.support
        if (
            isinstance(whole, NormalMixture)
            or self._shape[0] > 1
            or any(support.added + support.removed)
        ):
            return None
        eta = {name: values[0] for name, values in self.eta.items()}
        law = whole
        while isinstance(law, Wrapper):
            law = law.family
        if type(law) is not Tweedie:
            return None
        with host():
            own, variance = map(np.asarray, family_moments(whole, eta))
            natural = None if law.power else law.natural("power", eta["power"])
        powers = np.unique(np.asarray(law.power if natural is None else natural[1]))
        with np.errstate(all="ignore"):
            rate = own**2 / (variance * (2 - powers[0]))
        is_suited = len(powers) == 1 and np.all((rate > 0) & (rate <= MOST_CLAIMS))
        return tweedie_scores(y, own, rate, float(powers[0]), mean / own) if is_suited else None

    def ranked_scores(self, y: Numbers, mean: Numbers) -> Numbers:
        if (found := self._tweedie_scores(y, mean)) is not None:
            return found
        return ranked_scores(self._thinned(_RANKED_DRAWS).tails, self.law.support, y, mean)


def predictor_of(fit: object) -> Predictor:
    if isinstance(fit, RowResults):
        return AtEstimate(fit._fitted)
    if isinstance(fit, Learner):
        return AtEstimate(fit._fitted, None, fit._adjusted)
    if is_posterior(fit):
        return fit._predictor
    raise ModelError(
        f"Expected a fit, a tree, a network or a posterior, not a {type(fit).__name__}."
    )


def predictive_law(predictor: Predictor, target: Target) -> PredictiveLaw:
    if isinstance(predictor, AtEstimate):
        law, eta = target.law(predictor.fitted), target.predictors(predictor.fitted)
        return PredictiveLaw(law, {name: values[None] for name, values in eta.items()})
    law, drawn = predictor.problem.law, predictor.values(target, "predictors", None, None)
    known = {name: np.asarray(values) for name, values in target.rows.offsets.items()}
    eta = known | dict(zip(law.parts, drawn.swapaxes(0, 1), strict=True))
    shape = len(drawn), target.rows.size
    return PredictiveLaw(law, {name: np.broadcast_to(v, shape) for name, v in eta.items()})
