"""`Fit.means`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from zijax.compilation.users_code import unchanging_code
from zijax.errors import ModelError, check_level
from zijax.inference.inputs import Grid
from zijax.problem.operations import Operation

if TYPE_CHECKING:
    from zijax.means.result import Means
    from zijax.results.row_results import RowResults


def means(
    self: RowResults,
    variables: str | Iterable[str] | None = None,
    kind: str | None = None,
    *,
    by: str | Iterable[str] | None = None,
    part: str | None = None,
    scale: str = "response",
    at: Grid | None = None,
    weights: str = "equal",
    trend: str | None = None,
    trials: int | None = None,
    random: str | None = None,
    adjust: str = "none",
    level: float = 0.95,
) -> Means:
    """Estimated marginal means: predictions on a reference grid, averaged over the other factors.

    The grid crosses the levels of the factors and of two-valued covariates. Other covariates, and
    the variables of offsets, stand at their weighted means.

    Args:
        variables: there is a mean for each combination of their values.
        kind: as in `predict`: "mean" (the default), "conditional_mean", "inflation", "prob_zero",
            "variance" or "dispersion". The predictions are averaged as they are.
        by: more such variables. Contrasts and adjustments stay within each of their combinations.
        part: without a `kind`, the linear predictor of this part is averaged instead.
        scale: "response" passes a part's average through its inverse link, and "link" does not.
            With no part, "link" averages the log or logit of the overall mean.
        at: one value or several for some variables, such as {"age": [30, 50], "exposure": 1}.
        weights: of the combinations that are averaged over: "equal"; "observed", their frequencies
            in the data (emmeans' "proportional"); or "cells", those within each mean's own rows.
        trend: a numeric variable. The result is then the slope of each mean in it.
        trials: for a binomial family; by default 1, which gives proportions, where that is valid.
        random: "population" (the default) integrates random effects out, and "zero" leaves them
            out, as emmeans does. A part's linear predictor always leaves them out.
        adjust: "bonferroni" or "dunnett" makes the intervals of a `by` group simultaneous.
    """
    from zijax.means import averaging
    from zijax.means.grid import ReferenceGrid, read_names
    from zijax.means.quantity import read_quantity
    from zijax.means.result import Contents, Means
    from zijax.means.scales import Scale
    from zijax.means.table import COLUMNS

    fitted, problem = self._fitted, self._fitted.problem
    fitted.require_converged("a marginal mean")
    problem.features.require(Operation.AVERAGE_EFFECTS, "A marginal mean")
    level, quantity = check_level(level), read_quantity(fitted, kind, part, scale, trials, random)
    if not isinstance(at := {} if at is None else at, Mapping):
        raise ModelError(f"at must map variables to values, such as {{'x': [0, 1]}}, not {at!r}.")
    names = read_names("variables", variables, problem.columns)
    groups = read_names("by", by, problem.columns)
    named = [*names, *groups, *read_names("at", at, problem.columns)]
    if trend is not None:
        averaging.check_trend(problem, trend)
    if grouping := [name for name in named if name not in problem.recipe.kinds]:
        raise ModelError(f"{grouping[0]!r} only groups or orders the rows, so it has no means.")
    if both := [name for name in names if name in groups]:
        raise ModelError(f"{both[0]!r} is in both variables and by=. Name it once.")
    if clash := [name for name in names + groups if name in COLUMNS]:
        raise ModelError(f"The result has its own column {clash[0]!r}: rename that variable.")

    relevant = quantity.variables(problem) + ([] if trend is None else [trend])
    grid = ReferenceGrid.of(problem, names + groups, at, weights, relevant, trend)
    with unchanging_code():
        if trend is None:
            estimates = averaging.averages(fitted, quantity, grid, {})
        else:
            estimates = averaging.trends(fitted, quantity, grid, trend)
    contents = Contents(
        fitted,
        estimates,
        compared={name: grid.shown[name] for name in names},
        by={name: grid.shown[name] for name in groups},
        scale=quantity.scale if trend is None else Scale(),
        is_link=quantity.is_link and trend is None,
        words=quantity.words if trend is None else f"slope in {trend} of the {quantity.words}",
        notes=grid.notes + quantity.notes,
        level=level,
        null=None if trend is None else 0,
    )
    return Means(contents, adjust)
