"""Add and drop one term at a time, with all of a step's candidates in one batch."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zijax.errors import ModelError, check_choice, warn
from zijax.families import Family
from zijax.inference.refitting import refit
from zijax.inference.sampling import warn_if_not_independent
from zijax.models.rows import Rows
from zijax.models.stacked import dense
from zijax.numerics.types import Array
from zijax.parallel.batches import run_replicates
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.problem.terms import is_recoded, standardized
from zijax.registry import Fit
from zijax.results.fit import fitted_of
from zijax.results.notes import warn_of
from zijax.solvers.estimate import Solver
from zijax.solvers.start import least_squares_start
from zijax.solvers.status import reached_supremum

Term = tuple[str, tuple[str, ...]]


@dataclass(frozen=True, eq=False)
class Stepwise:
    """The result of `zijax.stepwise`.

    Attributes:
        fit: of the chosen terms, marked as post-selection.
        steps: each one's `action`, `part`, `term` and the `criterion` after it.
    """

    fit: Fit
    steps: pd.DataFrame


class _SubmodelsPlan(NamedTuple):
    model: Family
    rows: Rows
    masks: Float[Array, "models coefficients"]


def _submodel_loglik(plan: _SubmodelsPlan, index: Int[Array, ""]) -> Array:
    """Columns are held at zero, and not removed, so that all models share one program."""
    model, rows, masks = plan
    free = masks[index]
    start = free * least_squares_start(model, rows, 1e30 * (1 - free))
    likelihood, start, _ = Solver().set_up(model, rows, start)
    found = Solver().find_maximum(likelihood.replace(free=free), start)
    return jnp.where(reached_supremum(found.status), found.local.value, jnp.nan)


def _rank(problem: Problem, mask: np.ndarray) -> int:
    total = 0
    for part, span in problem.rows.spans(problem.model).items():
        design = problem.rows.designs[part]
        own = None if design is None else dense(design)[mask[span] > 0][:, problem.rows.weights > 0]
        total += 1 if own is None else len(own) and np.linalg.matrix_rank(own, rtol=1e-7)
    return total


def _by_part(problem: Problem, terms: set[Term]) -> dict[str, set[tuple[str, ...]]]:
    return {part: {term for own, term in terms if own == part} for part in problem.model.parts}


def _moves(present: set[Term], scope: list[Term], direction: str) -> Iterator[Term]:
    """An interaction needs the terms within it, and so keeps them in."""

    def lies_in(small: Term, large: Term) -> bool:
        return small[0] == large[0] and set(small[1]) < set(large[1])

    for term in scope:
        if term in present:
            if direction != "forward" and not any(lies_in(term, other) for other in present):
                yield term
        elif direction != "backward" and all(t in present for t in scope if lies_in(t, term)):
            yield term


def stepwise(
    fit: Fit, criterion: str = "bic", *, direction: str = "both", start: str | None = None
) -> Stepwise:
    """Choose among the terms of a fit, in all its parts, by one change at a time.

    Args:
        fit: of the largest model to consider.
        criterion: "bic" or "aic".
        direction: "both", "backward" or "forward".
        start: "full" or "empty"; by default "full", unless the direction is forward.
    """
    check_choice("criterion", criterion, ("bic", "aic"))
    check_choice("direction", direction, ("both", "backward", "forward"))
    check_choice(
        "start",
        start := start or ("empty" if direction == "forward" else "full"),
        ("full", "empty"),
    )
    if (direction, start) in (("forward", "full"), ("backward", "empty")):
        raise ModelError(f"From start={start!r} there is no step {direction}.")
    fitted = fitted_of(fit)
    fitted.require_errors("a stepwise search")
    fitted.problem.features.require(Operation.STEPWISE)
    warn_if_not_independent(fitted.problem, "A stepwise search", "Use a penalty with tune='cv'.")
    problem, groups = standardized(fitted.problem, {})
    places = {(part, term): own for part, term, own in groups if term}
    if not places:
        raise ModelError("The formulas have no terms but intercepts.")
    scope, cost = list(places), np.log(problem.nobs) if criterion == "bic" else 2

    def criteria(models: list[set[Term]]) -> np.ndarray:
        masks = np.ones((len(scope), problem.rows.width))
        for mask, terms in zip(masks, models, strict=False):
            for part, kept in _by_part(problem, terms).items():
                if is_recoded(problem.recipe, part, kept):
                    raise ModelError(
                        f"Without one term of the {part} part, another would be coded anew. Give "
                        "it an intercept, and each interaction the terms within it."
                    )
            mask[[j for term in scope if term not in terms for j in places[term]]] = 0
        logliks = run_replicates(
            _submodel_loglik,
            _SubmodelsPlan(problem.model, problem.rows, masks),
            len(models),
            working_bytes=problem.rows.size * problem.rows.working_bytes,
            output_bytes=8,
            progress=False,
        )
        if failed := np.isnan(logliks).sum():
            warn(f"{failed} candidate model(s) did not converge, and could not be chosen.")
        ranks = np.array([_rank(problem, mask) for mask in masks[: len(models)]])
        return np.nan_to_num(cost * ranks - 2 * logliks, nan=np.inf)

    present = set(scope) if start == "full" else set()
    steps = [("start", "", "", criteria([present])[0])]
    while moves := list(_moves(present, scope, direction)):
        found = criteria([present ^ {move} for move in moves])
        if not found.min() < steps[-1][-1] - 1e-6:
            break
        part, term = move = moves[np.argmin(found)]
        steps.append(("drop" if move in present else "add", part, ":".join(term), found.min()))
        present ^= {move}
    chosen = refit(problem, _by_part(problem, present), fitted.cov, f"stepwise {criterion.upper()}")
    warn_of(chosen)
    return Stepwise(
        Fit(chosen), pd.DataFrame(steps, columns=["action", "part", "term", "criterion"])
    )
