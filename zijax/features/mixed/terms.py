"""Random-effect terms such as (1 + x | g): how they are read, and the blocks that they make."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from zijax.errors import FormulaError
from zijax.formula.parser import split, tokens
from zijax.formula.syntax import NAME, STRING
from zijax.problem.structure import Grouping, effect_label

_RANDOM_SMOOTH = re.compile(
    rf"(?<![\w.])s\s*\(\s*({NAME}|(?:C|factor|as\.factor)\((?:{NAME})\))\s*,\s*bs\s*=\s*[\"']re[\"']\s*\)"
)
"""mgcv's random intercept."""


class RandomTerm(NamedTuple):
    part: str
    effects: str
    """The formula of its columns."""
    factor: tuple[str, ...]
    """The columns whose combinations are its groups."""
    tag: str | None = None
    """Terms with one tag are correlated with each other."""
    independent: bool = False
    """Whether its own columns are uncorrelated, as after `||`."""


def _column(text: str, term: str) -> str:
    name = re.sub(r"^(?:C|factor|as\.factor)\s*\((.*)\)$", r"\1", text).strip()
    if quoted := re.fullmatch(rf"Q\s*\(\s*({STRING})\s*\)", name):
        return quoted.group(1)[1:-1]
    if not re.fullmatch(NAME, name):
        raise FormulaError(f"The groups of ({term}) must be columns, as in g, a:b or a/b.")
    return name.strip("`")


def _read_term(part: str, term: str) -> Iterator[RandomTerm]:
    effects, *middle, groups = split(term, "|")
    if not effects or middle[1:] or (middle and not re.fullmatch(r"\w*", middle[0])):
        raise FormulaError(
            f"Cannot read ({term}). Write (1 + x | g), (1 + x || g), or (1 | tag | g)."
        )
    factor: tuple[str, ...] = ()
    for depth, level in enumerate(split(groups, "/")):
        combined = re.fullmatch(r"interaction\s*\((.*)\)", level)
        names = split(combined.group(1), ",") if combined else split(level, ":")
        factor += tuple(_column(text, term) for text in names)
        tag = "".join(middle) + "/" * depth if any(middle) else None
        yield RandomTerm(part, effects, factor, tag, middle == [""])


def take_random_terms(part: str, text: str) -> tuple[str, list[RandomTerm]]:
    """The formula without them, and those terms."""
    text = _RANDOM_SMOOTH.sub(r"(1 | \1)", text)
    pieces, kept, place = list(tokens(text)), "", 0
    found: list[RandomTerm] = []
    words = ["+", *(match.group() for match, _ in pieces), "+"]
    for first, (match, depth) in enumerate(pieces):
        if (match.group(), depth) != ("(", 1) or re.fullmatch(NAME, words[first]):
            continue
        last = next(k for k in range(first, len(pieces)) if pieces[k][1] == 0)
        if len(split(term := text[match.end() : pieces[last][0].start()].strip(), "|")) == 1:
            continue
        if words[first] != "+" or words[last + 2] not in "+-":
            raise FormulaError(f"In {text!r}, ({term}) must stand alone, added with '+'.")
        found += _read_term(part, term)
        kept, place = (
            kept + text[place : match.start()].rstrip().removesuffix("+").rstrip(),
            pieces[last][0].end(),
        )
    if not found:
        return text, []
    rest = (kept + text[place:]).strip().removeprefix("+").strip()
    return rest or "1", found


def check_terms(terms: Sequence[RandomTerm]) -> None:
    if lagged := [term.effects for term in terms if "``" in term.effects + "".join(term.factor)]:
        raise FormulaError(
            f"A random effect cannot hold a lag, as {lagged[0].replace('`', '')!r} does."
        )
    factors: dict[str | None, frozenset[str]] = {}
    for term in (term for term in terms if term.tag):
        if factors.setdefault(term.tag, frozenset(term.factor)) != frozenset(term.factor):
            raise FormulaError(f"The tag {term.tag!r} joins effects of different groups.")


def slopes_name(index: int) -> str:
    """Under which a recipe knows the columns of that term."""
    return f"slopes {index}"


class Effect(NamedTuple):
    part: str
    label: str
    set: int


def groupings(terms: tuple[RandomTerm, ...]) -> list[Grouping]:
    """One for all the terms of each factor."""
    found: dict[frozenset[str], Grouping] = {}
    for index, term in enumerate(terms):
        factor, designs = found.get(frozenset(term.factor), Grouping(term.factor))
        found[frozenset(factor)] = Grouping(factor, (*designs, slopes_name(index)))
    return list(found.values())


def effects_of(
    grouping: Grouping, terms: tuple[RandomTerm, ...], columns: Mapping[str, list[str]]
) -> list[Effect]:
    """`columns` are the names of each term's, by its `slopes_name`."""
    sets: dict[object, int] = {}
    found: list[Effect] = []
    for index, term in enumerate(terms):
        if slopes_name(index) not in grouping.designs:
            continue
        if not columns[slopes_name(index)]:
            raise FormulaError(f"({term.effects} | {grouping.label}) has no effect in it.")
        for column in columns[slopes_name(index)]:
            label = effect_label(term.part, column)
            if label in (effect.label for effect in found):
                raise FormulaError(
                    f"The random effect {label!r} of {grouping.label!r} is given twice. A term has "
                    "an intercept unless it begins with '0 +'."
                )
            key = term.tag or (index, column * term.independent)
            found.append(Effect(term.part, label, sets.setdefault(key, len(sets))))
    return found
