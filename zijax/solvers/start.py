"""Starting coefficients."""

from zijax.families.base import Family, Guess
from zijax.models.rows import Coefficients, Rows
from zijax.models.stacked import Stacked
from zijax.numerics.arrays import epsilon
from zijax.numerics.library import xp
from zijax.numerics.linear import solve_positive
from zijax.solvers.derivatives import column_sums, cross_product

_MOST_COLUMNS = 1024


def least_squares_start(
    model: Family, rows: Rows, shrinkage: Coefficients | float = 0
) -> Coefficients:
    """Regress the model's rough predictors on each part's design.

    `shrinkage` is a ridge for each coefficient, as a multiple of its column's sum of squares.
    """
    is_stacked = any(isinstance(design, Stacked) for design in rows.designs.values())
    if is_stacked and rows.width > _MOST_COLUMNS:
        return _from_narrow_columns(model, rows)
    guesses, main = model.guess(rows.response, rows.weights, rows.offsets), model.parts[0]
    coef = _regress(model, rows, guesses, shrinkage)
    if (refine := guesses[main].refine) is None:
        return coef
    return _regress(model, rows, guesses | refine(rows.predictors(model, coef)[main]), shrinkage)


def _from_narrow_columns(model: Family, rows: Rows) -> Coefficients:
    """The levels of a wide factor start at zero, since their Gram matrix may not fit."""
    narrow = rows.replace(designs={p: getattr(d, "narrow", d) for p, d in rows.designs.items()})
    found, coef = least_squares_start(model, narrow), xp.zeros(rows.width, rows.weights.dtype)
    for some, span in zip(narrow.spans(model).values(), rows.spans(model).values(), strict=True):
        coef = xp.set_at(coef, slice(span.start, span.start + some.stop - some.start), found[some])
    return coef


def _regress(
    model: Family, rows: Rows, guesses: dict[str, Guess], shrinkage: Coefficients | float
) -> Coefficients:
    grams, moments = [], []
    for part in model.parts:
        design, (target, weights, _) = rows.designs[part], guesses[part]
        target = xp.where(weights != 0, target - rows.offsets.get(part, 0), 0)
        grams.append(cross_product(design, weights, design))
        moments.append(column_sums(design, weights * target))
    gram = xp.block_diag(*grams)
    # The ridge keeps columns without usable rows at zero.
    ridge = (epsilon(gram) ** 0.6 + shrinkage) * (xp.diagonal(gram) + xp.max(rows.weights))
    return solve_positive(gram + xp.diag(ridge), xp.concatenate(moments))
