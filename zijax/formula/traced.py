"""Designs from columns that exist only on the device, by a recipe learned on the host."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from zijax.errors import FormulaError
from zijax.formula.columns import Factor
from zijax.formula.expressions import Scope, evaluate, parse_expression
from zijax.formula.recipe import Recipe


def trace_designs(recipe: Recipe, columns: Mapping[str, Any], size: int) -> tuple[dict, dict]:
    """Each part's unscaled design, and its offset. A row with an unknown level is NaN."""
    scope, ones = Scope(columns, recipe.functions, recipe.learned), jnp.ones(size)
    values: dict[str, Any] = {}
    for text, coding in recipe.codings.items():
        values[text] = value = evaluate(parse_expression(text), scope)
        if coding.levels:
            try:
                matches = jnp.asarray(value) == np.array(coding.levels, float)[:, None]
            except (TypeError, ValueError):
                raise FormulaError(f"The levels of {text!r} must be numbers here.") from None
            values[text] = Factor(jnp.argmax(matches, axis=0), coding.levels)  # type: ignore[arg-type]
            ones = jnp.where(matches.any(axis=0), ones, jnp.nan)
    designs = {
        part: jnp.array([math.prod(f, start=ones) for f in layout.factors(values)]).reshape(
            -1, size
        )
        for part, layout in recipe.layouts.items()
    }
    offsets = {
        part: ones * sum(evaluate(parse_expression(text), scope) for text in terms.offsets)
        for part, terms in recipe.parts.items()
        if terms.offsets
    }
    return designs, offsets
