"""What a user must be told about how the formulas were read, whatever then fits them."""

import numpy as np

from zijax.formula.columns import alphabetically
from zijax.formula.parser import uses_dot
from zijax.formula.syntax import parse_expression
from zijax.problem.problem import Problem


def listed(names: list[str], limit: int = 8) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(repr, names[:limit])) + more


def terms_of(problem: Problem, part: str, chosen: np.ndarray) -> list[str]:
    return [
        term
        for (p, term), c in zip(problem.parameters.labels, chosen, strict=True)
        if c and p == part
    ]


def redundancy_notes(problem: Problem) -> list[str]:
    notes = []
    for part in problem.model.parts:
        if redundant := terms_of(
            problem, part, problem.parameters.redundant & ~problem.parameters.in_smooth
        ):
            notes.append(
                f"Redundant in the {part} part: {listed(redundant)}. Each is a combination of "
                "earlier columns, so it is left out and its coefficient is NaN. Remove it from the "
                "formula."
            )
    return notes + [note for own in problem.features for note in own.redundancy_notes(problem)]


def formula_notes(problem: Problem) -> list[str]:
    """Where other packages would read the same words otherwise."""
    specification, parts, notes = problem.specification, problem.recipe.parts, []
    main = problem.model.parts[0]
    for part in (part for part in problem.model.parts if not part.startswith("main")):
        terms = parts[part]
        if not (terms.terms or terms.offsets or part in specification.filled_parts):
            notes.append(
                f"The {part} part has no term, so its predictor is fixed at 0 "
                f"({problem.model.meaning(part)}). That does not remove the part. To fix it "
                "without this warning, write '~ 0 + offset(0)'."
            )
        used = [
            {parse_expression(t).key for t in own.expressions if t not in own.offsets}
            for own in (terms, parts[main])
        ]
        if uses_dot(specification.formulas[part]) and used[0] != used[1]:
            taken = [
                term
                for term in dict.fromkeys(problem.recipe.layouts[part].terms)
                if term != "Intercept"
            ]
            notes.append(
                f"In the {part} part, '.' was taken for the data's other columns, which gave "
                f"{listed(taken)}. In glmmTMB and pscl it stands for the main part's terms: for "
                "that, write them out."
            )
    return notes


def order_notes(problem: Problem) -> list[str]:
    """For factors whose reference level would be another one in R, which mostly ignores case."""
    notes = []
    for text, coding in problem.recipe.codings.items():
        levels = list(coding.levels)
        is_chosen = coding.reference or "relevel" in parse_expression(text).calls
        if levels and levels == sorted(levels) and not is_chosen:
            first = min(levels, key=alphabetically)
            if first != levels[0]:
                notes.append(
                    f"The reference level of {parse_expression(text).label} is {levels[0]!r}, "
                    f"since text sorts by code point. R would usually take {first!r}."
                )
    return notes
