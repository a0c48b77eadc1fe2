"""One analysis's estimates of one coefficient or estimand, over a cell's replicates."""

from dataclasses import dataclass, fields, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.inference.delta import critical_value, interval_columns
from zijax.results.archive import Stored
from zijax.solvers.status import Status, reached_supremum
from zijax.studies import monte_carlo as mc
from zijax.studies.monte_carlo import Draws

Statuses = Int[np.ndarray, " replicates"]
_RANGES = {"identity": (-np.inf, np.inf), "log": (0, np.inf), "logit": (0, 1)}


@dataclass(frozen=True)
class Estimated:
    labels: dict[str, str]
    """The analysis comes first."""
    truth: float
    truth_error: float | None
    status: Statuses
    estimate: Draws
    se: Draws
    low: Draws
    high: Draws
    rejects: Draws
    """1, 0, or NaN where there is no test."""

    @property
    def heading(self) -> dict[str, str | float]:
        return {**self.labels, "truth": self.truth}

    @property
    def covers(self) -> Draws:
        is_known = ~(self.lacks_interval | np.isnan(self.truth))
        return np.where(is_known, (self.low <= self.truth) & (self.truth <= self.high), np.nan)

    @property
    def lacks_interval(self) -> Bool[np.ndarray, " replicates"]:
        return np.isnan(self.low) | np.isnan(self.high)

    def _on(self, chosen: np.ndarray) -> "Estimated":
        arrays = {own.name: getattr(self, own.name) for own in fields(self)[3:]}
        return self if chosen.all() else replace(self, **{k: v[chosen] for k, v in arrays.items()})

    def counted(self, interior_only: bool) -> "Estimated":
        return self._on(
            self.status == Status.CONVERGED if interior_only else reached_supremum(self.status)
        )

    def against(self, reference: "Estimated") -> dict[str, float]:
        """On the replicates in which both have an estimate."""
        both = reached_supremum(self.status) & reached_supremum(reference.status)
        both &= np.isfinite(self.estimate) & np.isfinite(reference.estimate)
        own, other = self._on(both), reference._on(both)
        one, two = own.estimate - own.truth, other.estimate - other.truth
        found = {
            "bias_difference": mc.mean(one - two),
            "mse_difference": mc.mean(one**2 - two**2),
            "mse_ratio": mc.ratio(one**2, two**2),
            "variance_ratio": mc.ratio(*(mc.squared_deviations(q.estimate) for q in (own, other))),
            "coverage_difference": mc.mean(own.covers - other.covers),
            "rejection_difference": mc.mean(own.rejects - other.rejects),
        }
        summaries = mc.with_errors(found)
        return {**{key: summaries[key] for key in found}, "pairs": int(both.sum()), **summaries}


def _critical_values(level: float, df: Draws | None) -> Draws | float:
    if df is None:
        return critical_value(level)
    distinct, places = np.unique(np.where(df > 0, df, 0), return_inverse=True)
    return np.array([critical_value(level, own) if own else np.nan for own in distinct])[places]


def _excludes(low: Draws, high: Draws, null: float | None) -> Draws:
    if null is None:
        return np.full(len(low), np.nan)
    return np.where(np.isnan(low) | np.isnan(high), np.nan, (low > null) | (high < null))


def of_coefficient(
    labels: dict[str, str],
    truth: float,
    status: Statuses,
    estimate: Draws,
    se: Draws,
    df: Draws | None,
    ends: Float[np.ndarray, "replicates 2"] | None,
    level: float,
) -> Estimated:
    """Without `ends`, it has Wald's interval."""
    centre, margin = np.where(np.isinf(se), 0, estimate), _critical_values(level, df) * se
    low, high = (centre - margin, centre + margin) if ends is None else ends.T
    return Estimated(labels, truth, None, status, estimate, se, low, high, _excludes(low, high, 0))


def impossible_in(
    reports: Float[np.ndarray, "*replicates fields"],
) -> dict[str, Bool[np.ndarray, "*replicates"]]:
    """Where an estimator gave something that cannot be used, by the words for it."""
    _, se, low, high, p_value, df = np.moveaxis(reports, -1, 0)
    return {
        "a negative standard error": se < 0,
        "a df that is NaN or not positive": df <= 0,
        "an interval that is NaN or reversed": (low > high) | (low == np.inf) | (high == -np.inf),
        "a p-value that is NaN or outside 0 to 1": (p_value < 0) | (p_value > 1),
    }


def of_estimand(
    labels: dict[str, str],
    described: Stored,
    target: Float[np.ndarray, "2"],
    status: Statuses,
    reports: Float[np.ndarray, "replicates fields"],
    level: float,
) -> Estimated:
    """An interval or a p-value that the analysis gave takes the place of Wald's."""
    estimate, se, own_low, own_high, p_value, df = reports.T
    is_negative, _, no_interval, no_test = impossible_in(reports).values()
    se = np.select([is_negative, np.isinf(estimate) & (se >= 0)], [np.nan, np.inf], se)
    is_lost = np.isnan(estimate) & ~np.isinf(se) & reached_supremum(status)
    status = np.where(is_lost, Status.NOT_FINITE, status)
    least, most = _RANGES[described["scale"]]
    widened = se * _critical_values(level, df) / critical_value(level)
    wald = interval_columns(estimate, widened, level, least, most, df=np.inf)
    inside = (least < estimate) & (estimate < most)  # a plain estimate need not keep to the range
    with np.errstate(invalid="ignore"):
        low, high = (
            np.select(
                [no_interval, ~np.isnan(own), np.isinf(se), inside],
                [np.nan, own, end, wald[key]],
                estimate + side * widened * critical_value(level),
            )
            for own, end, key, side in (
                (own_low, least, "conf_low", -1),
                (own_high, most, "conf_high", 1),
            )
        )
    rejects = np.select(
        [no_test, np.isnan(p_value)],
        [np.nan, _excludes(low, high, described["null"])],
        p_value <= (1 - level) * (1 + 1e-12),
    )
    return Estimated(labels, target[0], target[1], status, estimate, se, low, high, rejects)
