"""Predictions for the fitted rows or for new ones."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.compilation.host import host
from zijax.compilation.users_code import unchanging_code
from zijax.errors import DataError, ModelError, check_choice, warn
from zijax.families import Family
from zijax.families.kernels import Kernel
from zijax.formula.columns import Factor, Numbers
from zijax.formula.reading import to_column
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import At, Data, NumbersOrName
from zijax.inference.linear_target import Target
from zijax.inference.points import axis_count, point_count
from zijax.inference.probabilities import log_probabilities, log_tails, moments
from zijax.inference.target import read_random, target_of
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.decimals import as_whole
from zijax.parallel.memory import require_memory
from zijax.problem.prior_weights import weights_matter
from zijax.problem.problem import Problem, for_each_response
from zijax.problem.rows_used import on_rows_used

_NEED_AT = ("pmf", "cdf", "quantile")
_PAIR_AT = "For a pair, at= has an entry for each count, as in at=(1, 0)."
_BY_MEMBER = ("mean", "variance", "conditional_mean", "cdf", "quantile")
KINDS = (
    "mean",
    "variance",
    "conditional_mean",
    "inflation",
    "prob_zero",
    "prob_equal",
    "dispersion",
    "link",
    *_NEED_AT,
)


def quantity(
    kind: str, part: str | None, model: Family, eta: Predictors, at: Values | None = None
) -> Values:
    """One kind of prediction as a function of the predictors."""
    match kind:
        case "prob_zero":
            return model._prob_zero(eta)
        case "prob_equal":
            return model._prob_equal(eta)
        case "mean":
            return model.mean(eta)
        case "variance":
            return model.variance(eta)
        case "conditional_mean":
            return model.conditional_mean(eta)
        case "inflation" if model.inflation_parts:
            weights = model.inflation(eta)
            return weights[part] if part else jnp.asarray(sum(weights.values()))
        case "dispersion":
            natural = model.natural(part or "dispersion", eta[part or "dispersion"])
            assert natural is not None
            return natural[1]
        case "link":
            return eta[part or model.regressed_parts[0]]
        case "pmf":
            assert at is not None
            return jnp.exp(model.log_prob(at, eta))
        case "cdf":
            assert at is not None
            return model.cdf(at, eta)
        case "quantile":
            assert at is not None
            return model.quantile(at, eta)
    return jnp.zeros_like(eta[model.parts[0]])  # no inflation


_quantity, _costly_quantity = Kernel(quantity, 2), Kernel(quantity, 2, costly=True)


def quantity_of_rows(
    kind: str, part: str | None, model: Family, eta: Predictors, at: Values | None = None
) -> Numbers:
    """The same on the host, by kernels that other results need too."""
    plain = not (model._response_shape or model._runs_users_code)
    with host():
        match kind:
            case "link":
                return np.array(quantity(kind, part, model, eta))
            case "mean" | "variance" if plain and model._is_closed_form:
                return np.asarray(moments(model, eta)[kind == "variance"])
            case "prob_zero" if plain and model.support.has_mass_at(0):
                return np.exp(log_probabilities(model, np.zeros(()), eta))
            case "pmf":
                assert at is not None
                return np.exp(log_probabilities(model, at, eta))
            case "cdf" if plain:
                assert at is not None
                return np.exp(log_tails(model, at, eta)[0])
        kernel = _costly_quantity if kind == "quantile" else _quantity
        return np.asarray(kernel(kind, part, model, eta, at))


def parameter_names(model: Family) -> dict[str, str]:
    """The name of the parameter behind each part that has one, such as "theta"."""
    with host():
        found = {part: model.natural(part, np.zeros(())) for part in model.parts}
    return {part: natural[0] for part, natural in found.items() if natural is not None}


def needs_trials(problem: Problem, kind: str) -> bool:
    """Or prior weights, in a model that has those."""
    if problem.specification.prior_weights is not None:
        return weights_matter(problem.specification, kind)
    if kind == "inflation":
        return problem.specification.form == "modified"
    return kind not in ("link", "dispersion")


def check_request(
    model: Family, kind: str, at: At | None, part: str | None, whole_pairs: bool = False
) -> None:
    check_choice("kind", kind, KINDS)
    if kind == "prob_equal" and not model._response_shape:
        raise ModelError("kind='prob_equal' needs a pair of counts.")
    if kind in (*_BY_MEMBER, "pmf") and not whole_pairs:
        model._require_one_response(f"Here kind={kind!r}")
    if kind == "inflation" and not model.inflation_parts:
        model._require_one_response("With no inflation of the whole, kind='inflation'")
    if (at is None) == (kind in _NEED_AT):
        raise ModelError(f"kind={kind!r} {'needs' if at is None else 'does not take'} at=.")
    if kind == "dispersion":
        if not (named := list(parameter_names(model))):
            raise ModelError(f"The {model.label} family names no dispersion parameter.")
        check_choice("part", part or "dispersion", named)
        return
    if part is None:
        return
    if kind == "link":
        check_choice("part", part, model.parts)
    elif kind == "inflation" and model.inflation_parts:
        check_choice("part", part, model.inflation_parts)
    else:
        raise ModelError(
            "part= applies to kind='link' or 'dispersion', and to 'inflation' in an inflated model."
        )


def points_of(
    problem: Problem, target: Target, kind: str, at: At | None
) -> tuple[Numbers | None, bool]:
    """The values of `at` as points by rows, and whether they form a grid."""
    if at is None:
        return None, False
    cases, size = target.cases, target.rows.size
    if isinstance(at, str) and cases is None:
        if at != problem.specification.response:
            raise DataError(f"at={at!r} names a column, so it needs the data too.")
        return problem.response[None], False
    lengths = (problem.table_size, size) if cases is None else (cases.table.size,)
    by_row = isinstance(at, str | pd.Series) or (
        not isinstance(at, list | tuple | range)
        and axis_count(at) == 1
        and point_count(at) in lengths
    )
    if not by_row:
        count = point_count(at)
        require_memory(
            26 * count * max(lengths),
            f"A table of {max(lengths):,} rows by {count:,} points",
            "Pass fewer rows as data=, or fewer points as at=.",
        )
        points = to_column(at if axis_count(at) else [at], "at")
    elif cases is None:
        points = on_rows_used(problem, at, "at")
    else:
        points = cases.take(cases.table.named_or_aligned(at, "at"))
    if isinstance(points, Factor):
        raise DataError("at must be numeric.")
    if kind != "quantile" and problem.law.support.discrete:
        points = as_whole(points)
    if kind == "quantile" and np.any((points < 0) | (points > 1)):
        raise ModelError("For kind='quantile', at= holds probabilities, from 0 to 1.")
    if by_row:
        return points[None], False
    return np.broadcast_to(points[:, None], (len(points), size)), axis_count(at) > 0


def predict_rows(
    fitted: Fitted, target: Target, kind: str, part: str | None, at: Numbers | None
) -> Numbers:
    if target.rows.size == 0:
        return np.empty(0)
    return quantity_of_rows(kind, part, target.law(fitted), target.predictors(fitted), at)


class Predictor(Protocol):
    """A fit or a posterior, as `predict` sees it."""

    @property
    def problem(self) -> Problem: ...

    def target(
        self, data: Data | None, trials: NumbersOrName | None, need_trials: bool
    ) -> Target: ...

    def values(
        self, target: Target, kind: str, part: str | None, at: Numbers | None
    ) -> Float[np.ndarray, "*draws rows"]: ...

    def member(self, index: int) -> "Predictor":
        """For one of several responses."""


class AtEstimate(NamedTuple):
    """The predictor of a fit."""

    fitted: Fitted
    random: str | None = None
    adjusted: Callable[[Target], Target] = lambda target: target
    """A tree or a network adds its output to the rows' offsets."""

    @property
    def problem(self) -> Problem:
        return self.fitted.problem

    def target(self, data: Data | None, trials: NumbersOrName | None, need_trials: bool) -> Target:
        random = read_random(self.problem, self.random)
        return self.adjusted(target_of(self.problem, data, trials, need_trials, random))

    def values(self, target: Target, kind: str, part: str | None, at: Numbers | None) -> Numbers:
        return predict_rows(self.fitted, target, kind, part, at)

    def member(self, index: int) -> "AtEstimate":
        return self._replace(fitted=self.fitted.member(index))


def _joint_points(problem: Problem, target: Target, at: At | None) -> tuple[Numbers, bool]:
    """As `points_of`, with an axis for the responses after that of the points."""
    if not isinstance(at, tuple | list) or (len(at),) != problem.law._response_shape:
        raise ModelError(_PAIR_AT)
    found = [points_of(problem, target, "pmf", own) for own in at]
    if len(points := [own for own, _ in found if own is not None]) < len(at):
        raise ModelError(_PAIR_AT)
    if len({len(own) for own, (_, is_grid) in zip(points, found, strict=True) if is_grid}) > 1:
        raise ModelError("The two lists in at= must be equally long.")
    return np.stack(np.broadcast_arrays(*points), axis=1), any(is_grid for _, is_grid in found)


@unchanging_code()
def _at_points(
    predictor: Predictor, target: Target, kind: str, at: At | None, part: str | None
) -> Numbers:
    problem = predictor.problem
    points: Numbers | None
    if at is not None and problem.law._response_shape:
        points, is_grid = _joint_points(problem, target, at)
    else:
        points, is_grid = points_of(problem, target, kind, at)
    columns, lost = [], 0
    is_known = ~np.isnan(sum(target.rows.offsets.values()))  # whoever left it open has said why
    for point in [None] if points is None else points:
        values = predictor.values(target, kind, part, point)
        asked = True if point is None else ~np.isnan(np.atleast_2d(point).sum(axis=0))
        lost += np.sum(np.isnan(values) & asked & is_known)
        columns.append(target.spread(values))
    if lost and problem.specification.has_bounded_link:
        warn(f"{lost} of these predictions are NaN, as where the link gives no possible mean.")
    elif lost:
        warn(f"{lost} of these predictions are NaN: the law is too extreme, or its tail too heavy.")
    if not columns:
        return target.spread(np.empty((0, target.rows.size))).T
    return np.stack(columns, axis=-1) if is_grid else columns[0]


def predict_target(
    predictor: Predictor,
    data: Data | None,
    kind: str,
    at: At | None,
    part: str | None,
    trials: NumbersOrName | None,
) -> tuple[Target, Numbers]:
    """Check the request, read `at`, and give a value for each row of the data.

    The axes are a posterior's draws, the rows, the points of a grid, and several responses.
    """
    problem = predictor.problem
    check_request(problem.law, kind, at, part, whole_pairs=True)
    target = predictor.target(data, trials, needs_trials(problem, kind))

    def of_response(index: int | None) -> Numbers:
        own = predictor if index is None else predictor.member(index)
        return _at_points(own, target, kind, at, part)

    return target, (
        for_each_response(problem.law, of_response) if kind in _BY_MEMBER else of_response(None)
    )


def predict(
    predictor: Predictor,
    data: Data | None,
    kind: str,
    at: At | None,
    part: str | None,
    trials: NumbersOrName | None,
) -> Numbers:
    return predict_target(predictor, data, kind, at, part, trials)[1]
