"""Marginal means and their contrasts, pooled on the scale on which they are tested."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from zijax.errors import ModelError, held_warnings, warn
from zijax.inference.delta import critical_value, interval_columns
from zijax.inference.fitted import Fitted
from zijax.means.adjustments import ADJUSTMENTS, adjusted
from zijax.means.grid import Names
from zijax.means.result import Means, _Builder
from zijax.means.scales import interval_through
from zijax.reporting import rubin
from zijax.reporting.pooled_frames import require_same_labels
from zijax.reporting.rubin import Vector
from zijax.reporting.same_model import require_same_model


class _FamilyErrors(NamedTuple):
    """All that an adjustment asks of a fit."""

    error_df: float
    covariance: Float[np.ndarray, "tests tests"]


class PooledMeans(Means):
    """Each contrast is taken within every imputation, and then pooled."""

    def __init__(self, members: Sequence[Means], df: float | None, adjust: str):
        first, contents = members[0], [own._contents for own in members]
        self._members, self._contents = list(members), contents[0]
        self._adjust, self._pairs = adjust, first._pairs
        self._complete_df = min(own.fitted.error_df for own in contents) if df is None else df
        is_known = np.array([own._table["estimate"].notna() for own in members])
        self._values = np.where(is_known, [own.estimates.values for own in contents], np.nan)
        errors = np.array([own.estimates.errors(own.fitted) for own in contents])
        columns = self._columns(rubin.combine(self._values, errors, self._complete_df))
        labels = first._table[[*contents[0].compared, *contents[0].by]]
        if clash := [name for name in columns if name in labels.columns]:
            raise ModelError(f"The result has its own column {clash[0]!r}: rename that variable.")
        self._table = labels.assign(**columns)
        self._notes = self._pooled_notes()

    def _covariance(self, rows: Int[np.ndarray, " tests"]) -> Float[np.ndarray, "tests tests"]:
        within = []
        for own in (member._contents for member in self._members):
            gradients = own.estimates.gradients[rows]
            within.append(gradients @ own.fitted.covariance @ gradients.T)
        return rubin.total_covariance(self._values[:, rows], np.array(within))

    def _columns(self, combined: rubin.Combined) -> dict[str, Vector]:
        """An adjusted family of tests takes the least degrees of freedom among its rows."""
        own, errors = self._contents, combined.std_error
        found, df = combined.columns(own.level), combined.df.copy()
        margins, size = (
            found["conf_high"] - combined.estimate,
            math.prod(map(len, own.compared.values())),
        )
        for family in np.arange(len(errors)).reshape(-1, size) if self._adjust != "none" else ():
            if len(rows := family[(is_tested := errors[family] > 0)]):
                df[rows] = df[rows].min()
                means = 0 if self._pairs is None else int(self._pairs[is_tested].any(axis=0).sum())
                found["p_value"][rows], critical = adjusted(
                    cast(Fitted, _FamilyErrors(df[rows[0]], self._covariance(rows))),
                    self._adjust,
                    found["statistic"][rows],
                    np.diag(1 / errors[rows]),
                    means,
                    own.level,
                )
                margins[rows] = critical * errors[rows]
        if own.scale.back is None:
            widened, ends = margins / critical_value(own.level), (own.scale.low, own.scale.high)
            shown = interval_columns(combined.estimate, widened, own.level, *ends, df=math.inf)
            found["conf_low"], found["conf_high"] = shown["conf_low"], shown["conf_high"]
        else:
            values, slopes = own.scale.back(combined.estimate)
            found["estimate"], found["std_error"] = values, errors * np.abs(slopes)
            found["conf_low"], found["conf_high"] = interval_through(
                own.scale, combined.estimate, margins
            )
        if own.null is None:
            del found["statistic"], found["p_value"]
        return found | {"df": df}

    def _pooled_notes(self) -> list[str]:
        own, others = self._contents, [member._contents.notes for member in self._members]
        notes = [
            note if all(note in other for other in others) else f"In the first imputation: {note}"
            for note in own.notes
        ]
        words = f"Pooled over {len(others)} imputations. {100 * own.level:g}% intervals"
        if self._adjust != "none":
            within = f" within each {' and '.join(own.by)}" * bool(own.by)
            words += f", adjusted{within} by {ADJUSTMENTS[self._adjust]}"
        notes.append(f"{words}.")
        if lost := self._table["std_error"].isna().sum():
            notes.append(
                f"{lost} of {len(self._table)} rows are not estimable in some imputations."
            )
            warn(notes[-1])
        return notes

    def _compared(
        self, build: _Builder, comparison: str, adjust: str, by: Names, level: float | None
    ) -> "PooledMeans":
        with held_warnings():  # one warning speaks for them all
            members = [
                own._compared(build, comparison, "none" if k else adjust, by, level)
                for k, own in enumerate(self._members)  # the first one checks `adjust`
            ]
        return PooledMeans(members, self._complete_df, adjust)


def pool_means(members: Sequence[Means], df: float | None) -> Means:
    if any(isinstance(own, PooledMeans) for own in members):
        raise ModelError("These means are pooled already.")
    require_same_model([own._contents.fitted for own in members])
    require_same_labels(
        [own.table[[*own._contents.compared, *own._contents.by]] for own in members]
    )
    asked = [(own._contents.words, own._adjust, own._contents.level) for own in members]
    for number, other in enumerate(asked[1:], 2):
        if other != asked[0]:
            raise ModelError(
                f"Means 1 and {number} differ in their quantity, adjust= or level=: {asked[0]} and "
                f"{other}. Make them all by the same call."
            )
    return PooledMeans(members, df, members[0]._adjust)
