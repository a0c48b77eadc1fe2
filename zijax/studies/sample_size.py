"""The sample size at which a test reaches a given power."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from zijax.errors import DataError, ModelError, check_integer, check_level, warn
from zijax.parallel.seeds import resolve_seed
from zijax.studies.analysis import Analysis
from zijax.studies.grid import GridKey
from zijax.studies.plan import named_analyses
from zijax.studies.planned import PlannedTest, named_tests
from zijax.studies.running import study
from zijax.studies.scenario import Scenario
from zijax.studies.trial import null_values, whole_step


@dataclass(frozen=True, repr=False, eq=False)
class SampleSize:
    """The result of `zijax.sample_size`.

    Attributes:
        n: the estimated least size that reaches the power, in the scenario's own units: rows,
            clusters, or the rows of each cluster.
        low, high: a 95% interval for it, from the Monte Carlo error.
        table: the `power` measured at each `n` that was tried.
        size: how often the test rejects a true null at `n`, with its Monte Carlo error `size_mcse`.
            It is NaN if the null is unknown.
    """

    n: int
    low: int
    high: int
    table: pd.DataFrame
    seed: int
    size: float = math.nan
    size_mcse: float = math.nan

    def __repr__(self) -> str:
        size = "unknown without null=" if math.isnan(self.size) else f"{self.size:.3f}"
        return (
            f"<SampleSize: n = {self.n:,} (95% interval {self.low:,} to {self.high:,}); the "
            f"test's size is {size}>"
        )


def sample_size(
    scenario: Scenario,
    test: PlannedTest | str,
    power: float = 0.8,
    *,
    analyses: Analysis | Mapping[str, Analysis] | None = None,
    level: float = 0.95,
    replicates: int = 2000,
    seed: int | None = None,
    start: int = 100,
    largest: int = 100_000,
    step: int | None = None,
    progress: bool | None = None,
    null: Scenario | None = None,
) -> SampleSize:
    """Search for the sample size, by a study at each of a few. A failed fit does not reject.

    Args:
        test: a `PlannedTest`, or a Wald hypothesis such as "x = 0". It rejects at 1 - level.
        start: the first size to try.
        largest: the greatest.
        step: sizes are multiples of this; by default what keeps a fixed table or clusters whole.
        null: the truth under which the test's size is measured. For a test of coefficients, the
            default is the scenario with the nearest coefficients that satisfy the null.
    """
    from scipy.special import ndtri

    alpha, seed = 1 - check_level(level), resolve_seed(seed)
    if not isinstance(power, int | float) or not alpha < power < 1:
        raise ModelError(f"power must lie between {alpha:.3g} and 1, not {power!r}.")
    if not (isinstance(scenario, Scenario) and isinstance(null, Scenario | None)):
        raise ModelError("The scenario and null= must each be a zijax.Scenario.")
    given = named_analyses(analyses, scenario._mechanism.default_analysis)
    if not all(isinstance(own, Analysis) for own in given.values()):
        raise ModelError(
            "sample_size tests an Analysis. For an estimator, run a study at several n."
        )
    named = {name: own for name, own in given.items() if isinstance(own, Analysis)}
    planned = named_tests({"test": test}, named)["test"]
    step = whole_step(scenario._mechanism, named) if step is None else step
    unit, count = check_integer("step", step), check_integer("replicates", replicates, 100)
    if (most := check_integer("largest", largest) // unit * unit) < max(2, unit):
        raise ModelError("largest must be at least one step, and at least 2.")

    def rounded(size: float) -> int:
        return unit * math.ceil(max(size, 2) / unit)

    def measure(
        size: int, truth: Scenario = scenario, grid: Mapping[GridKey, list[float]] | None = None
    ) -> float:
        results = study(
            truth,
            size,
            count,
            seed,
            grid=grid,
            analyses=named,
            tests={"test": test},
            level=level,
            progress=progress,
        )
        if not results.complete:
            raise KeyboardInterrupt
        row = results.tests().iloc[0]
        return np.nan_to_num(row["rejection"]) * (1 - row["failed"] / count)

    def aim(size: int, reached: float) -> float:
        """The probit of a power is nearly linear in √n, and starts at that of alpha / 2."""
        probit = ndtri(np.clip(reached, alpha, 1 - 0.5 / count))
        return size * ((ndtri(power) - ndtri(alpha / 2)) / (probit - ndtri(alpha / 2))) ** 2

    error = math.sqrt(power * (1 - power) / count)
    tried: dict[int, float] = {}
    size, short, enough = (
        min(rounded(check_integer("start", start)), most),
        rounded(2) - unit,
        math.inf,
    )
    while True:
        try:
            reached = measure(size)
        except (DataError, ModelError):
            if not tried or size > min(tried):
                raise
            reached = 0.0  # too few rows to hold the model, as one cluster is
        tried[size] = reached
        if abs(reached - power) <= 2 * error:
            estimate = aim(size, reached)
            break
        short, enough = (size, enough) if reached < power else (short, size)
        earlier = [own for n, own in tried.items() if n <= size / 8 and own > 2 * alpha]
        if earlier and enough == math.inf and reached < max(earlier) + 2 * error:
            raise ModelError(
                f"The power levels off: it is {reached:.3f} at n={size:,}, and was "
                f"{max(earlier):.3f} at an eighth of that or less. If n counts the rows of each "
                "cluster, the trial needs more clusters."
            )
        if short >= most:
            raise ModelError(
                f"The power is only {reached:.3f} at n={size:,}; raise largest=, or the effect."
            )
        if enough - short <= unit:
            estimate = enough
            break
        size = min(rounded(min(aim(size, reached), 10 * size)), most)
        if enough < math.inf and (len(tried) > 4 or not short < size < enough):
            size = rounded((short + enough) / 2)
    low, high = (estimate * aim(1, power + side * 1.96 * error) for side in (1, -1))
    table = pd.DataFrame(sorted(tried.items()), columns=["n", "power"])
    table["power_mcse"] = np.sqrt(table["power"] * (1 - table["power"]) / count)
    if enough - short <= unit:
        low, high = max(low, short + 1), min(high, enough)
    n, rate = rounded(estimate), math.nan
    if n == unit > 2 and tried.get(n, 0) > power + 2 * error:
        warn(
            f"The power is already {tried[n]:.2f} at n={n:,}, which is one step of the search, so "
            "fewer rows may do. A fixed table is only repeated whole: give the scenario a part of "
            "it, or draw the covariates in a function."
        )
    if null is not None:
        rate = measure(n, null)
    elif grid := null_values(scenario._mechanism, planned, named, n, seed):
        rate = measure(n, grid=grid)
    if rate > max(1.2 * alpha, alpha + 3 * math.sqrt(alpha * (1 - alpha) / count)):
        warn(
            f"At n={n:,} the test rejects a true null {rate:.1%} of the time, not {alpha:.1%}. So "
            "its power is overstated, and that n is too small. With few clusters, plan for more "
            "of them."
        )
    ends = rounded(min(low, estimate)), rounded(max(high, estimate))
    return SampleSize(n, *ends, table, seed, float(rate), math.sqrt(rate * (1 - rate) / count))
