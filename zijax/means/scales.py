"""Between the scale on which means are averaged or compared, and the one on which they are read."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from zijax.compilation.host import host
from zijax.errors import ModelError
from zijax.families import Family
from zijax.families.kernels import Kernel
from zijax.inference.prediction import parameter_names
from zijax.means.estimates import Each
from zijax.numerics.arrays import Predictors, Values
from zijax.problem.problem import Problem
from zijax.solvers.row_derivatives import row_derivatives

Transform = Callable[[Each], tuple[Each, Each]]
"""It gives the values and the slopes."""


class Scale(NamedTuple):
    """How estimates are shown, and the range of what is shown."""

    back: Transform | None = None
    low: float = -np.inf
    high: float = np.inf


@np.errstate(over="ignore")
def exp(x: Each) -> tuple[Each, Each]:
    return np.exp(x), np.exp(x)


def expit(x: Each) -> tuple[Each, Each]:
    with np.errstate(invalid="ignore"):
        return np.exp(-np.logaddexp(0, -x)), np.exp(-np.logaddexp(0, -x) - np.logaddexp(0, x))


@np.errstate(all="ignore")
def log(x: Each) -> tuple[Each, Each]:
    return np.log(x), 1 / x


@np.errstate(all="ignore")
def logit(x: Each, top: float = 1) -> tuple[Each, Each]:
    return np.log(x / (top - x)), top / (x * (top - x))


def _within(low: float, high: float, x: Each) -> tuple[Each, Each]:
    """The identity link, which can give a mean that the family cannot have."""
    return np.where((x >= low) & (x <= high), x, np.nan), np.ones_like(x)


LOG, LOGIT = Scale(exp, 0), Scale(expit, 0, 1)


@partial(Kernel, static=2)
def _parameter(part: str, is_overall: bool, law: Family, eta: Predictors) -> tuple[Values, Values]:
    """What a part's predictor stands for, and its slope, by the model's own code.

    The main part is about the family's mean, or else about the overall one.
    """

    def value(_: None, eta: Predictors) -> Values:
        if part in law.inflation_parts:
            return law.inflation(eta)[part]
        if (natural := law.natural(part, eta[part])) is not None:
            return natural[1]
        family, inner = (law, eta) if is_overall else law.unwrapped(eta)
        return family.mean(inner)

    found = row_derivatives(value, (part,), None, eta)
    return found.value, found.first[part]


def _inverse_link(problem: Problem, part: str, x: Each) -> tuple[Each, Each]:
    law, is_overall = problem.law, problem.specification.form == "marginal"
    eta = dict.fromkeys([*law.parts, *["trials"] * law.has_trials], np.ones(len(x)))
    with host():
        values, slopes = _parameter(part, is_overall, law, eta | {part: x})
    return np.asarray(values), np.asarray(slopes)


def response_scale(problem: Problem, part: str) -> Scale:
    """That of the parameter behind a part's predictor."""
    law, specification = problem.law, problem.specification
    link, own = law.link_of(part), partial(_inverse_link, problem, part)
    if part in law.inflation_parts:
        if link is not None and len(law.inflation_parts) == 1:
            return LOGIT if link == "logit" else Scale(own, 0, 1)
    elif link == "identity":
        support = specification.family.support
        low, high = support.lower, 1 if law.has_trials else support.upper
        is_bounded = part == "main" and specification.has_bounded_link
        return Scale(partial(_within, low, high), low, high) if is_bounded else Scale()
    elif link == "log" and part not in specification.probability_parts:
        return LOG
    elif specification.response_count == 1:
        if link == "logit":
            return LOGIT
        if part in parameter_names(law):
            return Scale(own)
        if link is not None:
            return Scale(own, law.support.lower, 1 if law.has_trials else law.support.upper)
    kind = "inflation" if part in specification.probability_parts else "conditional_mean"
    raise ModelError(
        f"The predictor of the {part} part has no inverse link of its own. Use scale='link', or "
        f"a kind such as {kind!r}."
    )


def interval_through(scale: Scale, values: Each, margins: Each) -> tuple[Each, Each]:
    """Back-transformed ends. One that passes a pole or a turn of the link is the range's end."""
    assert scale.back is not None
    (centre, slope), ends = scale.back(values), []
    rising = np.where(slope < 0, -1, 1)
    for side, bound in ((-1, scale.low), (1, scale.high)):
        end, end_slope = scale.back(values + side * rising * margins)
        is_sound = (side * end >= side * centre) & (rising * end_slope >= 0)
        ends.append(np.where(np.isnan(margins), np.nan, np.where(is_sound, end, bound)))
    return ends[0], ends[1]
