"""The fixed effects of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int8

from zijax.compilation.host import host
from zijax.features.absorbed.columns import Projection
from zijax.features.absorbed.design import Columns, EffectColumn, EffectDesign, Effects
from zijax.features.absorbed.limits import find_limits
from zijax.features.absorbed.model import AbsorbedModel, Search, effects_name
from zijax.features.absorbed.profile import EffectProfile
from zijax.features.absorbed.ranks import count_effects, unseen_direction
from zijax.features.absorbed.system import flat_direction
from zijax.formula.columns import Numbers
from zijax.models.rows import Coefficients
from zijax.parallel.padding import pad_all
from zijax.problem.problem import Problem
from zijax.results.archive import Stored
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.maximum import Maximum
from zijax.solvers.status import Status, reached_supremum

_STILL_MOVING = 0.2
"""Newton's last step moves a predictor this far only if it is on its way to infinity."""


@dataclass(frozen=True)
class EffectEstimates:
    values: Effects
    """For the formula's columns as they were given, and the slopes' terms in pooled units."""
    signs: Int8[np.ndarray, " effects"]
    """Of those that are infinite, and else 0."""
    rank: int
    is_rank_exact: bool
    df: int
    """With the coefficients."""
    separated: dict[str, int]
    """By part, how many rows go to a limit although none of their levels is one-sided."""
    columns: Columns
    """Their units depend on how the rows were padded, so a file keeps them."""

    def stored(self) -> Stored:
        return {
            "values": self.values,
            "signs": self.signs,
            "rank": self.rank,
            "exact_rank": self.is_rank_exact,
            "df": self.df,
            "separated": self.separated,
            "columns": [[[c.part, c.term, c.centre, c.scale] for c in own] for own in self.columns],
        }

    @classmethod
    def restored(cls, stored: Stored) -> "EffectEstimates":
        if stored["values"].ndim != 1 or stored["values"].shape != stored["signs"].shape:
            raise ValueError("its fixed effects differ in shape")
        separated = {part: int(count) for part, count in stored["separated"].items()}
        counts = int(stored["rank"]), bool(stored["exact_rank"]), int(stored["df"])
        columns = tuple(tuple(EffectColumn(*c) for c in own) for own in stored["columns"])
        return cls(stored["values"], stored["signs"], *counts, separated, columns)

    def _sums(self, design: EffectDesign) -> dict[str, Numbers]:
        return design.combine(design.converted(self.values, "pooled", "levels"))

    def added_to(
        self, design: EffectDesign, problem: Problem, fitted: EffectDesign
    ) -> dict[str, Numbers]:
        """By part, the sums for the rows of this design; NaN where the data leave one open."""
        with host():
            free = find_limits(problem.law, fitted, problem.host_rows, problem.response).free
        loose, found = design.combine(unseen_direction(fitted, free)), self._sums(design)
        falls, rises = (design.combine(1.0 * (self.signs == sign)) for sign in (-1, 1))
        for part, own in found.items():
            own[~(np.abs(loose[part]) < 1e-6)] = np.nan
            own[falls[part] > 0], own[rises[part] > 0] = -np.inf, np.inf
            own[(falls[part] > 0) & (rises[part] > 0)] = np.nan
        return found

    def fill_where_certain(self, design: EffectDesign, added: dict[str, Numbers]) -> int:
        """An open sum does not matter where an inflated value is certain. Counts those rows."""
        is_certain = np.any([own == np.inf for part, own in added.items() if part != "main"], 0)
        is_moot = is_certain & np.isnan([*added.values()]).any(axis=0)
        for part, own in self._sums(design).items() if is_moot.any() else ():
            np.copyto(added[part], own, where=is_moot & np.isnan(added[part]))
        return int(np.count_nonzero(is_moot))


def _in_natural_units(profile: EffectProfile, effects: Effects) -> Effects:
    effects = effects.copy()
    for factor, own in zip(profile.design.factors, profile.design.by_factor(effects), strict=True):
        own *= np.array([profile.units[part] for part in factor.parts])[:, None]
    return effects


def solve_with_effects(
    problem: Problem,
    start: Coefficients | None,
    solver: Solver,
    projections: Mapping[str, Projection],
) -> tuple[Problem, Maximum, EffectEstimates]:
    """The rows of the problem that it gives hold the sums of their effects."""
    assert isinstance(problem.model, AbsorbedModel)
    search, spans, columns = Search(), problem.parameters.spans, problem.model.columns
    maximum = estimate(replace(problem.model, search=search), problem.host_rows, start, solver)
    profile = search.profile
    assert profile is not None
    design, coef = profile.design, np.array(maximum.coef)
    coef[spans["main"]] /= profile.units["main"]
    effects, step, flat = np.full((3, design.size), np.nan)
    if (found := profile.climb(coef)) is not None:
        step, effects = found[2], found[0].effects + found[2]
        flat = flat_direction(design, found[0].weights)
        maximum = replace(maximum, loglik=np.asarray(found[0].value))
    elif reached_supremum(maximum.status):
        maximum = replace(maximum, status=np.asarray(Status.STALLED, np.int32))
    del found
    separated = {
        part: int(np.count_nonzero((np.abs(own) > _STILL_MOVING) & profile.limits.free[part]))
        for part, own in design.combine(step + flat).items()
    }
    values = _in_natural_units(profile, effects)
    for part, projection in projections.items():
        values -= projection @ maximum.coef[spans[part]]
    values = design.converted(values, "levels", "pooled")
    rank, is_exact = count_effects(design, problem.counted)
    df = rank + problem.parameters.count
    added = {effects_name(part): own for part, own in profile.added(effects).items()}
    rows = problem.rows.replace(offsets=problem.rows.offsets | pad_all(added, problem.rows.size))
    estimates = EffectEstimates(
        values, profile.limits.effects, rank, is_exact, df, separated, columns
    )
    return replace(problem, rows=rows), maximum, estimates
