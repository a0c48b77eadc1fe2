"""Margins, contrasts and effects, of a fit or a posterior alike."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from zijax.compilation.users_code import unchanging_code
from zijax.errors import ModelError, check_choice, warn
from zijax.formula.columns import Numbers, level_text
from zijax.inference.averaging import Averaging, Predicted, PredictedSlope, RowFunction
from zijax.inference.counterfactual import jumping_term, levels_of, regressors, settings_of
from zijax.inference.delta import Request
from zijax.inference.inputs import Grid, Setting
from zijax.inference.linear_target import Target
from zijax.inference.quantities import (
    DIFFERENCING,
    ROUNDING,
    Label,
    Quantities,
    Vectors,
    require_free,
    summed,
)
from zijax.parallel.memory import require_memory
from zijax.problem.problem import Problem

SLOPES = ("dydx", "eyex", "eydx", "dyex")
"""An "e" in place of a "d" marks a change in the logarithm."""
_MEAN, _CONDITIONAL, _INFLATION = map(Request, ("mean", "conditional_mean", "inflation"))

Block = tuple[Label, Vectors]
"""A quantity for each group of rows, with the labels that they share."""


def _kind_label(request: Request) -> Label:
    return {"kind": request.kind if request.part is None else f"{request.kind} ({request.part})"}


def _quantities(averager: Averaging, blocks: list[Block], across: list[str]) -> Quantities:
    groups = averager.groups
    require_free(groups.names, list(blocks[0][0]))
    labels = [label | own for label, _ in blocks for own in groups.labels]
    vectors = np.concatenate([vectors for _, vectors in blocks])
    return Quantities(labels, vectors, averager.uncertainty, groups.names or across)


def _positive(averager: Averaging, predictions: Numbers) -> Numbers:
    if np.any((predictions.real <= 0) & (averager.groups.shares > 0)):
        raise ModelError(
            "A relative change needs positive predictions, and some are not. Use slope='dydx' or "
            "'dyex', or another kind=."
        )
    return predictions


def _split(averager: Averaging, total: Vectors, conditional: Vectors) -> list[Block]:
    """The part through the inflation is what remains, whichever values are inflated."""
    inflation = summed(averager.uncertainty, [total, -conditional], DIFFERENCING)
    parts = {"inflation": inflation, "conditional_mean": conditional, "total": total}
    return [(_kind_label(_MEAN) | {"through": name}, part) for name, part in parts.items()]


def _slopes(averager: Averaging, variable: str, slope: str, split: bool) -> list[Block]:
    population, rates = averager.population, averager.rates(variable)
    x = np.asarray(population.cases.columns[variable]) if slope.endswith("ex") else 1

    def scaled(
        request: Request, change: RowFunction | None, *inputs: Predicted | PredictedSlope
    ) -> Vectors:
        """The mean of a change in this prediction, on the scale that `slope` names."""
        if slope == "dydx":
            return averager.means(*inputs, function=change)
        change = change or (lambda only: only)
        if slope == "dyex":
            return averager.means(*inputs, function=lambda *own: x * change(*own))
        return averager.means(
            Predicted(request, population.target),
            *inputs,
            function=lambda y, *own: x * change(*own) / _positive(averager, y),
        )

    if not split:
        return [
            (_kind_label(r), scaled(r, None, PredictedSlope(r, rates))) for r in averager.requests
        ]
    inputs = Predicted(_INFLATION, population.target), PredictedSlope(_CONDITIONAL, rates)
    conditional = scaled(_MEAN, lambda share, rise: (1 - share) * rise, *inputs)
    return _split(averager, scaled(_MEAN, None, PredictedSlope(_MEAN, rates)), conditional)


def _changes(
    averager: Averaging, before: Target, afters: Iterable[Target], logs: bool, split: bool
) -> Iterator[list[Block]]:
    """From one setting to each of some others."""
    uncertainty, requests = averager.uncertainty, averager.requests
    if split and logs:
        requests = [_MEAN, _CONDITIONAL]  # the log of (1 - π) μ is a sum already

    def level(request: Request, target: Target) -> Vectors:
        function = (lambda y: np.log(_positive(averager, y))) if logs else None
        return averager.means(Predicted(request, target), function=function)

    starts = [level(request, before) for request in requests]
    for after in afters:
        found = [
            summed(uncertainty, [level(request, after), -start], ROUNDING)
            for request, start in zip(requests, starts, strict=True)
        ]
        if split and not logs:
            # Midway between the shares, so that the split is the same in both directions.
            shares = [Predicted(_INFLATION, target) for target in (before, after)]
            first, last = (
                averager.means(
                    *shares,
                    Predicted(_CONDITIONAL, target),
                    function=lambda p, q, mean: (1 - (p + q) / 2) * mean,
                )
                for target in (before, after)
            )
            found.append(summed(uncertainty, [last, -first], ROUNDING))
        if split:
            yield _split(averager, *found)
        else:
            yield [(_kind_label(r), own) for r, own in zip(requests, found, strict=True)]


def _obstacle(
    problem: Problem, variable: str, has_levels: bool, slope: str, split: bool
) -> str | None:
    """Why this variable has no such effect."""
    if not has_levels:
        term = jumping_term(problem, variable)
        return term and f"{variable!r} can jump in {term!r}, so it has no slope: use contrast()."
    if slope.endswith("ex"):
        return (
            f"{variable!r} has levels or two values, so it has no relative change for "
            f"slope={slope!r}: use 'eydx' or 'dydx'."
        )
    if slope == "eydx" and split and problem.law.inflation_parts != ("zero",):
        return (
            f"the change in the log of the mean between levels of {variable!r} has no split unless "
            "zero alone is inflated: use slope='dydx'."
        )
    return None


def _require_inflation(averager: Averaging, split: bool) -> None:
    if split and not averager.population.problem.law.inflation_parts:
        raise ModelError("split=True needs a model with inflation or a hurdle.")


@unchanging_code()
def effects(
    averager: Averaging, variables: str | Iterable[str] | None, slope: str, split: bool
) -> Quantities:
    check_choice("slope", slope, SLOPES)
    _require_inflation(averager, split)
    population, problem = averager.population, averager.population.problem
    chosen = [variables] if isinstance(variables, str) else variables
    blocks: list[Block] = []
    for variable in regressors(problem) if chosen is None else chosen:
        levels = levels_of(problem, variable)
        if why := _obstacle(problem, variable, levels is not None, slope, split):
            if variables is not None:
                raise ModelError(why[0].upper() + why[1:])
            warn(f"Left out: {why}")
            continue
        found: Iterable[list[Block]]
        if levels is None:
            changes = ["slope" if slope == "dydx" else slope]
            found = [_slopes(averager, variable, slope, split)]
        else:
            pattern, first = "{} - {}" if slope == "dydx" else "log({} / {})", level_text(levels[0])
            changes = [pattern.format(level_text(level), first) for level in levels[1:]]
            targets = (population.set_to({variable: level}) for level in levels)
            found = _changes(averager, next(targets), targets, slope == "eydx", split)
        for change, own in zip(changes, found, strict=True):
            blocks += [({"variable": variable, "change": change} | label, v) for label, v in own]
    if not blocks:
        raise ModelError("There is no variable whose effect could be computed.")
    return _quantities(averager, blocks, ["variable", "change"])


@unchanging_code()
def contrast(averager: Averaging, before: Setting, after: Setting, split: bool) -> Quantities:
    _require_inflation(averager, split)
    for argument, setting in {"before": before, "after": after}.items():
        if not isinstance(setting, Mapping):
            raise ModelError(f"{argument} must map variables to values, not {setting!r}.")
    start, end = (averager.population.set_to(setting) for setting in (before, after))
    return _quantities(averager, next(_changes(averager, start, [end], False, split)), [])


@unchanging_code()
def margins(averager: Averaging, values: Grid | None) -> Quantities:
    settings, (request,), groups = settings_of(values), averager.requests, averager.groups
    if both := [name for name in groups.names if name in settings[0]]:
        raise ModelError(
            f"{both[0]!r} is in both values and by=. The first sets it in every row, and the "
            "second groups the rows by it. For both, pass by= a Series with another name."
        )
    count = len(settings) * len(groups.labels)
    size = 1000 + averager.uncertainty.constants(np.zeros(1)).nbytes
    require_memory(3 * size * count, f"A table of {count:,} averages", "Ask for fewer.")
    blocks = [
        (setting, averager.means(Predicted(request, averager.population.set_to(setting))))
        for setting in settings
    ]
    low, high = (np.resize(end, count) for end in averager.ends(request))
    found = _quantities(averager, blocks, list(settings[0]))
    return replace(found, ends=(low, high), precision=ROUNDING)
