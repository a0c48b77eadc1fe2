"""Designs from columns that exist only on the device, by a recipe learned on the host."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from zijax.errors import FormulaError
from zijax.formula.columns import Column, Factor, Numbers
from zijax.formula.expressions import Scope, evaluate
from zijax.formula.recipe import Recipe
from zijax.formula.syntax import parse_expression
from zijax.numerics.arrays import namespace
from zijax.numerics.types import Array


def as_arrays(columns: Mapping[str, Column]) -> dict[str, Numbers]:
    return {k: v.codes.astype(float) if isinstance(v, Factor) else v for k, v in columns.items()}


def with_factors(arrays: Mapping[str, Any], like: Mapping[str, Column]) -> dict[str, Column]:
    """The inverse of `as_arrays`."""
    factors = {name: column for name, column in like.items() if isinstance(column, Factor)}
    return {
        name: replace(factors[name], codes=values.astype(int)) if name in factors else values
        for name, values in arrays.items()
    }


def _numbers(text: str, levels: tuple[str, ...]) -> Numbers:
    try:
        return np.array(levels, float)
    except ValueError:
        raise FormulaError(f"The levels of {text!r} must be numbers here.") from None


def trace_designs(
    recipe: Recipe, columns: Mapping[str, Column], size: int
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each part's unscaled design, and its offset. A row with an unknown level is NaN.

    A column may be a `Factor` whose codes are on the device.
    """
    scope, ones = Scope(columns, recipe.functions, recipe.learned), jnp.ones(size)
    values: dict[str, Column] = {}
    for text, coding in recipe.codings.items():
        values[text] = value = evaluate(parse_expression(text), scope)
        if coding.levels:
            if isinstance(value, Factor):
                same = np.array(coding.levels)[:, None] == np.array(value.levels)
                matches = jnp.asarray(same)[:, value.codes] & (value.codes >= 0)
            else:
                matches = jnp.asarray(value) == _numbers(text, coding.levels)[:, None]
            values[text] = Factor(namespace(matches).argmax(matches, axis=0), coding.levels)
            ones = jnp.where(matches.any(axis=0), ones, jnp.nan)
    designs: dict[str, Array] = {
        part: jnp.array([math.prod(f, start=ones) for f in layout.factors(values)]).reshape(
            -1, size
        )
        for part, layout in recipe.layouts.items()
    }
    offsets: dict[str, Array] = {
        part: ones * sum(evaluate(parse_expression(text), scope) for text in terms.offsets)
        for part, terms in recipe.parts.items()
        if terms.offsets
    }
    return designs, offsets
