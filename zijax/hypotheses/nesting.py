"""Whether two models saw the same rows, and whether one is a special case of the other."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from zijax.errors import DataError, ModelError
from zijax.features.mixed.latent import PART
from zijax.features.series import switching
from zijax.features.ties.options import main_terms, terms_by_group
from zijax.formula.syntax import parse_expression
from zijax.hypotheses.result import Reference
from zijax.inference.fitted import require_likelihood
from zijax.models.dependent import Dependent
from zijax.models.inflation import part_name
from zijax.models.rows import Rows
from zijax.models.stacked import dense
from zijax.numerics.library import block_diagonal
from zijax.numerics.spans import coordinates_in
from zijax.problem.coded import designs_for
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification


class NotNested(ModelError):
    """Its message says in which way."""


def require_same_rows(problems: Mapping[Any, Problem]) -> None:
    """Likelihoods compare only if they weigh the same responses, by the same measure."""
    (first_name, first), *others = problems.items()
    for problem in problems.values():
        require_likelihood(problem, "A comparison of likelihoods", "Use wald_test().")
    for name, other in others:
        pair, trials = f"{first_name!r} and {name!r}", [_trials(p) for p in (first, other)]
        if first.streamed or other.streamed:
            _require_same_stream(first, other, pair)
        elif first.size != other.size or (
            first.table_size == other.table_size and not first.row_index.equals(other.row_index)
        ):
            raise DataError(
                f"The fits {pair} use different rows ({first.size:,} and {other.size:,}). Drop the "
                "rows with missing values first, and fit both to what is left."
            )
        else:
            differences = {
                "responses": not np.array_equal(first.response, other.response),
                "weights": not np.array_equal(first.weights, other.weights),
                "trials": all(t is not None for t in trials) and not np.array_equal(*trials),
            }
            if different := [what for what, differs in differences.items() if differs]:
                raise DataError(f"The fits {pair} have different {different[0]}, row by row.")
        if not np.array_equal(_has_mass(first, first), _has_mass(other, first)):
            raise ModelError(
                f"One of {pair} gives a probability where the other gives a density, so their "
                "likelihoods do not compare."
            )


def _trials(problem: Problem) -> Any:
    return problem.rows.offsets.get("trials")


def _require_same_stream(first: Problem, other: Problem, pair: str) -> None:
    one, two = first.streamed, other.streamed
    if one is None or two is None:
        raise DataError(
            f"Only one of the fits {pair} was streamed, so their rows cannot be matched."
        )
    sums = zip(one.checksum, two.checksum, strict=False)
    if one.size != two.size or not all(math.isclose(a, b, rel_tol=1e-12) for a, b in sums):
        raise DataError(
            f"The fits {pair} differ in their rows, responses or weights, as when their columns "
            "have missing values in different rows."
        )


def _has_mass(problem: Problem, rows: Problem) -> np.ndarray:
    support, y = problem.model.support, rows.rows.response[..., : rows.size]
    return (support.discrete | np.isin(y, support.added)) & rows.counted


def _on_sample_of(full: Problem, null: Problem) -> Problem:
    """Streamed fits hold different samples, so code the null's terms on the other's."""
    if absent := [name for name in null.columns if name not in full.columns]:
        raise NotNested(f"the second does not use {absent[0]!r}")
    designs, offsets, _ = designs_for(null, full.cases)
    rows = Rows(None, full.rows.weights[: full.size], designs, offsets)  # type: ignore[arg-type]
    return replace(null, rows=rows, size=full.size)


@dataclass(frozen=True)
class Nesting:
    df: int
    limits: dict[str, int]
    """The parts that the null sends to infinity, each with its number of coefficients."""
    kept: Float[np.ndarray, "full null"]
    """Without such parts: the directions of the full model in which the null can move."""
    smoothed: bool = False
    """Whether there is a Local part or a smooth term. The rest then gives no law."""

    @property
    def reference(self) -> Reference:
        return Reference("mixture" if self.limits else "chi2", self.df)


def removed_values(specification: Specification) -> set[float]:
    has_mass = specification.family.support.has_mass_at
    return {*specification.truncated, *filter(has_mass, specification.hurdles)}


def _fixed_predictors(null: Problem, full: Problem) -> dict[str, float]:
    """The values of the full model's extra parts at which it is the null model."""
    small, large = null.specification, full.specification
    fixed = {} if small.family == large.family else large.family.reduction_to(small.family)
    if fixed is None:
        raise NotNested(f"the {small.family.label} is no special case of the {large.family.label}")
    if removed_values(small) != removed_values(large) or small.truncated != large.truncated:
        raise NotNested("their hurdles or truncations differ")
    before, after = ({*s.inflated, *s.hurdles} for s in (small, large))
    if before - after:
        raise NotNested("the first inflates a value that the second does not")
    if before and (small.link, small.form) != (large.link, large.form):
        # A constant probability is the same under any link.
        constant = not any(null.varies(part_name(v)) for v in before)
        if not constant or "marginal" in (small.form, large.form) or small.form == "modified":
            raise NotNested("their zero parts have different links or forms")
    absent = 0.0 if large.form == "modified" else -math.inf
    fixed |= {part_name(value): absent for value in after - before}
    return fixed | _absent_structure(null, full)


def _absent_structure(null: Problem, full: Problem) -> dict[str, float]:
    """The same, for the parts of a diagonal inflation and of a dependence over time."""
    small, large = null.specification, full.specification
    if small.diagonal not in (None, large.diagonal) or (
        small.diagonal and small.link != large.link
    ):
        raise NotNested("their diagonal inflations differ")
    if isinstance(null.model, Dependent):
        if set(null.model.own_parts) - set(full.model.parts):
            raise NotNested(f"the second lacks some of the first's {null.model.name}")
        if null.model.own_parts != (PART,) and small.structure.keys != large.structure.keys:
            raise NotNested("their series differ")
    own = [*getattr(full.model, "own_parts", ())]
    own += large.law.parts[len(large.family.parts) :] if large.diagonal else []
    absent = (part for part in own if part not in (*null.model.parts, PART))
    return {part: 0.0 if part == switching.PART else -math.inf for part in absent}


def _extra_components(null: Problem, full: Problem) -> tuple[np.ndarray, int]:
    """Which of the full model's variance components the null has, and the variances it lacks."""
    small, large = (
        [
            (frozenset(named.factor), name.rsplit(" | ", 1)[0])
            for named in p.named_blocks
            for name in named.names
        ]
        for p in (null, full)
    )
    small, large = ([(f, n.replace("_partial", "_cor")) for f, n in own] for own in (small, large))
    if set(small) - set(large):
        raise NotNested(
            "the second lacks one of the first's random effects, or orders them otherwise"
        )
    extra = sum(name.startswith("log_sd") for _, name in set(large) - set(small))
    return np.eye(len(large))[:, [own in small for own in large]], extra


def columns_of(problem: Problem, part: str) -> tuple[np.ndarray, np.ndarray]:
    """The design and the offset, on the rows that count."""
    counted, design = np.flatnonzero(problem.counted), problem.rows.designs[part]
    offset = problem.rows.offsets.get(part)
    return (
        np.ones((1, len(counted))) if design is None else np.asarray(dense(design))[:, counted],
        np.zeros(len(counted)) if offset is None else np.asarray(offset)[counted],
    )


def free_columns_of(problem: Problem, part: str) -> tuple[np.ndarray, np.ndarray]:
    """`columns_of`, without what a tie adds."""
    design, offset = columns_of(problem, part)
    return design[: problem.scalings[part].transform.shape[1]], offset


def _require_finer_tie(null: Problem, full: Problem, part: str) -> None:
    """On the null's main terms, each group of the full tie must lie within one of the null's."""
    if part not in null.specification.tied:
        return
    small, large = null.specification.tied[part], full.specification.tied[part]
    terms, offset = set(main_terms(null.recipe)), bool(null.recipe.parts["main"].offsets)
    # A free intercept absorbs the main one.
    terms = (terms - {frozenset()} if () in full.recipe.parts[part].terms else terms) | (
        {frozenset(["offset"])} if offset else set()
    )
    coarse, fine = (
        [terms & set(group) for group in terms_by_group(tied)] or [terms] for tied in (small, large)
    )
    if any(group != set().union(*(g for g in fine if g <= group)) for group in coarse):
        raise NotNested(f"the second's {part} part cannot tie the terms as the first's does")


def _require_curve_of(null: Problem, full: Problem, part: str) -> None:
    """A smooth curve can be any function of its covariates."""
    if part in null.specification.tied:
        raise NotNested(f"the first's {part} part is tied, and the second's is Local")
    covariates = [parse_expression(text) for text in full.recipe.parts[part].expressions]
    free = {one.variables[0] for one in covariates if len(one.variables) == 1}
    for used in map(parse_expression, null.recipe.parts[part].expressions):
        if not (set(used.variables) <= free or used.key in {one.key for one in covariates}):
            raise NotNested(f"the second's {part} part is no function of {used.label!r}")


def nest(null: Problem, full: Problem) -> Nesting:
    null = _on_sample_of(full, null) if full.streamed else null
    fixed, blocks = _fixed_predictors(null, full), []
    limits: dict[str, int] = {}
    smooth = full.specification.locals
    if not null.specification.locals.keys() <= smooth.keys():
        raise NotNested("the first has a Local part where the second has none")
    for part in full.model.parts:
        if part in smooth:
            if part not in fixed:
                _require_curve_of(null, full, part)
            continue
        if part == PART and full.named_blocks:
            kept, variances = _extra_components(null, full)
            limits |= {f"variance {k + 1}": 1 for k in range(variances)}
            blocks.append(kept)
            continue
        tied = part in full.specification.tied
        columns = free_columns_of if tied else columns_of
        design, offset = columns(full, part)
        if part not in fixed:
            if tied:
                _require_finer_tie(null, full, part)
            inner, inner_offset = columns(null, part)
            wanted = np.vstack([inner, inner_offset - offset])
        elif math.isinf(fixed[part]):
            slopes = sum(len(tie.groups) for tie in full.ties if tie.part == part)
            wanted, limits[part] = np.ones((1, len(offset))), len(design) + slopes
        else:
            wanted = (fixed[part] - offset)[None]
        if np.isnan(found := coordinates_in(design, wanted)).any():
            raise NotNested(
                f"the second's {part} part cannot give what the first's does, for lack of a term, "
                "an intercept or an offset"
            )
        blocks.append(found[:, :-1])
    kept = block_diagonal(*blocks)
    df = full.parameter_count - null.parameter_count
    if smooth:
        df = kept.shape[0] - kept.shape[1]
    return Nesting(df, limits, kept, bool(smooth or full.smooths or null.smooths))


def nesting_of(null: Problem, full: Problem) -> Nesting | None:
    try:
        return nest(null, full)
    except NotNested:
        return None


def require_nested(null: Problem, full: Problem) -> Nesting:
    require_same_rows({"null": null, "full": full})
    try:
        nesting = nest(null, full)
    except NotNested as reason:
        if nesting_of(full, null):
            raise ModelError("The second model is nested in the first: swap them.") from None
        raise ModelError(
            f"The first model is not nested in the second: {reason}. compare() ranks any fits."
        ) from None
    if nesting.df == 0 and null.specification.local == full.specification.local:
        raise ModelError("The two models are the same, so there is nothing to test.")
    return nesting
