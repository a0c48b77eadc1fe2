"""The methods that random effects give to a fit."""

from functools import partial

import pandas as pd

from zijax.errors import ModelError, check_choice
from zijax.features.mixed import components
from zijax.features.mixed import group_effects as effects
from zijax.features.mixed.blocks import NamedBlock
from zijax.features.mixed.feature import RandomEffects
from zijax.problem.problem import Problem
from zijax.results.fit import BaseFit
from zijax.simulation.bootstrap import BaseBootstrap


def blocks_of(problem: Problem, wanted: str = "random effects") -> list[NamedBlock]:
    if (feature := problem.features.find(RandomEffects)) is None:
        raise ModelError(f"Only a fit with random effects or an AR1 state has {wanted}.")
    return feature.blocks(problem.recipe)


def variance_components(self: BaseFit, level: float = 0.95, method: str = "wald") -> pd.DataFrame:
    """Standard deviations and correlations of the random effects, by (group, kind, effect).

    A covariance structure adds its own kinds, such as "rho" or "loading_1".

    One that is at a `boundary`, such as a variance of zero, has no Wald interval.

    Args:
        method: "wald", on the log or atanh scale, or "profile".
    """
    self._fitted.require_converged("an interval")
    blocks = blocks_of(self._fitted.problem, "variance components")
    return components.variance_components(self._fitted, blocks, level, method)


def group_covariances(self: BaseFit, correlation: bool = False) -> dict[str, pd.DataFrame]:
    """By group, the whole covariance matrix of the random effects within one of its levels.

    The groups are named as in `variance_components`, which gives the intervals.

    Args:
        correlation: whether to give correlations instead. Those of an effect that has no variance
            are NaN.
    """
    self._fitted.require_converged("a covariance of random effects")
    blocks = blocks_of(self._fitted.problem, "group covariances")
    return components.group_covariances(self._fitted, blocks, correlation)


def group_effects(
    self: BaseFit, level: float = 0.95, *, errors: str = "conditional"
) -> pd.DataFrame:
    """Each level's random effects: their modes given the data, and their errors around those.

    Args:
        errors: "conditional" takes the coefficients as known, as lme4 does. "total" adds their
            uncertainty by the delta method, as glmmTMB does.
    """
    check_choice("errors", errors, ("conditional", "total"))
    blocks = blocks_of(self._fitted.problem, "group effects")
    return effects.group_effects(self._fitted, blocks, level, errors == "total")


def variance_explained(self: BaseFit, scale: str = "response") -> pd.Series:
    """The variance due to the predictors, the random effects and the rows, with R² and the ICC.

    Of the entries `fixed`, `random` and `residual`, `r2_marginal` is the share of the first, and
    `r2_conditional` that of the first two. `icc` is random / (random + residual).

    Args:
        scale: "response" divides the variance of the response itself, exactly, by the law of total
            variance. "link" divides that of the main predictor, as Nakagawa, Johnson and
            Schielzeth (2017) do, and also gives each grouping factor's part of the ICC.
    """
    from zijax.features.mixed import explained

    self._fitted.require_converged("the shares of the variance")
    blocks = blocks_of(self._fitted.problem, "shares of the variance")
    return explained.variance_explained(self._fitted, blocks, scale)


def bootstrap_components(
    self: BaseBootstrap, level: float = 0.95, method: str = "percentile"
) -> pd.DataFrame:
    """Intervals for the rows of `Fit.variance_components`, by a method of `confint`."""
    fitted = self._fitted
    table = components.variance_components(
        fitted, blocks_of(fitted.problem, "variance components"), level, "wald"
    )
    ends = self.confint(level, method, function=partial(components.reported, fitted))
    ends = ends.clip(*components.ranges(blocks_of(fitted.problem)), axis=0).set_axis(table.index)
    return table[["estimate"]].join(ends)
