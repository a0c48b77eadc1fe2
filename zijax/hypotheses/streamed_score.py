"""The efficient scores of a streamed fit's score test, from sums that one pass takes."""

from collections.abc import Iterator

import numpy as np

from zijax.hypotheses.score import Departure, EfficientScores, projection
from zijax.inference.fitted import Fitted
from zijax.inference.probabilities import log_probabilities
from zijax.solvers.likelihood import typical_weight
from zijax.streaming.clusters import ClusterSums
from zijax.streaming.reader import Piece
from zijax.streaming.stream import rows_in, stream_of


def _log_scale(fitted: Fitted, value: float | None) -> float | None:
    """Any that prevents an overflow will do, so the sample's serves all the rows."""
    if value is None:
        return None
    problem = fitted.problem
    eta = problem.rows.predictors(problem.model, fitted.maximum.coef)
    return float(np.min(log_probabilities(problem.law, np.full(problem.rows.size, value), eta)) / 2)


def streamed_scores(fitted: Fitted, departure: Departure) -> EfficientScores:
    """It runs on the host."""
    problem, coef, stream = fitted.problem, fitted.maximum.coef, stream_of(fitted, "A score test")
    log_scale, cluster = _log_scale(fitted, departure.value), problem.cluster_name

    def of_pieces(pieces: Iterator[Piece]) -> tuple[list[np.ndarray], ClusterSums]:
        sums, by_cluster = [np.zeros(())] * 3, ClusterSums(str(cluster))
        for piece in (piece for piece in pieces if piece.cases.size):
            scores, information = departure.terms(rows_in(problem, piece), coef, None, log_scale)
            weighted = np.asarray(scores * piece.weights)
            new = weighted.sum(axis=1), weighted @ scores.T, information
            sums = [old + more for old, more in zip(sums, new, strict=True)]
            if cluster is not None:
                by_cluster.add_rows(piece, weighted)
        return sums, by_cluster

    shares, by_cluster = zip(*stream.read(of_pieces), strict=True)
    total, products, information = (np.asarray(sum(own)) for own in zip(*shares, strict=True))
    fitted_away, variance = projection(information, coef, typical_weight(problem.rows))
    efficient = np.hstack([-fitted_away, np.eye(len(fitted_away))])
    if cluster is not None:
        units = efficient @ ClusterSums.joined(by_cluster)
        variance = units @ units.T
    elif departure.empirical:
        variance = efficient @ products @ efficient.T
    return EfficientScores(efficient @ total, np.where(np.isinf(variance), np.nan, variance))
