"""What a fit of dependent rows has beyond the others, and what its summary says of that."""

from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import if_available
from zijax.features.gee.equations import Working
from zijax.features.mixed import components
from zijax.inference.fitted import Fitted
from zijax.parallel.seeds import resolve_seed
from zijax.results.summary import Section, interval_section


class DependentMethods:
    _fitted: Fitted

    def variance_components(self, level: float = 0.95, method: str = "wald") -> pd.DataFrame:
        """Standard deviations and correlations of the random effects, by (group, kind, effect).

        One that is at a `boundary`, such as a variance of zero, has no Wald interval.

        Args:
            method: "wald", on the log or atanh scale, or "profile".
        """
        self._fitted.require_converged("an interval")
        return components.variance_components(self._fitted, level, method)

    def group_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each level's random effects: their modes given the data, and their errors around those.

        The errors take the coefficients as known.
        """
        return components.group_effects(self._fitted, level)

    @property
    @if_available
    def working_correlation(self) -> pd.Series:
        """Of a GEE, by part."""
        return components.working_correlation(self._fitted)

    def forecast(
        self,
        ahead: Any = 1,
        *,
        level: float = 0.95,
        paths: int = 4000,
        seed: int | None = None,
        trials: Any = None,
    ) -> pd.DataFrame:
        """The mean (`estimate`), `median`, interval and `prob_zero` of later responses.

        They come from simulated `paths`, which take the coefficients as known.

        Args:
            ahead: a number of times after the end of each series, or a table of the future rows.
        """
        from zijax.features.series.forecasts import forecast

        return forecast(self._fitted, ahead, level, paths, resolve_seed(seed), trials)


def _labels(components: pd.DataFrame) -> list[str]:
    return [f"{kind}({effect} | {group})" for group, kind, effect in components.index]


def components_section(fitted: Fitted) -> Section:
    problem, table = fitted.problem, components.variance_components(fitted, 0.95, "wald")
    model: Any = problem.model
    levels = [
        f"{len(np.unique(problem.rows.context[f'codes {k}'])):,} levels of {named.label}"
        for k, named in enumerate(problem.named_blocks)
    ]
    rule = "Laplace's method" if model.nodes == 1 else f"adaptive quadrature, {model.nodes} nodes"
    return interval_section("random effects", _labels(table), table, f"{'; '.join(levels)}; {rule}")


def describe_dependence(fitted: Fitted) -> list[str]:
    problem = fitted.problem
    lines, structure = [], problem.specification.structure
    if structure.time is not None:
        count = len(np.unique(problem.rows.context["series"]))
        lines.append(f"Time: {structure.time}" + f", in {count:,} series" * (count > 1))
    if isinstance(problem.model, Working) and fitted.converged:
        found = components.working_correlation(fitted)
        lines.append(f"Working correlation: {', '.join(f'{p} {v:.4f}' for p, v in found.items())}")
    return lines


def boundary_note(fitted: Fitted) -> str:
    """Of the part "random"."""
    table, singular = (
        components.variance_components(fitted, 0.95, "wald"),
        components.singular_sets(fitted),
    )
    table = table[table["boundary"] & table["std_error"].isna()].dropna(subset="estimate")
    pairs = zip(_labels(table), table["estimate"], strict=True)
    said = [f"{label} is {round(value, 3):g}" for label, value in pairs]
    said += [
        f"the covariance of ({', '.join(one.effects)} | {one.group}) is singular, of rank "
        f"{one.rank}, so one of these effects is a combination of the others"
        for one in singular
    ]
    return (
        f"Boundary: {'; '.join(said) or 'a variance component is at its limit'}. The data ask for "
        "no more than that, so drop the effect, or its correlation. "
        "variance_components(method='profile') bounds it."
    )
