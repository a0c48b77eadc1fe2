"""What a finished study warns of."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from zijax.compilation.places import place_of
from zijax.results.archive import Stored
from zijax.solvers.status import Status, reached_supremum
from zijax.studies.estimators import JaxEstimator, PythonEstimator
from zijax.studies.plan import StudyPlan
from zijax.studies.quantities import impossible_in
from zijax.studies.record import Record

_NOT_FINITE = " They are 'not_finite', as when a response is impossible under the analysis."


def _pooled(record: Record, key: str) -> np.ndarray | None:
    own = [cell.results[key][cell.done] for cell in record.cells if key in cell.results]
    return np.concatenate(own) if own else None


def _of_missing_errors(record: Record, analysis: Stored, failed: np.ndarray) -> Iterator[str]:
    """An analysis that never has standard errors, as a lasso, has no coverage to mislead."""
    name = analysis["name"]
    if "estimator" in analysis and (reports := _pooled(record, f"estimands/{name}")) is not None:
        estimate, se, low = np.moveaxis(reports[~failed, :, :3], -1, 0)
        has, labels = ~(np.isnan(se) & np.isnan(low)), record.design["estimands"]
        lacks, words = ~has & ~np.isnan(estimate), [repr(own["name"]) for own in labels]
    elif "selects" in analysis and (errors := _pooled(record, f"se/{name}")) is not None:
        lacks, words = np.isnan(errors[~failed]), [f"{t} ({p})" for p, t in analysis["labels"]]
        has = ~lacks
    else:
        return
    if (counts := lacks.sum(axis=0) * has.any(axis=0)).any():
        yield (
            f"{name!r} gave an estimate of {words[counts.argmax()]} but no standard error in "
            f"{counts.max():,} of {record.finished:,} replicates. The column `missing` counts "
            "them, and coverage and rejection leave them out."
        )


def _of_analysis(record: Record, analysis: Stored, plan: StudyPlan | None) -> Iterator[str]:
    name, total = analysis["name"], record.finished
    if (status := _pooled(record, f"status/{name}")) is None:
        return
    method = None if plan is None else plan.analyses[name]
    where = (
        f" ({place_of(method.function)})"
        if isinstance(method, JaxEstimator | PythonEstimator)
        else ""
    )
    failed, reports = ~reached_supremum(status), _pooled(record, f"estimands/{name}")
    if reports is not None and "estimator" in analysis:
        lost = (np.isnan(reports[..., 0]) & ~np.isnan(reports[..., -1])).any(axis=1) & ~failed
        if lost.any():
            yield (
                f"The estimator {name!r}{where} gave NaN in {lost.sum():,} of {total:,} "
                "replicates, which count as failed. replicates('estimands') tells which, and "
                "data() gives their data."
            )
        for words, where_so in impossible_in(reports[~failed]).items():
            if count := where_so.any(axis=1).sum():
                yield (
                    f"The estimator {name!r}{where} gave {words} in {count:,} of {total:,} "
                    "replicates. The measures that need it leave those out."
                )
    yield from _of_missing_errors(record, analysis, failed)
    messages = _pooled(record, f"messages/{name}")
    counts = Counter(one for own in ([] if messages is None else messages) for one in own)
    faults = [text for (kind, text), _ in counts.most_common() if kind != "warning"]
    if failed.any():
        is_impossible = analysis["labels"] and np.all(status[failed] == Status.NOT_FINITE)
        reason = _NOT_FINITE if is_impossible else ""
        yield (
            f"{failed.sum():,} of {total:,} fits of {name!r}{where} failed, and are left out of "
            "the summaries. replicates('fits') tells which, and data() gives their data."
            + (f" The commonest of its messages(): {faults[0]}" if faults else reason)
        )


def troubles_of(record: Record, plan: StudyPlan | None) -> Iterator[str]:
    """The plan, if it is at hand, tells where the user's functions are."""
    if record.finished < record.wanted:
        yield (
            f"The study was interrupted after {record.finished:,} of {record.wanted:,} replicates. "
            "The results hold those."
        )
    for analysis in record.design["analyses"]:
        yield from _of_analysis(record, analysis, plan)
    for number, estimand in enumerate(record.design.get("estimands", [])):
        reports = (_pooled(record, f"estimands/{own['name']}") for own in record.design["analyses"])
        if record.finished and all(
            own is None or np.isnan(own[:, number]).all() for own in reports
        ):
            yield f"No analysis reported the estimand {estimand['name']!r}."
