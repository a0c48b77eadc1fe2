"""Tables of effects or margins, one from each imputed data set, pooled row by row."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from zijax.errors import ModelError, warn
from zijax.reporting.rubin import Imputed, Vector, combine


def _labels(frame: pd.DataFrame) -> pd.DataFrame:
    """The columns before `estimate`, which say with the index what each row is."""
    if absent := [name for name in ("estimate", "std_error") if name not in frame.columns]:
        raise ModelError(f"A table needs a column {absent[0]!r} to be pooled.")
    return frame.iloc[:, : list(frame.columns).index("estimate")]


def require_same_labels(labels: Sequence[pd.DataFrame]) -> None:
    first = labels[0]
    for number, other in enumerate(labels[1:], 2):
        if list(other.columns) != list(first.columns) or len(other) != len(first):
            raise ModelError(
                f"Tables 1 and {number} differ in their label columns or their number of rows, so "
                "they do not estimate the same things."
            )
        rows = (map(repr, own.astype(object).itertuples(name=None)) for own in (first, other))
        for place, (one, two) in enumerate(zip(*rows, strict=True)):
            if one != two:
                raise ModelError(
                    f"Row {place} is {one} in table 1 and {two} in table {number}. Ask every fit "
                    "for the same quantities, at values that you give."
                )


def _stacked(frames: Sequence[pd.DataFrame], name: str) -> Imputed:
    try:
        return np.array([frame[name].to_numpy(float) for frame in frames])
    except (KeyError, TypeError, ValueError):
        raise ModelError(f"Every table needs a column {name!r} of numbers.") from None


@np.errstate(divide="ignore", invalid="ignore")
def _nulls(frames: Sequence[pd.DataFrame], estimates: Imputed, errors: Imputed) -> Vector | None:
    """The value that each row's Wald statistic tests; NaN where it has none."""
    if "statistic" not in frames[0].columns:
        return None
    nulls = estimates - _stacked(frames, "statistic") * errors
    noise = 1e-9 * np.max(np.abs(estimates) + errors, axis=0)
    if np.any(np.ptp(nulls, axis=0) > noise):
        raise ModelError(
            "The statistics of these tables are not (estimate - null) / std_error for one null "
            "value, as when a ratio is tested by its logarithm. Pool them on the scale of the test."
        )
    return np.where(np.abs(nulls.mean(axis=0)) <= noise, 0, nulls.mean(axis=0))


def warn_of_lost(estimates: Imputed, pooled: Vector) -> None:
    if lost := np.sum(np.isnan(pooled) & ~np.isnan(estimates).all(axis=0)):
        warn(
            f"{lost} pooled estimate(s) are NaN, since they have no standard error in some "
            "imputations: there they are redundant, or ran off to infinity."
        )


def pool_frames(frames: Sequence[pd.DataFrame], df: float | None, level: float) -> pd.DataFrame:
    """Without `df`, the complete-data degrees of freedom are the frames' own, or infinite."""
    require_same_labels(labels := [_labels(frame) for frame in frames])
    estimates, errors = _stacked(frames, "estimate"), _stacked(frames, "std_error")
    has_own = df is None and "df" in frames[0].columns[labels[0].shape[1] :]
    complete_df = _stacked(frames, "df").min(axis=0) if has_own else df or math.inf
    combined = combine(estimates, errors, complete_df)
    columns = combined.columns(level, _nulls(frames, estimates, errors))
    if clash := [name for name in columns if name in labels[0].columns]:
        raise ModelError(f"The result has its own column {clash[0]!r}: rename that variable.")
    warn_of_lost(estimates, combined.estimate)
    return labels[0].assign(**columns)
