"""A smooth whose description lists none of the data's values, for a file without the data.

A thin-plate spline has a knot at each distinct value. In one covariate, cubics between evenly
placed points can follow it as closely as is wanted. In two, the knots would have to stay.
"""

from dataclasses import replace
from functools import reduce

import numpy as np
from jaxtyping import Float

from zijax.errors import ModelError, held_warnings
from zijax.features.additive.bases import ThinPlate
from zijax.features.additive.functions import Smooth
from zijax.features.additive.terms import smooths_of
from zijax.formula.expressions import SMOOTH
from zijax.inference.fitted import Fitted
from zijax.models.rows import combine
from zijax.models.stacked import row_products
from zijax.numerics.pieces import Pieces
from zijax.problem.coded import designs_for

_TOLERANCE = 1e-5
"""For functions whose root mean square over the data is 1."""
_DECIMALS = 6
"""Further digits would say more of the old knots than of the curve."""
_MOST_ERROR = 1e-3
"""Of a fitted row's predictor and of its standard error, as a share of that error."""
_FIRST_PIECES, _MOST_PIECES, _MOST_HALVINGS = 16, 4096, 40


def _too_uneven(what: str) -> ModelError:
    return ModelError(
        f"{what} has a knot at each value in the data, and those are too uneven to do without. To "
        "save it without the data, transform the covariate, or fit it with bs='cr'."
    )


def _rounded_outwards(ends: Float[np.ndarray, " 2"]) -> Float[np.ndarray, " 2"]:
    """To a power of ten that is from a hundredth to a tenth of their distance."""
    step = 10.0 ** np.floor(np.log10(np.ptp(ends)) - 1)
    return np.array([np.floor(ends[0] / step), np.ceil(ends[1] / step)]) * step


def _interpolated(exact: Pieces, breaks: np.ndarray) -> Pieces:
    from scipy.interpolate import CubicHermiteSpline

    derivative = Pieces(exact.starts, exact.series[1:] * np.arange(1, 4)[:, None, None])
    widths = np.diff(breaks)
    reach = np.maximum(np.r_[widths[0], widths], np.r_[widths, widths[-1]])
    values = exact(breaks[None]).round(_DECIMALS)
    slopes = (derivative(breaks[None]) * reach).round(_DECIMALS) / reach
    # Beyond the data the functions are straight, and an error of their slopes would grow.
    slopes[:, [0, -1]] = exact.series[1][:, [0, -1]]
    return Pieces.with_straight_ends(CubicHermiteSpline(breaks, values.T, slopes.T), breaks)


def _regridded(margin: Pieces, ends: np.ndarray, text: str) -> tuple[Pieces, np.ndarray]:
    """With the matrix that takes its functions to the old ones."""
    knots = margin.starts[1:]
    back = np.linalg.qr(margin(knots[None]).T / np.sqrt(len(knots))).R.T
    exact = Pieces(margin.starts, np.linalg.solve(back, margin.series))
    breaks = np.linspace(ends[0], ends[1], _FIRST_PIECES + 1)
    for _ in range(_MOST_HALVINGS):
        found, widths = _interpolated(exact, breaks), np.diff(breaks)
        # The knots are tried too, since a dense cluster of them can hide inside a piece.
        tried = np.r_[knots, (breaks[:-1] + widths * np.array([[0.25], [0.5], [0.75]])).ravel()]
        wanted = exact(tried[None])
        errors = np.abs(found(tried[None]) - wanted) / np.maximum(1, np.abs(wanted).max(axis=0))
        poor = tried[~(errors.max(axis=0) <= _TOLERANCE)]
        if not len(poor):
            return found, back
        halved = np.unique(np.searchsorted(breaks[1:-1], poor, side="right"))
        breaks = np.union1d(breaks, breaks[halved] + widths[halved] / 2)
        if len(breaks) > _MOST_PIECES:
            break
    raise _too_uneven(text)


def _without_data_points(smooth: Smooth, text: str) -> Smooth:
    ranges, margins, backs = np.array(list(map(_rounded_outwards, smooth.ranges))), [], []
    for margin, ends in zip(smooth.spline.margins, ranges, strict=False):
        if isinstance(margin, ThinPlate):
            raise ModelError(
                f"The knots of {text} are rows of the data, so it cannot be saved without them. "
                "Fit te() in its place."
            )
        _, columns, pieces = margin.series.shape
        # Only a thin plate has more knots than functions.
        own = _regridded(margin, ends, text) if pieces > columns + 1 else (margin, np.eye(columns))
        margins.append(own[0])
        backs.append(own[1])
    mix = smooth.spline.mix @ reduce(np.kron, backs)
    return replace(
        smooth, spline=smooth.spline._replace(margins=[*margins], mix=mix), ranges=ranges
    )


def without_data_points(fitted: Fitted) -> Fitted:
    problem, learned = fitted.problem, dict(fitted.problem.recipe.learned)
    for text, own in learned.items():
        if SMOOTH in own:
            smooth = _without_data_points(Smooth.restored(own[SMOOTH]), text)
            learned[text] = own | {SMOOTH: smooth.stored()}
    problem = replace(problem, recipe=replace(problem.recipe, learned=learned))
    with held_warnings():
        designs, counted = designs_for(problem, problem.cases)[0], np.flatnonzero(problem.counted)
    # Close columns can still give another predictor, if their coefficients are large and cancel.
    for part in {term.part for term in smooths_of(problem)}:
        span = problem.rows.spans(problem.model)[part]
        coef, covariance = fitted.maximum.coef[span], fitted.covariance[span, span]
        both = [x for own in (problem.host_rows.designs, designs) if (x := own[part]) is not None]
        before, after = (combine(coef, x)[counted] for x in both)
        errors, new = (np.sqrt(np.abs(row_products(x, covariance, x)))[counted] for x in both)
        # With very many rows, the errors are less than matters to anyone.
        allowed = np.maximum(_MOST_ERROR * errors, _TOLERANCE * np.std(before))
        if np.any(np.maximum(np.abs(after - before), np.abs(new - errors)) > allowed):
            raise _too_uneven(f"A smooth of the {part} part")
    return replace(fitted, problem=problem)
