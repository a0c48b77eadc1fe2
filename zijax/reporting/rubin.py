"""Rubin's (1987) rules, with the degrees of freedom of Barnard and Rubin (1999)."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zijax.inference.delta import critical_value
from zijax.numerics.distributions import two_sided_p

Imputed = Float[np.ndarray, "imputations quantities"]
Vector = Float[np.ndarray, " quantities"]


def deviations(estimates: Imputed) -> Imputed:
    """From their mean; exactly zero for a quantity on which the imputations agree."""
    moved = estimates - estimates[0]
    return moved - moved.mean(axis=0)


def total_covariance(
    estimates: Imputed, covariances: Float[np.ndarray, "imputations quantities quantities"]
) -> Float[np.ndarray, "quantities quantities"]:
    count, spread = len(estimates), deviations(estimates)
    return covariances.mean(axis=0) + (1 + 1 / count) * spread.T @ spread / (count - 1)


class Combined(NamedTuple):
    estimate: Vector
    std_error: Vector
    df: Vector
    riv: Vector
    """The relative increase in variance."""
    fmi: Vector
    """The fraction of missing information."""

    def columns(self, level: float, null: Vector | float | None = 0.0) -> dict[str, Vector]:
        """With tests that each quantity equals `null`, unless that is None or NaN."""
        found = {"estimate": self.estimate, "std_error": self.std_error}
        if null is not None:
            statistic = (self.estimate - null) / np.where(
                self.std_error > 0, self.std_error, np.nan
            )
            p_values = [two_sided_p(*own) for own in zip(statistic, self.df, strict=True)]
            found |= {"statistic": statistic, "p_value": np.array(p_values, float)}
        margin = self.std_error * np.array([critical_value(level, df) for df in self.df])
        ends = {"conf_low": self.estimate - margin, "conf_high": self.estimate + margin}
        return found | ends | {"df": self.df, "riv": self.riv, "fmi": self.fmi}


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def combine(estimates: Imputed, errors: Imputed, complete_df: Vector | float) -> Combined:
    """An estimate that has no error may have run off to infinity, so it has no mean either."""
    count, within = len(estimates), np.mean(errors**2, axis=0)
    between = (1 + 1 / count) * np.sum(deviations(estimates) ** 2, axis=0) / (count - 1)
    total = within + between
    share = np.where(total == 0, 0, between / total)
    observed_df = np.where(
        complete_df == math.inf,
        math.inf,
        np.divide(complete_df + 1, complete_df + 3) * complete_df * (1 - share),
    )
    df = 1 / (share**2 / (count - 1) + 1 / observed_df)
    estimate = np.where(np.isnan(within), np.nan, estimates.mean(axis=0))
    fmi = share + (1 - share) * 2 / (df + 3)
    return Combined(estimate, np.sqrt(total), df, share / (1 - share), fmi)
