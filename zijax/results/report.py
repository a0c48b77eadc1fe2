"""What the summary of a fit says."""

import numpy as np
import pandas as pd

from zijax.compilation.host import host
from zijax.features.additive.results import describe_smoothing, smooth_sections
from zijax.features.local.results import describe_local
from zijax.features.mixed import latent
from zijax.features.mixed.results import components_section, describe_dependence
from zijax.formula.syntax import as_written
from zijax.inference.fitted import COVARIANCE_WORDS, Fitted
from zijax.problem.problem import Problem
from zijax.results.formula_notes import order_notes
from zijax.results.notes import fit_notes
from zijax.results.summary import Section, Summary, coefficient_rows, render
from zijax.solvers.estimate import Equations


def _observations(problem: Problem) -> str:
    text, held = f"Observations: {problem.nobs:,.12g}", problem.streamed or problem
    if problem.nobs != held.size:
        text += f", in {held.size:,} weighted rows"
    if dropped := held.table_size - held.size:
        cause = "missing values" + " or lags" * bool(problem.specification.structure.lags)
        text += f" ({dropped:,} row{'s' * (dropped > 1)} with {cause} dropped)"
    return text


def _section(fitted: Fitted, tidy: pd.DataFrame, part: str) -> Section:
    problem = fitted.problem
    specification, model = problem.specification, problem.model
    if part == latent.PART and problem.named_blocks:
        return components_section(fitted)
    table, footer = tidy[(tidy["part"] == part) & ~problem.in_smooth], ""
    if fitted.is_penalized and (dropped := (table["estimate"] == 0).sum()):
        table, footer = table[table["estimate"] != 0], f"{dropped:,} more are zero."
    constant = problem.rows.designs[part] is None and part not in problem.rows.offsets
    if constant and (table["std_error"].notna().all() or fitted.cov == "none"):
        with host():
            named = model.natural(part, table["estimate"].iloc[0])
        footer = "" if named is None else f"{named[0]} = {float(named[1]):.5g}"
    tie = ", tied to main" * (part in specification.tied)
    heading = f"{part} ~ {as_written(specification.formulas[part])}{tie}: {model.meaning(part)}"
    if part in specification.locals:
        covariates = " and ".join(problem.recipe.layouts[part].names)
        heading = f"{part}, smooth in {covariates}: {model.meaning(part)}, at some points"
        footer = describe_local(fitted)
    return Section(heading, coefficient_rows(table), footer)


def _errors(fitted: Fitted) -> str:
    problem, text = fitted.problem, f"Standard errors: {COVARIANCE_WORDS[fitted.cov]}"
    if fitted.cov == "cluster" and problem.clusters is not None:
        text += f", {np.count_nonzero(problem.clusters.counts(problem.weights)):,} clusters"
    elif problem.streamed and problem.streamed.clusters:
        text += f", {problem.streamed.clusters:,} clusters"
    if fitted.maximum.smoothing is not None:
        text += ", with an allowance for the bias of smoothing"
    return text


def summarize(fitted: Fitted, tidy: pd.DataFrame, criteria: str) -> Summary:
    problem, sections, smooths = fitted.problem, [], smooth_sections(fitted)
    for part in problem.model.parts:
        sections += [_section(fitted, tidy, part), *([smooths[part]] if part in smooths else [])]
    steps = int(fitted.maximum.steps)
    foot = [
        *[criteria] * (not isinstance(problem.model, Equations)),
        *describe_dependence(fitted),
        *([describe_smoothing(fitted)] if smooths else []),
        _errors(fitted),
        *([fitted.selected.note] if fitted.selected else []),
        f"Status: {fitted.status.label}, after {steps} steps of method {fitted.method!r}",
        *fit_notes(fitted),
        *order_notes(problem),
    ]
    specification = problem.specification
    head = [specification.title, f"Response: {specification.response}", _observations(problem)]
    return render(head, sections, foot)
