"""Compute the nonlinear predictors and their derivatives, without `eval`."""

import ast
from collections.abc import Callable
from functools import cache, partial, reduce
from itertools import pairwise
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from zijax.compilation.users_code import trace_text
from zijax.compilation.users_faults import call_users, place_of
from zijax.errors import FormulaError, ModelError
from zijax.families.kernels import Kernel
from zijax.features.nonlinear.reading import MAIN
from zijax.formula.functions import NUMERIC
from zijax.formula.syntax import CONDITIONS, OPERATORS
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.module import Module, static
from zijax.solvers.row_derivatives import RowDerivatives, row_derivatives

Operand = Values | float


def input_name(place: int) -> str:
    """Among the known values of the rows."""
    return f"input {place}"


def _power(base: Operand, exponent: Operand) -> Values:
    """A dose of 0 must give derivatives of 0, where autodiff would multiply 0 by infinity."""
    if isinstance(exponent, int | float) and float(exponent).is_integer():
        return jnp.asarray(base, float) ** int(exponent)
    vanishes = (base == 0) & (exponent > 0)
    return jnp.where(vanishes, 0, jnp.where(vanishes, 1.0, base) ** exponent)


_BUILT_IN: dict[str, Callable] = NUMERIC | {
    "I": lambda x: x,
    "power": _power,
    "sqrt": lambda x: _power(x, 0.5),
}


@cache
def _tree(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body


@cache
def _entries(text: str, of: str) -> tuple:
    """The keys that an expression looks up in "inputs" or "predictors"."""
    nodes = (node for node in ast.walk(_tree(text)) if isinstance(node, ast.Subscript))
    return (*dict.fromkeys(ast.literal_eval(n.slice) for n in nodes if ast.unparse(n.value) == of),)


def _tested(operator: ast.AST, *operands: Operand) -> Values:
    return getattr(jnp, CONDITIONS[type(operator)])(*operands).astype(float)


class Expressions(Module):
    """It is all that a kernel knows of the model, so one compilation serves every family."""

    texts: tuple[tuple[str, str], ...] = static()
    """Each part with its expression, as `ExpressionReader` gives it. The main part comes first."""
    functions: tuple[tuple[str, Callable], ...] = static()
    """The user's, by name."""

    _is_closed_form: ClassVar[bool] = True

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(part for part, _ in self.texts)

    def inputs_of(self, part: str) -> list[str]:
        return list(map(input_name, _entries(dict(self.texts)[part], "inputs")))

    @property
    def inputs(self) -> list[str]:
        return sorted({name for part in self.parts for name in self.inputs_of(part)})

    def named_in(self, part: str) -> tuple[str, ...]:
        """The parameters in a part's own expression, and the main predictor if that is there."""
        return _entries(dict(self.texts).get(part, "0"), "predictors")

    def sources(self, part: str) -> tuple[str, ...]:
        """All the linear predictors that a part's expression depends on."""
        own = self.named_in(part)
        return (*dict.fromkeys([*own, *(self.named_in(MAIN) if MAIN in own else ())]),)

    @property
    def arguments(self) -> list[str]:
        return [*{name for part in self.parts for name in self.sources(part)}, *self.inputs]

    def value(self, part: str, eta: Predictors) -> Values:
        """What the expression adds to a part's offset."""
        if MAIN in self.named_in(part) and MAIN in self.parts:
            eta = {**eta, MAIN: eta[MAIN] + self.value(MAIN, eta)}
        return jnp.asarray(self._computed(_tree(dict(self.texts)[part]), eta))

    def _computed(self, node: ast.expr, eta: Predictors) -> Operand:
        of = partial(self._computed, eta=eta)
        match node:
            case ast.Constant(value=int() | float() as number):
                return number
            case ast.Subscript(value=ast.Name(id=kind), slice=key):
                name = ast.literal_eval(key)
                return eta[input_name(name) if kind == "inputs" else name]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -of(operand)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return of(operand)
            case ast.UnaryOp(op=negation, operand=operand):
                return _tested(negation, of(operand))
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                return _power(of(left), of(right))
            case ast.BinOp(left=left, op=operator, right=right):
                return getattr(jnp, OPERATORS[type(operator)])(of(left), of(right))
            case ast.BoolOp(op=joining, values=operands):
                return reduce(partial(_tested, joining), map(of, operands))
            case ast.Compare(left=left, ops=tests, comparators=others):
                pairs = zip(tests, pairwise(map(of, [left, *others])), strict=True)
                return reduce(jnp.multiply, [_tested(test, *sides) for test, sides in pairs])
            case ast.Call(func=ast.Subscript(slice=key), args=given, keywords=named):
                options = {str(own.arg): of(own.value) for own in named}
                return self._called(ast.literal_eval(key), list(map(of, given)), options)
        raise FormulaError(
            f"A nonlinear formula has {ast.unparse(node)} where it needs a number, a column or a "
            "parameter."
        )

    def _called(self, name: str, given: list[Operand], options: dict[str, Operand]) -> Values:
        if (function := dict(self.functions).get(name)) is None:
            try:
                return _BUILT_IN[name.removeprefix("np.")](*given, **options)
            except TypeError as error:
                raise FormulaError(f"Cannot compute {name}(): {error}") from None
        # A constant parameter is a scalar in a fused program, and the function should not notice.
        shape = jnp.broadcast_shapes(*map(jnp.shape, [*given, *options.values()]))
        given = [v if isinstance(v, int | float) else jnp.broadcast_to(v, shape) for v in given]
        what = f"Your function {name!r}"
        found = call_users(what, partial(function, **options), *given)
        if not hasattr(found, "dtype") or found.shape != shape:
            raise ModelError(
                f"{what} ({place_of(function)}) must return an array with one number for each row, "
                "computed from that row alone."
            )
        return found

    @property
    def _runs_users_code(self) -> bool:
        return bool(self.functions)

    def _traces(self) -> str:
        return trace_text(_derivatives, self, dict.fromkeys(self.arguments, np.ones(2)))

    def derivatives(self, eta: Predictors) -> dict[str, RowDerivatives]:
        """Of each part's expression, by its `sources`."""
        return _kernel(self, {name: eta[name] for name in self.arguments})


def _derivatives(expressions: Expressions, eta: Predictors) -> dict[str, RowDerivatives]:
    def of_part(part: str) -> RowDerivatives:
        sources = expressions.sources(part)
        return row_derivatives(lambda _, eta: expressions.value(part, eta), sources, None, eta)

    return {part: of_part(part) for part in expressions.parts}


_kernel = Kernel(_derivatives)
