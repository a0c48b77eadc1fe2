"""Observed against expected frequencies, and the values that stand out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from zijax.compilation.users_code import unchanging_code
from zijax.diagnostics.plausible import plausible_law
from zijax.errors import ModelError, check_flag, check_level
from zijax.families.support import Support
from zijax.formula.columns import Numbers
from zijax.formula.inputs import NumbersLike
from zijax.formula.table import read_numbers
from zijax.inference.fitted import Fitted
from zijax.inference.prediction import quantity_of_rows
from zijax.inference.sampling import warn_if_not_independent
from zijax.models.wrapper import number_text
from zijax.problem.problem import Problem

_LEAST_IN_TAIL = 5
_MOST_COUNTS = 100
_BINS = 25
DRAWS = 16
_MOST_CANDIDATES = 100

Expected = Callable[[str, Iterable[float]], Numbers]
"""It sums the rows' "cdf" or "pmf" at each of some points."""


@dataclass(frozen=True, repr=False, eq=False)
class Frequencies:
    """The result of `Fit.frequencies`.

    Attributes:
        table: for each cell, its `low` and `high` ends and the `observed` and `expected` numbers.
            With `level=`, also the range `conf_low` to `conf_high` of simulated numbers.
        abe: the absolute error, Σ |observed - expected|.
        chi2: Pearson's Σ (observed - expected)² / expected.
    """

    table: pd.DataFrame
    abe: float
    chi2: float

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Frequencies":
        gaps = table["observed"] - table["expected"]
        chi2 = (gaps**2 / table["expected"]).where(gaps != 0, 0).sum()
        return cls(table, float(gaps.abs().sum()), float(chi2))

    def __repr__(self) -> str:
        table = self.table[["observed", "expected"]].round(2).to_string()
        return f"{table}\nABE = {self.abe:.2f}, Pearson's chi2 = {self.chi2:.2f}"


def expected_by(fitted: Fitted, random: str = "conditional") -> Expected:
    # A fixed seed, so that the same fit always gives the same table.
    (law, drawn), weights = plausible_law(fitted, DRAWS, 0, random), fitted.problem.weights

    @unchanging_code()
    def expected(kind: str, points: Iterable[float]) -> Numbers:
        def totals(eta: dict[str, Numbers]) -> list[float]:
            rows = (quantity_of_rows(kind, None, law, eta, np.asarray(p, float)) for p in points)
            return [weights @ np.where(weights > 0, row, 0) for row in rows]

        return np.mean([totals(eta) for eta in drawn], axis=0)

    return expected


def _observed(problem: Problem) -> pd.Series:
    problem.law._require_one_response("A table of frequencies")
    totals = pd.Series(problem.weights).groupby(problem.response).sum()
    return totals[totals > 0]


def weight_of_tail(support: Support, total: float) -> float:
    """The least that the default tail holds."""
    return max(_LEAST_IN_TAIL, total / 1000 * (not support.discrete))


def default_edges(problem: Problem) -> Numbers:
    """The upper end of each cell before the tail. They depend on the responses alone."""
    support, totals = problem.law.support, _observed(problem)
    if not support.discrete:
        totals = totals.drop(list(support.added), errors="ignore")
    values, total = totals.index.to_numpy(), totals.sum()
    if not len(values):
        return np.array([support.example])
    enough = weight_of_tail(support, total)
    top = values[max(0, int(np.sum(totals.to_numpy()[::-1].cumsum() >= enough)) - 1)]
    if support.discrete and top - support.lower <= _MOST_COUNTS:
        return np.arange(support.lower, max(top, support.lower + 1))
    ordinary = values[~np.isin(values, special_values(problem))]
    bottom = ordinary[0] if len(ordinary) else values[0]
    edges = np.linspace(bottom, top, _BINS + 1)[1:-1]
    return np.unique(np.floor(edges) if support.discrete else edges)


def special_values(problem: Problem) -> list[float]:
    """Values that keep a cell of their own among bins."""
    specification, support = problem.specification, problem.law.support
    zero = [0.0] if support.has_mass_at(0) and np.any(problem.response == 0) else []
    return sorted({*specification.inflated, *specification.hurdles, *support.added, *zero})


def _label(low: float, high: float, discrete: bool) -> str:
    if low == high:
        return number_text(low)
    if not discrete:
        return f"({low:.4g}, {high:.4g}{')' if np.isinf(high) else ']'}"
    return f"{number_text(low)}{'+' if np.isinf(high) else '-' + number_text(high)}"


def frequency_table(
    problem: Problem, edges: Numbers, alone: list[float], expected: Callable
) -> pd.DataFrame:
    """`expected(kind, points)` sums the rows' "cdf" or "pmf"."""
    support = problem.law.support
    totals, step = _observed(problem), float(support.discrete)
    table = pd.DataFrame(
        {
            "low": np.r_[support.lower, edges + step],
            "high": np.r_[edges, np.inf if support.discrete else support.upper],
            "observed": np.bincount(np.searchsorted(edges, totals.index), totals, len(edges) + 1),
        }
    )
    single = (table["low"] == table["high"]).to_numpy()
    masses = expected("pmf", table["low"][single])
    # Where all cells but the tail are single counts, they give the cdf too.
    below = np.cumsum(masses)[: len(edges)] if single[:-1].all() else expected("cdf", edges)
    table["expected"] = np.diff(np.r_[0, below, totals.sum()])
    # A difference of cdfs has no digits left for a rare count.
    table.loc[single, "expected"] = masses
    for value in alone:
        if not single[cell := int(np.searchsorted(edges, value))]:
            own = [totals.get(value, 0), expected("pmf", [value])[0]]
            table.loc[cell, ["observed", "expected"]] -= own
            table.loc[cell, "low"] += step * (table["low"][cell] == value)
            table.loc[len(table)] = [value, value, *own]
    table["expected"] = table["expected"].clip(lower=0)
    possible = (table["observed"] > 0) | (table["expected"] > 1e-12 * totals.sum())
    inside = (table["low"] == table["high"]) & support.contains(table["low"].to_numpy())
    table = table[possible | inside].sort_values(["low", "high"])
    ends = zip(table["low"], table["high"], strict=True)
    return table.set_axis(pd.Index([_label(*e, support.discrete) for e in ends], name="value"))


def read_edges(problem: Problem, top: int | None, edges: NumbersLike | None) -> Numbers:
    support = problem.law.support
    if top is not None and edges is not None:
        raise ModelError("Give top= or edges=, not both.")
    if top is not None:
        if not support.discrete:
            raise ModelError("top= applies to counts. For amounts, give edges=.")
        tops = read_numbers(top, "top")
        if len(tops) > 1 or tops[0] % 1 or not support.lower < tops[0] <= support.lower + 10_000:
            raise ModelError(f"top must be a count above {support.lower:g}, and at most 10,000.")
        return np.arange(support.lower, tops[0])
    if edges is None:
        return default_edges(problem)
    edges = read_numbers(edges, "edges")
    if (
        np.any(np.diff(edges) <= 0)
        or edges[0] < support.lower
        or np.any(support.discrete * edges % 1)
    ):
        raise ModelError(f"edges must rise, and be {support}.")
    return edges


def cuts_for(problem: Problem, top: int | None, edges: NumbersLike | None, pool: bool) -> Numbers:
    cuts = read_edges(problem, top, edges)
    return cuts if pool or top is None else np.append(cuts, top)


def tabulate(problem: Problem, cuts: Numbers, pool: bool, expected: Expected) -> Frequencies:
    table = frequency_table(problem, cuts, special_values(problem), expected)
    return Frequencies.of(table if pool else table[table["high"] <= cuts[-1]])


def frequencies(
    fitted: Fitted, top: int | None, edges: NumbersLike | None, pool: bool, random: str
) -> Frequencies:
    fitted.require_converged("expected frequencies")
    check_flag("pool", pool)
    if fitted.problem.is_streamed:
        from zijax.diagnostics import streamed_frequencies

        return streamed_frequencies.frequencies(fitted, top, edges, pool)
    cuts = cuts_for(fitted.problem, top, edges, pool)
    return tabulate(fitted.problem, cuts, pool, expected_by(fitted, random))


def inflated_values(fitted: Fitted, level: float) -> pd.DataFrame:
    fitted.require_converged("expected frequencies")
    fitted.problem.law._require_one_response("A table of frequencies")
    fitted.problem.require_data("Work on the rows used")
    level = check_level(level)
    if not fitted.problem.law.support.discrete:
        raise ModelError(
            "Under a continuous family no value should repeat, so any that does is inflated or "
            "rounded: see the response's value_counts()."
        )
    warn_if_not_independent(
        fitted.problem, "inflated_values()", "Its p-values may be far too small: use score_test()."
    )
    if fitted.problem.is_streamed:
        from zijax.diagnostics import streamed_frequencies

        return streamed_frequencies.inflated_values(fitted, level)
    return spikes(fitted.problem, expected_by(fitted), level)


def spikes(problem: Problem, sums: Expected, level: float) -> pd.DataFrame:
    from scipy.special import betainc

    support, totals = problem.law.support, _observed(problem)
    values = np.sort(totals.nlargest(_MOST_CANDIDATES).index)
    window = values[:, None] + np.arange(-2, 3)
    needed, places = np.unique(window, return_inverse=True)
    expected = sums("pmf", needed)[places]
    observed = totals.reindex(needed, fill_value=0).to_numpy()[places]

    # A wrong family bends the ratio of observed to expected smoothly, and inflation makes a spike.
    # Far out in the tail the model says nothing about that ratio, and neighbours count as equals.
    shapes = np.where(expected[:, 2:3] < 1, support.contains(window), expected)
    rest = totals.sum() - observed[:, 2]
    chances = [betainc(observed[:, 2], rest + 1, np.minimum(expected[:, 2] / totals.sum(), 1))]
    for side in (slice(2), slice(3, 5)):
        others = shapes[:, side].sum(axis=1)
        share = shapes[:, 2] / (shapes[:, 2] + others)
        chances.append(
            (others > 0) * betainc(observed[:, 2], observed[:, side].sum(axis=1) + 1, share)
        )
    chance = np.max(chances, axis=0)
    order = np.argsort(chance, kind="stable")
    holm = np.maximum.accumulate(chance[order] * (len(totals) - np.arange(len(values))))
    table = pd.DataFrame(
        {"observed": observed[:, 2], "expected": expected[:, 2]},
        pd.Index(values.astype(np.int64) if values[-1] < 2**63 else values, name="value"),
    ).iloc[order]
    return table.assign(p_value=np.minimum(holm, 1), inflated=holm < 1 - level)
