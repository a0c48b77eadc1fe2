"""Factors as indices, sparse matrices and repeated rows: python sparse_designs.py [PART ...].

Each job runs beside the same fit without that saving, which must give the same numbers.
"""

import sys
import warnings
from unittest import mock

import harness
import numpy as np
import pandas as pd
from scipy.special import expit


def simulate(size, levels, rounded=False):
    rng = np.random.default_rng(3)
    x, z = rng.normal(size=(2, size)).round(0 if rounded else 12)
    f, g = rng.integers(0, levels, size), rng.integers(0, 10, size)
    y = rng.poisson(np.exp(1 + 0.3 * x + 0.3 * np.sin(f))) * (rng.uniform(size=size) > expit(z - 1))
    factors = {"f": f, "g": g, "region": f // 10}
    return pd.DataFrame(
        {"y": y, "x": x, "z": z} | {k: pd.Categorical(v) for k, v in factors.items()}
    )


def report(job, repeats):
    fit, times = harness.timed(job, repeats)
    harness.report(**times, loglik=fit.loglik, se=float(fit.se.sum()), status=fit.status)


def compare(label, job, *case):
    """The job's last argument says whether it has the saving."""
    runs = [harness.python("sparse_designs.py", job, *case, saves) for saves in (0, 1)]
    for key, tolerance in (("loglik", 1e-8), ("se", 1e-5)):
        agree = np.isclose(runs[0][key], runs[1][key], tolerance)
        harness.require(agree, f"The {key} of {label} differs.")
    times = (harness.seconds(run[key]) for key in ("cold", "warm") for run in runs)
    return *label, *times, *(f"{run['peak_mib']:,.0f}" for run in runs)


def headings(without, saving):
    return [f"{what}, {own}" for what in ("Cold", "Warm", "MiB") for own in (without, saving)]


def factor_job(formula, size, levels, saves):
    import zijax as zj

    frame = simulate(int(size), int(levels))
    least = 4 if int(saves) else 10**9
    with mock.patch("zijax.formula.indicators.least_levels", lambda _: least):
        report(lambda: zj.fit(formula, frame), 1 if int(size) * int(levels) > 10**7 else 3)


def threshold():
    """From how many levels indices pay."""
    cases = [(30_000, 32), (30_000, 64), (10**5, 12), (10**6, 6), (10**6, 12), (10**6, 24)]
    rows = (compare((f"{n:,}", k), "factor_job", "y ~ x + f | z", n, k) for n, k in cases)
    harness.table(["Rows", "Levels", *headings("dense", "indices")], rows)


def terms():
    cases = [("x * f", 100), ("x + f * g", 30), ("x + C(f, Sum)", 200), ("x + region + f", 200)]
    rows = (
        compare((f"`{text}`", levels), "factor_job", f"y ~ {text} | z", 200_000, levels)
        for text, levels in cases
    )
    harness.table(["Main part", "Levels of f", *headings("dense", "indices")], rows)


def matrix_job(size, width, share, saves):
    from scipy import sparse

    import zijax as zj

    frame, shape = simulate(int(size), 2), (int(size), int(width))
    data = {
        "y": frame.y,
        "z": frame.z,
        "m": sparse.random_array(shape, density=float(share), rng=1),
    }
    with mock.patch("zijax.formula.indicators.stays_sparse", lambda *_: int(saves)):
        report(lambda: zj.fit("y ~ m | z", data), 1)


def matrices():
    cases = [(200_000, 500, 0.01), (200_000, 200, 0.1)]
    rows = (compare((f"{n:,}", p, f"{d:.0%}"), "matrix_job", n, p, d) for n, p, d in cases)
    harness.table(["Rows", "Columns", "Filled", *headings("dense", "sparse")], rows)


def lasso_job(size, width, share, saves):
    from scipy import sparse

    import zijax as zj

    rng, shape = np.random.default_rng(4), (int(size), int(width))
    matrix = sparse.random_array(shape, density=float(share), rng=1)
    y = rng.poisson(np.exp(1 + matrix @ (np.arange(shape[1]) < 50) / 2))
    with mock.patch("zijax.problem.terms.MOST_DENSE_VALUES", 0 if int(saves) else np.inf):
        tune = zj.Tuning(depth=0.1)
        report(lambda: zj.fit("y ~ m", {"y": y, "m": matrix}, penalty="lasso", tune=tune), 1)


def lasso():
    cases = [(50_000, 2000, 0.005)]
    rows = (compare((f"{n:,}", p, f"{d:.1%}"), "lasso_job", n, p, d) for n, p, d in cases)
    harness.table(["Rows", "Columns", "Filled", *headings("dense", "sparse")], rows)


def repeats_job(formula, family, size, rounded, saves):
    import zijax as zj
    from zijax.inference import solving

    frame = simulate(int(size), 4, bool(int(rounded)))
    with mock.patch.object(
        solving, "collapsed", solving.collapsed if int(saves) else lambda *_: None
    ):
        report(lambda: zj.fit(formula, frame, family=family), 5)


def repeats():
    cases = [("poisson", 10**6, 1), ("negbin", 10**6, 1), ("poisson", 10**6, 0)]
    rows = (
        compare(
            (family, f"{size:,}", "rounded" if rounded else "continuous"),
            *("repeats_job", "y ~ x + f | z", family, size, rounded),
        )
        for family, size, rounded in cases
    )
    harness.table(["Family", "Rows", "x and z", *headings("all rows", "distinct")], rows)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].endswith("_job"):
        warnings.filterwarnings("ignore", "Redundant")
        globals()[sys.argv[1]](*sys.argv[2:])
    else:
        print(harness.machine("scipy"), end="\n\n")
        for part in sys.argv[1:] or ["threshold", "terms", "matrices", "lasso", "repeats"]:
            globals()[part]()
        harness.finish()
