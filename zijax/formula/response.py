"""Read the left side of a formula, and check it against the model."""

import re
from typing import Any

import numpy as np

from zijax.errors import DataError, FormulaError, ModelError
from zijax.families.support import Support
from zijax.formula.columns import Numbers
from zijax.formula.expressions import Scope, evaluate, parse_expression
from zijax.formula.parser import split
from zijax.formula.recipe import Selection
from zijax.formula.specification import Specification
from zijax.models.wrapper import number_text


def response_texts(specification: Specification) -> list[str]:
    """The response's expression, or the two inside `cbind`."""
    pair = re.fullmatch(r"cbind\s*\((.*)\)", specification.response, re.DOTALL)
    if pair is None:
        return [specification.response]
    if not specification.family.has_trials:
        raise FormulaError(
            f"cbind(successes, failures) needs family='binomial' or 'betabinomial', not the "
            f"{specification.family.label} family."
        )
    if len(texts := split(pair.group(1), ",")) != 2:
        raise FormulaError("cbind takes two arguments: the successes and the failures.")
    return texts


def read_counts(value: Any, what: str, selection: Selection) -> Numbers:
    counts = selection.numbers(value, what)
    selection.refuse(~Support().contains(counts), counts, what, "It must be a whole number from 0.")
    return counts


def read_trials(specification: Specification, selection: Selection, scope: Scope) -> Numbers:
    texts = response_texts(specification)
    if len(texts) == 1:
        return np.ones(selection.size)
    successes, failures = (
        read_counts(evaluate(parse_expression(text), scope), f"The count {text!r}", selection)
        for text in texts
    )
    return successes + failures


def check_trials(specification: Specification, trials: Numbers, selection: Selection) -> None:
    """Refuse rows in which the model's special values cannot occur, or are all that can."""
    special = specification.inflated + specification.hurdles + specification.truncated
    if not special:
        return
    what, largest = (
        "The number of trials",
        max(specification.inflated + specification.hurdles, default=0),
    )
    selection.refuse(
        trials < largest,
        trials,
        what,
        f"The inflated value {largest:g} cannot occur there; drop such rows.",
    )
    removed = specification.hurdles + specification.truncated
    possible = trials + 1 - sum(value <= trials for value in removed)
    selection.refuse(
        possible < 1, trials, what, "The family has no value left there; drop such rows."
    )


def read_response(
    specification: Specification,
    selection: Selection,
    scope: Scope,
    weights: Numbers,
    whole: bool = True,
) -> tuple[Numbers, dict[str, Numbers]]:
    """The response, and what else the family must know of each row.

    If these rows are the `whole` data, they must also be able to identify the model.
    """
    texts, counted = response_texts(specification), weights > 0
    expression, support = parse_expression(texts[0]), specification.model.support
    what = f"The response {expression.label!r}"
    y, known = selection.numbers(evaluate(expression, scope), what), {}
    if specification.family.has_trials:
        trials = known["trials"] = read_trials(specification, selection, scope)
        remedy = "With more than one trial a row, write cbind(successes, failures)."
        selection.refuse(((y > trials) | (y % 1 != 0)) & counted, y, what, remedy)
        if whole:
            _check_identified(specification, trials[counted].max())
        check_trials(specification, trials, selection)
    if (outside := ~support.contains(y) & counted).any():
        first, remedy = y[np.argmax(outside)], "Mend or drop such rows, or choose another model."
        if not support.discrete and first in (support.lower, support.upper):
            remedy = f"To allow it, pass inflate={{{number_text(first)}: '~ 1'}}."
        selection.refuse(outside, y, what, f"This model takes {support}. {remedy}")
    for value in specification.inflated + specification.hurdles:
        if whole and not np.any((y == value) & counted):
            raise DataError(
                f"{what} is never {number_text(value)}, so there is no probability of that value "
                "to estimate. Remove it from inflate= or hurdle=; truncate= declares it impossible."
            )
    return y, known


def _check_identified(specification: Specification, most: float) -> None:
    special = specification.inflated + specification.hurdles + specification.truncated
    left = most + 1 - sum(value <= most for value in special)
    needed = 1 + len(specification.family.parts)
    if left >= needed:
        return
    if most == 1 and special:
        raise ModelError(
            "With one trial a row the response is Bernoulli: a single probability describes it, "
            "so extra zeros or ones cannot be told from ordinary ones. Fit it without inflate=, "
            "hurdle= or truncate=."
        )
    raise ModelError(
        f"With at most {most:g} trial(s) a row, {left:g} outcome(s) are left to the "
        f"{specification.family.label} family, which needs {needed} to be identified."
    )
