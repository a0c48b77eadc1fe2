"""From the text of `constraints=` to a polyhedron in the user's coefficients."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from zijax.errors import ModelError
from zijax.hypotheses.linear_text import Labels, LinearText

_EXAMPLE = "such as 'x >= 0, x + z = 1'"
_RELATION = re.compile(r"\s*(<=|>=|==|=|<|>)\s*")
_JOINT = re.compile(r"\b(?:and|or)\b|[;&|]")


class Statement(NamedTuple):
    """`weights @ coef` is at least `value`, or equal to it."""

    weights: np.ndarray
    value: float
    is_equation: bool
    text: str


def read_text(given: object) -> str:
    listed = [given] if isinstance(given, str) else given
    if not (isinstance(listed, list | tuple) and all(isinstance(one, str) for one in listed)):
        raise ModelError(f"constraints must be text, {_EXAMPLE}, or a list of such texts.")
    if not all(one.strip() for one in listed):
        raise ModelError(f"A constraint is empty. Write one {_EXAMPLE}.")
    return ", ".join(listed)


def statements_of(text: str, labels: Labels) -> Iterator[Statement]:
    """One for each sign of a relation, so that "0 <= x <= 1" gives two."""
    reader = LinearText(text, labels, "constraint")
    for statement in reader.statements:
        if joint := _JOINT.search(statement):
            raise ModelError(
                f"Constraints cannot be joined by {joint[0]!r}. Put commas between them, "
                f"{_EXAMPLE}; all of them then hold."
            )
        pieces = _RELATION.split(statement)
        if len(pieces) < 3 or not all(pieces) or "!" in statement:
            raise ModelError(
                f"The constraint {reader.decoded(statement)!r} must compare two sides by =, <= or "
                f">=, {_EXAMPLE}."
            )
        for left, sign, right in zip(pieces[:-1:2], pieces[1::2], pieces[2::2], strict=True):
            weights, value = reader.difference(*((right, left) if "<" in sign else (left, right)))
            written = reader.decoded(f"{left} {sign} {right}")
            if not weights.any():
                raise ModelError(f"The constraint {written!r} depends on no coefficient.")
            yield Statement(weights, value, sign in ("=", "=="), written)
