"""Streamed rows, as batches to score."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress

from zijax.errors import NoUsableRows
from zijax.inference.inputs import NumbersOrName
from zijax.reporting.held_out import ScoredRows, held_out
from zijax.reporting.predictive import predictor_of
from zijax.streaming.new_rows import batches_of, columns_named, columns_to_read
from zijax.streaming.sources import Batch, Source

MOST_RATES = 2**19
"""The distinct predicted rates that a Gini index keeps apart."""


@contextmanager
def scored_batches(
    fits: Mapping[Hashable, object],
    source: Source,
    weights: NumbersOrName | None,
    exposure: NumbersOrName | None,
    random: str | None,
) -> Iterator[Iterator[ScoredRows]]:
    names = columns_named("weights= and exposure=", weights, exposure)
    for problem in (predictor_of(fit).problem for fit in fits.values()):
        names += columns_to_read(problem, source, responses=True, if_present=[problem.weights_name])

    def scored(batches: Iterator[Batch]) -> Iterator[ScoredRows]:
        for batch in batches:
            with suppress(NoUsableRows):
                yield held_out(fits, batch, weights, exposure, random)

    with batches_of(source, names) as batches:
        yield scored(batches)
