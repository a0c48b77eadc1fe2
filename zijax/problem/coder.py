"""Make scaled designs on the device, from the terms' values and the factors' codes.

The contrasts and scales are arrays, so one program serves all data with the same terms.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Float, Int

from zijax.formula.coding import Coding, Layout
from zijax.formula.columns import Column, Factor, Numbers
from zijax.formula.indicators import Indexed, plain_values, without
from zijax.formula.scaling import Scaling
from zijax.formula.wide import has_sparse_variables, wide_of
from zijax.models.rows import Design, Rows, by_rows
from zijax.models.stacked import Stacked
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.problem.parameters import fixed_in
from zijax.problem.problem import Problem

Columns = Float[Array, "columns rows"]


def uncoded(
    response: Numbers, weights: Numbers, values: Mapping[str, Column], offsets: dict[str, Numbers]
) -> Rows:
    """Rows that have each expression's numbers or codes in place of the designs."""
    return Rows(response, weights, {**plain_values(values)}, {**offsets})


def _every_level(coding: Coding) -> Factor:
    return Factor(np.arange(len(coding.levels), dtype=np.int32), coding.levels)


def _by_level(table: Array, codes: Int[Array, " rows"]) -> Array:
    return jnp.take(table, codes, axis=-1, mode="clip")


class _Term(Module):
    """One expression, as it enters a product of several."""

    text: str = static()
    contrasts: Float[Array, "columns levels"] | None

    @classmethod
    def of(cls, text: str, coding: Coding, reduced: bool) -> Self:
        if not coding.levels:
            return cls(text, None)
        levels = _every_level(coding)
        columns = [coding.values(levels, k, reduced) for k in coding.indices(reduced)]
        return cls(text, np.array(columns, float))

    def columns(self, values: Mapping[str, Array]) -> Columns:
        own = values[self.text]
        return jnp.atleast_2d(own) if self.contrasts is None else _by_level(self.contrasts, own)


def _products(left: Columns, right: Columns) -> Columns:
    """The left one's columns run fastest."""
    return (right[:, None] * left).reshape(-1, left.shape[-1])


class _PartCoder(Module):
    blocks: tuple[tuple[_Term, ...], ...]
    transform: Float[Array, "kept columns"] | Float[Array, "2 columns 1"]
    """A matrix; or if the columns are only centred and scaled, their factors and shifts."""
    wide: tuple[Indexed, ...]
    factors: tuple[int, ...] = static()

    @classmethod
    def of(cls, layout: Layout, scaling: Scaling) -> Self:
        wide = wide_of(scaling)
        layout = without(layout, wide.blocks) if wide else layout
        transform = wide.narrow if wide else scaling.transform
        blocks = tuple(
            tuple(_Term.of(text, layout.codings[text], reduced) for text, reduced in block.items())
            for _, block in layout.blocks
        )
        makers = tuple(own for own in wide.makers if isinstance(own, Indexed)) if wide else ()
        rest = makers, wide.factors if wide else ()
        if blocks and not blocks[0] and transform.shape[0] == transform.shape[1]:
            factors, shifts = np.diagonal(transform), np.r_[0, transform[0, 1:]]
            if np.array_equal(transform[1:], np.diag(factors)[1:]):
                return cls(blocks, np.stack([factors, shifts])[..., None], *rest)
        return cls(blocks, np.ascontiguousarray(transform.T), *rest)

    def design(self, values: Mapping[str, Array], ones: Columns) -> Design:
        blocks = ([term.columns(values) for term in block] or [ones] for block in self.blocks)
        raw = jnp.concatenate([ones[:0], *(reduce(_products, block) for block in blocks)])
        if self.transform.ndim == 3:
            dense = raw * self.transform[0] + self.transform[1]
        else:
            dense = jnp.matmul(self.transform, raw, precision="highest")
        wide = tuple(own(values) for own in self.wide)
        return Stacked(dense, wide, self.factors) if wide else dense


class Coder(Module):
    """Does on the device what `designs_for` does on the host."""

    parts: dict[str, _PartCoder | None]

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """None if a feature adds to the designs, or if each row must show a column redundant."""
        scalings, designs = problem.scalings, problem.rows.designs
        if (
            problem.restriction is not None
            or problem.dependence.own_designs(0)
            or set(problem.recipe.parts) != set(scalings)
            or any(
                scaling.grid is not None
                or scaling.redundant
                or scaling.is_blockwise
                or fixed_in(problem.features, part)
                for part, scaling in scalings.items()
            )
            or any(map(has_sparse_variables, scalings.values()))
        ):
            return None
        layouts = problem.recipe.layouts
        return cls(
            {
                part: None if design is None else _PartCoder.of(layouts[part], scalings[part])
                for part, design in designs.items()
            }
        )

    def __call__(self, rows: Rows) -> Rows:
        """Of `uncoded` rows."""
        values = {text: jnp.asarray(value) for text, value in rows.designs.items()}
        ones = jnp.ones_like(rows.weights)[None]
        designs = {part: own and own.design(values, ones) for part, own in self.parts.items()}
        if (mesh := rows.mesh) is not None:
            places = jax.tree.map(lambda array: NamedSharding(mesh, by_rows(array)), designs)
            designs = jax.lax.with_sharding_constraint(designs, places)
        return rows.replace(designs=designs)
