"""The outcome of a test, and the laws that turn a statistic into a p-value."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from zijax.numerics.distributions import chi2_tail, f_tail, normal_cdf

TIE = 1e-6
"""Log-likelihood ratios that are this close are equal, up to the solver's tolerance."""


@dataclass(frozen=True)
class Reference:
    law: Literal["chi2", "mixture", "upper normal", "normal", "F"]
    df: float | None = None
    denominator_df: float = np.inf

    @classmethod
    def of_wald(cls, statistic: float, df: float, error_df: float) -> tuple[float, "Reference"]:
        """A χ² statistic as it is, or as an F statistic if the errors have degrees of freedom."""
        if error_df == np.inf:
            return statistic, cls("chi2", df)
        return statistic / df, cls("F", df, error_df)

    def p_value(self, statistic: float | np.ndarray) -> float | np.ndarray:
        if self.law == "F":
            assert self.df is not None
            return f_tail(self.df, self.denominator_df, statistic)
        if self.law == "chi2":
            assert self.df is not None
            return chi2_tail(self.df, statistic)
        if self.law == "mixture":
            assert self.df is not None
            fewer = chi2_tail(self.df - 1, statistic) if self.df > 1 else 0
            return np.where(statistic < TIE, 1, (fewer + chi2_tail(self.df, statistic)) / 2)
        return (
            normal_cdf(-statistic)
            if self.law == "upper normal"
            else 2 * normal_cdf(-np.abs(statistic))
        )

    def __str__(self) -> str:
        if self.law == "F":
            return f"F({self.df:.3g}, {self.denominator_df:.6g})"
        if self.law == "chi2":
            return f"chi2({self.df:.3g})"
        if self.law == "mixture":
            assert self.df is not None
            return f"0.5 chi2({self.df - 1}) + 0.5 chi2({self.df})"
        return f"standard normal, {'upper tail' if self.law == 'upper normal' else 'both tails'}"


@dataclass(frozen=True, repr=False, eq=False)
class HypothesisTest:
    """The result of `wald_test`, `lrt`, `score_test` or `vuong`.

    Attributes:
        df: the number of restrictions, an effective one for a curve; None for a normal statistic.
        reference: the law that gave the p-value, in words.
        notes: what qualifies the p-value.
        draws: in a bootstrap test, the statistic of each replicate; NaN where a fit failed.
        seed: in a bootstrap test, gives these replicates again.
    """

    name: str
    statistic: float
    p_value: float
    df: float | None
    reference: str
    notes: tuple[str, ...] = ()
    draws: np.ndarray | None = field(default=None, kw_only=True)
    seed: int | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        numbers = f"statistic = {self.statistic:.6g}, p = {self.p_value:.4g} ({self.reference})"
        return "\n".join(textwrap.fill(line, 88) for line in (self.name, numbers, *self.notes))


def finish_test(
    name: str, statistic: float, reference: Reference, notes: Iterable[str] = ()
) -> HypothesisTest:
    p_value = float(reference.p_value(statistic))
    return HypothesisTest(name, float(statistic), p_value, reference.df, str(reference), (*notes,))
