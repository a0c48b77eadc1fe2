"""Arithmetic and calls inside a formula's terms, interpreted without `eval`.

Columns are NumPy's, or JAX's when a study draws them on the device.
"""

import ast
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from zijax.errors import FormulaError
from zijax.formula import functions, smooths
from zijax.formula.columns import Column, Factor, Numbers, level_text
from zijax.formula.table import to_column
from zijax.numerics.arrays import is_traced, namespace

# Doubled backticks mark the column that stands for a lag().
NAME = r"``[^`]+``|`[^`]+`|(?:[^\W\d]|\.[^\W\d])[\w.]*"
STRING = r"\"[^\"]*\"|'[^']*'"
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
CONSTANTS = {"pi": math.pi, "np.pi": math.pi}
SMOOTH = "smooth"
"""Where an expression's memory keeps what s() or te() learned."""

_TOKEN = re.compile(rf"{STRING}|{NUMBER}|(?P<name>{NAME})|%in%|%%|!=|&&?|\|\|?|[\^!~#]")
# As in R, "&" and "|" bind more loosely than comparisons, and "^" is a power.
_SPELLINGS = {
    "^": "**",
    "%%": "%",
    "%in%": " in ",
    "!": " not ",
    "~": " not ",
    "#": "?",
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "TRUE": "True",
    "FALSE": "False",
    **{word: word for word in ("True", "False", "and", "or", "not", "in")},
}
_OPERATORS: dict[type, str] = {
    ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide",
    ast.Pow: "float_power", ast.Mod: "mod", ast.FloorDiv: "floor_divide",
    ast.USub: "negative", ast.UAdd: "positive",
}  # fmt: skip
_CONDITIONS: dict[type, str] = {
    ast.Eq: "equal", ast.NotEq: "not_equal", ast.Lt: "less", ast.LtE: "less_equal",
    ast.Gt: "greater", ast.GtE: "greater_equal", ast.In: "isin",
    ast.And: "logical_and", ast.Or: "logical_or", ast.Not: "logical_not",
}  # fmt: skip
_NODES = (
    ast.BinOp, ast.BoolOp, ast.Call, ast.Compare, ast.Constant, ast.List, ast.Load, ast.Name,
    ast.Tuple, ast.UnaryOp, ast.keyword, *_OPERATORS, *_CONDITIONS,
)  # fmt: skip


def as_written(text: str) -> str:
    return re.sub(r"``([^`]+)``", r"\1", text)


def _encode(name: str) -> str:
    """Any column name as a Python identifier."""
    return "_" + name.encode().hex()


def _decode(identifier: str | None) -> str:
    return bytes.fromhex((identifier or "")[1:]).decode()


def _respell(match: re.Match) -> str:
    token = match.group()
    if token in _SPELLINGS or not match.group("name"):
        return _SPELLINGS.get(token, token)
    return f" {_encode(token.strip('`'))} "


@dataclass(frozen=True)
class Expression:
    text: str
    tree: ast.expr
    key: str
    """The same for every spelling of one expression."""
    variables: tuple[str, ...]
    calls: tuple[str, ...]

    @property
    def label(self) -> str:
        return self.variables[0] if isinstance(self.tree, ast.Name) else as_written(self.text)


@lru_cache(maxsize=4096)
def parse_expression(text: str) -> Expression:
    source = _encode(text) if re.fullmatch(r"[^\W\d]\w*", text) else _TOKEN.sub(_respell, text)
    try:
        tree = ast.parse(f"({source})", mode="eval").body
        key = ast.dump(tree)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(f"Cannot read {text!r} in the formula.") from None
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    if (
        not all(isinstance(node, _NODES) for node in nodes)
        or not all(isinstance(node, ast.Name) for node in called)
        or any(isinstance(node, ast.keyword) and node.arg is None for node in nodes)
    ):
        raise FormulaError(
            f"{text!r} uses syntax that formulas do not offer. They take column names, numbers, "
            "arithmetic, comparisons and calls."
        )
    return _described(text, tree, key)


def _described(text: str, tree: ast.expr, key: str) -> Expression:
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    names = [node for node in nodes if isinstance(node, ast.Name)]
    variables = dict.fromkeys(_decode(node.id) for node in names if node not in called)
    calls = dict.fromkeys(_decode(node.id) for node in names if node in called)
    return Expression(text, tree, key, tuple(variables), tuple(calls))


def covariates_of(call: Expression) -> list[str]:
    """The labels of a call's unnamed arguments."""
    inside, depth, texts = call.text[call.text.index("(") + 1 : -1], 0, [""]
    for token in re.findall(rf"{STRING}|{NAME}|.", inside, re.DOTALL):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        texts[-1:] = [texts[-1], ""] if token == "," and not depth else [texts[-1] + token]
    return [parse_expression(text.strip()).label for text in texts[: len(call.tree.args)]]  # type: ignore[attr-defined]


@dataclass
class Scope:
    """Everything that an expression can reach."""

    columns: Mapping[str, Column]
    functions: Mapping[str, Callable]
    learned: dict[str, dict[str, dict[str, Any]]]
    """For each expression, the memory of each of its transforms, in the order they are called."""
    weights: Numbers | None = None
    """Given while the transforms are to learn."""


def evaluate(expression: Expression, scope: Scope) -> Any:
    try:
        with np.errstate(all="ignore"):  # the caller reports non-finite values by row
            return _Interpreter(expression, scope).value(expression.tree)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise FormulaError(f"Cannot compute {expression.text!r}: {error}") from error


def arguments_of(call: Expression, scope: Scope) -> tuple[list[Any], dict[str, Any]]:
    return _Interpreter(call, scope).arguments(call.tree)  # type: ignore[arg-type]


def plain_parts(expression: Expression, own: Collection[str]) -> list[Expression]:
    """The largest pieces that use a column and learn nothing from the fitted rows."""
    learning = {*functions.REMEMBERING, *smooths.NAMES} - set(own)

    def pieces(node: Any) -> list[Expression]:
        node = node.value if isinstance(node, ast.keyword) else node
        piece = _described(expression.text, node, ast.dump(node))
        if learning.isdisjoint(piece.calls):
            return [piece] * bool(piece.variables)
        inner = (n for n in ast.iter_child_nodes(node) if n is not getattr(node, "func", None))
        return [found for child in inner for found in pieces(child)]

    return pieces(expression.tree)


def _numeric(value: Any) -> Any:
    if isinstance(value, Factor | str):
        raise TypeError("it does arithmetic on text or categories. Convert them to numbers first.")
    return value


def _apply(name: str, *operands: Any) -> Any:
    xp = namespace(*operands)
    return getattr(xp, name)(*(xp.asarray(operand, float) for operand in operands))


def _condition(operator: ast.AST, *operands: Any) -> Numbers:
    """True and false as 1 and 0. NaN stays NaN, so that it is reported and not counted as 0."""
    name, xp = _CONDITIONS[type(operator)], namespace(*operands)
    if isinstance(operands[-1], Factor) and not isinstance(operands[0], Factor):
        operands = operands[::-1]
    if not isinstance(factor := operands[0], Factor):
        unknown = reduce(
            xp.logical_or, [xp.isnan(_numeric(o)) for o in operands if type(o) is not list]
        )
        test = getattr(xp, name)
        return xp.where(unknown, np.nan, test(*map(xp.asarray, operands)))
    if not isinstance(operator, ast.Eq | ast.NotEq | ast.In):
        raise TypeError("text and categories can only be compared with ==, != or %in%.")
    levels, other, test = np.array(factor.levels), operands[1], getattr(np, name)
    if isinstance(other, Factor):
        return test(levels[factor.codes], np.array(other.levels)[other.codes]).astype(float)
    if isinstance(other, np.ndarray):
        raise TypeError("it compares categories with a numeric column.")
    wanted = list(map(level_text, other)) if isinstance(other, list) else level_text(other)
    return namespace(factor.codes).asarray(test(levels, wanted), float)[factor.codes]


class _Interpreter:
    def __init__(self, expression: Expression, scope: Scope):
        self.text, self.root = expression.text, expression.tree
        self.scope, self.transforms = scope, 0

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() | str() as constant):
                return constant
            case ast.Name(id=identifier):
                name = _decode(identifier)
                return self.scope.columns[name] if name in self.scope.columns else CONSTANTS[name]
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return list(map(self.value, items))
            case ast.UnaryOp(op=ast.Not() as operator, operand=operand):
                return _condition(operator, self.number(operand))
            case ast.UnaryOp(op=operator, operand=operand):
                return _apply(_OPERATORS[type(operator)], self.number(operand))
            case ast.BinOp(left=left, op=binary, right=right):
                return _apply(_OPERATORS[type(binary)], self.number(left), self.number(right))
            case ast.BoolOp(op=joining, values=operands):
                return reduce(lambda a, b: _condition(joining, a, b), map(self.number, operands))
            case ast.Compare(left=left, ops=operators, comparators=rest):
                sides = list(map(self.value, [left, *rest]))
                return math.prod(map(_condition, operators, sides, sides[1:]))
            case ast.Call(func=ast.Name(id=identifier)):
                name = _decode(identifier)
                if name in smooths.NAMES and name not in self.scope.functions:
                    return self.smooth(name, node)
                return self.call(name, *self.arguments(node))
        raise TypeError("it holds a constant that is neither a real number nor text.")

    def number(self, node: ast.expr) -> Any:
        return _numeric(self.value(node))

    def arguments(self, call: ast.Call) -> tuple[list[Any], dict[str, Any]]:
        named = {_decode(keyword.arg): self.value(keyword.value) for keyword in call.keywords}
        return list(map(self.value, call.args)), named

    def smooth(self, name: str, call: ast.Call) -> Column:
        if call is not self.root:
            raise TypeError(f"{name}(...) must stand alone as a term, added with '+'.")
        memory = self.scope.learned.setdefault(self.text, {}).setdefault(SMOOTH, {})
        weights = self.scope.weights
        return smooths.smooth_columns(name, self.text, memory, weights, *self.arguments(call))

    def call(self, name: str, args: list[Any], named: dict[str, Any]) -> Any:
        if name in self.scope.functions:
            return _call_own(name, self.scope.functions[name], args, named)
        if name in functions.ANY_COLUMN:
            return functions.ANY_COLUMN[name](*args, **named)
        args = list(map(_numeric, args))
        if name not in functions.REMEMBERING:
            return functions.NUMERIC[name.removeprefix("np.")](*args, **named)
        if not args or np.ndim(args[0]) != 1 or isinstance(args[0], list):
            raise TypeError(f"the first argument of {name} must be a single column.")
        if not is_traced(args[0]) and not np.isfinite(args[0]).all():
            return args[0]  # learning from it would spread the fault to every row
        self.transforms += 1
        learned = self.scope.learned.setdefault(self.text, {}).setdefault(str(self.transforms), {})
        return functions.REMEMBERING[name](
            functions.Memory(learned, self.scope.weights), *args, **named
        )


def _call_own(name: str, function: Callable, args: list[Any], named: dict[str, Any]) -> Column:
    def plain(value: Any) -> Any:
        if isinstance(value, Factor):
            return np.array(value.levels, object)[value.codes]
        return value.T.copy() if isinstance(value, np.ndarray) or is_traced(value) else value

    result = function(*map(plain, args), **{key: plain(value) for key, value in named.items()})
    if is_traced(result):
        return result.astype(float).T
    if np.ndim(result) == 2:
        return np.asarray(result, float).T
    return to_column(result, f"The result of {name}")
