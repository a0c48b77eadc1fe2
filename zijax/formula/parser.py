"""Split a formula into its response and its parts, and expand each part into terms.

formulaic does the algebra of `+ - * / : ^`. It evaluates nothing: every name and call is
replaced by a placeholder before it sees the text.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from zijax.errors import FormulaError
from zijax.formula.syntax import NAME, NUMBER, STRING, parse_expression

_PIECE = re.compile(rf"{STRING}|{NUMBER}|{NAME}|%in%|%%|%/%|\*\*|\S")


@dataclass(frozen=True)
class Terms:
    """The right side of one part's formula."""

    terms: tuple[tuple[str, ...], ...]
    """Each term is the texts of the expressions that it multiplies; the intercept has none."""
    offsets: tuple[str, ...] = ()
    random: bool = False
    """Whether these are the columns of a random term, which are neither scaled nor a part."""
    has_other_intercept: bool = False
    """Whether something else gives the part its level, so that factors keep a reference level."""
    is_deferred: bool = False
    """Whether such columns are only learned for now, and not built."""

    @property
    def expressions(self) -> list[str]:
        return list(dict.fromkeys([text for term in self.terms for text in term] + [*self.offsets]))


def tokens(text: str) -> Iterator[tuple[re.Match, int]]:
    """Each token, with the depth of brackets just after it."""
    depth = 0
    for match in _PIECE.finditer(text):
        depth += (match.group() in "([{") - (match.group() in ")]}")
        if depth < 0:
            break
        yield match, depth
    if depth:
        raise FormulaError(f"The brackets in {text!r} do not match.")


def split(text: str, separator: str) -> list[str]:
    """Split at a character, wherever it is outside brackets and quotes."""
    cuts = [m.start() for m, depth in tokens(text) if depth == 0 and m.group() == separator]
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def split_formula(formula: str) -> tuple[str, str, str | None]:
    """The response, the main part, and what follows `|`."""
    sides = split(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"The formula must be text like 'y ~ x + z', not {formula!r}.")
    main, *rest = split(sides[1], "|")
    if len(rest) > 1 or not all([main, *rest]):
        raise FormulaError(f"{formula!r} needs terms on both sides of a single '|'.")
    return sides[0], main, rest[0] if rest else None


def right_side(formula: str, argument: str) -> str:
    sides = split(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or sides[0] or not sides[1]:
        raise FormulaError(
            f"{argument} must be a one-sided formula such as '~ 1' or '~ x', not {formula!r}."
        )
    return sides[1]


def _atoms(text: str) -> Iterator[tuple[str, bool]]:
    """The operators, and each name or whole call (marked True)."""
    pieces, index = list(tokens(text)), 0
    while index < len(pieces):
        match, depth = pieces[index]
        is_name = re.fullmatch(NAME, match.group()) is not None
        if is_name and index + 1 < len(pieces) and pieces[index + 1][0].group() == "(":
            index = next(i for i in range(index + 1, len(pieces)) if pieces[i][1] == depth)
        # As in R, x %% 2 needs no I().
        if is_name and index + 2 < len(pieces) and pieces[index + 1][0].group() in ("%%", "%/%"):
            index += 2
        yield text[match.start() : pieces[index][0].end()], is_name
        index += 1


def _check_operator(token: str, previous: str, text: str) -> None:
    if token == "|":
        raise FormulaError(
            f"{text!r} has a '|' out of place. A random effect is written + (1 | g)."
        )
    if re.fullmatch(NUMBER, token):
        is_power = previous in ("^", "**") and token.isdigit() and 0 < int(token) < 10
        if not (is_power or (token in ("0", "1") and previous in ("", "+", "-", "("))):
            raise FormulaError(
                f"The number {token} in {text!r} is no term. Put arithmetic in I(...)."
            )
    elif token not in ("+", "-", "*", "/", ":", "^", "**", "(", ")", "."):
        raise FormulaError(f"Unexpected {token!r} in {text!r}. Put arithmetic in I(...).")


def _removes_intercept(words: list[str]) -> bool:
    """As in R, the last 0 or 1 decides, even in brackets, where formulaic would overlook it."""
    # The signs of the operand being read, of its summand, and of the bracket around them.
    removed, operand, summand, bracket, outer = False, 1, 1, 1, []
    for previous, word in pairwise(["(", *words]):
        if word == "(":
            outer.append((summand, bracket))
            summand = bracket = operand
        elif word == ")":
            summand, bracket = outer.pop()
        elif word in ("*", "/", ":"):
            operand = summand
        elif word in ("+", "-"):
            sign = 1 if word == "+" else -1
            if previous in ("(", "+", "-", "*", "/", ":"):
                operand *= sign
            else:
                operand = summand = sign * bracket
        elif word in ("0", "1") and previous not in ("^", "**"):
            removed = (word == "0") == (operand > 0)
    return removed


def _expand(words: list[str], text: str) -> list[list[str]]:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        found = [[factor.expr for factor in term.factors] for term in Formula(" ".join(words))]
    # The last two come from a power of 0, and from nesting within no term.
    except (FormulaicError, RecursionError, StopIteration, TypeError):
        raise FormulaError(f"Cannot read {text!r}: an operator or a term is missing.") from None
    return [term for term in found if term != ["1"]] if _removes_intercept(words) else found


@lru_cache(maxsize=512)
def parse_terms(text: str, others: Sequence[str] = ()) -> Terms:
    """`others` are the columns that `.` stands for."""
    text = re.sub(r"\b(base|mgcv|splines|stats)::(?=[\w.]+\()", "", text)
    placeholders: dict[str, str] = {}
    texts: dict[str, str] = {}

    def placeholder(atom: str) -> str:
        name = placeholders.setdefault(parse_expression(atom).key, f"v{len(placeholders)}")
        texts.setdefault(name, atom)
        return name

    words: list[str] = []
    dots: dict[str, list[str]] = {}
    for atom, is_name in _atoms(text):
        previous = words[-1] if words else ""
        if not is_name:
            _check_operator(atom, previous, text)
        if atom in ("^", "**") and previous in texts:
            name = texts[previous]
            raise FormulaError(
                f"{name}{atom}... would mean just {name}. For a power, write I({name}^2)."
            )
        if atom == ".":
            if not others:
                raise FormulaError(f"The '.' in {text!r} has no other columns to stand for.")
            members = [placeholder(f"`{name}`") for name in others]
            words.append(f"({' + '.join(members)})")
            dots[words[-1]] = members
        else:
            words.append(placeholder(atom) if is_name else atom)
    signs, operands = ["+", *words[1::2]], words[::2]
    has_intercept = operands[:1] != ["0"]
    if not has_intercept and "1" not in operands:
        signs, operands = signs[1:], operands[1:]
    is_sum = len(words) % 2 and all(
        (sign, word) == ("+", "1") or (sign in ("+", "-") and (word in texts or word in dots))
        for sign, word in zip(signs, operands, strict=True)
    )
    # Importing formulaic would noticeably slow the first fit of a plain sum of terms, and it takes
    # long over thousands.
    expanded: list[list[str]] = []
    if is_sum:
        kept: dict[str, None] = {}
        for sign, word in zip(signs, operands, strict=True):
            for member in dots.get(word, [word]):
                kept.setdefault(member) if sign == "+" else kept.pop(member, None)
        expanded = [*[[]] * has_intercept, *([word] for word in kept)]
    else:
        expanded = _expand(words, text)

    terms, offsets = [], []
    for names in expanded:
        term = tuple(texts[name] for name in names if name in texts)
        if len(term) == 1 and (offset := re.fullmatch(r"offset\s*\((.*)\)", term[0], re.DOTALL)):
            offsets.append(offset.group(1).strip())
        else:
            terms.append(term)
    if len(offsets) < sum(re.match(r"offset\s*\(", atom) is not None for atom in texts.values()):
        raise FormulaError(f"In {text!r}, offset(...) must stand alone as a term, added with '+'.")
    return Terms(tuple(dict.fromkeys(terms)), tuple(offsets))


@lru_cache(maxsize=512)
def uses_dot(text: str) -> bool:
    return any(atom == "." for atom, _ in _atoms(text))
