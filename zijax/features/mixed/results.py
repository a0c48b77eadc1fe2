"""The methods that random effects give to a fit."""

import pandas as pd

from zijax.errors import ModelError
from zijax.features.mixed import components
from zijax.features.mixed.blocks import NamedBlock
from zijax.features.mixed.feature import RandomEffects
from zijax.problem.problem import Problem
from zijax.results.fit import BaseFit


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


def group_effects(self: BaseFit, level: float = 0.95) -> pd.DataFrame:
    """Each level's random effects: their modes given the data, and their errors around those.

    The errors take the coefficients as known.
    """
    blocks = blocks_of(self._fitted.problem, "group effects")
    return components.group_effects(self._fitted, blocks, level)
