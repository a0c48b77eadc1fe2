"""A posterior as ArviZ's data, in its releases before and after 1.0."""

from types import ModuleType
from typing import Any

import numpy as np

from zijax.bayes import criteria
from zijax.bayes.record import PosteriorRecord
from zijax.parallel.memory import require_memory
from zijax.problem.rows_used import copies_of


def arviz() -> ModuleType:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("This needs ArviZ: pip install arviz") from error
    return arviz


def to_arviz(record: PosteriorRecord, log_likelihood: bool) -> Any:
    problem, library = record.problem, arviz()
    parts, terms = map(np.array, zip(*record.labels, strict=True))
    draws, dims, coords = {}, {}, {}
    for part in dict.fromkeys(parts.tolist()):
        own = (parts == part) & ~np.isnan(record.values[0])
        draws[part], dims[part] = record.by_chain(record.values[:, own]), [f"{part}_term"]
        coords[f"{part}_term"] = terms[own]
    for group, effect, labels, values in record.levels():
        name = f"{effect} | {group}"
        draws[name], dims[name], coords[group] = record.by_chain(values), [group], list(labels)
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
