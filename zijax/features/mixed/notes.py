"""What the summary and the warnings of a fit say of its random effects."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from zijax.compilation.host import host
from zijax.features.mixed import components
from zijax.features.mixed.blocks import NamedBlock
from zijax.features.mixed.latent import PART, Latent
from zijax.features.mixed.structures.base import Covariance
from zijax.features.mixed.structures.reduced_rank import ReducedRank
from zijax.features.mixed.structures.related import OverLevels
from zijax.features.mixed.structures.serial import Serial
from zijax.features.mixed.structures.state import HigherOrderState
from zijax.inference.fitted import Fitted
from zijax.results.summary import Section, interval_section

_LOOSE = 3.0
"""A standard error of a log deviation, with which the interval spans five powers of ten."""
_TIED = 0.999


def _labels(components: pd.DataFrame) -> list[str]:
    return [f"{kind}({effect} | {group})" for group, kind, effect in components.index]


def components_section(fitted: Fitted, blocks: list[NamedBlock]) -> Section:
    problem, table = fitted.problem, components.variance_components(fitted, blocks, 0.95, "wald")
    model = problem.model
    assert isinstance(model, Latent)
    levels = []
    for named, codes in zip(blocks, problem.rows.context.codes, strict=True):
        remark = named.covariance.remark(len(np.unique(codes[problem.rows.weights > 0])))
        counted = f"{len(np.unique(codes)):,} levels of {named.label}"
        levels.append(f"{counted} ({remark})" if remark else counted)
    rule = "Laplace's method" if model.nodes == 1 else f"adaptive quadrature, {model.nodes} nodes"
    return interval_section("random effects", _labels(table), table, f"{'; '.join(levels)}; {rule}")


def boundary_note(fitted: Fitted, blocks: list[NamedBlock]) -> str:
    """Of the part "random"."""
    table, singular = (
        components.variance_components(fitted, blocks, 0.95, "wald"),
        components.singular_sets(fitted, blocks),
    )
    is_idle = np.isin(range(len(table)), [k for own in singular if own.factors for k in own.places])
    table = table[table["boundary"] & table["std_error"].isna() & ~is_idle]
    table = table.dropna(subset="estimate")
    pairs = zip(_labels(table), table["estimate"], strict=True)
    said = [f"{label} is {round(value, 3):g}" for label, value in pairs]
    said += [
        f"the covariance of ({', '.join(one.effects)} | {one.group}) is singular, of rank "
        f"{one.rank}, so one of these effects is a combination of the others"
        for one in singular
        if not one.factors
    ]
    return (
        f"Boundary: {'; '.join(said) or 'a variance component is at its limit'}. The data ask for "
        "no more than that, so drop the effect, or its correlation. "
        "variance_components(method='profile') bounds it."
    )


def rank_notes(fitted: Fitted, blocks: list[NamedBlock]) -> list[str]:
    """A factor vanishes at finite coefficients, so the solver sees no boundary there."""
    if not (fitted.converged and any(isinstance(b.covariance, ReducedRank) for b in blocks)):
        return []
    return [
        f"Boundary: rr() of {one.group!r} has d={one.factors} factors, and the data ask for only "
        f"{one.rank}. {f'Use d={one.rank}' if one.rank else 'Drop the term'}, which fits as well."
        for one in components.singular_sets(fitted, blocks)
        if one.factors
    ]


def ridge_notes(fitted: Fitted, blocks: list[NamedBlock]) -> list[str]:
    """Rounding can bend a level ridge enough to pass for a maximum."""
    problem = fitted.problem
    span = problem.rows.spans(problem.model)[PART]
    covariance, names = fitted.covariance[span, span], problem.names[PART]
    errors = np.sqrt(np.abs(np.diagonal(covariance)))
    is_spread = np.array([own.kind == "sd" for named in blocks for own in named.parameters])
    known = np.isfinite(errors) & ~fitted.undetermined[-len(names) :]
    if not (fitted.converged and np.any(loose := is_spread & known & (errors > _LOOSE))):
        return []
    is_tied = np.abs(covariance) > _TIED * np.outer(errors, errors)
    pairs = np.argwhere(is_tied & np.outer(loose, known) & ~np.eye(len(names), dtype=bool))
    return [
        f"The data determine only a combination of {names[a]} and {names[b]}, so do not interpret "
        "either. Drop a term that repeats another, or add a trend if a correlation is near 1."
        for a, b in pairs[:1]
    ]


def added_structure_notes(null: list[NamedBlock], full: list[NamedBlock]) -> list[str]:
    """Where a likelihood ratio does not have its usual law."""

    def grows(measure: Callable[[Covariance], int]) -> bool:
        before, after = (sum(measure(named.covariance) for named in own) for own in (null, full))
        return after > before

    notes = []
    if grows(lambda own: own.d if isinstance(own, ReducedRank) else 0):
        notes.append(
            "The null lacks a factor of rr(), so the p-value of this law may be too small."
        )
    if grows(lambda own: isinstance(own, Serial)):
        notes.append("The null leaves the decay over time unidentified: the law is approximate.")
    if grows(lambda own: isinstance(own, OverLevels) and bool(own.among_levels or own.time)):
        notes.append("The null leaves a field's correlation unidentified: the law is approximate.")
    return notes


def unit_root_failure(fitted: Fitted, blocks: list[NamedBlock]) -> str | None:
    """There the precision of the states is too ill-conditioned for the solver to go on."""
    problem, model = fitted.problem, fitted.problem.model
    assert isinstance(model, Latent)
    own = model.parameters(np.asarray(fitted.maximum.coef[problem.rows.spans(model)[PART]]))
    for named, parameters in zip(blocks, own, strict=True):
        if isinstance(state := named.covariance, HigherOrderState):
            with host():
                if state.regressions(parameters).variances[-1] < 1e-5:
                    return (
                        f"the AR({state.order}) state has run to the edge of stationarity, where "
                        "earlier states determine it. Use a lower order, a trend, or (1 | g)"
                    )
    return None
