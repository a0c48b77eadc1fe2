"""Random-effect terms such as (1 + x | g): how they are read, and the blocks that they make."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from zijax.errors import FormulaError, suggestion
from zijax.features.mixed.structures.base import Covariance, WrittenTerm
from zijax.formula.columns import Column
from zijax.formula.parser import split, tokens
from zijax.formula.syntax import NAME, STRING
from zijax.problem.structure import Grouping, effect_label

_RANDOM_SMOOTH = re.compile(
    rf"(?<![\w.])s\s*\(\s*({NAME}|(?:C|factor|as\.factor)\((?:{NAME})\))\s*,\s*bs\s*=\s*[\"']re[\"']\s*\)"
)
"""mgcv's random intercept."""
_OTHER_NAMES = {
    "homcs": "Write cs(..., equal=True).",
    "homtoep": "Write toep(..., equal=True).",
    "homdiag": "For one variance, write (1 | g:t).",
}
"""Of glmmTMB's structures."""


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
    covariance: Covariance | None = None
    """If it names a structure."""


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


def _with_options(
    name: str, structure: Covariance, arguments: list[str]
) -> tuple[Covariance, list[str]]:
    """With the arguments that have no name."""
    options, others = {}, []
    for argument in arguments:
        if not (named := re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", argument, re.DOTALL)):
            others.append(argument)
            continue
        if (key := named[1]) not in structure.options or key in options:
            known = ", ".join(f"{own}=" for own in structure.options) or "none"
            raise FormulaError(f"{name}() cannot take {key}= here. Its options are: {known}.")
        try:
            options[key] = ast.literal_eval(
                named[2].replace("TRUE", "True").replace("FALSE", "False")
            )
        except (ValueError, SyntaxError):
            raise FormulaError(f"In {name}(), {key}= must be a constant, not {named[2]}.") from None
    return replace(structure, **options), others


def _has_no_group(term: str) -> bool:
    return split(term, "|")[1:][-1:] in ([], ["1"])


def _read_call(part: str, name: str, structure: Covariance, inside: str) -> Iterator[RandomTerm]:
    structure, arguments = _with_options(name, structure, split(inside, ","))
    if not structure.has_bar:
        terms = [
            RandomTerm(part, "1", tuple(_column(own, f"{name}({inside})") for own in arguments))
        ]
    elif len(arguments) == 1 and not structure.needs_group and _has_no_group(arguments[0]):
        written = arguments[0] + " | 1" * (len(split(arguments[0], "|")) == 1)
        terms = [term._replace(factor=()) for term in _read_term(part, f"{written[:-1]}all")]
    elif len(arguments) == 1 and len(split(arguments[0], "|")) > 1:
        terms = list(_read_term(part, arguments[0]))
    else:
        raise FormulaError(f"Cannot read {name}({inside}). Write it as {name}(0 + x | g).")
    for term in terms:
        if term.independent:
            raise FormulaError(f"{name}() sets the correlations itself. Write a single '|' in it.")
        own = structure.read(WrittenTerm(term.effects, term.factor, term.tag))
        yield RandomTerm(part, own.effects, own.factor, own.tag, covariance=structure)


def _terms_in(
    part: str, name: str | None, inside: str, structures: Mapping[str, Covariance | None]
) -> list[RandomTerm]:
    """Those of one pair of brackets. `name` stands before them."""
    has_bar = len(split(inside, "|")) > 1
    if name is None or (name in ("us", "diag") and has_bar and name not in structures):
        found = list(_read_term(part, inside)) if has_bar else []
        return [term._replace(independent=True) for term in found] if name == "diag" else found
    if (structure := structures.get(name)) is not None:
        return list(_read_call(part, name, structure, inside))
    if name not in structures and re.match(r"[01]\s*(\||\+[^|]*\|)", inside):
        known = [key for key, own in structures.items() if own is not None]
        hint = _OTHER_NAMES.get(name) or suggestion(name, [*known, "us", "diag"])
        raise FormulaError(
            f"There is no covariance structure {name!r}. {hint} A matrix or a structure of your "
            f"own is passed as structures={{{name!r}: ...}}."
        )
    return []


def take_random_terms(
    part: str, text: str, structures: Mapping[str, Covariance | None]
) -> tuple[str, list[RandomTerm]]:
    """The formula without them, and those terms. A function of the user's has None."""
    text = _RANDOM_SMOOTH.sub(r"(1 | \1)", text)
    pieces, kept, place = list(tokens(text)), "", 0
    found: list[RandomTerm] = []
    words = ["+", *(match.group() for match, _ in pieces), "+"]
    for first, (match, depth) in enumerate(pieces):
        if (match.group(), depth) != ("(", 1):
            continue
        name = words[first] if re.fullmatch(NAME, words[first]) else None
        last = next(k for k in range(first, len(pieces)) if pieces[k][1] == 0)
        inside = text[match.end() : pieces[last][0].start()].strip()
        if not (terms := _terms_in(part, name, inside, structures)):
            continue
        first -= name is not None
        if words[first] != "+" or words[last + 2] not in "+-":
            term = f"{name or ''}({inside})"
            raise FormulaError(f"In {text!r}, {term} must stand alone, added with '+'.")
        found += terms
        kept += text[place : pieces[first][0].start()].rstrip().removesuffix("+").rstrip()
        place = pieces[last][0].end()
    if not found:
        return text, []
    rest = (kept + text[place:]).strip().removeprefix("+").strip()
    return rest or "1", found


def check_terms(terms: Sequence[RandomTerm]) -> None:
    if lagged := [term.effects for term in terms if "``" in term.effects + "".join(term.factor)]:
        raise FormulaError(
            f"A random effect cannot hold a lag, as {lagged[0].replace('`', '')!r} does."
        )
    tagged: dict[str | None, RandomTerm] = {}
    for term in (term for term in terms if term.tag):
        first = tagged.setdefault(term.tag, term)
        if frozenset(first.factor) != frozenset(term.factor):
            raise FormulaError(f"The tag {term.tag!r} joins effects of different groups.")
        if first.covariance != term.covariance:
            raise FormulaError(
                f"The tag {term.tag!r} joins terms of different structures. Give them the same "
                "name and options, such as nu= and time=."
            )


def learned_terms(
    terms: tuple[RandomTerm, ...], columns: Mapping[str, Column]
) -> tuple[RandomTerm, ...]:
    return tuple(
        term._replace(covariance=own and own.learned([columns[name] for name in term.factor]))
        for term, own in ((term, term.covariance) for term in terms)
    )


def slopes_name(index: int) -> str:
    """Under which a recipe knows the columns of that term."""
    return f"slopes {index}"


class Effect(NamedTuple):
    part: str
    label: str
    set: int


def groupings(terms: tuple[RandomTerm, ...]) -> list[tuple[Grouping, Covariance | None]]:
    """One for all the plain terms of each factor, and one for each other term or tag."""
    found: dict[object, tuple[Grouping, Covariance | None]] = {}
    for index, term in enumerate(terms):
        own, new = term.covariance, Grouping(term.factor)
        if own is not None and own.relates_levels:
            new = Grouping(term.factor, (), own.measured(term.factor), own.positions)
        key = frozenset(term.factor) if own is None else term.tag or index
        grouping = found[key][0] if key in found else new
        found[key] = grouping._replace(designs=(*grouping.designs, slopes_name(index))), own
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
