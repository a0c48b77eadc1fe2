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

    One that is at a `boundary`, such as a variance of zero, has no Wald interval.

    Args:
        method: "wald", on the log or atanh scale, or "profile".
    """
    self._fitted.require_converged("an interval")
    blocks = blocks_of(self._fitted.problem, "variance components")
    return components.variance_components(self._fitted, blocks, level, method)


def group_effects(self: BaseFit, level: float = 0.95) -> pd.DataFrame:
    """Each level's random effects: their modes given the data, and their errors around those.

    The errors take the coefficients as known.
    """
    blocks = blocks_of(self._fitted.problem, "group effects")
    return components.group_effects(self._fitted, blocks, level)
