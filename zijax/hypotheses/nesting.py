"""Whether two models saw the same rows, and whether one is a special case of the other."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zijax.compilation.host import host
from zijax.errors import DataError, ModelError
from zijax.hypotheses.regions import edges_of
from zijax.hypotheses.result import Reference
from zijax.models.banded import Scattered
from zijax.models.dependent import differ_in_marginalization
from zijax.models.inflation import part_name
from zijax.models.rows import Rows
from zijax.models.stacked import dense
from zijax.numerics.arrays import Values
from zijax.numerics.library import block_diagonal
from zijax.numerics.spans import coordinates_in
from zijax.problem.coded import designs_for
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.solvers.derivatives import cross_product
from zijax.solvers.polyhedron import split_axes

_SUMS_A_ROW = 4


class NotNested(ModelError):
    """Its message says in which way."""


def require_same_rows(problems: Mapping[Hashable, Problem]) -> None:
    """Likelihoods compare only if they weigh the same responses, by the same measure."""
    (first_name, first), *others = problems.items()
    for problem in problems.values():
        problem.features.require(Operation.LIKELIHOOD_COMPARISON)
        problem.require_data("A comparison of likelihoods", "Use wald_test(), or each fit's aic.")
    for name, other in others:
        pair, one, two = f"{first_name!r} and {name!r}", _trials(first), _trials(other)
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
                "trials": one is not None and two is not None and not np.array_equal(one, two),
            }
            if different := [what for what, differs in differences.items() if differs]:
                raise DataError(f"The fits {pair} have different {different[0]}, row by row.")
        if not np.array_equal(_has_mass(first, first), _has_mass(other, first)):
            raise ModelError(
                f"One of {pair} gives a probability where the other gives a density, so their "
                "likelihoods do not compare."
            )


def require_comparable(problems: Mapping[Hashable, Problem]) -> None:
    """As `require_same_rows`, for the values of their likelihoods."""
    require_same_rows(problems)
    require_same_integrals(problems)


def require_same_integrals(problems: Mapping[Hashable, Problem]) -> None:
    """A flat prior has an arbitrary height, which cancels only between the same coefficients."""
    (first_name, first), *others = problems.items()
    for name, other in others:
        pair, parts = f"{first_name!r} and {name!r}", first.features.integrated_parts
        if parts != other.features.integrated_parts:
            raise ModelError(
                f"Only one of the fits {pair} has reml=True, so their likelihoods do not compare. "
                "Give it to both, or to neither."
            )
        for part in parts:
            if not _have_same_coefficients(first, other, part):
                raise ModelError(
                    f"The fits {pair} have reml=True and differ in the {part} part's terms, units "
                    "or link, so their restricted likelihoods do not compare. Use wald_test(), or "
                    "fit both without reml=."
                )


def _have_same_coefficients(first: Problem, other: Problem, part: str) -> bool:
    """Up to a change of basis that keeps volumes, as another order or reference level does."""
    if first.law.link_of(part) != other.law.link_of(part):
        return False
    if first.withheld or other.withheld:
        return first.names[part] == other.names[part]
    one, two = (columns_of(problem, part)[0] for problem in (first, other))
    if one.shape != two.shape or np.isnan(change := coordinates_in(one, two)).any():
        return False
    volumes = [problem.scalings[part].log_volume for problem in (first, other)]
    return bool(abs(np.linalg.slogdet(change)[1] + volumes[0] - volumes[1]) < 1e-6)


def _trials(problem: Problem) -> Values | None:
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
    rows = Rows(None, full.rows.weights[: full.size], designs, {**offsets})
    return replace(null, rows=rows, size=full.size)


class NestedPart(NamedTuple):
    kept: Float[np.ndarray, "full null"] | None
    """The directions of one part in which the null can move; None for a curve, and NaN if they
    depend on the estimate."""
    limits: dict[str, int]
    shift: Float[np.ndarray, " full"] | None = None
    """The coefficients that give the null's part when its own are zero; NaN at a limit."""


@dataclass(frozen=True)
class Nesting:
    df: int
    limits: dict[str, int]
    """The parts that the null sends to infinity, each with its number of coefficients."""
    kept: Float[np.ndarray, "full null"]
    """Without such parts: the directions of the full model in which the null can move."""
    curves: tuple[str, ...] = ()
    """The parts that can be any smooth function."""
    smoothed: bool = False
    """Whether there is a Local part or a smooth term. The rest then gives no law."""
    edges: tuple[int, ...] = ()
    """The places of the full model's inequalities on whose bounds the whole null lies."""

    @property
    def reference(self) -> Reference:
        return Reference("mixture" if self.limits or self.edges else "chi2", self.df)


def removed_values(specification: Specification) -> set[float]:
    has_mass = specification.family.support.has_mass_at
    return {*specification.truncated, *filter(has_mass, specification.hurdles)}


def fixed_predictors(null: Problem, full: Problem) -> dict[str, float]:
    """The values of the full model's extra parts at which it is the null model."""
    small, large = null.specification, full.specification
    fixed = {} if small.family == large.family else large.family.reduction_to(small.family)
    if fixed is None:
        raise NotNested(f"the {small.family.label} is no special case of the {large.family.label}")
    if removed_values(small) != removed_values(large) or small.truncated != large.truncated:
        raise NotNested("their hurdles or truncations differ")
    if small.main_link != large.main_link and null.parameters.varies("main"):
        raise NotNested("their main parts have different links")
    if differ_in_marginalization(null.dependence, full.dependence):
        raise NotNested("only one of them has marginalized=True")
    before, after = ({*s.inflated, *s.hurdles} for s in (small, large))
    if before - after:
        raise NotNested("the first inflates a value that the second does not")
    if before and (small.link, small.form) != (large.link, large.form):
        # A constant probability is the same under any link.
        constant = not any(null.parameters.varies(part_name(v)) for v in before)
        if not constant or "marginal" in (small.form, large.form) or small.form == "modified":
            raise NotNested("their zero parts have different links or forms")
    absent = 0.0 if large.form == "modified" else -math.inf
    fixed |= {part_name(value): absent for value in after - before}
    return _absent_parts(null, full) | fixed


def _absent_parts(null: Problem, full: Problem) -> dict[str, float]:
    """The same, for the parts that the full model's features add."""
    for feature in null.features:
        feature.require_within(null, full)
    small, large = null.dependence, full.dependence
    if set(small.own_parts) - set(large.parts):
        raise NotNested(f"the second lacks some of the first's {small.name}")
    keys = [problem.specification.structure.keys for problem in (null, full)]
    if small.own_parts != small.constant_parts and keys[0] != keys[1]:
        raise NotNested("their series differ")
    absent = dict.fromkeys(set(full.law.parts) - set(small.parts), -math.inf)
    return absent | {p: large.absent_value(p) for p in large.own_parts if p not in small.parts}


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


def _sketch(null: Problem, full: Problem) -> Scattered | None:
    """Random sums of the rows that count, if they are many and a design is sparse.

    Columns obey the same linear relations in those sums as in the rows, all but surely.
    """
    count = 2 * (null.rows.width + full.rows.width) + 256
    if not (null.parameters.is_wide or full.parameters.is_wide) or full.size < 4 * count:
        return None
    if null.rows.size != full.rows.size or not np.array_equal(null.counted, full.counted):
        return None
    generator, shape = np.random.default_rng(0), (_SUMS_A_ROW, full.rows.size)
    values = generator.normal(size=shape) * (full.rows.weights > 0)
    return Scattered(generator.integers(count, size=shape, dtype=np.int32), values, (0,), count)


def _sketched(sketch: Scattered, problem: Problem, part: str) -> tuple[np.ndarray, np.ndarray]:
    """`columns_of`, in those sums."""
    rows, ones = problem.rows, np.ones(problem.rows.size)
    with host():
        design = cross_product(sketch, ones, rows.designs[part]).T
        return np.asarray(design), np.asarray(sketch.sums(rows.offsets.get(part, 0 * ones)))


def nested_columns(
    null: Problem,
    full: Problem,
    part: str,
    fixed: float | None,
    columns: Callable[[Problem, str], tuple[np.ndarray, np.ndarray]] = columns_of,
    added: int = 0,
) -> NestedPart:
    """For a part that is linear in these `columns`, and has so many `added` coefficients."""
    sketch = _sketch(null, full) if columns is columns_of else None
    columns = columns if sketch is None else partial(_sketched, sketch)
    (design, offset), limits = columns(full, part), {}
    ones = np.ones(len(offset)) if sketch is None else sketch.sparse().sum(axis=1)
    if fixed is None:
        inner, inner_offset = columns(null, part)
        wanted = np.vstack([inner, inner_offset - offset])
    elif math.isinf(fixed):
        wanted, limits[part] = ones[None], len(design) + added
    else:
        wanted = (fixed * ones - offset)[None]
    if np.isnan(found := coordinates_in(design, wanted)).any():
        raise NotNested(
            f"the second's {part} part cannot give what the first's does, for lack of a term, "
            "an intercept or an offset"
        )
    return NestedPart(found[:, :-1], limits, found[:, -1] * (np.nan if limits else 1))


def _within_constraints(
    null: Problem, full: Problem, nesting: Nesting, parts: list[NestedPart]
) -> Nesting:
    if full.parameters.constraints is not None:
        shift = np.concatenate([own.shift for own in parts if own.shift is not None])
        if (edges := edges_of(null, full, nesting.kept, shift)) is None:
            raise NotNested("the first need not satisfy the constraints of the second")
        nesting = replace(nesting, edges=edges)
    if null.parameters.constraints is None:
        return nesting
    region = null.parameters.region
    free = split_axes(region.normals[region.is_equation])[1]
    fits = nesting.kept.shape[1] == free.shape[1]
    return replace(nesting, kept=nesting.kept @ free.T if fits else np.nan * nesting.kept)


def nest(null: Problem, full: Problem) -> Nesting:
    null = _on_sample_of(full, null) if full.streamed else null
    fixed, parts = fixed_predictors(null, full), {}
    for part in full.model.parts:
        owner = full.features.owner_of(part)
        parts[part] = (owner.nested_part if owner else nested_columns)(
            null, full, part, fixed.get(part)
        )
    kept = block_diagonal(*(own.kept for own in parts.values() if own.kept is not None))
    limits = {name: width for own in parts.values() for name, width in own.limits.items()}
    curves = tuple(part for part, own in parts.items() if own.kept is None)
    df = kept.shape[0] - kept.shape[1] if curves else full.parameters.count - null.parameters.count
    smoothed = any(feature.is_smoothed for feature in (*null.features, *full.features))
    nesting = Nesting(df, limits, kept, curves, smoothed)
    return _within_constraints(null, full, nesting, list(parts.values()))


def nesting_of(null: Problem, full: Problem) -> Nesting | None:
    try:
        return nest(null, full)
    except NotNested:
        return None


def require_nested(null: Problem, full: Problem) -> Nesting:
    require_comparable({"null": null, "full": full})
    if (null.likelihood_penalty is None) != (full.likelihood_penalty is None):
        raise ModelError("Only one of the fits has firth=True. Give it to both, or to neither.")
    try:
        nesting = nest(null, full)
    except NotNested as reason:
        if nesting_of(full, null):
            raise ModelError("The second model is nested in the first: swap them.") from None
        raise ModelError(
            f"The first model is not nested in the second: {reason}. compare() ranks any fits."
        ) from None
    same = (null.features.owner_of(part) == full.features.owner_of(part) for part in nesting.curves)
    if nesting.df == 0 and all(same):
        if null.parameters.constraints is not None and not nesting_of(full, null):
            raise ModelError(
                "The two models differ only by inequalities, and such a null has no single law. "
                "Test it by making them equations in the first, against the bounded model."
            )
        raise ModelError("The two models are the same, so there is nothing to test.")
    return nesting
