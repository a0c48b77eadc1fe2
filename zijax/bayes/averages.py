"""A posterior's averages over rows, as vectors of draws."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from zijax.bayes import per_draw
from zijax.bayes.record import PosteriorRecord
from zijax.bayes.summaries import described
from zijax.formula.columns import Numbers
from zijax.formula.inputs import TableLike
from zijax.inference.averaging import Predicted, PredictedSlope, RowFunction, same_point
from zijax.inference.counterfactual import Perturbed, Population
from zijax.inference.delta import Request
from zijax.inference.functions import LabelledFunction
from zijax.inference.inputs import NumbersOrName
from zijax.inference.linear_target import Target
from zijax.inference.prediction import check_request, needs_trials
from zijax.inference.quantities import Range, Vectors
from zijax.inference.row_groups import By, RowGroups
from zijax.inference.row_weights import with_weights

_MOST_VALUES = 2**21
"""Of draws times rows, that are held at once for one prediction."""


@dataclass(frozen=True)
class Sampled:
    """The uncertainty of a posterior with this many draws."""

    count: int
    error_df: float = np.inf

    def values(self, vectors: Vectors) -> Numbers:
        return vectors.mean(axis=1)

    def errors(self, vectors: Vectors) -> Numbers:
        return vectors.std(axis=1, ddof=1)

    def covariance(self, vectors: Vectors) -> Float[np.ndarray, "quantities quantities"]:
        return np.atleast_2d(np.cov(vectors))

    def constants(self, values: Numbers) -> Vectors:
        return np.repeat(values[:, None], self.count, axis=1)

    def applied(self, function: LabelledFunction, vectors: Vectors) -> Vectors:
        return np.transpose([function(draw) for draw in vectors.T])

    def columns(self, vectors: Vectors, level: float, ends: Range | None) -> dict[str, Numbers]:
        found = described(vectors.T, level)
        if ends is not None:
            return found
        positive = np.where(np.isnan(found["estimate"]), np.nan, np.mean(vectors > 0, axis=1))
        return found | {"positive": positive}

    def tail_probability(self, vectors: Vectors, statistic: float) -> float:
        """The share of the draws that lie further from their mean."""
        if np.isnan(statistic):
            return np.nan
        scores = (vectors - self.values(vectors)[:, None]) / self.errors(vectors)[:, None]
        distances = np.sum(np.linalg.solve(self.covariance(scores), scores) * scores, axis=0)
        return float(np.mean(distances >= statistic))


class DrawAverager:
    """Averages of one kind of prediction. The rows keep their own latent values."""

    def __init__(
        self,
        record: PosteriorRecord,
        data: TableLike | None,
        request: Request,
        at: float | None,
        trials: NumbersOrName | None,
        weights: NumbersOrName | None,
        by: By | None,
    ):
        problem = record.problem
        check_request(problem.law, request.kind, at, request.part)
        needed = needs_trials(problem, request.kind)
        table, keep = with_weights(problem, data, weights)
        target = per_draw.target_for(record, table, trials, needed, more=keep)
        self.population = Population.around(problem, target, trials, needed)
        self.groups, self.requests = RowGroups.of(self.population, by), [request]
        self.uncertainty = Sampled(record.count)
        self._record, self._is_new = record, table is not None
        self._at = same_point(at, target.rows.size)

    def rates(self, variable: str) -> Perturbed:
        return self.population.perturbed(variable)

    def ends(self, request: Request) -> Range:
        """Quantiles of the draws keep within the range by themselves."""
        return -np.inf, np.inf

    def _by_draw(
        self, own: Predicted | PredictedSlope, shares: Numbers | None, draws: range | None = None
    ) -> Numbers:
        record = self._record

        def of(target: Target) -> Numbers:
            selection = per_draw.select_rows(
                record.problem, record.additions, record.components, target, self._is_new
            )
            return per_draw.by_draw(record, selection, *own.request, self._at, shares, draws=draws)

        if isinstance(own, Predicted):
            return of(own.target)
        assert isinstance(own.rates, Perturbed)
        return (of(own.rates.up) - of(own.rates.down)) / own.rates.width

    @np.errstate(all="ignore")  # rows of weight zero may be wild
    def means(
        self, *inputs: Predicted | PredictedSlope, function: RowFunction | None = None
    ) -> Vectors:
        groups, count = self.groups, self._record.count
        if function is None and len(groups.labels) == 1:
            return self._by_draw(inputs[0], groups.shares)[None]
        # The last batch runs past the end, since a shorter one would be compiled anew.
        batches = min(count, -(-count * len(groups.shares) // _MOST_VALUES))
        size, found = -(-count // batches), []
        for first in range(0, count, size):
            rows = [self._by_draw(own, None, range(first, first + size)) for own in inputs]
            found.append(groups.means(rows[0] if function is None else function(*rows)))
        return np.concatenate(found)[:count].T
