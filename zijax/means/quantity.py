"""What is averaged: a prediction, or the linear predictor of one part."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from zijax.errors import ModelError, check_choice, check_integer
from zijax.formula.syntax import parse_expression
from zijax.inference.delta import Request, value_range
from zijax.inference.fitted import Fitted
from zijax.inference.prediction import check_request, needs_trials
from zijax.inference.target import read_random
from zijax.means.scales import Scale, Transform, log, logit, response_scale
from zijax.problem.problem import Problem

_KINDS = {
    "mean": "mean of {y}",
    "variance": "variance of {y}",
    "conditional_mean": "mean of {y}, apart from inflation",
    "inflation": "mixing probability",
    "prob_zero": "P({y} = 0)",
    "prob_equal": "P(equal counts)",
    "dispersion": "dispersion parameter",
}
_RANDOM = {"population": "integrated out", "zero": "set to zero"}


@dataclass(frozen=True)
class Quantity:
    request: Request
    words: str
    scale: Scale
    is_link: bool
    """Whether it is shown on a link scale, where a ratio means nothing."""
    random: str
    trials: int | None = None
    link: Transform | None = None
    """Applied to each row's prediction before the average."""

    @property
    def is_linear(self) -> bool:
        return self.request.kind == "link"

    def variables(self, problem: Problem) -> list[str]:
        """Those that can move it."""
        part = self.request.part
        if not self.is_linear or part is None or problem.features.owner_of(part):
            return list(problem.recipe.kinds)
        texts = problem.recipe.parts[part].expressions
        used = {name for text in texts for name in parse_expression(text).variables}
        return [name for name in problem.recipe.kinds if name in used]

    @property
    def notes(self) -> list[str]:
        notes = [f"Random effects are {_RANDOM[self.random]}."] if self.random in _RANDOM else []
        return notes + (
            [f"For {self.trials} trial{'s' * (self.trials > 1)}."] if self.trials else []
        )


def _read_random(problem: Problem, random: str | None, default: str) -> str:
    if random is not None and problem.dependence.has_random_effects:
        check_choice("random", random, _RANDOM)
    return read_random(problem, random, default)


def _read_trials(problem: Problem, kind: str, trials: int | None) -> int | None:
    specification = problem.specification
    if not (problem.model.has_trials and needs_trials(problem, kind)):
        if trials is not None:
            raise ModelError("trials= applies to a binomial family's means, and not with part=.")
        return None
    added, removed = (specification.inflated + specification.hurdles), specification.truncated
    removed += specification.hurdles
    if trials is not None:
        count = check_integer("trials", trials)
        if count < max(added, default=0) or count < sum(value <= count for value in removed):
            raise ModelError(f"trials={count} is too few for the model's special values.")
        return count
    is_proportional = not (removed or any(added) or specification.form == "modified")
    is_binary = np.all(np.asarray(problem.rows.offsets["trials"])[: problem.size] <= 1)
    if is_proportional and (is_binary or kind in ("mean", "conditional_mean")):
        return 1
    raise ModelError(f"Here kind={kind!r} is not proportional to the trials, so it needs trials=.")


def _of_part(
    problem: Problem, part: str, scale: str, trials: int | None, random: str | None
) -> Quantity:
    check_choice("part", part, problem.law.parts)
    _read_trials(problem, "link", trials)
    if (random := _read_random(problem, random, "zero")) == "population":
        raise ModelError(
            "random='population' does not apply to a part's linear predictor. Ask for a kind, such "
            "as 'conditional_mean', on scale='response'."
        )
    words = f"{part} part ({problem.law.meaning(part)})"
    own = Scale() if scale == "link" else response_scale(problem, part)
    is_link = scale == "link" and problem.law.link_of(part) != "identity"
    words += ", back-transformed" * (own.back is not None)
    return Quantity(Request("link", part), words, own, is_link, random)


def read_quantity(
    fitted: Fitted,
    kind: str | None,
    part: str | None,
    scale: str,
    trials: int | None,
    random: str | None,
) -> Quantity:
    problem, specification = fitted.problem, fitted.problem.specification
    check_choice("scale", scale, ("response", "link"))
    if kind is None and part is not None:
        return _of_part(problem, part, scale, trials, random)
    check_choice("kind", kind := "mean" if kind is None else kind, _KINDS)
    check_request(problem.law, kind, None, part)
    if scale == "link" and kind != "mean":
        raise ModelError(f"scale='link' does not apply to kind={kind!r}. Name a part instead.")
    is_plain = not (problem.law.inflation_parts or specification.truncated)
    if scale == "link" and is_plain and specification.response_count == 1:
        return _of_part(problem, problem.law.parts[0], scale, trials, random)

    request, trials = Request(kind, part), _read_trials(problem, kind, trials)
    random = _read_random(problem, random, "population")
    low, high = (float(end) for end in value_range(fitted, request, None, trials))
    response = specification.response
    if problem.member is not None:
        response = f"count {problem.member + 1} of {response}"
    words = _KINDS[kind].format(y=response) + f" ({part})" * (part is not None)
    if scale == "response" or (link := problem.law.link_of(problem.law.parts[0])) == "identity":
        return Quantity(request, words, Scale(None, low, high), False, random, trials)
    if link not in ("log", "logit") or specification.response_count > 1:
        raise ModelError("This model's overall mean has no link scale. Pass part= as well.")
    forth = log if link == "log" else partial(logit, top=trials or 1)
    return Quantity(request, f"{link} of the {words}", Scale(), True, random, trials, forth)
