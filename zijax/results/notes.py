"""What a user must be told about a fit, in words."""

import numpy as np

from zijax.compilation.host import host
from zijax.errors import warn
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.inference.offsets import offset_notes, unlogged_offsets
from zijax.inference.prediction import quantity_of_rows
from zijax.inference.sampling import sampling_notes
from zijax.models.rows import HOST_ROWS, Coefficients
from zijax.problem.problem import Problem
from zijax.problem.specification import first_answer
from zijax.results.formula_notes import formula_notes, listed, redundancy_notes, terms_of
from zijax.solvers.row_derivatives import density_derivatives
from zijax.solvers.status import Status

_FAILURES = {
    Status.MAX_STEPS: "it was still climbing after {steps} steps. Raise max_steps, or "
    "simplify the model",
    Status.STALLED: "no step raised the likelihood, though its slope is not zero. Try start=, or "
    "simplify the model",
    Status.NOT_FINITE: "the log-likelihood is not finite at the starting values. Look for extreme "
    "offsets or predictors, or give start=",
}
STILL_VALID = "The other estimates and errors are those of the limiting fit."


def _failure(fitted: Fitted) -> str:
    """Its cause, where that can be told."""
    problem = fitted.problem
    if unlogged_offsets(problem):
        return "its offset is far too large"
    if problem.specification.has_bounded_link and fitted.status != Status.MAX_STEPS:
        return (
            "the link must give every row a possible mean, and the start or the maximum seems to "
            "lie at the edge of that range. Choose another link, or give start="
        )
    if fitted.status == Status.NOT_FINITE and (
        fault := _bad_derivative(problem, fitted.maximum.coef)
    ):
        return fault
    if own := first_answer(feature.failure(fitted) for feature in problem.features):
        return own
    return _FAILURES[fitted.status].format(steps=int(fitted.maximum.steps))


def _bad_derivative(problem: Problem, coef: Coefficients) -> str | None:
    rows = problem.rows.select(np.flatnonzero(problem.counted)[:HOST_ROWS])
    with host():
        rows = rows.prepared_for(problem.law)
        value, first, second = density_derivatives(
            problem.law, rows.response, problem.predictors(rows, coef)
        )
    named = {f"first derivative by {part!r}": values for part, values in first.items()}
    named |= {
        f"second derivative by {' and '.join(map(repr, dict.fromkeys(pair)))}": v
        for pair, v in second.items()
    }
    for name, values in named.items() if np.isfinite(value).all() else ():
        if (bad := ~np.isfinite(values)).any():
            return (
                f"the log-likelihood is finite at the starting values, but its {name} is not, as "
                f"for the response {rows.response.y[..., np.argmax(bad)]}. In a family of your "
                "own, look for a root or a power at zero, or for a branch of where() that is not "
                "finite"
            )
    return None


def _boundary(fitted: Fitted, part: str, terms: str) -> str:
    model, counted = fitted.problem.model, fitted.problem.counted
    owner = fitted.problem.features.owner_of(part)
    if owner and (note := owner.boundary_note(fitted, part)):
        return note
    eta = Target(fitted.problem.rows.select(slice(fitted.problem.size))).predictors(fitted)
    with host():
        at_edge = np.asarray(model.at_edge(eta).get(part, False))
    if np.any(at_edge & counted):
        return (
            f"Boundary: the {part} part reaches the end of its range in some rows. Standard "
            "errors treat that limit as known. Another link or family would avoid it."
        )
    rising = np.max(eta[part][counted]) > -np.min(eta[part][counted])
    remedy = model.limit(part, bool(rising)) or "Simplify this part, or choose another family."
    return (
        f"Boundary: the {part} part ({terms}) runs to {'plus' if rising else 'minus'} infinity. "
        f"{remedy} {STILL_VALID}"
    )


def _undetermined_mean(fitted: Fitted) -> list[str]:
    """In the marginal form, a row that is surely an extra zero fits any mean equally well."""
    problem = fitted.problem
    if problem.specification.form != "marginal" or fitted.status == Status.CONVERGED:
        return []
    with host():
        found = problem.predictors(problem.rows.select(slice(problem.size)), fitted.maximum.coef)
    eta = {name: np.broadcast_to(values, problem.size) for name, values in found.items()}
    certain = quantity_of_rows("inflation", None, problem.law, eta) > 1 - 1e-6
    if not (count := np.sum(certain & (eta["main"] > np.log(1e-4)) & problem.counted)):
        return []
    return [
        f"In {count:,} row(s) the probability of an extra zero is 1, so form='marginal' leaves "
        "their mean undetermined. Predictions and effects that include them are arbitrary. Take "
        "the separating term out of the zero part, or use form='mixture'."
    ]


def _is_plain(problem: Problem) -> bool:
    return not (problem.features or problem.streamed or problem.clusters)


def fit_notes(fitted: Fitted) -> list[str]:
    problem = fitted.problem
    notes = redundancy_notes(problem) + formula_notes(problem)
    notes += offset_notes(problem.typical, fitted.maximum.coef if fitted.converged else None)
    own = [note for feature in problem.features for note in feature.notes(fitted)]
    if not fitted.converged:
        failure = f"The fit did not converge: {_failure(fitted)}. Its numbers are not estimates."
        return [*notes, failure, *own]
    for part, limit in zip(problem.model.parts, fitted.maximum.limits, strict=True):
        if limit == Status.CONVERGED:
            continue
        terms = listed(terms_of(problem, part, fitted.undetermined) or problem.names[part])
        if limit == Status.BOUNDARY:
            notes.append(_boundary(fitted, part, terms))
        elif limit == Status.SEPARATION:
            notes.append(
                f"Separation in the {part} part: the likelihood keeps rising as {terms} run(s) to "
                "infinity, as when a level has only zeros, or no extra zeros. Merge such levels "
                f"or drop the term{', or pass firth=True' * _is_plain(problem)}. {STILL_VALID}"
            )
        elif limit == Status.UNIDENTIFIED:
            notes.append(
                f"Not identified in the {part} part: {terms}. Other values fit equally well, so "
                "these mean nothing alone. Simplify the model."
            )
    return notes + _undetermined_mean(fitted) + own + sampling_notes(problem, fitted.cov)


def warn_of(fitted: Fitted) -> None:
    for note in fit_notes(fitted):
        warn(note)
