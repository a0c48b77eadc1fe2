"""The rows that one cell of a study adds to each of its tables."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from zijax.results.archive import Stored
from zijax.solvers.status import Status, reached_supremum
from zijax.studies import monte_carlo as mc
from zijax.studies.quantities import Estimated, of_coefficient, of_estimand
from zijax.studies.record import Cell, criteria_of

Row = Mapping[str, "str | float | np.ndarray | pd.Categorical[str]"]
"""A row of a table; or, with arrays among its values, one row for each replicate."""

_MESSAGE_COUNTS = {"errors": "error", "timeouts": "timeout", "warned": "warning"}


def _status_labels(codes: np.ndarray) -> "pd.Categorical[str]":
    return pd.Categorical.from_codes(codes, pd.Index([status.label for status in Status]))


def _status_counts(status: np.ndarray) -> Row:
    return {
        "failed": int(np.sum(~reached_supremum(status))),
        "boundary": int(np.sum(reached_supremum(status) & (status != Status.CONVERGED))),
    }


def _counts(quantity: Estimated, counted: Estimated) -> Row:
    counts = {"replicates": len(quantity.status), **_status_counts(quantity.status)}
    return counts | {
        "undetermined": int(np.sum(np.isinf(quantity.se) | np.isinf(quantity.estimate))),
        "missing": int(counted.lacks_interval.sum()),
    }


def _performance(own: Estimated) -> dict[str, mc.Estimate]:
    known = ~own.lacks_interval
    low, high = own.low[known], own.high[known]
    width = np.subtract(high, low, np.full(len(low), np.inf), where=np.isfinite(low))
    return {
        "coverage": mc.rate(own.covers),
        "rejection": mc.rate(own.rejects),
        "width": mc.mean(width),
        "median_width": mc.median(width),
    }


@dataclass(frozen=True)
class CellTables:
    design: Stored
    cell: Cell

    @cached_property
    def _done(self) -> np.ndarray | slice:
        return slice(None) if (done := self.cell.done).all() else done

    def __getitem__(self, key: str) -> np.ndarray:
        """For the replicates that are done."""
        return self.cell.results[key][self._done]

    def get(self, key: str) -> np.ndarray | None:
        return self[key] if key in self.cell.results else None

    @property
    def _level(self) -> float:
        return self.design["intervals"]["level"]

    @property
    def _names(self) -> list[str]:
        return [analysis["name"] for analysis in self.design["analyses"]]

    def coefficients(self, method: str | None = None) -> Iterator[Estimated]:
        method = method or self.design["intervals"]["methods"][0]
        for analysis in self.design["analyses"]:
            name = analysis["name"]
            for j, (part, term) in enumerate(analysis["labels"]):
                if not analysis["redundant"][j]:
                    yield of_coefficient(
                        {"analysis": name, "part": part, "term": term},
                        self.cell.truths[name][j],
                        self[f"status/{name}"],
                        self[f"estimate/{name}"][:, j],
                        self[f"se/{name}"][:, j],
                        self.get(f"error_df/{name}"),
                        None if method == "wald" else self[f"{method}/{name}"][:, j],
                        self._level,
                    )

    def estimands(self) -> Iterator[Estimated]:
        """An analysis that gave none, because it always failed, has a row for each."""
        for j, estimand in enumerate(self.design["estimands"]):
            for name in self._names:
                reports = self[f"estimands/{name}"]
                reported = ~np.isnan(reports[..., -1])
                has_failed = not reached_supremum(self[f"status/{name}"]).any()
                if reported[:, j].any() or (has_failed and not reported.any()):
                    labels = {"analysis": name, "estimand": estimand["name"]}
                    given = self.cell.targets[j], self[f"status/{name}"], reports[:, j]
                    yield of_estimand(labels, estimand, *given, self._level)

    def main_quantities(self) -> Iterator[Estimated]:
        return self.estimands() if self.design.get("estimands") else self.coefficients()

    def _message_counts(self, name: str) -> Row:
        if not any(key.startswith("messages/") for key in self.cell.results):
            return {}
        messages = self.get(f"messages/{name}")
        kinds = [{kind for kind, _ in own} for own in ([] if messages is None else messages)]
        return {label: sum(kind in own for own in kinds) for label, kind in _MESSAGE_COUNTS.items()}

    def summary(self, quantities: Iterable[Estimated], interior_only: bool) -> Iterator[Row]:
        selecting = [own["name"] for own in self.design["analyses"] if own.get("selects")]
        for quantity in quantities:
            own = quantity.counted(interior_only)
            estimates, errors, name = own.estimate, own.estimate - own.truth, own.labels["analysis"]
            found = {
                "mean": mc.mean(estimates),
                "bias": mc.mean(errors),
                "sd": mc.spread(estimates),
                "mean_se": mc.mean(own.se),
                "rmse": mc.root_mean_square(errors),
                **_performance(own),
                "median": mc.median(estimates),
                "median_bias": mc.median(errors),
                "robust_sd": mc.robust_spread(estimates),
                "median_se": mc.median(own.se),
                "median_error": mc.median(np.abs(errors)),
            }
            if selecting and "term" in own.labels:
                found["selected"] = mc.share(estimates[: len(estimates) * (name in selecting)] != 0)
            for key in ("bias", "median_bias"):  # an integrated truth has an error of its own
                found[key] = found[key][0], np.hypot(found[key][1], own.truth_error or 0)
            # The summaries come before the counts, and their Monte Carlo errors after.
            summaries = mc.with_errors(found)
            yield {
                **own.heading,
                **{key: summaries[key] for key in found},
                **_counts(quantity, own),
                **self._message_counts(name),
                **({} if own.truth_error is None else {"truth_mcse": own.truth_error}),
                **summaries,
            }

    def intervals(self, interior_only: bool) -> Iterator[Row]:
        methods = self.design["intervals"]["methods"]
        for quantities in zip(*map(self.coefficients, methods), strict=True):
            for method, quantity in zip(methods, quantities, strict=True):
                own = quantity.counted(interior_only)
                found = mc.with_errors(_performance(own))
                yield {**own.heading, "interval": method, **found, **_counts(quantity, own)}

    def paired(self, quantities: Iterable[Estimated], reference: str) -> Iterator[Row]:
        keyed = {(*own.labels.values(),): own for own in quantities}
        for (name, *rest), own in keyed.items():
            if name != reference and (other := keyed.get((reference, *rest))) is not None:
                yield {**own.labels, "reference": reference, **own.against(other)}

    def tests(self, alpha: float) -> Iterator[Row]:
        for name, *_ in self.design["tests"]:
            p_values = self[f"test/{name}"][:, 1]
            usable = p_values[~np.isnan(p_values)]
            # A bootstrap's p-value can equal the level, which 1 - 0.9 misses by rounding.
            rate = mc.with_errors({"rejection": mc.share(usable <= alpha * (1 + 1e-12))})
            yield {
                "test": name,
                **rate,
                "replicates": len(p_values),
                "failed": len(p_values) - len(usable),
            }

    def selection(self) -> Iterator[Row]:
        for criterion, named in criteria_of(
            self.design, self.cell, self._names, self.cell.done
        ).items():
            values = np.array([*named.values()])
            usable = values[:, ~np.isnan(values).any(axis=0)]
            # Equivalent models differ by rounding alone; the first of them is chosen.
            best = np.argmax(usable <= usable.min(axis=0) + 1e-6, axis=0)
            counts = {"replicates": values.shape[1], "failed": values.shape[1] - len(best)}
            for k, name in enumerate(named):
                chosen = mc.with_errors({"chosen": mc.share(best == k)})
                yield {"criterion": criterion, "analysis": name, **chosen, **counts}

    def choices(self) -> Iterator[Row]:
        for analysis in (own for own in self.design["analyses"] if "procedure" in own):
            chosen = self[f"chosen/{analysis['name']}"]
            counts = {"replicates": len(chosen), "failed": int(np.sum(chosen < 0))}
            for k, name in enumerate(analysis["procedure"]["among"]):
                share = mc.with_errors({"chosen": mc.share(chosen[chosen >= 0] == k)})
                yield {"procedure": analysis["name"], "analysis": name, **share, **counts}

    def selected(self) -> Iterator[Row]:
        for analysis in (own for own in self.design["analyses"] if own.get("selects")):
            name, status = analysis["name"], self[f"status/{analysis['name']}"]
            slopes = np.array([term != "Intercept" for _, term in analysis["labels"]])
            kept, truths = (
                self[f"estimate/{name}"][reached_supremum(status)] != 0,
                self.cell.truths[name],
            )
            kept, truths = kept[:, slopes], truths[slopes]
            real, idle, unknown = np.abs(truths) > 0, truths == 0, np.full(len(kept), np.nan)
            is_exact = 1.0 * np.all(kept == real, axis=1) if np.all(real | idle) else unknown
            found = {
                "kept": mc.mean(kept.sum(axis=1)),
                "true_positive": mc.mean(kept[:, real].mean(axis=1) if real.any() else unknown),
                "false_positive": mc.mean(kept[:, idle].mean(axis=1) if idle.any() else unknown),
                "exact": mc.rate(is_exact),
            }
            counts = {"replicates": len(status), **_status_counts(status)}
            yield {"analysis": name, **mc.with_errors(found), **counts}

    def _statistics(self) -> Iterator[tuple[str, np.ndarray]]:
        for name in self.design["statistics"]:
            if (values := self[f"statistic/{name}"]).ndim == 1:
                yield name, values
            else:
                yield from ((f"{name}[{j}]", column) for j, column in enumerate(values.T))

    def statistics(self, interior_only: bool) -> Iterator[Row]:
        summaries = {
            "mean": mc.mean,
            "sd": mc.spread,
            "median": mc.median,
            "robust_sd": mc.robust_spread,
        }
        # A statistic may read any of the fits, so a replicate has the worst status among them.
        models = [own["name"] for own in self.design["analyses"] if own["labels"]]
        statuses = [self[f"status/{name}"] for name in models]
        status = np.max([*statuses, np.zeros(self.cell.done.sum(), np.int8)], axis=0)
        counted = (status == Status.CONVERGED) | (not interior_only)
        for name, values in self._statistics():
            found = mc.with_errors({label: f(values[counted]) for label, f in summaries.items()})
            counts = {"replicates": len(values), "not_finite": int(np.sum(~np.isfinite(values)))}
            yield {"statistic": name, **found, **counts, **_status_counts(status)}

    def each_of(self, quantities: Iterable[Estimated]) -> Iterator[Row]:
        for own in quantities:
            yield {
                **own.heading,
                "estimate": own.estimate,
                "std_error": own.se,
                "conf_low": own.low,
                "conf_high": own.high,
                "status": _status_labels(own.status),
            }

    def each_fit(self) -> Iterator[Row]:
        for analysis in self.design["analyses"]:
            name, loglik = analysis["name"], self.get(f"loglik/{analysis['name']}")
            criteria = criteria_of(self.design, self.cell, [name], self.cell.done)
            row = {"analysis": name, "loglik": np.nan if loglik is None else loglik}
            row |= {key: own.get(name, np.nan) for key, own in criteria.items()}
            row["status"] = _status_labels(self[f"status/{name}"])
            if "procedure" in analysis:
                among = pd.Index(analysis["procedure"]["among"])
                row["chosen"] = np.asarray(pd.Categorical.from_codes(self[f"chosen/{name}"], among))
            yield row

    def each_test(self) -> Iterator[Row]:
        for name, *_ in self.design["tests"]:
            statistic, p_value = self[f"test/{name}"].T
            yield {"test": name, "statistic": statistic, "p_value": p_value}

    def each_statistic(self) -> Iterator[Row]:
        for name, values in self._statistics():
            yield {"statistic": name, "value": values}

    def messages(self) -> Iterator[Row]:
        indices = np.flatnonzero(self.cell.done)
        for name in (name for name in self._names if f"messages/{name}" in self.cell.results):
            for index, own in zip(indices, self[f"messages/{name}"], strict=True):
                for kind, text in own:
                    yield {"replicate": int(index), "analysis": name, "kind": kind, "message": text}
