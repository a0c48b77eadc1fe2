"""How the layers reach the features, which lie above them: through the registry, once it is used.

This is the one import that points down the layers.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from zijax.formula.columns import Column
    from zijax.inference.fitted import Fitted
    from zijax.problem.feature import Feature
    from zijax.registry import Bootstrap, Fit


def feature_kinds() -> tuple[type[Feature], ...]:
    from zijax.registry import FEATURES

    return FEATURES


@cache
def smooth_functions() -> dict[str, Callable[..., Column]]:
    """Those of a formula's functions that features supply, such as s()."""
    return {name: own for kind in feature_kinds() for name, own in kind.smooth_functions.items()}


def as_fit(fitted: Fitted) -> Fit:
    """With the methods of every feature."""
    from zijax.registry import Fit

    return Fit(fitted)


def bootstrap_type() -> type[Bootstrap]:
    from zijax.registry import Bootstrap

    return Bootstrap
