"""Standardize the columns of streamed rows exactly, since a penalty depends on their scales."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from zijax.formula.columns import Numbers
from zijax.models.stacked import dense
from zijax.problem.problem import Problem
from zijax.problem.terms import Grouped, standardized
from zijax.streaming.reader import Piece
from zijax.streaming.stream import Stream, rows_in, sample_of


def _columns(problem: Problem, piece: Piece) -> Numbers:
    """Of all parts, in the order of the coefficients."""
    designs, ones = rows_in(problem, piece).designs, np.ones((1, piece.cases.size))
    return np.vstack(
        [ones if x is None else dense(x) for x in map(designs.get, problem.model.parts)]
    )


def _moments(rough: Grouped, stream: Stream) -> tuple[Numbers, list[Numbers]]:
    """The mean of each column, and of the products within each group."""
    problem, places = rough.problem, [own for *_, own in rough.groups]

    def of_pieces(pieces: Iterator[Piece]) -> list[Numbers]:
        sums = [np.zeros(())] * (1 + len(places))
        for piece in (piece for piece in pieces if piece.cases.size):
            x, weights = _columns(problem, piece), piece.weights
            new = [x @ weights, *(x[own] * weights @ x[own].T for own in places)]
            sums = [old + more for old, more in zip(sums, new, strict=True)]
        return sums

    means, *products = (
        np.asarray(sum(own)) / problem.nobs for own in zip(*stream.read(of_pieces), strict=True)
    )
    return means, products


def _inverse_root(covariance: Numbers) -> Numbers:
    """The symmetric one, which rounding cannot rotate. A column of zeros stays zero."""
    used, root = np.ix_(*[np.diagonal(covariance) > 0] * 2), np.zeros_like(covariance)
    spreads, axes = np.linalg.eigh(covariance[used])
    root[used] = axes * spreads**-0.5 @ axes.T
    return root


def standardized_by_all_rows(
    problem: Problem, stream: Stream, together: Mapping[str, bool]
) -> Grouped:
    """By the sample first. One pass then gives the small correction, and loses no digits."""
    sampled, groups = standardized(sample_of(problem), together)
    problem = replace(sampled, streamed=problem.streamed)
    means, products = _moments(Grouped(problem, groups), stream)
    spans, designs, scalings = problem.rows.spans(problem.model), {}, dict(problem.scalings)
    intercepts = {part: places[0] for part, term, places in groups if not term}
    correction = np.zeros((len(means), len(means)))
    for (part, term, places), product in zip(groups, products, strict=True):
        centres = means[places] * (part in intercepts and bool(term))
        root = _inverse_root(product - np.outer(centres, centres)) if term else np.ones((1, 1))
        correction[np.ix_(places, places)] = root
        if term and part in intercepts:
            correction[intercepts[part], places] = -centres @ root
    for part, span in spans.items():
        own, design = correction[span, span], problem.rows.designs[part]
        designs[part] = None if design is None else own.T @ dense(design)
        scalings[part] = replace(scalings[part], transform=scalings[part].transform @ own)
    rows = problem.rows.replace(designs=designs)
    return Grouped(replace(problem, rows=rows, scalings=scalings), groups)
