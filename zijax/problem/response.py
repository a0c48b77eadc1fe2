"""Read the left side of a formula, and check it against the model."""

import re
from functools import partial
from typing import TypeVar

import numpy as np

from zijax.errors import DataError, FormulaError, ModelError
from zijax.families.support import Support
from zijax.formula.columns import Column, Factor, Numbers
from zijax.formula.expressions import Scope, evaluate
from zijax.formula.parser import split
from zijax.formula.recipe import Cases
from zijax.formula.scaling import require_moderate
from zijax.formula.syntax import parse_expression
from zijax.models.wrapper import number_text
from zijax.numerics.arrays import all_hold, all_whole
from zijax.numerics.decimals import as_whole
from zijax.problem.specification import Specification

Response = TypeVar("Response")


def response_texts(specification: Specification) -> list[str]:
    """The response's expression, or the two inside `cbind`."""
    several = specification.response_count > 1
    pair = re.fullmatch(r"cbind\s*\((.*)\)", specification.response, re.DOTALL)
    if pair is None:
        if several:
            raise FormulaError(
                f"The {specification.family.label} family needs two counts: cbind(a, b) ~ ..."
            )
        return [specification.response]
    if not (specification.family.has_trials or several):
        raise FormulaError(
            f"cbind(successes, failures) needs family='binomial' or 'betabinomial', not the "
            f"{specification.family.label} family. Two counts take 'bivariate_poisson' or a Copula."
        )
    if len(texts := split(pair.group(1), ",")) != 2:
        both = "two counts" if several else "successes and the failures"
        raise FormulaError(f"cbind takes two arguments: the {both}.")
    return texts


def yes_as_one(response: Response) -> Response | Numbers:
    """Code "yes" as 1 and "no" as 0, whatever the order of the levels. Others stay as they are."""
    if not isinstance(response, Factor):
        return response
    used = response.without_unused()
    words = [level.strip().lower() for level in used.levels]
    for answers in (("no", "yes"), ("n", "y"), ("false", "true"), ("0", "1")):
        if set(words) <= set(answers) and (used.declared or answers[0] != "0"):
            return np.array([*map(answers.index, words), np.nan])[used.codes]
    if len(words) == 2 and used.first_number_like() is None:
        raise DataError(
            f"The response has the two levels {used.levels[0]!r} and {used.levels[1]!r}. Say "
            f"which is a success, as in I(y == {used.levels[1]!r}) ~ x."
        )
    return response


def read_counts(value: Column | float, what: str, cases: Cases) -> Numbers:
    counts = as_whole(cases.numbers(value, what))
    cases.refuse(~Support().contains(counts), counts, what, "It must be a whole number from 0.")
    return counts


def read_trials(specification: Specification, cases: Cases, scope: Scope) -> Numbers:
    texts = response_texts(specification)
    if len(texts) == 1:
        return np.ones(cases.size)
    successes, failures = (
        read_counts(evaluate(parse_expression(text), scope), f"The count {text!r}", cases)
        for text in texts
    )
    return successes + failures


def check_trials(specification: Specification, trials: Numbers, cases: Cases) -> None:
    """Refuse rows in which the model's special values cannot occur, or are all that can."""
    special = specification.inflated + specification.hurdles + specification.truncated
    if not special:
        return
    what, largest = (
        "The number of trials",
        max(specification.inflated + specification.hurdles, default=0),
    )
    cases.refuse(
        trials < largest,
        trials,
        what,
        f"The inflated value {largest:g} cannot occur there; drop such rows.",
    )
    removed = specification.hurdles + specification.truncated
    possible = trials + 1 - sum(value <= trials for value in removed)
    cases.refuse(possible < 1, trials, what, "The family has no value left there; drop such rows.")


def read_response(
    specification: Specification,
    cases: Cases,
    scope: Scope,
    weights: Numbers,
    whole: bool = True,
) -> tuple[Numbers, dict[str, Numbers]]:
    """The response, and what else the family must know of each row.

    If these rows are the `whole` data, they must also be able to identify the model.
    """
    texts, counted = response_texts(specification), weights > 0
    for feature in specification.features:
        if (own := feature.read_response(specification, cases, scope, counted, whole)) is not None:
            return own, {}
    expression, support = parse_expression(texts[0]), specification.model.support
    what = f"The response {expression.label!r}"
    y, known = cases.numbers(yes_as_one(evaluate(expression, scope)), what), {}
    is_inside = all_hold(support.contains, y)
    if support.discrete and not (is_inside or all_whole(y)):
        y = as_whole(y)
    if specification.family.has_trials:
        trials = known["trials"] = read_trials(specification, cases, scope)
        remedy = "With more than one trial a row, write cbind(successes, failures)."
        cases.refuse(((y > trials) | (y % 1 != 0)) & counted, y, what, remedy)
        if whole:
            _check_identified(specification, trials[counted].max())
        check_trials(specification, trials, cases)
    if not is_inside and (outside := ~support.contains(y) & counted).any():
        first, remedy = y[np.argmax(outside)], "Mend or drop such rows, or choose another model."
        if not support.discrete and first in (support.lower, support.upper):
            remedy = f"To allow it, pass inflate={{{number_text(first)}: '~ 1'}}."
        cases.refuse(outside, y, what, f"This model takes {support}. {remedy}")
    if whole:
        seen = y if counted.all() else y[counted]
        require_inflated_values(specification, seen, what)
        if support.is_line:  # then the coefficients are in its units
            require_moderate(max(seen.max(), -seen.min()), what)
    return y, known


def require_inflated_values(specification: Specification, y: Numbers, what: str) -> None:
    for value in specification.inflated + specification.hurdles:
        if all_hold(partial(np.not_equal, value), y):
            raise DataError(
                f"{what} is never {number_text(value)}, so there is no probability of that value "
                "to estimate. Remove it from inflate= or hurdle=; truncate= declares it impossible."
            )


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
