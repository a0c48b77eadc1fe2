"""What a user must be told about a fit, in words."""

import numpy as np

from zijax.compilation.host import host
from zijax.dependence import latent
from zijax.errors import warn
from zijax.formula.problem import Problem
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.inference.ties import weak_slopes
from zijax.results.additive import smoothing_notes
from zijax.results.dependent import boundary_note
from zijax.results.local import bandwidth_notes
from zijax.solvers.status import Status

_FAILURES = {
    Status.MAX_STEPS: "it was still climbing after {steps} steps. Raise max_steps, or "
    "simplify the model",
    Status.STALLED: "no step raised the likelihood, though its slope is not zero. Try start=, or "
    "simplify the model",
    Status.NOT_FINITE: "the log-likelihood is not finite at the starting values. Look for extreme "
    "offsets or predictors, or give start=",
}
_STILL_VALID = "The other estimates and errors are those of the limiting fit."


def _listed(names: list[str], limit: int = 8) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(repr, names[:limit])) + more


def _boundary(fitted: Fitted, part: str, terms: str) -> str:
    model, counted = fitted.problem.model, fitted.problem.counted
    if part in fitted.problem.specification.locals:
        return (
            f"Boundary: the smooth {part} part adds nothing to the likelihood, so the data show no "
            "such inflation. Only a weak prior keeps its probability above zero. Leave it out."
        )
    if part == latent.PART and fitted.problem.named_blocks:
        return f"{boundary_note(fitted)} {_STILL_VALID}"
    eta = Target(fitted.problem.rows.select(slice(fitted.problem.size))).predictors(fitted)
    with host():
        at_edge = np.asarray(model.at_edge(eta).get(part, False))  # type: ignore[arg-type]
    if np.any(at_edge & counted):
        return (
            f"Boundary: the {part} part reaches the end of its range in some rows. Standard "
            "errors treat that limit as known. Another link or family would avoid it."
        )
    rising = np.max(eta[part][counted]) > -np.min(eta[part][counted])
    remedy = model.limit(part, bool(rising)) or "Simplify this part, or choose another family."
    return (
        f"Boundary: the {part} part ({terms}) runs to {'plus' if rising else 'minus'} infinity. "
        f"{remedy} {_STILL_VALID}"
    )


def _terms_of(problem: Problem, part: str, chosen: np.ndarray) -> list[str]:
    return [term for (p, term), c in zip(problem.labels, chosen, strict=True) if c and p == part]


def redundancy_notes(problem: Problem) -> list[str]:
    notes = []
    for part in problem.model.parts:
        if redundant := _terms_of(problem, part, problem.redundant & ~problem.in_smooth):
            notes.append(
                f"Redundant in the {part} part: {_listed(redundant)}. Each is a combination of "
                "earlier columns, so it is left out and its coefficient is NaN. Remove it from the "
                "formula."
            )
    for term in problem.smooths:
        if problem.redundant[problem.places_of(term)].any():
            notes.append(
                f"Redundant in the {term.part} part: a constant or linear part of {term.label!r}, "
                "which earlier terms already give. The curve and its test leave it out; the fitted "
                "values are unaffected."
            )
    return notes


def fit_notes(fitted: Fitted) -> list[str]:
    problem, notes = fitted.problem, redundancy_notes(fitted.problem)
    if not fitted.converged:
        reason = _FAILURES[fitted.status].format(steps=int(fitted.maximum.steps))
        return [
            *notes,
            f"The fit did not converge: {reason}. Its numbers are not estimates.",
            *smoothing_notes(fitted),
        ]
    for part, limit in zip(problem.model.parts, fitted.maximum.limits, strict=True):
        if limit == Status.CONVERGED:
            continue
        terms = _listed(_terms_of(problem, part, fitted.undetermined) or problem.names[part])
        if limit == Status.BOUNDARY:
            notes.append(_boundary(fitted, part, terms))
        elif limit == Status.SEPARATION:
            notes.append(
                f"Separation in the {part} part: the likelihood keeps rising as {terms} run(s) to "
                "infinity, as when a level has only zeros, or no extra zeros. Merge such levels "
                f"or drop the term. {_STILL_VALID}"
            )
        elif limit == Status.UNIDENTIFIED:
            notes.append(
                f"Not identified in the {part} part: {terms}. Other values fit equally well, so "
                "these mean nothing alone. Simplify the model."
            )
    for part, slope in weak_slopes(fitted) if fitted.status == Status.CONVERGED else []:
        notes.append(
            f"Weakly identified in the {part} part: {slope!r}. The data hardly show that what it "
            "multiplies varies, so the slope, its error and that part's curve can be far off. Give "
            "the part a formula of its own."
        )
    return notes + bandwidth_notes(fitted) + smoothing_notes(fitted)


def warn_of(fitted: Fitted) -> None:
    for note in fit_notes(fitted):
        warn(note)
