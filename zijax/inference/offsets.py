"""Offsets that the data contradict: one that lacks its logarithm, or one of the wrong sign."""

import re

import numpy as np

from zijax.compilation.host import host
from zijax.formula.columns import Numbers
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Values, spread_rows
from zijax.problem.designs import as_copies
from zijax.problem.parameters import fixed_in
from zijax.problem.problem import Problem
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.status import reached_supremum

_WIDEST = 30
"""An offset that spans more than this on a log scale spans thirteen powers of ten."""
_SAMPLE = 2**15
_SOLVER = Solver(max_steps=30, searches=False)
_LOGGED = re.compile(r"log|(?<![a-z])ln", re.IGNORECASE)


def _named(problem: Problem, part: str) -> str:
    return " + ".join(f"offset({text})" for text in problem.recipe.parts[part].offsets)


def _written(problem: Problem, part: str) -> tuple[str, ...]:
    """The part's offsets, unless fixed coefficients have been added to them."""
    return () if fixed_in(problem.features, part) else problem.recipe.parts[part].offsets


def unlogged_offsets(problem: Problem) -> list[str]:
    notes = []
    for part in (part for part in problem.model.parts if _written(problem, part)):
        offset, link = (
            problem.rows.offsets[part][: problem.size][problem.counted],
            problem.model.link_of(part),
        )
        is_logged = _LOGGED.search(_named(problem, part))
        if link in ("log", "logit") and np.ptp(offset) > _WIDEST and not is_logged:
            notes.append(
                f"In the {part} part, {_named(problem, part)} runs from {offset.min():.4g} to "
                f"{offset.max():.4g} on a {link} scale. An exposure t is written offset(log(t))."
            )
    return notes


def _without_offset(problem: Problem, part: str, coef: Coefficients | None) -> tuple[Rows, Numbers]:
    """A sample of the rows, in which each part can only move by a constant; and the offset."""
    counted = np.flatnonzero(problem.counted)
    rows = problem.rows.select(counted[spread_rows(len(counted), _SAMPLE)])
    with host():
        eta = dict(rows.offsets if coef is None else problem.predictors(rows, coef))
    eta[part] = eta[part] - rows.offsets[part]
    held: dict[str, Values] = {
        name: np.broadcast_to(values, rows.size) for name, values in eta.items()
    }
    for name in set(held) & set(problem.law.parts) - (
        {"main"} if problem.law.support.is_line else set()
    ):
        # A predictor that has run off could not come back from there.
        held[name] = np.clip(held[name] - np.median(held[name]), -5, 5)
    weights, designs = as_copies(np.asarray(rows.weights)), dict.fromkeys(problem.law.parts)
    return Rows(rows.response, weights, designs, held), np.asarray(rows.offsets[part])


def _coefficient_of_offset(
    problem: Problem, part: str, coef: Coefficients | None
) -> tuple[float, float]:
    """With its error."""
    rows, offset = _without_offset(problem, part, coef)
    if not (spread := offset.std()) > 1e-9 * np.abs(offset).max():
        return np.nan, np.nan
    design = np.stack([0 * offset + 1, (offset - offset.mean()) / spread])
    # An overall mean holds the inflation too, so it was fitted to make up for a wrong offset.
    moving = [part, *["main"] * (problem.specification.form == "marginal")]
    rows = rows.replace(designs=rows.designs | dict.fromkeys(moving, design))
    found, place = (
        estimate(problem.law, rows, None, _SOLVER),
        rows.spans(problem.law)[part].start + 1,
    )
    if not reached_supremum(found.status) or found.undetermined(np.eye(rows.width))[place]:
        return np.nan, np.nan
    return float(found.coef[place]) / spread, float(found.covariance[place, place]) ** 0.5 / spread


def _better_logged(problem: Problem, coef: Coefficients | None) -> list[str]:
    """For a positive offset of the log mean, which its name does not show to be a log."""
    texts = _written(problem, "main") if "main" in problem.recipe.parts else ()
    if len(texts) != 1 or _LOGGED.search(texts[0]) or problem.model.link_of("main") != "log":
        return []
    rows, offset = _without_offset(problem, "main", coef)
    if not (offset.min() > 0 and np.ptp(offset) > 0):
        return []
    with host():
        given, logged = (
            estimate(
                problem.law,
                rows.replace(offsets=rows.offsets | {"main": rows.offsets["main"] + own}),
                None,
                _SOLVER,
            ).loglik
            for own in (offset, np.log(offset))
        )
    note = (
        f"The data fit far better with offset(log({texts[0]})) than with offset({texts[0]}): the "
        f"log-likelihood is about {logged - given:,.0f} higher. An offset is added to the log of "
        "the mean, so an exposure needs its logarithm."
    )
    return [note] * bool(logged - given > 10)


def backward_offsets(problem: Problem, coef: Coefficients | None) -> list[str]:
    """A part of the inflation models the chance *of* its value, which falls with the exposure."""
    notes = []
    for part in problem.specification.probability_parts:
        if _written(problem, part):
            with host():
                value, error = _coefficient_of_offset(problem, part, coef)
            if value + 2 * error < 0:
                notes.append(
                    f"In the {part} part, {_named(problem, part)} seems to have the wrong sign: "
                    f"the data give it a coefficient of about {value:.2g}, not 1. That part "
                    "models the probability of its value, such as a zero, which falls as an "
                    "exposure t grows. So write offset(-log(t)) there."
                )
    return notes


def offset_notes(problem: Problem, coef: Coefficients | None) -> list[str]:
    return unlogged_offsets(problem) or _better_logged(problem, coef) + backward_offsets(
        problem, coef
    )
