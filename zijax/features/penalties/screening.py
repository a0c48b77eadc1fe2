"""Iterative sure independence screening (Fan, Samworth and Wu, 2009), in several parts at once."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax import plugins
from zijax.compilation.jit import quick_jit
from zijax.errors import DataError, ModelError, check_choice, check_integer, held_warnings, warn
from zijax.families import Family
from zijax.features.penalties.fitting import solve_penalized
from zijax.features.penalties.options import Penalty, Tuning
from zijax.formula.inputs import ColumnLike, TableLike
from zijax.formula.recipe import variables_of
from zijax.formula.table import Table, as_table
from zijax.inference.fitted import Fitted
from zijax.inference.refitting import kept_terms, refit
from zijax.inference.solving import solve
from zijax.models.rows import Coefficients, Rows
from zijax.models.stacked import dense
from zijax.numerics import linear
from zijax.numerics.types import Array
from zijax.problem.arguments import ModelArguments, RowKeywords, takes_model
from zijax.problem.binding import parse_parts
from zijax.problem.operations import Operation
from zijax.problem.response import response_texts
from zijax.problem.specifying import specification_of
from zijax.problem.terms import Grouped, bind_unscaled, standardized
from zijax.results.notes import warn_of
from zijax.solvers.taylor import Stack, Taylor

if TYPE_CHECKING:
    from zijax.registry import Fit


@dataclass(frozen=True, eq=False)
class Screening:
    """The result of `zijax.screen`.

    Attributes:
        selected: the names of the chosen candidates, by part.
        fit: of those and of the formulas' own terms, marked as post-selection.
        utilities: candidates × parts: the score statistics of the first round.
        rounds: how many were run.
    """

    selected: dict[str, list[str]]
    fit: "Fit"
    utilities: pd.DataFrame
    rounds: int


@quick_jit
def _utilities(
    model: Family,
    rows: Rows,
    coef: Coefficients,
    free: Coefficients,
    candidates: Float[Array, "rows candidates"],
) -> Float[Array, "parts candidates"]:
    """The robust score statistic of adding each column, rows by candidates, to each part."""
    counted = rows.prepared_for(model).replace(weights=1.0 * (rows.weights != 0))
    local = Taylor.of(model.log_density, model.parts, counted, rows.predictors(model, coef))
    designs = [
        counted.weights[None] if d is None else dense(d) for d in map(rows.designs.get, model.parts)
    ]

    def by_coefficient(by_part: Stack) -> Float[Array, "coefficients rows"]:
        return free[:, None] * jnp.concatenate(
            [d * own for d, own in zip(designs, by_part, strict=True)]
        )

    scores, bends = by_coefficient(local.first), list(map(by_coefficient, local.second))
    hessian = (
        jnp.hstack([bend * rows.weights @ d.T for bend, d in zip(bends, designs, strict=True)])
        * free
    )
    sizes, axes = linear.eigh(-hessian)
    inverse = axes * jnp.where(sizes > 1e-6, -1 / sizes, 0) @ axes.T
    weighted, found = scores * rows.weights, []
    for own, bend in zip(local.first, bends, strict=True):
        mixes = inverse @ ((bend * rows.weights) @ candidates)
        totals = (rows.weights * own) @ candidates - jnp.sum(weighted, axis=1) @ mixes
        squares = (rows.weights * own**2) @ candidates**2
        shared = mixes * (2 * (weighted * own) @ candidates - weighted @ scores.T @ mixes)
        variances = squares - jnp.sum(shared, axis=0)
        found.append(jnp.where(variances > 1e-8 * squares, totals**2 / variances, 0))
    return jnp.stack(found)


def _read_candidates(
    candidates: object, names: Sequence[object] | None, table: Table
) -> tuple[np.ndarray, list[str]]:
    if isinstance(candidates, list | tuple) and all(isinstance(name, str) for name in candidates):
        candidates = {name: table.column(name) for name in candidates}
    if not hasattr(candidates, "__array_interface__") and not isinstance(candidates, jax.Array):
        if names is not None:
            raise ModelError("names= is for a matrix. These candidates have their own.")
        own = as_table(candidates)
        if own.index is not None and table.index is not None and not own.index.equals(table.index):
            raise DataError("The candidates have a different index from the data. Align them.")
        names = own.names
        candidates = (
            candidates
            if isinstance(candidates, pd.DataFrame)
            else np.transpose([np.asarray(own.column(n), object) for n in names])
        )
    try:
        matrix = np.asarray(candidates, float)
    except (TypeError, ValueError):
        raise DataError("The candidates must be numeric. Put factors in the formula.") from None
    if matrix.ndim != 2 or len(matrix) != table.size or not matrix.size:
        raise DataError(f"The candidates must be {table.size} rows by columns, not {matrix.shape}.")
    names = [f"x{j}" for j in range(matrix.shape[1])] if names is None else list(map(str, names))
    if (
        len(set(names)) != matrix.shape[1]
        or len(names) != matrix.shape[1]
        or any("`" in n or not n for n in names)
    ):
        raise DataError("The candidates need a name each, all different and without a backtick.")
    if not (finite := np.isfinite(matrix).all(axis=0)).all():
        raise DataError(
            f"The candidate {names[np.argmin(finite)]!r} has missing or infinite values."
        )
    return matrix, names


@takes_model
def screen(
    formula: str,
    data: TableLike,
    candidates: TableLike | Float[Array, "rows candidates"] | Sequence[str],
    *,
    names: Sequence[object] | None = None,
    weights: str | ColumnLike | None = None,
    functions: Mapping[str, Callable] | None = None,
    within: str | Iterable[str] | None = None,
    keep: int | None = None,
    penalty: str = "scad",
    max_rounds: int = 10,
    **arguments: Unpack[RowKeywords],
) -> Screening:
    """Find the few columns that matter among very many.

    Each round ranks all candidates by their score statistic, given the model so far. A penalized
    fit of the best then chooses the next model. It ends when a model comes up again.

    Args:
        formula: with the terms that are always in. The model's arguments are those of `fit`.
        candidates: a numeric matrix or table, with a row for each of the data's; or column names.
        names: of a matrix's columns; by default x0, x1, ...
        within: the parts to search; by default the main part and the inflation parts.
        keep: the candidates of each part in a penalized fit; by default n / (4 log n).
        penalty: of those fits, which extended BIC over all the candidates tunes.
    """
    specification = specification_of(ModelArguments.among(arguments, formula=formula))
    specification.features.require(Operation.SCREENING)
    table, model = as_table(data), specification.model
    matrix, names = _read_candidates(candidates, names, table)
    searched = [within] if isinstance(within, str) else [*(within or model.regressed_parts)]
    for part in searched:
        check_choice("within", part, model.parts)
    weight_names = [weights] if isinstance(weights, str) else []
    own = parse_parts(specification, table, [*names, *weight_names])
    base = bind_unscaled(specification, table, weights, None, functions, own)
    taken = {*base.columns, *variables_of(response_texts(specification), table), *weight_names}
    if clash := set(names) & taken:
        raise ModelError(
            f"The candidate {min(clash)!r} is also in the formula, or is the weights. Leave it "
            "out of one."
        )
    count = (
        max(2, int(base.nobs / (4 * np.log(base.nobs))))
        if keep is None
        else check_integer("keep", keep)
    )
    count, exempt = (
        min(count, len(names)),
        {p: [":".join(t) for t in own[p].terms if t] for p in searched},
    )
    penalties = {part: Penalty(penalty, exempt=exempt[part]) for part in searched}
    used = matrix if base.positions is None else matrix[base.positions]
    shares = base.weights / base.weights.sum()
    with jax.enable_x64(True):  # centred, so that a huge mean cancels nothing
        centred = jnp.pad(used - shares @ used, ((0, base.rows.size - base.size), (0, 0)))

    def fit_of(chosen: Mapping[str, Iterable[int]]) -> Grouped:
        added = {names[j]: matrix[:, j].copy() for columns in chosen.values() for j in columns}
        parts = {
            p: replace(t, terms=(*t.terms, *((_quoted(names[j]),) for j in chosen.get(p, []))))
            for p, t in own.items()
        }
        return standardized(
            bind_unscaled(
                specification, table.with_columns(added), weights, None, functions, parts
            ),
            {},
        )

    fitted: Fitted = solve(fit_of({}).problem)
    places, first = {(_quoted(name),): j for j, name in enumerate(names)}, None
    seen: list[dict[str, list[int]]] = [{part: [] for part in searched}]
    for _ in range(check_integer("max_rounds", max_rounds)):
        problem, coef = fitted.problem, fitted.maximum.coef
        with jax.enable_x64(True):
            found = np.array(_utilities(model, problem.rows, coef, 1.0 * (coef != 0), centred))
        by_part = {part: found[model.parts.index(part)] for part in searched}
        first = first or {part: values.copy() for part, values in by_part.items()}
        for part, values in by_part.items():
            values[seen[-1][part]] = np.inf
        best = {
            part: np.sort(np.argsort(-values, kind="stable")[:count])
            for part, values in by_part.items()
        }
        with held_warnings():  # the far end of a path of the luckiest columns is wild
            fitted = solve_penalized(
                fit_of(best),
                penalties,
                Tuning("ebic", points=30, depth=0.03),
                candidates=len(names) * len(searched),
            )
        kept = kept_terms(fitted)
        seen.append(
            {part: sorted(places[t] for t in kept[part] if t in places) for part in searched}
        )
        if seen[-1] in seen[:-1]:
            break
    else:
        warn(f"The selection was still changing after {max_rounds} rounds. Raise max_rounds.")
    if full := [part for part in searched if len(seen[-1][part]) == count < len(names)]:
        warn(
            f"All {count} candidates of the {full[0]} part were chosen, so there may be more. "
            "Raise keep."
        )
    final = refit(
        fitted.problem, {p: kept[p] | set(own[p].terms) for p in own}, "observed", "screening"
    )
    warn_of(final)
    selected = {part: [names[j] for j in columns] for part, columns in seen[-1].items()}
    return Screening(
        selected,
        plugins.as_fit(final),
        pd.DataFrame(first, pd.Index(names, name="candidate")),
        len(seen) - 1,
    )


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"
