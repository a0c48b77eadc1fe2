"""Time local likelihood: 10⁶ rows beside the parametric fit, and one cell of a power study."""

import sys
import warnings

import harness
import numpy as np
from harness import require, seconds

ROWS, BANDWIDTH, KNOTS, DATA_SETS, REFITS, LOOPED = 200, 0.08, 49, 500, 500, 100
HEIGHT = 0.75 / np.sqrt(ROWS * BANDWIDTH)  # δ = 1 in Figure 2.5 of Roemmele (2019)
FITS = {
    "parametric": None,
    "default": {},
    "given bandwidth": {"bandwidth": 0.02},
    "three steps": {"bandwidth": 0.02, "degree": 0},
}


def draw(rng, rows, height):
    x = rng.uniform(size=rows)
    kept = rng.uniform(size=rows) > 0.2 + height * np.sin(np.pi * x)
    return {"y": rng.poisson(np.exp(0.5 + 1.5 * x)) * kept, "x": x}


def large(name, rows):
    import zijax as zj

    data = draw(np.random.default_rng(1), int(rows), 0.75)
    inflate = "~ x" if FITS[name] is None else zj.Local("x", **FITS[name])
    fit, times = harness.timed(lambda: zj.fit("y ~ x", data, inflate=inflate), 7)
    errors = fit.predict(kind="inflation") - 0.2 - 0.75 * np.sin(np.pi * data["x"])
    harness.report(**times, converged=fit.converged, rase=np.sqrt(np.mean(errors**2)))


def cell():
    import jax

    import zijax as zj

    warnings.simplefilter("ignore", zj.FitWarning)
    scenario = zj.Scenario(
        "y ~ x | 1",
        coef={"main": [0.5, 1.5]},
        probabilities={0: lambda d: 0.2 + HEIGHT * jax.numpy.sin(np.pi * d["x"])},
        covariates=lambda key, n: {"x": jax.random.uniform(key, (n,))},
    )
    local = zj.Local("x", bandwidth=BANDWIDTH, degree=0, grid=KNOTS)
    analyses = {"null": zj.Analysis("y ~ x | 1"), "full": zj.Analysis("y ~ x", inflate=local)}
    tests = {"GLRT": zj.PlannedTest.lrt("null", "full", bootstrap=REFITS)}
    results, times = harness.timed(
        lambda: zj.study(
            scenario, ROWS, DATA_SETS, seed=1, analyses=analyses, tests=tests, progress=False
        ),
        0,
    )
    row = results.tests().iloc[0]
    harness.report(**times, power=row["rejection"], failed=int(row["failed"]))


def looped():
    """Both models by plain EM in NumPy, vectorized over the knots."""
    sys.path.append(str(harness.HERE.parent / "tests"))
    import literal_local as literal

    rng = np.random.default_rng(1)

    def refit():
        y, x = draw(rng, ROWS, 0).values()
        design = np.c_[x**0, x]

        def constant(state):
            r = literal.memberships(y, state[0], np.exp(-np.exp(design @ state[1:])))
            return np.r_[r.mean(), literal.poisson_regression(y, design, 0, 1 - r, state[1:])]

        literal.iterate(constant, np.array([0.2, 0.5, 1.5]))
        literal.three_step(y, design, x, np.linspace(x.min(), x.max(), KNOTS), BANDWIDTH)

    harness.report(**harness.timed(refit, LOOPED)[1])


def main():
    print(harness.machine(), end="\n\n")
    runs = {
        name: [harness.python("local.py", "large", name, n) for n in (10**5, 10**6)]
        for name in FITS
    }
    parametric, table = runs["parametric"][1]["warm"], []
    for name, (small, run) in runs.items():
        ratio = run["warm"] / parametric
        require(run["converged"] and ratio <= 10, f"{name}: {ratio:.1f} times the parametric fit")
        times = map(seconds, (small["warm"], run["cold"], run["warm"]))
        table.append([name, *times, f"{ratio:.1f}", f"{run['rase']:.4f}"])
    harness.table(["Fit", "10⁵ rows", "10⁶, cold", "10⁶, warm", "Times the ZIP", "RASE"], table)

    ours, loop = harness.python("local.py", "cell"), harness.python("local.py", "looped")
    whole = loop["warm"] * DATA_SETS * (REFITS + 1)
    require(ours["cold"] < 600, "The cell took more than ten minutes.")
    times = map(seconds, (ours["cold"], loop["warm"]))
    harness.table(
        ["The cell", "NumPy, a refit", "NumPy, scaled up", "Ratio", "Power", "Failed"],
        [
            [
                *times,
                f"{whole / 3600:.1f} h",
                f"{whole / ours['cold']:.0f}×",
                ours["power"],
                ours["failed"],
            ]
        ],
    )
    harness.finish()


if __name__ == "__main__":
    job, *arguments = sys.argv[1:] or ["main"]
    {"main": main, "large": large, "cell": cell, "looped": looped}[job](*arguments)
