"""The law of a score statistic of dependent rows, from data sets that are simulated from the fit.

The expected information of such a model has no closed form, and the observed one is often not
positive at the null. The simulations also allow for the error of Laplace's method.
"""

import numpy as np
from jaxtyping import Float

from zijax.errors import ModelError
from zijax.hypotheses.departures import NO_VARIANCE, ScoreProblem, direction_notes
from zijax.hypotheses.result import HypothesisTest
from zijax.inference.fitted import Fitted
from zijax.inference.target import read_random
from zijax.simulation.data_sets import BySet, DataSets, freed_of_scores, usable_sets
from zijax.simulation.ratio_bootstrap import upper_share

REPLICATES = 499
_LONGEST = 5
"""In median absolute scores, and so about 3.4 standard deviations."""


def _squared_distances(scores: BySet) -> Float[np.ndarray, " sets"]:
    """By a covariance in which the longest scores are cut short, since one could be all of it."""
    sizes = np.median(np.abs(scores), axis=0)
    scores = scores / np.where(sizes > 0, sizes, np.inf)
    shortened = scores / np.maximum(np.abs(scores).max(axis=1, keepdims=True) / _LONGEST, 1)
    spreads, axes = np.linalg.eigh(shortened.T @ shortened / len(scores))
    if not spreads[0] > 1e-10:
        raise ModelError(NO_VARIANCE)
    return np.sum((scores @ axes) ** 2 / spreads, axis=1)


def simulated_score_test(
    fitted: Fitted, posed: ScoreProblem, count: int, seed: int, progress: bool | None
) -> HypothesisTest:
    problem, ((departure, reference, name), design) = fitted.problem, posed
    random = read_random(problem, None, "population")
    sets = DataSets.of(fitted, count, seed, random, "score test")
    scores = sets.scores(fitted, progress, departure, design)
    usable, own = usable_sets(scores), fitted.maximum.coef.size
    efficient = freed_of_scores(scores[usable, own:], scores[usable, :own], "bootstrap")
    chi2 = _squared_distances(efficient)
    statistics = np.full(count + 1, np.nan)
    statistics[usable] = chi2 if reference.law == "chi2" else np.sign(efficient[:, 0]) * chi2**0.5
    p_value = float(upper_share(statistics[1:], statistics[0]))
    is_clear = upper_share(chi2[1:], chi2[0]) < 0.05 and reference.law == "chi2"
    notes = direction_notes(fitted, posed.request, efficient[0, 0] < 0, bool(is_clear))
    return HypothesisTest(
        name,
        float(statistics[0]),
        p_value,
        reference.df,
        f"{len(chi2) - 1} data sets simulated from the fit",
        (*notes,),
        draws=statistics[1:],
        seed=seed,
    )
