"""A Poisson hurdle with two smooths in each part: against mgcv's ziplss, and by the rows."""

import sys

import harness
import numpy as np
from additive_agreement import LIMITS, gaps, simulate, with_mgcv, with_zijax

CASE, ROWS, SIZES = "Poisson hurdle", 100_000, (10_000, 100_000, 1_000_000)


def timed_fit(rows):
    import zijax  # noqa: F401  (importing is no part of the fit)

    frame = simulate(rows, 1)
    fit, times = harness.timed(lambda: with_zijax(CASE, frame), 3)
    harness.report(**times, steps=fit.steps)


def compared(frame):
    (theirs,) = with_mgcv(CASE, [frame])
    return theirs["seconds"], gaps(with_zijax(CASE, frame), theirs)


def main():
    print(harness.machine(), end="\n\n")
    runs = {rows: harness.python("additive.py", rows) for rows in SIZES}
    lines = [
        (f"{rows:,}", *map(harness.seconds, (run["cold"], run["warm"])), run["steps"])
        for rows, run in runs.items()
    ]
    harness.table(["Rows", "First fit", "Later fits", "Outer steps"], lines)
    run, frame = runs[ROWS], simulate(ROWS, 1)
    seconds, apart = compared(frame)
    # With more than 2,000 distinct values the two choose different knots, and so other bases.
    alike = compared(frame.round(3))[1]
    print(
        f"mgcv takes {harness.seconds(seconds)} for {ROWS:,} rows: {seconds / run['warm']:.1f} "
        f"times a later fit, and {seconds / run['cold']:.1f} times the first.\n"
        f"Largest gaps in the predictors (in errors) and in edf: {np.round(apart, 3)}, and "
        f"{np.round(alike, 3)} on the same knots."
    )
    harness.require(seconds > 5 * run["warm"], "The fit is not five times as fast as mgcv's.")
    harness.require(np.all(np.less(alike, LIMITS)), "The fit differs from mgcv's.")
    growth = runs[SIZES[-1]]["warm"] / run["warm"]
    harness.require(growth < 13, f"Ten times the rows take {growth:.1f} times as long.")
    harness.finish()


if __name__ == "__main__":
    timed_fit(int(sys.argv[1])) if sys.argv[1:] else main()
