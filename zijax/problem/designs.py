"""From each part's terms to its scaled design."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from zijax.errors import DataError, FormulaError
from zijax.formula.coding import Layout
from zijax.formula.columns import Column, Factor, Numbers, Selection
from zijax.formula.expressions import SMOOTH
from zijax.formula.indicators import wide_blocks, without
from zijax.formula.parser import Terms
from zijax.formula.recipe import Cases, Recipe, variables_of
from zijax.formula.scaling import (
    OutOfRange,
    Scaling,
    out_of_range,
    require_moderate,
    standardize_beside,
)
from zijax.formula.syntax import parse_expression
from zijax.formula.wide import narrow_places, transform_of
from zijax.models.rows import Design
from zijax.numerics.arrays import aligned_empty, all_whole
from zijax.parallel.memory import ALWAYS_FITS, require_memory
from zijax.parallel.padding import padded_size
from zijax.problem.operations import Operation
from zijax.problem.specification import Specification, first_answer
from zijax.problem.widths import dense_remedy, require_room_for_coefficients, ruled_out_by


class PartDesign(NamedTuple):
    matrix: Design
    """Scaled and padded."""
    scaling: Scaling
    names: list[str]


@dataclass(frozen=True)
class Designs:
    recipe: Recipe
    scalings: dict[str, Scaling]
    names: dict[str, list[str]]
    matrices: dict[str, Design | None]
    """Scaled and padded; None for an intercept alone."""
    offsets: dict[str, Numbers]
    slopes: dict[str, Numbers]
    """Of the random terms; not padded."""

    @property
    def has_coefficients(self) -> bool:
        return any(all(transform_of(s).shape) and s.grid is None for s in self.scalings.values())


def check_functions(functions: object) -> Mapping[str, Callable]:
    functions = {} if functions is None else functions
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise FormulaError(
            "functions must map names to functions, such as {'half': lambda x: x / 2}."
        )
    return functions


def as_copies(frequencies: Numbers) -> Numbers:
    """Transforms count a row as often as its weight; fractions count only in proportion."""
    whole = all_whole(frequencies)
    return frequencies if whole else frequencies / frequencies[frequencies > 0].mean()


def require_room(
    layouts: Mapping[str, Layout], size: int, cause: str | None = None, bare: Collection[str] = ()
) -> None:
    """For dense designs, and the Hessian of those that are not `bare`.

    `cause` says why the widest term cannot be kept sparse.
    """
    total = sum(layout.width for layout in layouts.values())
    solved = total - sum(layouts[name].width for name in bare)
    if (needed := 8 * (size * (total + 6) + 16 * solved**2)) > ALWAYS_FITS:
        what = f"A design of {size:,} rows and {total:,} columns"
        require_memory(needed, what, dense_remedy(layouts, size, cause))


def _has_intercept(layout: Layout) -> bool:
    return bool(layout.blocks) and not layout.blocks[0][1]


def _scaled_design(
    layout: Layout,
    values: Mapping[str, Column],
    cases: Cases,
    counted: Selection,
    penalized: list[int],
) -> tuple[Numbers | None, Scaling]:
    intercept = _has_intercept(layout)
    if intercept and len(layout.blocks) == 1:
        return None, Scaling(np.ones((1, 1)), np.zeros((1, 0)), ())
    size = cases.size
    design = aligned_empty(layout.width, padded_size(size))
    with np.errstate(over="raise", invalid="raise"):
        try:
            layout.fill(design[:, :size], values)
            design[:, size:] = design[:, :1]
            return standardize_beside(design, counted, intercept, penalized)
        except OutOfRange as error:
            place, typical = error.args
            raise out_of_range(typical, f"The column {layout.names[place]!r}") from None
        except FloatingPointError:
            numeric = {
                t: np.abs(np.asarray(v)) for t, v in values.items() if not isinstance(v, Factor)
            }
            text = max(numeric, key=lambda t: numeric[t].max())
            row = cases.row_name(np.argmax(numeric[text]) % size)
            raise DataError(
                f"The predictor {text!r} reaches {numeric[text].max():.3g} in {row}, which is too "
                "large beside its other values. Mend that row, or rescale the column."
            ) from None


def _leading_columns(
    layout: Layout, longer: Layout, design: Design | None, scaling: Scaling
) -> tuple[Design, Scaling] | None:
    """If its terms begin a longer formula, they are scaled as there, and can share the memory."""
    count, width = len(layout.blocks), layout.width
    if count < 2 or layout.blocks != longer.blocks[:count] or not isinstance(design, np.ndarray):
        return None
    redundant = tuple(place for place in scaling.redundant if place < width)
    kept = width - len(redundant)
    transform, relations = scaling.transform[:width, :kept], scaling.relations[:width]
    return design[:kept], Scaling(transform, relations[:, : len(redundant)], redundant)


def _sparse_design(
    wide: list[int],
    layout: Layout,
    values: Mapping[str, Column],
    cases: Cases,
    counted: Selection,
    penalized: list[int],
) -> tuple[Design | None, Scaling]:
    from zijax.problem.wide_designs import NeedsDense, wide_design  # SciPy is slow to import

    among = np.searchsorted(narrow_places(layout, wide), penalized).tolist()
    narrow, scaling = _scaled_design(without(layout, wide), values, cases, counted, among)
    narrow = np.ones((1, padded_size(cases.size))) if narrow is None else narrow
    try:
        return wide_design(layout, wide, values, counted, narrow, scaling, penalized)
    except NeedsDense as cause:
        require_room({"": layout}, cases.size, str(cause))
    return _scaled_design(layout, values, cases, counted, penalized)


def slope_designs(
    recipe: Recipe, values: Mapping[str, Column], size: int, learning: bool = False
) -> dict[str, Numbers]:
    found = {}
    for name in (
        name for name, terms in recipe.parts.items() if terms.random and not terms.is_deferred
    ):
        texts = recipe.parts[name].expressions
        if recipe.parts[name].offsets or any(SMOOTH in recipe.learned.get(t, {}) for t in texts):
            raise FormulaError("A random term can hold neither an offset nor a smooth.")
        found[name] = np.empty((recipe.layouts[name].width, size))
        recipe.layouts[name].fill(found[name], values)
        for label, column in zip(recipe.layouts[name].names, found[name], strict=True):
            if learning:
                require_moderate(np.abs(column).max(), f"The column {label!r}")
    return found


def require_distinct(names: Mapping[str, list[str]]) -> None:
    for part, listed in names.items():
        if len(set(listed)) < len(listed):
            repeated = next(name for name in listed if listed.count(name) > 1)
            raise FormulaError(
                f"Two {part} columns would be named {repeated!r}. Rename a variable."
            )


def learn_designs(
    specification: Specification,
    parts: dict[str, Terms],
    cases: Cases,
    copies: Numbers,
    functions: Mapping[str, Callable],
    learned: Recipe | None = None,
    observations: float = 0,
    sparse: bool = False,
    hessian: bool = False,
) -> Designs:
    """Code and scale these rows, and remember how, so that other rows can be treated alike.

    With a recipe that was `learned` before, only the scaling is new. A feature's own design
    suits a fit of so many `observations`. With `sparse`, wide terms get no dense columns, if the
    features allow that. If a `hessian` will be needed, there must be room for it.
    """
    texts = [text for terms in parts.values() for text in terms.expressions]
    called = {name for text in texts for name in parse_expression(text).calls}
    recipe = learned or Recipe(
        parts,
        kinds={
            name: "factor" if isinstance(cases.columns[name], Factor) else "number"
            for name in variables_of(texts, cases.table)
        },
        functions=dict(functions),
        own_functions=tuple(name for name in functions if name in called),
    )
    values, offsets = recipe.compute(cases, None if learned else copies)
    features = specification.features.with_those_in(recipe)
    features.require_compatible()
    obstacle = next(
        (own.label for own in features if not own.allows(Operation.SPARSE_DESIGNS)), None
    )
    wide = {
        part: wide_blocks(one, values, cases.size) if sparse and obstacle is None else []
        for part, one in recipe.layouts.items()
    }
    present = [name for name, terms in recipe.parts.items() if not terms.is_deferred]
    narrow = {name: without(recipe.layouts[name], wide[name]) for name in present}
    require_room(narrow, cases.size, ruled_out_by(obstacle))
    require_room_for_coefficients(recipe.layouts, hessian)

    counted = slice(cases.size) if copies.all() else np.flatnonzero(copies)
    parts = {part: terms for part, terms in parts.items() if not terms.random}
    names = {part: recipe.layouts[part].names for part in parts}
    shared: dict[
        tuple, tuple[Design | None, Scaling]
    ] = {}  # parts with the same terms share one design
    plain: list[tuple[Layout, Design | None, Scaling]] = []
    matrices: dict[str, Design | None] = {}
    scalings: dict[str, Scaling] = {}
    for part, terms in parts.items():
        layout = recipe.layouts[part]
        owner = features.owner_of(part)
        if owner and (built := owner.design(layout, values, copies, observations)):
            matrices[part], scalings[part], names[part] = built
            continue
        key = terms.terms, terms.has_other_intercept
        if key not in shared:
            penalized = [j for own in features for j in own.penalized_columns(recipe, part)]
            build = partial(_sparse_design, wide[part]) if wide[part] else _scaled_design
            is_plain = not (wide[part] or penalized)
            found = first_answer(_leading_columns(layout, *own) for own in plain if is_plain)
            shared[key] = found or build(layout, values, cases, counted, penalized)
            plain += [(layout, *shared[key])] * is_plain
        matrices[part], scalings[part] = shared[key]
    require_distinct(names)
    return Designs(
        recipe, scalings, names, matrices, offsets, slope_designs(recipe, values, cases.size, True)
    )
