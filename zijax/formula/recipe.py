"""Everything needed to turn a table into designs, the fitted table or a new one."""

import ast
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import overload

import numpy as np
from jaxtyping import Bool, Int

from zijax.errors import DataError, FormulaError, suggestion
from zijax.formula.coding import Coding, Layout
from zijax.formula.columns import Column, Factor, Numbers, as_factor, is_missing, level_text
from zijax.formula.contrasts import ORDERED, Contrast
from zijax.formula.expressions import CONSTANTS, DATES, SMOOTH, Scope, Value, evaluate, learned_cuts
from zijax.formula.functions import check_known
from zijax.formula.memory import Learned
from zijax.formula.parser import Terms
from zijax.formula.sparse import SparseColumns
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table
from zijax.numerics.arrays import all_hold
from zijax.numerics.threads import LONG_COLUMN, on_cores

_ONE_COLUMN = Coding()


@dataclass(frozen=True)
class Cases:
    """Some columns of a table, on the rows where none of them is missing."""

    table: Table
    columns: dict[str, Column]
    positions: Int[np.ndarray, " rows"] | None
    """None if every row is complete."""
    finite: Mapping[int, Column] = field(default_factory=dict, repr=False, compare=False)
    """By their identity, columns that were seen to be finite while they were in the cache."""

    @classmethod
    def of(cls, table: Table, names: Iterable[str], beside: Iterable[Column] = ()) -> "Cases":
        def read(name: str) -> tuple[Column, bool]:
            if name in floats:
                return floats[name], True
            if isinstance(column := table.column(name), Factor | SparseColumns):
                return column, False
            return column, all_hold(np.isfinite, column)

        floats = table.finite_floats(names := list(names))
        # The first is read alone, since it may set the index that the others must have.
        found = [*map(read, names[:1]), *on_cores(read, names[1:], table.size >= LONG_COLUMN)]
        columns = {name: column for name, (column, _) in zip(names, found, strict=True)}
        missing = np.zeros(table.size, bool)
        finite = {id(column): column for column, is_finite in found if is_finite}
        for column in (own for own in (*columns.values(), *beside) if id(own) not in finite):
            missing |= is_missing(column)
        if not missing.any():
            return cls(table, columns, None, finite)
        positions = np.flatnonzero(~missing)
        return cls(table, {name: column[positions] for name, column in columns.items()}, positions)

    @property
    def size(self) -> int:
        return self.table.size if self.positions is None else len(self.positions)

    @overload
    def take(self, column: Factor) -> Factor: ...

    @overload
    def take(self, column: np.ndarray) -> np.ndarray: ...

    def take(self, column: Column) -> Column:
        """These rows of a column of the whole table."""
        return column if self.positions is None else column[self.positions]

    def without(self, unwanted: Bool[np.ndarray, " rows"]) -> "Cases":
        if not unwanted.any():
            return self
        columns = {name: column[~unwanted] for name, column in self.columns.items()}
        return Cases(self.table, columns, self.take(np.arange(self.table.size))[~unwanted])

    def row_name(self, row: int | np.integer) -> str:
        return self.table.row_name(int(row if self.positions is None else self.positions[row]))

    def refuse(
        self, bad: Bool[np.ndarray, "*columns rows"], values: Numbers, what: str, why: str
    ) -> None:
        """Raise for the first row that is `bad`, if any is."""
        if bad.any():
            bad, values = np.atleast_2d(bad, values)
            row = np.argmax(bad.any(axis=0))
            value, others = values[np.argmax(bad[:, row]), row], int(bad.any(axis=0).sum()) - 1
            more = f" (and {others} more)" if others else ""
            raise DataError(f"{what} is {value:.15g} in {self.row_name(row)}{more}. {why}")

    def numbers(self, value: Column | float, what: str) -> Numbers:
        """Insist on one finite number for each row."""
        if isinstance(value, Factor) and value.dates:
            raise DataError(
                f"{what} must be numeric, but holds dates or durations. Convert it to a unit, such "
                "as days since a start."
            )
        if isinstance(value, Factor):
            row = value.first_number_like() or 0
            raise DataError(
                f"{what} must be numeric, but holds text or categories, such as "
                f"{value.levels[value.codes[row]]!r} in {self.row_name(row)}. "
                "Convert it to numbers."
            )
        if isinstance(value, Real) or getattr(value, "ndim", None) == 0:
            value = np.full(self.size, float(value))
        if isinstance(value, list) or np.shape(value) != (self.size,):
            raise FormulaError(f"{what} must give one number for each row.")
        self.require_finite(numbers := np.asarray(value), what)
        return numbers

    def require_finite(self, value: Numbers, what: str) -> None:
        if id(value) not in self.finite and not np.isfinite(value).all():
            self.refuse(
                ~np.isfinite(value), value, what, "It must be finite: mend or drop such rows."
            )


def variables_of(texts: Iterable[str], table: Table) -> list[str]:
    names = dict.fromkeys(name for text in texts for name in parse_expression(text).variables)
    return [name for name in names if name not in CONSTANTS or name in table.names]


def whole_terms(parts: Mapping[str, Terms], others: Iterable[str]) -> list[str]:
    """The variables that stand in terms by their bare names, and are used in no other way."""
    bare, used = list[str](), set(others)
    for terms in parts.values():
        for text in terms.expressions:
            expression = parse_expression(text)
            if isinstance(expression.tree, ast.Name) and text not in terms.offsets:
                bare += expression.variables
            else:
                used.update(expression.variables)
    return [name for name in dict.fromkeys(bare) if name not in used]


def within_breaks(
    cases: Cases,
    texts: Iterable[str],
    functions: Mapping[str, Callable],
    weigh: Callable[[Cases], Numbers],
) -> Cases:
    """Without the rows of weight 0 that lie beyond the breaks which cut() takes from the others."""
    for cut in (cut for text in texts for cut in learned_cuts(parse_expression(text), functions)):
        if not cases.size or (weights := weigh(cases)).all():
            break
        intervals = evaluate(cut, Scope(cases.columns, functions, {}, weights))
        cases = cases.without(is_missing(intervals) & (weights == 0))
    return cases


def check_calls(texts: Iterable[str], functions: Mapping[str, Callable]) -> None:
    for text in texts:
        for name in parse_expression(text).calls:
            check_known(name, list(functions))


@dataclass(frozen=True)
class Recipe:
    parts: dict[str, Terms]
    kinds: dict[str, str]
    """Whether each column that the terms use was a "number" or a "factor"."""
    codings: dict[str, Coding] = field(default_factory=dict)
    learned: dict[str, dict[str, Learned]] = field(default_factory=dict)
    functions: Mapping[str, Callable] = field(default_factory=dict)
    own_functions: tuple[str, ...] = ()
    """The names of the caller's functions that the terms call; a saved file holds only these."""

    @cached_property
    def layouts(self) -> dict[str, Layout]:
        return {part: Layout.of(terms, self.codings) for part, terms in self.parts.items()}

    def require_functions(self) -> None:
        if absent := [name for name in self.own_functions if name not in self.functions]:
            raise FormulaError(
                f"The formula calls your function {absent[0]!r}, and files hold no code. "
                f"Pass it again: load(path, functions={{{absent[0]!r}: ...}})."
            )

    def compute(
        self, cases: Cases, weights: Numbers | None = None
    ) -> tuple[dict[str, Column], dict[str, Numbers]]:
        """The value of each expression, and each part's offset. With `weights`, learn from them."""
        self.require_functions()
        scope = Scope(cases.columns, self.functions, self.learned, weights)
        values: dict[str, Column] = {}
        offsets: dict[str, Numbers] = {}
        for part, terms in self.parts.items():
            for text in dict.fromkeys(t for term in terms.terms for t in term if t not in values):
                if (plain := self._plain(text, cases, weights is not None)) is not None:
                    values[text] = plain
                    continue
                value = _checked(text, evaluate(parse_expression(text), scope), cases)
                if weights is not None:
                    self.codings[text] = _learn_coding(text, value, cases, weights)
                values[text] = _conformed(text, value, self.codings[text], cases)
            for text in terms.offsets:
                value = evaluate(parse_expression(text), scope)
                offsets[part] = offsets.get(part, 0) + cases.numbers(value, f"The offset {text!r}")
        if weights is not None:
            self._require_smooths_alone()
        return values, offsets

    def _plain(self, text: str, cases: Cases, learns: bool) -> Numbers | None:
        """A shortcut for a term that names a column of finite numbers. There may be thousands."""
        column = cases.columns.get(parse_expression(text).name or "")
        if not isinstance(column, np.ndarray) or column.ndim != 1 or id(column) not in cases.finite:
            return None
        if learns:
            self.codings[text] = _ONE_COLUMN
        return column if learns or self.codings[text] == _ONE_COLUMN else None

    def _require_smooths_alone(self) -> None:
        for term in (term for terms in self.parts.values() for term in terms.terms if term[1:]):
            if any(SMOOTH in self.learned.get(text, {}) for text in term):
                raise FormulaError(
                    f"A smooth cannot be part of the interaction {':'.join(term)!r}. Use its by=, "
                    "or te()."
                )

    def select(
        self, table: Table, more: Iterable[str] = (), beside: Iterable[Column] = ()
    ) -> Cases:
        """The columns of new data that the terms use, of the kinds that they were fitted with."""
        table = table.with_labels(name for name, kind in self.kinds.items() if kind == "factor")
        more, factors = [*more], [name for name, kind in self.kinds.items() if kind == "factor"]
        table = table.with_sparse(whole_terms(self.parts, [*more, *factors]))
        cases = Cases.of(table, [*self.kinds, *more], beside)
        columns = dict(cases.columns)
        for name, kind in self.kinds.items():
            if kind == "factor":
                columns[name] = as_factor(columns[name])
            elif isinstance(factor := columns[name], Factor):
                columns[name] = _levels_as_numbers(name, factor, cases)
        return replace(cases, columns=columns)


def _levels_as_numbers(name: str, factor: Factor, cases: Cases) -> Numbers:
    try:
        return np.array(factor.without_unused().levels, float)[factor.without_unused().codes]
    except ValueError:
        return cases.numbers(factor, f"Column {name!r}, as in the fitted data,")


def _checked(text: str, value: Value, cases: Cases) -> Column:
    label = parse_expression(text).label
    if isinstance(value, SparseColumns):
        if (is_infinite := np.isinf(value.matrix.data)).any():
            rows = np.zeros(cases.size)
            rows[value.matrix.indices[is_infinite]] = value.matrix.data[is_infinite]
            cases.require_finite(rows, f"The predictor {label!r}")
        return value
    column = value.codes if isinstance(value, Factor) else value
    if not isinstance(column, np.ndarray) or column.shape[-1:] != (cases.size,):
        raise FormulaError(f"The term {label!r} must give a value for each row.")
    if not isinstance(value, Factor):
        cases.require_finite(column, f"The predictor {label!r}")
        return column
    if (missing := is_missing(value)).any():
        row = cases.row_name(np.argmax(missing))
        raise DataError(
            f"The predictor {label!r} has no value in {row}, which none of its levels holds. Mend "
            "or drop such rows."
        )
    return value


def _width(value: Numbers | SparseColumns) -> int:
    return value.width if isinstance(value, SparseColumns) else len(np.atleast_2d(value))


def _learn_coding(text: str, value: Column, cases: Cases, weights: Numbers) -> Coding:
    if not isinstance(value, Factor):
        return Coding(width=_width(value))
    label, factor = parse_expression(text).label, value.without_unused()
    if factor.dates and not factor.declared:
        raise DataError(f"Column {label!r} holds dates or durations, which need a unit. {DATES}")
    if (row := factor.first_number_like()) is not None:
        raise DataError(
            f"Column {label!r} is text, though nearly all of it looks like numbers: see "
            f"{factor.levels[factor.codes[row]]!r} in {cases.row_name(row)}. Convert it to "
            f"numbers, or write C({text}) to use it as categories."
        )
    if len(factor.levels) == 1:
        raise DataError(
            f"The factor {label!r} has the single level {factor.levels[0]!r} in the rows used, "
            "so it has no effect to estimate. Remove it from the formula."
        )
    contrast = value.contrast or Contrast()
    if contrast.count not in (None, len(value.levels), len(factor.levels)):
        raise DataError(f"{label!r} has {len(factor.levels)} levels, and not {contrast.count}.")
    reference = _reference(contrast, factor, weights, label)
    return Coding(1, factor.levels, reference, contrast.kind, _scores(contrast, value, label))


def _reference(contrast: Contrast, factor: Factor, weights: Numbers, label: str) -> int:
    if contrast.kind in ORDERED:
        return 0
    if contrast.reference is None:
        return int(np.flatnonzero(factor.counts(weights))[-1 if contrast.kind == "sum" else 0])
    given = level_text(contrast.reference)
    if (level := factor.spelling_of(given)) not in factor.levels:
        hint = suggestion(given, factor.levels)
        raise DataError(f"The reference {given!r} is no level of {label!r}. {hint}")
    return factor.levels.index(level)


def _scores(contrast: Contrast, factor: Factor, label: str) -> tuple[float, ...]:
    """Of the levels that occur. They may be given for those, or for all that are declared."""
    used = factor.counts() > 0
    if len(contrast.scores) == len(used):
        return tuple(itertools.compress(contrast.scores, used))
    if len(contrast.scores) not in (0, used.sum()):
        raise DataError(
            f"{label!r} has {used.sum()} levels in the rows used, but {len(contrast.scores)} "
            "scores. Give one for each, or list the levels that they belong to in levels=."
        )
    return contrast.scores


def _conformed(text: str, value: Column, coding: Coding, cases: Cases) -> Column:
    label = parse_expression(text).label
    if not coding.levels:
        if isinstance(value, Factor) or _width(value) != coding.width:
            raise DataError(
                f"The term {label!r} must give {coding.width} numeric column(s), as before."
            )
        return value
    given = as_factor(value)
    factor = given.matched(coding.levels)
    if (unknown := is_missing(factor)).any():
        row = np.argmax(unknown)
        level = given.levels[given.codes[row]]
        raise DataError(
            f"{label!r} has the level {level!r} in {cases.row_name(row)}, which the fitted "
            f"data did not have. {suggestion(level, coding.levels)}"
        )
    return factor
