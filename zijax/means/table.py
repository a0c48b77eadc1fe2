"""From estimates to the columns of a table: errors, tests and intervals."""

import numpy as np

from zijax.errors import warn
from zijax.inference.delta import critical_value, interval_columns
from zijax.inference.fitted import Fitted
from zijax.means.adjustments import adjusted
from zijax.means.estimates import Each, Estimates, Marks, Weights
from zijax.means.scales import Scale, interval_through

COLUMNS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


def columns_of(
    fitted: Fitted,
    estimates: Estimates,
    scale: Scale,
    family_size: int,
    adjust: str,
    level: float,
    pairs: Weights | None,
) -> tuple[dict[str, Each], Marks]:
    """With the rows that are not estimable.

    Each run of `family_size` rows is adjusted by itself. Rows without a test do not count.
    """
    errors, count = estimates.errors(fitted), len(estimates.values)
    is_tested = errors > 0
    statistics = estimates.values / np.where(is_tested, errors, np.nan)
    p_values, margins = np.full(count, np.nan), errors.copy()
    for family in np.arange(count).reshape(-1, family_size):
        if len(rows := family[is_tested[family]]):
            means = 0 if pairs is None else int(pairs[is_tested[family]].any(axis=0).sum())
            directions = estimates.gradients[rows] / errors[rows, None]
            p_values[rows], critical = adjusted(
                fitted, adjust, statistics[rows], directions, means, level
            )
            margins[rows] *= critical

    if scale.back is None:
        shown, df = estimates, fitted.error_df
        widened = margins / critical_value(level, df)
        ends = interval_columns(estimates.values, widened, level, scale.low, scale.high, df=df)
        low, high = ends["conf_low"], ends["conf_high"]
    else:
        values, slopes = scale.back(estimates.values)
        shown, errors = estimates.mapped(fitted, values, slopes), errors * np.abs(slopes)
        low, high = interval_through(scale, estimates.values, margins)
    found = shown.reported(fitted), errors, statistics, p_values, low, high
    found_or_nan = np.where(shown.inestimable, np.nan, found)
    return dict(zip(COLUMNS, found_or_nan, strict=True)), shown.inestimable


def warn_of_gaps(inestimable: Marks, errors: Each, names: list[str]) -> list[str]:
    """It returns the warnings too, for the printed table."""
    reasons = {
        "not estimable, because they need a combination of levels that the data lack, the "
        "coefficient of a redundant column, or a prediction that is not finite": inestimable,
        "not estimable with a standard error, because they follow coefficients that ran off to "
        "infinity (separation or a boundary)": np.isnan(errors) & ~inestimable,
    }
    notes = []
    for reason, marks in reasons.items():
        if len(rows := np.flatnonzero(marks)):
            listed = ", ".join(repr(names[row]) for row in rows[:3]) + ", ..." * (len(rows) > 3)
            notes.append(f"{len(rows)} of {len(marks)} rows are {reason}: {listed}.")
            warn(notes[-1])
    return notes
