"""Which formulas the device can compute from raw columns, with the host's results."""

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp

from zijax.families.support import Support
from zijax.formula.expressions import Scope, evaluate
from zijax.formula.parser import Terms
from zijax.formula.syntax import decode, parse_expression
from zijax.numerics.arrays import Values
from zijax.problem.response import response_texts
from zijax.problem.specification import Specification

# XLA may round differently, as in dividing by a constant. So nothing may jump at a computed value.
_CONTINUOUS = {"I", "abs", "cos", "exp", "expm1", "log", "log10", "log1p", "log2", "sin", "sqrt"}
_CONTINUOUS |= {"maximum", "minimum", "pmax", "pmin", "square", "tanh"}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_LABELLING = {"C", "as.factor", "as.ordered", "factor", "ordered", "relevel"}


def _is_number(node: ast.expr) -> bool:
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float)


def _is_elementwise(node: ast.expr) -> bool:
    match node:
        case ast.Name():
            return True
        case ast.BinOp(left=left, op=operator, right=right):
            return isinstance(operator, _ARITHMETIC) and all(map(_is_elementwise, (left, right)))
        case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
            return _is_elementwise(operand)
        case ast.Compare(left=ast.Name(), comparators=[other]):
            return _is_number(other)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            is_known = decode(name).removeprefix("np.") in _CONTINUOUS
            return is_known and all(map(_is_elementwise, arguments))
    return _is_number(node)


def _labelled_column(text: str, factors: Collection[str]) -> str | None:
    """The column whose value alone tells a row's level, if the expression is such a factor."""
    node, (name, *others) = (whole := parse_expression(text)).tree, whole.variables or ("",)
    while isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.args:
        if decode(node.func.id) not in _LABELLING:
            return None
        node = node.args[0]
    uses = sum(isinstance(own, ast.Name) and decode(own.id) == name for own in ast.walk(whole.tree))
    is_factor = node is not whole.tree or name in factors
    return name if isinstance(node, ast.Name) and is_factor and uses == 1 and not others else None


@dataclass(frozen=True)
class DeviceTerms:
    """Those of one model. They are part of a program's key."""

    response: tuple[str, ...]
    """One, or the successes and the failures."""
    has_trials: bool
    support: Support
    weights: str | None
    """Their column."""
    numeric: tuple[str, ...]
    factors: tuple[tuple[str, str], ...]
    """Each with its column."""
    offsets: tuple[tuple[str, tuple[str, ...]], ...]
    """By part."""

    @classmethod
    def of(
        cls,
        specification: Specification,
        parts: Mapping[str, Terms],
        weights: str | None,
        functions: Collection[str],
        factors: Collection[str],
    ) -> Self | None:
        """None if one of them needs the host. `factors` are the columns that hold no numbers."""
        texts = dict.fromkeys(t for own in parts.values() for term in own.terms for t in term)
        labelled = {text: name for text in texts if (name := _labelled_column(text, factors))}
        found = cls(
            (*response_texts(specification),),
            specification.family.has_trials,
            specification.model.support,
            weights,
            tuple(text for text in texts if text not in labelled),
            (*labelled.items(),),
            tuple((part, (*own.offsets,)) for part, own in parts.items() if own.offsets),
        )
        offsets = (text for _, own in found.offsets for text in own)
        numeric = [*map(parse_expression, (*found.response, *found.numeric, *offsets))]
        calls = {name for one in (*numeric, *map(parse_expression, labelled)) for name in one.calls}
        used = {weights, *(name for one in numeric for name in one.variables)}
        if calls & {*functions} or used & {*factors}:
            return None
        # A density's special value must be met exactly. A count that is off will fail its check.
        support, is_bare = found.support, isinstance(numeric[0].tree, ast.Name)
        if (support.added or support.removed) and not (support.discrete or is_bare):
            return None
        return found if all(_is_elementwise(one.tree) for one in numeric) else None


def computed(text: str, columns: Mapping[str, Values], size: int) -> Values:
    value = evaluate(parse_expression(text), Scope(columns, {}, {}))  # type: ignore[arg-type]
    return jnp.broadcast_to(jnp.asarray(value, float), (size,))
