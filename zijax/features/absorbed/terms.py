"""What `absorb=` says."""

from collections.abc import Mapping
from typing import NamedTuple

from zijax.errors import FormulaError, ModelError, check_choice
from zijax.formula.parser import parse_terms, right_side, split
from zijax.formula.syntax import parse_expression

_EXAMPLE = "such as '~ firm + year', '~ exporter:year' or '~ (1 + t | firm)'"


class AbsorbedTerm(NamedTuple):
    part: str
    factor: tuple[str, ...]
    """The columns whose combinations are its levels."""
    slopes: str
    """The formula of what a level's effects multiply."""


def _column(text: str) -> str:
    """Every column is taken as a factor here, so C() changes nothing."""
    expression = parse_expression(text)
    name, *others = expression.variables or ("",)
    spellings = (f"`{name}`", f"C(`{name}`)", f"factor(`{name}`)") if name and not others else ()
    if expression.key not in {parse_expression(spelling).key for spelling in spellings}:
        raise FormulaError(f"absorb= takes the names of columns, {_EXAMPLE}, and not {text!r}.")
    return name


def _factors(text: str) -> list[tuple[str, ...]]:
    terms = parse_terms(text)
    if terms.offsets or not any(terms.terms):
        raise FormulaError(f"absorb= needs factors, {_EXAMPLE}, and {text!r} is none.")
    return [(*map(_column, term),) for term in terms.terms if term]


def _terms(part: str, formula: str) -> list[AbsorbedTerm]:
    if "[" in (text := right_side(formula, "absorb")) or "^" in text:
        raise FormulaError(
            "In absorb=, an interaction is written a:b, and a slope for each level (1 + x | g)."
        )
    if len(split(text, "-")) > 1:
        raise FormulaError(f"absorb= adds factors, {_EXAMPLE}. Nothing can be taken away there.")
    found = []
    for summand in split(text, "+"):
        is_bracketed = summand.startswith("(") and summand.endswith(")") and "|" in summand
        *slopes, factors = split(summand[1:-1], "|") if is_bracketed else [summand]
        if len(slopes) > 1 or not all([*slopes, factors]):
            raise FormulaError(f"Cannot read {summand!r} in absorb=. It takes terms {_EXAMPLE}.")
        found += [AbsorbedTerm(part, own, "".join(slopes) or "1") for own in _factors(factors)]
    return [*dict.fromkeys(found)]


def read_terms(given: object, parts: tuple[str, ...]) -> tuple[AbsorbedTerm, ...]:
    """`parts` are those that can have fixed effects."""
    formulas = {"main": given} if isinstance(given, str) else given
    if not (isinstance(formulas, Mapping) and formulas):
        raise ModelError(f"absorb must be a formula, {_EXAMPLE}, or map parts to such formulas.")
    for part in formulas:
        check_choice("a part of absorb", part, parts)
    return tuple(
        term for part in parts if part in formulas for term in _terms(part, formulas[part])
    )
