"""Read a nonlinear formula: what in it depends on a parameter, and what on the data alone."""

import ast
import copy
import math
import re
from collections.abc import Collection, Mapping
from numbers import Real

import pandas as pd

from zijax import plugins
from zijax.errors import FormulaError, ModelError
from zijax.formula.expressions import CONSTANTS
from zijax.formula.functions import NUMERIC, check_known
from zijax.formula.parser import split, tokens
from zijax.formula.syntax import decode, described, parse_expression

MAIN = "main"
"""In another part's expression, the main predictor."""
_RESERVED = (MAIN, "zero", "dispersion", "trials", *CONSTANTS)


def read_starts(given: object, parts: Collection[str]) -> dict[str, float]:
    if not (isinstance(given, Mapping | pd.Series) and len(given)):
        raise ModelError(
            "nonlinear must map each parameter's name to its starting value, such as "
            "{'a': 1.0, 'rate': 0.1}."
        )
    for name, value in given.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise ModelError(f"A nonlinear parameter needs a plain word as its name, not {name!r}.")
        if name in (*_RESERVED, *parts):
            raise ModelError(f"The name {name!r} is taken. Give that parameter another.")
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise ModelError(f"The start of {name!r} must be a finite number, not {value!r}.")
    return {str(name): float(value) for name, value in given.items()}


def mentions(formula: str, names: Collection[str]) -> bool:
    """It parses nothing, since a linear formula is no expression."""
    words = [match.group() for match, _ in tokens(formula)]
    pairs = zip(words, [*words[1:], ""], strict=True)
    return any(word in names and following != "(" for word, following in pairs)


def without_offsets(formula: str) -> tuple[str, str]:
    """The expression, and a linear formula of the offsets that are added to it."""
    summands = split(formula, "+")
    offsets = [text for text in summands if _is_offset(text)]
    return " + ".join(t for t in summands if t not in offsets), " + ".join(["0", *offsets])


def _is_offset(text: str) -> bool:
    depths = [depth for _, depth in tokens(text)]
    return bool(re.match(r"offset\s*\(", text)) and all(depths[1:-1])


def _as_text(node: ast.expr) -> str:
    node = copy.deepcopy(node)
    called = [inner.func for inner in ast.walk(node) if isinstance(inner, ast.Call)]
    for inner in ast.walk(node):
        if isinstance(inner, ast.Name):
            name = decode(inner.id)
            inner.id = name if inner in called or name.isidentifier() else f"`{name}`"
        elif isinstance(inner, ast.keyword):
            inner.arg = decode(inner.arg)
    return ast.unparse(node)


class ExpressionReader(ast.NodeTransformer):
    """It replaces each largest piece that holds columns and no parameter by a numbered input.

    The formulas' own machinery computes those, so they may learn from the data or compare labels.
    What is left is Python's syntax, and is the same whatever the columns are called.
    """

    def __init__(self, parameters: Collection[str], functions: Collection[str]):
        self.parameters, self.functions = parameters, functions
        self.inputs: list[str] = []
        """Each is a term of a formula."""
        self.called: dict[str, None] = {}
        """The user's functions that take a parameter."""

    def read(self, part: str, text: str) -> str:
        if "|" in text and re.search(r"\(\s*[01]\b[^()]*\|", text):
            raise FormulaError("A nonlinear formula cannot hold a random effect.")
        expression = parse_expression(text)
        if part == MAIN and MAIN in expression.variables:
            raise FormulaError(
                "In a nonlinear formula, 'main' is the main predictor, which cannot depend on "
                "itself. If it is a column, rename that."
            )
        if smooths := {*expression.calls} & {*plugins.smooth_functions()} - {*self.functions}:
            raise FormulaError(
                f"{min(smooths)}() cannot stand in a nonlinear formula. Write a parameter there, "
                "and give it the smooth, as in parts={'b': '~ s(x)'}."
            )
        return ast.unparse(self.visit(copy.deepcopy(expression.tree)))

    def visit(self, node: ast.AST) -> ast.expr:
        if not isinstance(node, ast.expr):  # an operator
            return super().visit(node)
        variables = {*described("", node, "").variables} - {*CONSTANTS}
        if variables and not variables & {*self.parameters, MAIN}:
            return self._input(node)
        return super().visit(node)

    def _input(self, node: ast.expr) -> ast.Subscript:
        term = _as_text(node) if isinstance(node, ast.Name | ast.Call) else f"I({_as_text(node)})"
        self.inputs += [term] * (term not in self.inputs)
        return ast.Subscript(ast.Name("inputs"), ast.Constant(self.inputs.index(term)))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = decode(node.id)
        if name in CONSTANTS:
            return ast.Constant(CONSTANTS[name])
        return ast.Subscript(ast.Name("predictors"), ast.Constant(name))

    def visit_Call(self, node: ast.Call) -> ast.Call:
        assert isinstance(node.func, ast.Name)  # the parser allows no other calls
        if (name := decode(node.func.id)) in self.functions:
            self.called[name] = None
        elif name.removeprefix("np.") not in (*NUMERIC, "I"):
            check_known(name, list(self.functions))
            raise FormulaError(f"{name}() cannot take a parameter. Apply it to columns alone.")
        named = [ast.keyword(decode(own.arg), self.visit(own.value)) for own in node.keywords]
        function = ast.Subscript(ast.Name("functions"), ast.Constant(name))
        return ast.Call(function, list(map(self.visit, node.args)), named)
