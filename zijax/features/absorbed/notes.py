"""What a user must be told about absorbed effects."""

import numpy as np

from zijax.compilation.host import host
from zijax.families import Poisson
from zijax.features.absorbed.estimates import EffectEstimates
from zijax.features.absorbed.limits import find_limits
from zijax.features.absorbed.model import design_of
from zijax.inference.fitted import Fitted
from zijax.problem.problem import Problem
from zijax.results.notes import STILL_VALID

_ENOUGH_ROWS = 20
"""For each effect. The bias of a coefficient is of the order of one over this."""


def _one_sided(problem: Problem, estimates: EffectEstimates) -> list[str]:
    design, groupings, found = design_of(problem), problem.specification.structure.groupings, []
    for grouping, factor, signs in zip(
        groupings, design.factors, design.by_factor(estimates.signs), strict=True
    ):
        for part, own in zip(factor.parts, signs, strict=True):
            if count := np.count_nonzero(own):
                rows = np.count_nonzero(own[factor.codes] * problem.counted)
                found.append(
                    f"Separation in the {part} part: {count:,} level(s) of {grouping.label!r}, "
                    f"with {rows:,} rows, have responses on one side only, such as all zeros. "
                    "Their effects are infinite, and those rows say nothing about this part. "
                    f"{STILL_VALID}"
                )
    return found


def _undetermined(problem: Problem) -> list[str]:
    """Levels with only a hurdle's zeros, say, or with no weight."""
    design, groupings, found = design_of(problem), problem.specification.structure.groupings, []
    with host():
        limits = find_limits(problem.law, design, problem.host_rows, problem.response)
    for part, free in limits.free.items():
        # A row that is surely an inflated value needs no other predictor.
        is_settled = limits.rows[part] != 0
        for other in limits.rows.keys() - {"main"}:
            is_settled |= limits.rows[other] > 0
        if (is_known := free | is_settled).all():
            continue
        for grouping, factor in zip(groupings, design.factors, strict=True):
            is_open = (factor.sums(1.0 * free) == 0) & (factor.sums(1.0 * ~is_known) > 0)
            if part in factor.parts and is_open.any():
                found.append(
                    f"No row says anything about the {part} part's effect of {is_open.sum():,} "
                    f"level(s) of {grouping.label!r}, as when a level has only a hurdle's zeros or "
                    "no weight. Their fitted values, residuals and simulations are arbitrary, and "
                    f"new rows of theirs get NaN. {STILL_VALID}"
                )
    return found


def notes(fitted: Fitted, estimates: EffectEstimates) -> list[str]:
    problem = fitted.problem
    found = _one_sided(problem, estimates) if estimates.signs.any() else []
    found += [
        f"Separation in the {part} part: the likelihood keeps rising as some fixed effects send "
        f"the predictor of {count:,} rows to infinity. The values of those effects are arbitrary. "
        f"{STILL_VALID}"
        for part, count in estimates.separated.items()
        if count
    ]
    found += _undetermined(problem)
    # A Poisson likelihood that is given each level's total has no effect left in it.
    if type(problem.law) is not Poisson and problem.nobs < _ENOUGH_ROWS * estimates.rank:
        found.append(
            f"There are only {problem.nobs / estimates.rank:.3g} observations for each fixed "
            "effect, so the estimates and their errors may be biased, however many levels there "
            "are. bias_corrected() estimates that bias by a jackknife."
        )
    return found


def summary_lines(problem: Problem, estimates: EffectEstimates) -> list[str]:
    lines = []
    groupings = problem.specification.structure.groupings
    for grouping, factor in zip(groupings, design_of(problem).factors, strict=True):
        sizes, parts = factor.sums(problem.weights), " and ".join(dict.fromkeys(factor.parts))
        lone = np.count_nonzero(factor.sums(np.where(problem.weights > 1, 2, problem.counted)) == 1)
        lines.append(
            f"Absorbed in {parts}: {grouping.label}, with {np.count_nonzero(sizes):,} levels"
            + f", of which {lone:,} are singletons" * bool(lone)
        )
    bound = "" if estimates.is_rank_exact else "at most "
    return [*lines, f"The fixed effects count as {bound}{estimates.rank:,} parameters"]
