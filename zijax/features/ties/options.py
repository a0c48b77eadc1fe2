"""`Tied`: its options, and the tie that they make on given designs."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from zijax.errors import FormulaError, ModelError, check_flag, suggestion
from zijax.features.ties.tie import Tie
from zijax.formula.parser import parse_terms, right_side
from zijax.formula.recipe import Recipe
from zijax.formula.scaling import Scaling
from zijax.formula.syntax import parse_expression
from zijax.problem.options import PartOption

Term = frozenset[str]
"""The same for every spelling of a term."""


def _term(texts: tuple[str, ...]) -> Term:
    return frozenset(parse_expression(text).key for text in texts)


@dataclass(frozen=True, init=False)
class Tied(PartOption):
    """An inflated value's predictor that follows the main one: an intercept plus a slope times it.

    Give it to `inflate=` or `hurdle=`, alone for zeros or as {k: Tied()}. It models the probability
    *of* the value, so its signs are opposite to those of Liu and Chan (2009).

    Args:
        groups: sums of main terms, such as "s(x) + z". Each gets a slope of its own, and the other
            main terms get none. By default there is one slope, on the whole main predictor with its
            intercept and offset.
        free: a formula such as "~ w", whose terms get coefficients of their own.
        intercept: False leaves it out, which gives the ZIP(τ) of Lambert (1992) with slope -τ.
    """

    groups: tuple[str, ...]
    free: str
    intercept: bool

    def __init__(self, *groups: str, free: str = "~ 1", intercept: bool = True):
        check_flag("intercept", intercept)
        right_side(free, "free")
        if not all(isinstance(group, str) and group.strip("~ ") for group in groups):
            raise ModelError("Each group of Tied is text, as in Tied('s(x)', 'z + w').")
        groups = tuple(group.strip().removeprefix("~").strip() for group in groups)
        vars(self).update(groups=groups, free=free, intercept=intercept)
        terms = [term for group in terms_by_group(self) for term in group]
        if len(set(terms)) < len(terms):
            raise ModelError("A term stands in two groups of Tied, but can have only one slope.")

    def _formula(self) -> str:
        text = right_side(self.free, "free")
        return text if self.intercept else "0" if text == "1" else f"{text} - 1"


def terms_by_group(tied: Tied) -> list[dict[Term, str]]:
    """Each term with its label."""
    found = []
    for group in tied.groups:
        parsed = parse_terms(group)
        if parsed.offsets or not any(parsed.terms):
            raise FormulaError(f"The tied group {group!r} needs terms, and can have no offset.")
        found.append({_term(term): ":".join(term) for term in parsed.terms if term})
    return found


def slope_names(tied: Tied) -> list[str]:
    return [f"main[{group}]" for group in tied.groups] or ["main"]


def main_terms(recipe: Recipe) -> list[Term]:
    return [_term(term) for term in recipe.parts["main"].terms]


def members(tied: Tied, recipe: Recipe) -> Bool[np.ndarray, "slopes columns"]:
    """Which main columns each slope multiplies."""
    layout, known = recipe.layouts["main"], main_terms(recipe)
    found = []
    for group in terms_by_group(tied):
        if absent := [label for term, label in group.items() if term not in known]:
            hint = suggestion(absent[0], list(dict.fromkeys(layout.terms)))
            raise FormulaError(f"The tied term {absent[0]!r} is not in the main formula. {hint}")
        found.append([_term(term) in group for term in layout.owners])
    return np.array(found or np.ones((1, layout.width)), bool)


def tie_of(part: str, tied: Tied, recipe: Recipe, main: Scaling) -> Tie:
    kept = [j for j in range(len(main.transform)) if j not in main.redundant]
    transform, whole = main.transform[kept], not tied.groups
    groups: np.ndarray = np.eye(len(kept))[None]
    if not whole:
        groups = np.linalg.solve(transform, members(tied, recipe)[:, kept, None] * transform)
    return Tie(part, groups, whole, () in recipe.parts[part].terms)
