"""The rows that one cell of a study adds to each of its tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from zijax.inference.delta import critical_value
from zijax.results.archive import Stored
from zijax.solvers.status import Status, reached_supremum
from zijax.studies import monte_carlo as mc
from zijax.studies.record import Cell

Row = Mapping[str, "str | float | np.ndarray | pd.Categorical[str]"]
"""A row of a table; or, with arrays among its values, one row for each replicate."""

_NAMES = """n replicate analysis part term truth estimate std_error conf_low conf_high status loglik
aic bic mean bias sd mean_se rmse coverage rejection width median median_bias robust_sd median_se
median_error median_width replicates failed boundary undetermined interval test statistic p_value
criterion chosen value not_finite missing"""
RESERVED = frozenset(name + suffix for name in _NAMES.split() for suffix in ("", "_mcse"))


def grid_label(key: object) -> str:
    return ".".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _status_labels(codes: np.ndarray) -> "pd.Categorical[str]":
    return pd.Categorical.from_codes(codes, pd.Index([status.label for status in Status]))


def _status_counts(status: np.ndarray) -> Row:
    return {
        "failed": int(np.sum(~reached_supremum(status))),
        "boundary": int(np.sum(reached_supremum(status) & (status != Status.CONVERGED))),
    }


@dataclass(frozen=True)
class CellTables:
    design: Stored
    cell: Cell

    @property
    def _level(self) -> float:
        return self.design["intervals"]["level"]

    def _coefficients(self) -> Iterator[tuple[int, int, Row]]:
        for k, analysis in enumerate(self.design["analyses"]):
            for j, (part, term) in enumerate(analysis["labels"]):
                if not analysis["redundant"][j]:
                    truth = self.cell.truths[k][j]
                    yield (
                        k,
                        j,
                        {"analysis": analysis["name"], "part": part, "term": term, "truth": truth},
                    )

    def _ends(self, k: int, j: int, method: str) -> tuple[np.ndarray, np.ndarray]:
        if method != "wald":
            return tuple(self.cell[f"{method}/{k}"][:, j].T)
        estimate, se = self.cell[f"estimate/{k}"][:, j], self.cell[f"se/{k}"][:, j]
        centre, margin = np.where(np.isinf(se), 0, estimate), critical_value(self._level) * se
        return centre - margin, centre + margin

    def _counted(self, k: int, interior_only: bool) -> np.ndarray:
        status = self.cell[f"status/{k}"]
        return status == Status.CONVERGED if interior_only else reached_supremum(status)

    def _counts(self, k: int, j: int) -> Row:
        status = self.cell[f"status/{k}"]
        return {
            "replicates": len(status),
            **_status_counts(status),
            "undetermined": int(np.isinf(self.cell[f"se/{k}"][:, j]).sum()),
        }

    def _performance(
        self, k: int, j: int, method: str, counted: np.ndarray
    ) -> tuple[dict[str, mc.Estimate], int]:
        low, high = self._ends(k, j, method)
        usable = counted & ~np.isnan(low) & ~np.isnan(high)
        low, high, truth = low[usable], high[usable], self.cell.truths[k][j]
        width = np.subtract(high, low, np.full(len(low), np.inf), where=np.isfinite(low))
        covers = (low <= truth) & (truth <= high)
        return {
            "coverage": mc.share(covers[:0] if np.isnan(truth) else covers),
            "rejection": mc.share((low > 0) | (high < 0)),
            "width": mc.mean(width),
            "median_width": mc.median(width),
        }, int(counted.sum() - usable.sum())

    def summary(self, method: str, interior_only: bool) -> Iterator[Row]:
        for k, j, row in self._coefficients():
            counted, truth = self._counted(k, interior_only), self.cell.truths[k][j]
            estimates, se = (self.cell[f"{key}/{k}"][counted, j] for key in ("estimate", "se"))
            errors = estimates - truth
            found = {
                "mean": mc.mean(estimates),
                "bias": mc.mean(errors),
                "sd": mc.spread(estimates),
                "mean_se": mc.mean(se),
                "rmse": mc.root_mean_square(errors),
                **self._performance(k, j, method, counted)[0],
                "median": mc.median(estimates),
                "median_bias": mc.median(errors),
                "robust_sd": mc.robust_spread(estimates),
                "median_se": mc.median(se),
                "median_error": mc.median(np.abs(errors)),
            }
            # The summaries come before the counts, and their Monte Carlo errors after.
            summaries = mc.with_errors(found)
            yield {
                **row,
                **{key: summaries[key] for key in found},
                **self._counts(k, j),
                **summaries,
            }

    def intervals(self, interior_only: bool) -> Iterator[Row]:
        for k, j, row in self._coefficients():
            for method in self.design["intervals"]["methods"]:
                found, missing = self._performance(k, j, method, self._counted(k, interior_only))
                counts = {**self._counts(k, j), "missing": missing}
                yield {**row, "interval": method, **mc.with_errors(found), **counts}

    def tests(self, alpha: float) -> Iterator[Row]:
        for k, (name, *_) in enumerate(self.design["tests"]):
            p_values = self.cell[f"test/{k}"][:, 1]
            usable = p_values[~np.isnan(p_values)]
            # A bootstrap's p-value can equal the level, which 1 - 0.9 misses by rounding.
            rate = mc.with_errors({"rejection": mc.share(usable <= alpha * (1 + 1e-12))})
            yield {
                "test": name,
                **rate,
                "replicates": len(p_values),
                "failed": len(p_values) - len(usable),
            }

    def _criteria(self, k: int) -> dict[str, np.ndarray]:
        loglik, df = self.cell[f"loglik/{k}"], self.design["analyses"][k]["redundant"].count(False)
        df = self.cell[f"df/{k}"] if f"df/{k}" in self.cell.results else df
        return {"aic": 2 * df - 2 * loglik, "bic": np.log(self.cell.size) * df - 2 * loglik}

    def selection(self) -> Iterator[Row]:
        analyses = self.design["analyses"]
        for criterion in ("aic", "bic"):
            values = np.array([self._criteria(k)[criterion] for k in range(len(analyses))])
            usable = values[:, ~np.isnan(values).any(axis=0)]
            # Equivalent models differ by rounding alone; the first of them is chosen.
            best = np.argmax(usable <= usable.min(axis=0) + 1e-6, axis=0)
            counts = {"replicates": values.shape[1], "failed": values.shape[1] - len(best)}
            for k, analysis in enumerate(analyses):
                chosen = mc.with_errors({"chosen": mc.share(best == k)})
                yield {"criterion": criterion, "analysis": analysis["name"], **chosen, **counts}

    def _statistics(self) -> Iterator[tuple[str, np.ndarray]]:
        for k, name in enumerate(self.design["statistics"]):
            if (values := self.cell[f"statistic/{k}"]).ndim == 1:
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
        status = np.max([self.cell[f"status/{k}"] for k in range(len(self.design["analyses"]))], 0)
        counted = (status == Status.CONVERGED) | (not interior_only)
        for name, values in self._statistics():
            found = mc.with_errors({label: f(values[counted]) for label, f in summaries.items()})
            counts = {"replicates": len(values), "not_finite": int(np.sum(~np.isfinite(values)))}
            yield {"statistic": name, **found, **counts, **_status_counts(status)}

    def each_estimate(self, method: str) -> Iterator[Row]:
        for k, j, row in self._coefficients():
            low, high = self._ends(k, j, method)
            yield {
                **row,
                "estimate": self.cell[f"estimate/{k}"][:, j],
                "std_error": self.cell[f"se/{k}"][:, j],
                "conf_low": low,
                "conf_high": high,
                "status": _status_labels(self.cell[f"status/{k}"]),
            }

    def each_fit(self) -> Iterator[Row]:
        for k, analysis in enumerate(self.design["analyses"]):
            row = {"analysis": analysis["name"], "loglik": self.cell[f"loglik/{k}"]}
            yield {**row, **self._criteria(k), "status": _status_labels(self.cell[f"status/{k}"])}

    def each_test(self) -> Iterator[Row]:
        for k, (name, *_) in enumerate(self.design["tests"]):
            statistic, p_value = self.cell[f"test/{k}"].T
            yield {"test": name, "statistic": statistic, "p_value": p_value}

    def each_statistic(self) -> Iterator[Row]:
        for name, values in self._statistics():
            yield {"statistic": name, "value": values}
