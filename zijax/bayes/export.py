"""A posterior as ArviZ's data, in its releases before and after 1.0."""

from collections.abc import Container, Iterable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from zijax.bayes import criteria
from zijax.bayes.record import PosteriorRecord
from zijax.numerics.types import Array
from zijax.parallel.memory import require_memory
from zijax.problem.rows_used import copies_of

_OWN_DIMENSIONS = ("chain", "draw", "observation", "__sample__")


class _Variable(NamedTuple):
    name: str
    dimension: str
    labels: list[str]
    values: Float[Array, "draws labels"]


def arviz() -> ModuleType:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("This needs ArviZ: pip install arviz") from error
    return arviz


def _free(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _variables(record: PosteriorRecord) -> Iterator[_Variable]:
    parts, terms = map(np.array, zip(*record.labels, strict=True))
    for part in dict.fromkeys(parts.tolist()):
        own = (parts == part) & ~np.isnan(record.values[0])
        yield _Variable(part, f"{part}_term", terms[own].tolist(), record.values[:, own])
    for group, effect, labels, values in record.levels():
        yield _Variable(f"{effect} | {group}", group, list(labels), values)


def _named_apart(variables: Iterable[_Variable], others: Iterable[str]) -> list[_Variable]:
    """ArviZ knows variables and dimensions by their names alone, over all its groups.

    `others` are the variables of those groups. Dimensions share a name only if they share their
    labels, in the same order.
    """
    taken, renamed = {*_OWN_DIMENSIONS, *others}, []
    for own in variables:
        renamed.append(own._replace(name=_free(own.name, taken)))
        taken.add(renamed[-1].name)
    taken = {*_OWN_DIMENSIONS, *(own.name for own in renamed)}
    dimensions: dict[tuple, str] = {}
    for own in renamed:
        if (key := (own.dimension, *own.labels)) not in dimensions:
            dimensions[key] = _free(own.dimension, {*taken, *dimensions.values()})
    return [own._replace(dimension=dimensions[own.dimension, *own.labels]) for own in renamed]


def to_arviz(record: PosteriorRecord, log_likelihood: bool) -> Any:
    problem, library = record.problem, arviz()
    variables = _named_apart(_variables(record), ["response", *record.statistics])
    draws = {own.name: record.by_chain(np.asarray(own.values)) for own in variables}
    dims = {own.name: [own.dimension] for own in variables}
    coords = {own.dimension: np.array(own.labels) for own in variables}
    groups = {"prior" if record.method == "prior" else "posterior": draws}
    if record.statistics:
        groups["sample_stats"] = {k: record.by_chain(v) for k, v in record.statistics.items()}
    if log_likelihood and record.method != "prior":
        copies = copies_of(problem, "pointwise log-likelihood", 8)
        require_memory(
            24 * record.count * len(copies),
            "The pointwise log-likelihood",
            "Pass log_likelihood=False.",
        )
        groups["log_likelihood"] = {
            "response": record.by_chain(criteria.log_likelihoods(record)[:, copies])
        }
        coords["observation"], dims["response"] = np.arange(len(copies)), ["observation"]
        if problem.specification.response_count == 1:
            groups["observed_data"] = {"response": problem.response[copies]}
    if library.__version__.startswith("0."):
        return library.from_dict(**groups, coords=coords, dims=dims)
    return library.from_dict(groups, coords=coords, dims=dims)
