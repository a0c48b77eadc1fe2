"""Fits side by side, as in a paper."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING

import pandas as pd

from zijax.errors import (
    ModelError,
    check_choice,
    check_flag,
    check_integer,
    check_level,
    suggestion,
)
from zijax.hypotheses.nesting import require_same_integrals
from zijax.reporting.columns import Column, Fact, column_of
from zijax.reporting.named import Name, by_name, listed
from zijax.results.fit import BaseFit
from zijax.results.formats import (
    FormattedTable,
    Row,
    TableCell,
    TableContent,
    TableSection,
    one_line,
)

if TYPE_CHECKING:
    from zijax.reporting.columns import Result

Label = tuple[str, str]
Key = str | Label
"""A part, a term in every part, or a (part, term)."""

_BELOW = {
    "std_error": "Standard errors are in parentheses.",
    "interval": "{level:g}% intervals are in brackets.",
    "statistic": "Wald statistics are in parentheses.",
    "p_value": "p-values are in parentheses.",
    "none": "",
}
_FOOT = {
    "response": "Response",
    "family": "Family",
    "smooths": "Smooth terms",
    "nobs": "Observations",
    "imputations": "Imputations",
    "df": "Parameters",
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "errors": "Standard errors",
    "status": "Status",
}
_USUAL_FOOT = ("smooths", "nobs", "imputations", "loglik", "aic", "errors")
_USUAL_STARS = (0.05, 0.01, 0.001)
_USUAL_DIGITS, _MOST_DIGITS = 3, 15
_UNKNOWN = "NA"


class RegressionTable(FormattedTable):
    """The result of `zijax.table`. Printing it gives text, and a notebook shows it as HTML."""

    def to_frame(self) -> pd.DataFrame:
        """The cells as strings, by (part, term). The foot's part is the empty string."""
        blocks = [*self._layout.blocks, TableSection("", self._layout.foot)]
        labels = [(block.heading, row.label) for block in blocks for row in block.rows]
        cells = [[c.text + c.stars for c in row.cells] for block in blocks for row in block.rows]
        index = pd.MultiIndex.from_tuples(labels, names=["part", "term"])
        return pd.DataFrame(cells, index, self._layout.names)


def _thresholds(stars: bool | Sequence[float]) -> list[float]:
    if isinstance(stars, bool):
        return list(_USUAL_STARS) * stars
    given = list(stars) if isinstance(stars, list | tuple) else []
    if not (given and all(isinstance(p, Real) and 0 < float(p) < 1 for p in given)):
        raise ModelError(f"stars must be True, False or a list of p-values, not {stars!r}.")
    return sorted(set(given), reverse=True)


def _is_of(label: Label, key: Key) -> bool:
    """A factor's name stands for all its columns, as "site" does for "site[T.north]"."""
    part, name = key if isinstance(key, tuple) else (label[0], key)
    pattern = ":".join(rf"{re.escape(piece)}(\[[^]]*\]{{1,2}})?" for piece in name.split(":"))
    return part == label[0] and re.fullmatch(pattern, label[1]) is not None


def _matching(argument: str, keys: object, labels: list[Label]) -> list[Label]:
    """In the order of the keys."""
    found: list[Label] = []
    for key in listed(argument, keys):
        is_pair = isinstance(key, tuple) and len(key) == 2 and all(isinstance(k, str) for k in key)
        if not (is_pair or isinstance(key, str)):
            raise ModelError(f"{argument} holds terms and pairs (part, term), not {key!r}.")
        own = [label for label in labels if _is_of(label, key)]
        if not own:
            hint = suggestion(key[1] if is_pair else key, dict.fromkeys(t for _, t in labels))
            raise ModelError(f"{argument} names {key!r}, which none of the fits has. {hint}")
        found += own
    return list(dict.fromkeys(found))


def _chosen(
    labels: list[Label], parts: object, terms: object, drop: object
) -> dict[str, list[Label]]:
    """The rows of each part."""
    if terms is not None and drop is not None:
        raise ModelError("Give terms= or drop=, not both.")
    known = list(dict.fromkeys(part for part, _ in labels))
    wanted = known if parts is None else listed("parts", parts)
    for part in wanted:
        check_choice("parts", part, known)
    if terms is not None:
        labels = _matching("terms", terms, labels)
    elif drop is not None:
        dropped = set(_matching("drop", drop, labels))
        labels = [label for label in labels if label not in dropped]
    found = {part: own for part in wanted if (own := [x for x in labels if x[0] == part])}
    if not found:
        raise ModelError("No coefficient is left to show.")
    return found


def _new_names(rename: Mapping[Key, str] | None, labels: list[Label]) -> dict[Key, str]:
    if not isinstance(rename := {} if rename is None else rename, Mapping):
        raise ModelError(f"rename must map old names to new ones, not {rename!r}.")
    names = dict.fromkeys([*(name for label in labels for name in label), *_FOOT.values()])
    for key in rename:
        if key not in names and key not in labels:
            hint = suggestion(key[-1] if isinstance(key, tuple) and key else key, names)
            raise ModelError(f"rename names {key!r}, which the table does not have. {hint}")
    return {key: str(name) for key, name in rename.items()}


def _number(value: float, digits: int, separator: str = "") -> str:
    if math.isnan(value):
        return _UNKNOWN
    return f"{value:z{separator}.{digits}{'f' if abs(value) < 1e9 else 'e'}}"


def _digits_for(own: Mapping[str, float]) -> int:
    """As many as show the first digit of the error, or of an estimate that has none."""
    size = own["std_error"] if own["std_error"] > 0 else abs(own["estimate"])
    needed = -math.floor(math.log10(size)) if 1e-12 < size < math.inf else 0
    return max(_USUAL_DIGITS, needed)


def _cells(
    own: Mapping[str, float] | None, below: str, digits: int | None, thresholds: list[float]
) -> tuple[TableCell, TableCell]:
    """A coefficient's estimate, and what stands below it."""
    if own is None:
        return TableCell(), TableCell()
    places = _digits_for(own) if digits is None else digits
    stars = "*" * sum(own["p_value"] < threshold for threshold in thresholds)
    estimate = TableCell(_number(own["estimate"], places), stars, True)
    if below == "none" or math.isnan(own["conf_low" if below == "interval" else below]):
        return estimate, TableCell()
    if below == "interval":
        text = f"[{_number(own['conf_low'], places)}, {_number(own['conf_high'], places)}]"
    elif below == "std_error":
        text = f"({_number(own[below], places)})"
    else:
        places = _USUAL_DIGITS if digits is None else max(digits, below == "p_value")
        is_tiny = below == "p_value" and own[below] < 10**-places
        text = f"({'<' * is_tiny}{_number(10**-places if is_tiny else own[below], places)})"
    return estimate, TableCell(text, numeric=True)


def _fact_cell(key: str, fact: Fact) -> TableCell:
    if fact is None or isinstance(fact, str):
        return TableCell(one_line(fact or ""))
    is_whole = key not in ("loglik", "aic", "bic") and float(fact).is_integer()
    return TableCell(_number(fact, 0 if is_whole else 1, ","), numeric=True)


def _foot_keys(foot: object, columns: Collection[Column]) -> list[str]:
    def facts(key: str) -> set[Fact]:
        return {column.facts.get(key) for column in columns}

    if foot is None:
        keys = [key for key in ("response", "family") if len(facts(key)) > 1]
        keys += [key for key in _USUAL_FOOT if facts(key) != {None}]
    else:
        keys = listed("foot", foot)
        for key in keys:
            check_choice("foot", key, _FOOT)
    return list(dict.fromkeys(keys + ["status"] * (facts("status") != {"converged"})))


def _comparable_keys(keys: list[str], fits: Mapping, is_asked: bool) -> tuple[list[str], str]:
    """Without the likelihoods, if REML keeps them from being compared; and then with a note."""
    problems = {name: fit._fitted.problem for name, fit in fits.items() if isinstance(fit, BaseFit)}
    kept = [key for key in keys if key not in ("loglik", "aic", "bic")]
    try:
        if problems and kept != keys:
            require_same_integrals(problems)
    except ModelError:
        if is_asked:
            raise
        return kept, "Likelihoods are left out, since under REML these fits' do not compare."
    return keys, ""


def _extra_rows(extra: object, names: list, digits: int) -> list[Row]:
    if not isinstance(extra := {} if extra is None else extra, Mapping):
        raise ModelError(f"extra must map each row's label to its values, not {extra!r}.")

    def cell(value: object) -> TableCell:
        if isinstance(value, bool) or not isinstance(value, Real):
            return TableCell("" if value is None else one_line(str(value)))
        places = 0 if isinstance(value, Integral) else digits
        return TableCell(_number(float(value), places, ","), numeric=True)

    rows = []
    for label, values in extra.items():
        if isinstance(values, Mapping | pd.Series):
            if unknown := [name for name in values.keys() if name not in names]:  # noqa: SIM118
                raise ModelError(f"The extra row {label!r} names {unknown[0]!r}, which is no fit.")
            values = [values.get(name) for name in names]
        if len(values := listed(f"The extra row {label!r}", values)) != len(names):
            raise ModelError(
                f"The extra row {label!r} has {len(values)} values for {len(names)} fits."
            )
        rows.append(Row(one_line(str(label)), list(map(cell, values))))
    return rows


def _ratio_note(
    columns: Mapping[str, Column], parts: Collection[str], names: Mapping[Key, str]
) -> str:
    shown = {
        name: [part for part in parts if part in column.estimates.index.unique("part")]
        for name, column in columns.items()
    }
    if not any(set(shown[name]) & column.ratio_parts for name, column in columns.items()):
        raise ModelError("ratios=True needs a part with a log or logit link, and none is shown.")
    others = [
        f"{names.get(part, part)} in {name}"
        for name, column in columns.items()
        for part in shown[name]
        if part not in column.ratio_parts
    ]
    return "Estimates are ratios, exp(coefficient)" + (
        f", except for {'; '.join(others)}." if others else "."
    )


def table(
    fits: Result | Mapping[Name, Result] | Sequence[Result],
    *,
    below: str | None = None,
    level: float | None = None,
    stars: bool | Sequence[float] = False,
    ratios: bool = False,
    parts: str | Iterable[str] | None = None,
    terms: str | Iterable[Key] | None = None,
    drop: str | Iterable[Key] | None = None,
    rename: Mapping[Key, str] | None = None,
    digits: int | None = None,
    foot: str | Iterable[str] | None = None,
    extra: Mapping[str, Sequence[object] | Mapping[Name, object] | pd.Series] | None = None,
    title: str = "",
    notes: str | Iterable[str] = (),
) -> RegressionTable:
    """A column for each fit, pooled fit or posterior, and its coefficients grouped by part.

    Every string that you give is plain text, and each format escapes it.

    Args:
        below: what stands below an estimate: "std_error", "interval", "statistic", "p_value" or
            "none". The default is "interval" with `ratios` or `level`, and else "std_error".
        level: of the intervals; by default 0.95.
        stars: a star for each of these numbers that the p-value is below. True stands for 0.05,
            0.01 and 0.001. A posterior has no p-values, and gets no stars.
        ratios: shows exp(coef) in the parts with a log or logit link. The tests are unchanged.
        parts: the parts to show, in this order.
        terms: the terms to show, in this order: a name for every part, or a pair (part, term).
            A factor's name stands for all its columns.
        drop: instead, the terms to leave out.
        rename: new names for parts, terms, pairs (part, term) and the labels of the foot.
        digits: decimal places. By default there are 3, and more where an error needs them.
        foot: the rows below the coefficients, from "response", "family", "smooths", "nobs",
            "imputations", "df", "loglik", "aic", "bic", "errors" and "status". The last is always
            shown unless every fit simply converged.
        extra: further rows of the foot: for each label, a value for each fit, in a list or by name.
        title: the caption.
        notes: sentences to add below the table.
    """
    check_flag("ratios", ratios)
    if below is None:
        below = "interval" if ratios or level is not None else "std_error"
    check_choice("below", below, _BELOW)
    if level is not None and below != "interval":
        raise ModelError(f"level= applies to below='interval', not to below={below!r}.")
    level, thresholds = check_level(0.95 if level is None else level), _thresholds(stars)
    if digits is not None and check_integer("digits", digits, 0) > _MOST_DIGITS:
        raise ModelError(f"digits must be at most {_MOST_DIGITS}, not {digits}.")
    if not isinstance(title, str):
        raise ModelError(f"title must be a string, not {title!r}.")
    named = by_name(fits)
    columns = {one_line(str(name)): column_of(fit, level, ratios) for name, fit in named.items()}
    if len(columns) < len(named):
        raise ModelError("Two of the fits have names that read the same. Rename one.")

    labels = list(dict.fromkeys(x for column in columns.values() for x in column.estimates.index))
    chosen, names = _chosen(labels, parts, terms, drop), _new_names(rename, labels)
    numbers: list[dict] = [column.estimates.to_dict("index") for column in columns.values()]
    blocks = []
    for part, own in chosen.items():
        rows = []
        for label in own:
            cells = [_cells(found.get(label), below, digits, thresholds) for found in numbers]
            upper, lower = map(list, zip(*cells, strict=True))
            rows.append(Row(one_line(names.get(label, names.get(label[1], label[1]))), upper))
            rows += [Row("", lower)] * any(cell.text for cell in lower)
        blocks.append(TableSection(one_line(names.get(part, part)), rows))

    keys, left_out = _comparable_keys(_foot_keys(foot, columns.values()), named, foot is not None)
    foot_rows = [
        Row(
            one_line(names.get(_FOOT[key], _FOOT[key])),
            [_fact_cell(key, column.facts.get(key)) for column in columns.values()],
        )
        for key in keys
    ]
    foot_rows += _extra_rows(extra, list(named), _USUAL_DIGITS if digits is None else digits)
    legend = [
        _ratio_note(columns, chosen, names) if ratios else "",
        _BELOW[below].format(level=100 * level),
    ]
    sentences = [
        " ".join(legend),
        ", ".join(f"{'*' * k} p < {p:g}" for k, p in enumerate(thresholds, 1)),
        *(f"{name}: {column.note}" for name, column in columns.items() if column.note),
        left_out,
        *map(str, listed("notes", notes)),
    ]
    all_notes = list(filter(None, map(one_line, sentences)))
    return RegressionTable(
        TableContent(one_line(title), list(columns), blocks, foot_rows, all_notes)
    )
