"""Read linear functions of the coefficients from text, as in "x = 0" or "zero.x >= 2 * z"."""

import re
from collections import Counter

import numpy as np
from jaxtyping import Float

from zijax.errors import FormulaError, ModelError, suggestion
from zijax.formula.coding import INTERCEPT
from zijax.formula.expressions import Scope, evaluate
from zijax.formula.parser import split
from zijax.formula.syntax import NUMBER, parse_expression

Labels = list[tuple[str, str]]


def _places(labels: Labels) -> dict[str, int]:
    """By every name that a coefficient has."""
    widths = Counter(part for part, _ in labels)
    # A part that is only an intercept, as a nonlinear parameter is, needs no more than its name.
    known = {p: j for j, (p, term) in enumerate(labels) if term == INTERCEPT and widths[p] == 1}
    main = {term: j for j, (part, term) in enumerate(labels) if part == "main"}
    known |= {name: j for name, j in main.items() if not re.fullmatch(NUMBER, name)}
    known |= {f"{part}.{term}": j for j, (part, term) in enumerate(labels)}
    return known | {f"`{term}`": j for term, j in main.items()}


class LinearText:
    """`what` is its name in errors.

    Attributes:
        statements: the pieces between commas, with a plain word in place of each coefficient.
    """

    def __init__(self, text: str, labels: Labels, what: str):
        self.text, self.labels, self.what, self.known = text, labels, what, _places(labels)
        names = "|".join(map(re.escape, sorted(self.known, key=len, reverse=True)))
        self.written: dict[str, str] = {}

        def coded(match: re.Match) -> str:
            self.written[code := f"_{self.known[match[1]]}_"] = match[1]
            return code

        self.statements = split(re.sub(rf"(?<![\w.])({names})(?![\w.(\[:])", coded, text), ",")
        # A linear function is known from the origin and the unit vectors; two more points check it.
        self.probes = np.random.default_rng(0).uniform(1, 2, len(labels)) * np.array([[1], [-1e6]])
        points = np.vstack([np.zeros(len(labels)), np.eye(len(labels)), self.probes])
        self.scope = Scope({f"_{j}_": column for j, column in enumerate(points.T)}, {}, {})

    def decoded(self, side: str) -> str:
        return re.sub(r"_\d+_", lambda match: self.written.get(match[0], match[0]), side)

    def _at_points(self, side: str) -> np.ndarray:
        try:
            expression = parse_expression(side)
        except FormulaError:
            unknown = self.decoded(side)
        else:
            foreign = [name for name in expression.variables if name not in self.scope.columns]
            if not (foreign or expression.calls):
                return evaluate(expression, self.scope) + np.zeros(len(self.labels) + 3)
            unknown = [*expression.calls, *foreign][0]
        hint = suggestion(unknown, self.known)
        raise ModelError(f"{unknown!r} in the {self.what} is no coefficient. {hint}")

    def difference(self, first: str, second: str) -> tuple[Float[np.ndarray, " weights"], float]:
        """The first side less the second is `weights @ coef - value`."""
        left, right = self._at_points(first), self._at_points(second)
        weights = (left[1:-2] - left[0]) - (right[1:-2] - right[0])
        value, size = right[0] - left[0], np.abs(left[0]) + np.abs(right[0])
        error = np.abs(self.probes @ weights - value - (left - right)[-2:])
        if not np.all(error <= 1e-7 * (np.abs(self.probes) @ np.abs(weights) + size)):
            raise ModelError(f"The {self.what} {self.text!r} is not linear in the coefficients.")
        return weights, value
