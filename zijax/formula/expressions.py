"""Compute the expressions in a formula's terms, without `eval`.

Columns are NumPy's, or JAX's when a study draws them on the device.
"""

import ast
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeGuard, TypeVar

import numpy as np

from zijax import plugins
from zijax.errors import FormulaError
from zijax.formula import categories, functions
from zijax.formula.categories import Date
from zijax.formula.columns import (
    TRUTHS,
    Column,
    Factor,
    Numbers,
    has_rounded_labels,
    level_text,
    require_exact,
)
from zijax.formula.contrasts import Contrast
from zijax.formula.memory import Learned, Memory
from zijax.formula.reading import to_column
from zijax.formula.scaling import require_moderate
from zijax.formula.syntax import CONDITIONS, OPERATORS, Expression, decode, described
from zijax.formula.transforms import TRANSFORMS
from zijax.numerics.arrays import is_traced, namespace

Value = Column | float | str | Contrast | Date | list["Value"]
"""What an expression, or a part of one, can stand for."""

Operand = TypeVar("Operand")

CONSTANTS = {"pi": math.pi, "np.pi": math.pi, "Inf": math.inf, "np.inf": math.inf}
SMOOTH = "smooth"
"""Where an expression's memory keeps what s() or te() learned."""
_SQUARING = ("bs", "ns", "np.std", "np.var", "poly", "scale", "sd", "standardize", "var")
_OF_DATES = ("max", "mean", "median", "min")
DATES = "Write C(...) to use them as categories, or as.numeric(...) for a number of days."


@dataclass
class Scope:
    """Everything that an expression can reach."""

    columns: Mapping[str, Column]
    functions: Mapping[str, Callable]
    learned: dict[str, dict[str, Learned]]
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
    assert isinstance(call.tree, ast.Call)
    return _Interpreter(call, scope).arguments(call.tree)


def _function_name(call: ast.Call) -> str:
    assert isinstance(call.func, ast.Name)  # the parser allows no other calls
    return decode(call.func.id)


def _labels_its_levels(name: str, arguments: int, options: Collection[str]) -> bool:
    """Whether this call renames levels that it must learn from the fitted rows."""
    is_bare = arguments == 1 and "levels" not in options
    return name in ("C", "factor", "ordered") and "labels" in options and is_bare


def _learns(node: ast.AST, own: Collection[str]) -> bool:
    if not isinstance(node, ast.Call) or (name := _function_name(node)) in own:
        return False
    if _labels_its_levels(name, len(node.args), [decode(option.arg) for option in node.keywords]):
        return True
    if name == "cut":  # only if it is given a number of intervals
        named = [keyword.value for keyword in node.keywords if decode(keyword.arg) == "breaks"]
        return any(isinstance(breaks, ast.Constant) for breaks in [*node.args[1:2], *named])
    return name != "relevel" and name in (
        *TRANSFORMS,
        *functions.RECODING,
        *plugins.smooth_functions(),
    )


def has_smooth(expression: Expression, own: Collection[str]) -> bool:
    """`own` are the names of the user's functions."""
    return any(name in plugins.smooth_functions() and name not in own for name in expression.calls)


def learns(expression: Expression, own: Collection[str]) -> bool:
    """Whether it depends on all the fitted rows. `own` are the names of the user's functions."""
    return any(_learns(node, own) for node in ast.walk(expression.tree))


def plain_parts(expression: Expression, own: Collection[str]) -> list[Expression]:
    """The largest pieces that use a column and learn nothing from the fitted rows."""

    def pieces(node: Any) -> list[Expression]:
        node = node.value if isinstance(node, ast.keyword) else node
        if not learns(piece := described(expression.text, node, ast.dump(node)), own):
            return [piece] * bool(piece.variables)
        inner = (n for n in ast.iter_child_nodes(node) if n is not getattr(node, "func", None))
        return [found for child in inner for found in pieces(child)]

    return pieces(expression.tree)


def learned_cuts(expression: Expression, own: Collection[str]) -> list[Expression]:
    """The calls of cut() whose breaks may come from the fitted rows, the innermost first."""
    if not expression.calls:
        return []
    calls = (node for node in ast.walk(expression.tree) if isinstance(node, ast.Call))
    cuts = [call for call in calls if _function_name(call) in {"cut"} - {*own}]
    pieces = (described(expression.text, call, ast.dump(call)) for call in cuts[::-1])
    return [piece for piece in pieces if learns(piece, own)]


def used_as_labels(expressions: Iterable[Expression], own: Collection[str]) -> dict[str, bool]:
    """For each column that they use, whether they only make it a factor or test it for equality."""
    found: dict[str, bool] = {}
    for expression in expressions:
        if expression.name is not None:
            found[expression.name] = False
            continue
        nodes = list(ast.walk(expression.tree))
        labels: list[ast.expr] = []
        called: list[ast.expr] = []
        for node in nodes:
            if isinstance(node, ast.Call):
                called.append(node.func)
                if (name := _function_name(node)) in {*functions.FACTOR_MAKING, "relevel"} - {*own}:
                    labels += node.args
            elif isinstance(node, ast.Compare) and isinstance(
                node.ops[0], ast.Eq | ast.NotEq | ast.In
            ):
                labels += [node.left, node.comparators[0]] * (len(node.ops) == 1)
        for node in nodes:
            if isinstance(node, ast.Name) and node not in called:
                name = decode(node.id)
                found[name] = found.get(name, True) and node in labels
    return found


def _numeric(value: Operand) -> Operand:
    """The value itself, unless it is text or a factor."""
    if _is_dates(value):
        raise TypeError(f"it does arithmetic on dates or durations. {DATES}")
    if isinstance(value, Factor | str):
        raise TypeError("it does arithmetic on text or categories. Convert them to numbers first.")
    return value


def _apply(name: str, *operands: Value) -> Numbers:
    xp = namespace(*operands)
    return getattr(xp, name)(*(xp.asarray(operand, float) for operand in operands))


def _arithmetic(operator: ast.AST, left: Any, right: Any) -> Numbers:
    if isinstance(operator, ast.Sub) and _is_dates(left) and _is_dates(right):
        return categories.as_days(left) - categories.as_days(right)
    if isinstance(operator, ast.Mod) and isinstance(left, np.ndarray) and has_rounded_labels(left):
        raise TypeError(
            "a float has lost the last digits of numbers beyond 2^53. Store the remainder as a "
            "column."
        )
    found = _apply(OPERATORS[type(operator)], _numeric(left), _numeric(right))
    is_product = isinstance(operator, ast.Mult | ast.Pow) and isinstance(found, np.ndarray)
    if (
        is_product
        and np.size(found) > 1
        and not found.any()
        and np.any(np.logical_and(left, right))
    ):
        raise TypeError("its values are too small for a float. Rescale the column.")
    return found


def _is_dates(value: object) -> TypeGuard[Factor | Date]:
    return isinstance(value, Date) or (isinstance(value, Factor) and value.dates)


def _unquoted(constant: Value) -> Value:
    """As in R, a number may be compared with one in quotes."""
    if isinstance(constant, list):
        return list(map(_unquoted, constant))
    if not isinstance(constant, str):
        return constant
    try:
        return TRUTHS[constant] if constant in TRUTHS else ast.literal_eval(constant) + 0
    except (ValueError, SyntaxError, TypeError):
        raise TypeError(f"it compares numbers with the text {constant!r}.") from None


def _condition(operator: ast.AST, *operands: Any) -> Numbers:
    """True and false as 1 and 0. NaN stays NaN, so that it is reported and not counted as 0."""
    name, xp = CONDITIONS[type(operator)], namespace(*operands)
    dates = next((o for o in operands if isinstance(o, Factor) and o.dates), None)
    is_ordering = isinstance(operator, ast.Lt | ast.LtE | ast.Gt | ast.GtE)
    if dates and (is_ordering or any(isinstance(o, Date) for o in operands)):
        operands = tuple(
            categories.in_days(o, dates)
            if isinstance(o, str)
            else categories.as_days(o)
            if _is_dates(o)
            else _numeric(dates)
            for o in operands
        )
    if isinstance(operands[-1], Factor) and not isinstance(operands[0], Factor):
        operands = operands[::-1]
    if not isinstance(factor := operands[0], Factor):
        if isinstance(operator, ast.Eq | ast.NotEq | ast.In):
            operands = tuple(map(_unquoted, operands))
            for constant in (o for o in operands if type(o) in (int, list)):
                require_exact(
                    np.array(
                        [v for v in np.ravel(np.array(constant, object)) if type(v) is int], float
                    ),
                    "It",
                )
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
    named = other if isinstance(other, list) else [other]
    if any(isinstance(level, Date) for level in named):
        raise TypeError("a summary of dates can only be compared with dates, and not by %in%.")
    wanted = [factor.spelling_of(level_text(level)) for level in named]
    found = test(levels, wanted if isinstance(other, list) else wanted[0])
    return namespace(factor.codes).asarray(np.append(found, np.nan))[factor.codes]


class _Interpreter:
    def __init__(self, expression: Expression, scope: Scope):
        self.text, self.root = expression.text, expression.tree
        self.scope, self.transforms = scope, 0

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() | str() as constant):
                return constant
            case ast.Name(id=identifier):
                name = decode(identifier)
                return self.scope.columns[name] if name in self.scope.columns else CONSTANTS[name]
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return list(map(self.value, items))
            case ast.UnaryOp(op=ast.Not() as operator, operand=operand):
                return _condition(operator, self.number(operand))
            case ast.UnaryOp(op=operator, operand=operand):
                return _apply(OPERATORS[type(operator)], self.number(operand))
            case ast.BinOp(left=left, op=binary, right=right):
                return _arithmetic(binary, self.value(left), self.value(right))
            case ast.BoolOp(op=joining, values=operands):
                return reduce(lambda a, b: _condition(joining, a, b), map(self.number, operands))
            case ast.Compare(left=left, ops=operators, comparators=rest):
                sides = list(map(self.value, [left, *rest]))
                return math.prod(map(_condition, operators, sides, sides[1:]))
            case ast.Call(func=ast.Name(id=identifier)):
                name = decode(identifier)
                if name in plugins.smooth_functions() and name not in self.scope.functions:
                    return self.smooth(name, node)
                return self.call(name, *self.arguments(node))
        raise TypeError("it holds a constant that is neither a real number nor text.")

    def number(self, node: ast.expr) -> Value:
        return _numeric(self.value(node))

    def arguments(self, call: ast.Call) -> tuple[list[Value], dict[str, Value]]:
        named = {decode(keyword.arg): self.value(keyword.value) for keyword in call.keywords}
        return list(map(self.value, call.args)), named

    def smooth(self, name: str, call: ast.Call) -> Column:
        if call is not self.root:
            raise TypeError(f"{name}(...) must stand alone as a term, added with '+'.")
        memory = self.scope.learned.setdefault(self.text, {}).setdefault(SMOOTH, {})
        weights = self.scope.weights
        return plugins.smooth_functions()[name](self.text, memory, weights, *self.arguments(call))

    def call(self, name: str, args: list[Any], named: dict[str, Value]) -> Any:
        if name in self.scope.functions:
            return _call_own(name, self.scope.functions[name], args, named)
        named = {option.replace(".", "_"): value for option, value in named.items()}
        if _labels_its_levels(name, len(args), named):
            named["levels"] = self.memory().recall(
                "levels", lambda _: categories.levels_to_label(args[0])
            )
        if name in functions.ANY_COLUMN:
            return functions.ANY_COLUMN[name](*args, **named)
        if (
            name in ("ifelse", "where", "np.where")
            and len(args) == 3
            and not named
            and all(isinstance(side, Factor | str) for side in args[1:])
        ):
            return categories.choice(_numeric(args[0]), *args[1:])
        if name in ("min", "max") and args[1:]:
            raise TypeError(f"{name}() is of a whole column. Row by row, write p{name}().")
        if args and _is_dates(args[0]) and name.removeprefix("np.") in _OF_DATES:
            return Date(self.call(name, [categories.as_days(args[0]), *args[1:]], named))
        if name == "as.numeric" and len(args) == 1 and isinstance(args[0], Date) and not named:
            return args[0].days
        if name not in functions.RECODING:
            args = list(map(_numeric, args))
        if (function := functions.RECODING.get(name) or TRANSFORMS.get(name)) is None:
            return (functions.NUMERIC.get(name) or functions.NUMERIC[name.removeprefix("np.")])(
                *args, **named
            )
        first = getattr(args[0], "codes", args[0]) if args else 0
        if np.ndim(first) != 1 or isinstance(first, list):
            raise TypeError(f"the first argument of {name} must be a single column.")
        if not is_traced(first) and not np.isfinite(first).all():
            return first  # learning from it would spread the fault to every row
        if self.scope.weights is not None and name in _SQUARING:
            require_moderate(np.abs(first).max(), "Its column")
        return function(self.memory(), *args, **named)

    def memory(self) -> Memory:
        """That of the next call that learns."""
        self.transforms += 1
        learned = self.scope.learned.setdefault(self.text, {}).setdefault(str(self.transforms), {})
        return Memory(learned, self.scope.weights)


def _call_own(name: str, function: Callable, args: list[Value], named: dict[str, Value]) -> Column:
    def plain(value: Any) -> object:
        if isinstance(value, Factor):
            return np.array(value.levels, object)[value.codes]
        return value.T.copy() if isinstance(value, np.ndarray) or is_traced(value) else value

    result = function(*map(plain, args), **{key: plain(value) for key, value in named.items()})
    if is_traced(result):
        return result.astype(float).T
    if np.ndim(result) == 2:
        return np.asarray(result, float).T
    return to_column(result, f"The result of {name}")
