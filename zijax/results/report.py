"""What the summary of a fit says."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from zijax.compilation.host import host
from zijax.formula.coding import INTERCEPT
from zijax.formula.syntax import as_written
from zijax.inference.fitted import Fitted
from zijax.problem.operations import Operation
from zijax.problem.prior_weights import at_unit_weight
from zijax.problem.problem import Problem
from zijax.results.formula_notes import order_notes
from zijax.results.notes import fit_notes
from zijax.results.summary import Section, Summary, coefficient_rows, render


def _observations(problem: Problem) -> str:
    text, held = f"Observations: {problem.nobs:,.12g}", problem.streamed or problem
    if problem.nobs != held.size:
        text += f", in {held.size:,} weighted rows"
    if dropped := held.table_size - held.size:
        cause = "missing values" + " or lags" * bool(problem.specification.derived_columns)
        text += f" ({dropped:,} row{'s' * (dropped > 1)} with {cause} dropped)"
    return text


def is_log_scale(problem: Problem) -> Bool[np.ndarray, " coefficients"]:
    """Which are logs of a standard deviation, so that their being 0 is of no interest."""
    found = {label for feature in problem.features for label in feature.log_scales(problem)}
    if getattr(problem.specification.family, "dispersion_name", None) == "sigma":
        found.add(("dispersion", INTERCEPT))
    return np.array([label in found for label in problem.parameters.labels], bool)


def heading_of(problem: Problem, part: str, remark: str = "") -> str:
    formula = as_written(problem.specification.formulas[part])
    return f"{part} ~ {formula}{remark}: {problem.model.meaning(part)}"


def _sections(fitted: Fitted, tidy: pd.DataFrame, part: str) -> list[Section]:
    problem, footer = fitted.problem, ""
    table = tidy[(tidy["part"] == part) & ~problem.parameters.in_smooth]
    rows = at_unit_weight(problem.typical).rows
    constant = rows.designs[part] is None and part not in rows.offsets
    if constant and (table["std_error"].notna().all() or fitted.cov == "none"):
        with host():
            named = problem.model.natural(part, table["estimate"].iloc[0])
        footer = "" if named is None else f"{named[0]} = {float(named[1]):.5g}"
    sections = [Section(heading_of(problem, part), coefficient_rows(table), footer)]
    for feature in problem.features:
        sections = feature.sections(fitted, part, sections)
    return sections


def _times(problem: Problem) -> list[str]:
    if (time := problem.specification.structure.time) is None:
        return []
    count = len(np.unique(problem.rows.context.series))
    return [f"Time: {time}" + f", in {count:,} series" * (count > 1)]


def _errors(fitted: Fitted) -> str:
    problem, text = fitted.problem, f"Standard errors: {fitted.error_words}"
    if fitted.cov == "cluster" and problem.clusters is not None:
        text += f", {np.count_nonzero(problem.clusters.counts(problem.weights)):,} clusters"
    elif problem.streamed and problem.streamed.clusters:
        text += f", {problem.streamed.clusters:,} clusters"
    if fitted.maximum.smoothing is not None:
        text += ", with an allowance for the bias of smoothing"
    return text


def summarize(fitted: Fitted, tidy: pd.DataFrame, criteria: str) -> Summary:
    problem = fitted.problem
    if problem.withheld and problem.withheld.report:
        return render(*problem.withheld.report)
    by_part = {part: _sections(fitted, tidy, part) for part in problem.model.parts}
    for feature in problem.features:
        by_part = feature.rearranged(fitted, by_part)
    sections = [one for own in by_part.values() for one in own]
    steps = int(fitted.maximum.steps)
    foot = [
        *[criteria] * problem.features.allow(Operation.LIKELIHOOD_COMPARISON),
        *_times(problem),
        *(line for feature in problem.features for line in feature.summary_lines(fitted)),
        _errors(fitted),
        *([fitted.selected.note] if fitted.selected else []),
        f"Status: {fitted.status.label}, after {steps} steps of method {fitted.method!r}",
        *fit_notes(fitted),
        *order_notes(problem),
    ]
    specification = problem.specification
    head = [specification.title, f"Response: {specification.response}", _observations(problem)]
    return render(head, sections, foot)
