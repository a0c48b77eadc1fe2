"""Hypotheses about the rows of a table of effects or margins, one at a time or jointly."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from zijax.errors import ModelError, check_choice, check_flag, check_level, suggestion, warn
from zijax.formula.columns import level_text
from zijax.hypotheses.result import Reference
from zijax.hypotheses.wald import quadratic_form, read_hypothesis
from zijax.inference.functions import Function
from zijax.inference.quantities import (
    Label,
    Quantities,
    Uncertainty,
    Vectors,
    derived,
    labelled_table,
    require_free,
    summed,
)
from zijax.parallel.memory import require_memory

RowHypothesis = str | Sequence[str] | Sequence[float | Sequence[float]] | np.ndarray | Function
"""The name of a set of differences; equations in b0, b1, ...; their weights; or a function."""

_DIFFERENCES = {
    "pairwise": lambda rows: itertools.combinations(rows, 2),
    "reference": lambda rows: ((rows[0], other) for other in rows[1:]),
    "sequential": itertools.pairwise,
}


def _families(found: Quantities) -> list[tuple[Label, list[int]]]:
    """The rows that differ only in the labels `across`, with the labels that they share."""
    families: dict[tuple[tuple[str, Hashable], ...], list[int]] = {}
    for row, label in enumerate(found.labels):
        shared = tuple(item for item in label.items() if item[0] not in found.across)
        families.setdefault(shared, []).append(row)
    return [(dict(shared), rows) for shared, rows in families.items()]


def _row_text(label: Label, across: list[str]) -> str:
    text = ", ".join(level_text(label[name]) for name in across)
    return f"({text})" if " " in text or "-" in text else text


def _differences(found: Quantities, name: str) -> Quantities:
    families = _families(found)
    require_free(list(families[0][0]), ["hypothesis"])
    most = sum(len(rows) ** (2 if name == "pairwise" else 1) for _, rows in families)
    require_memory(
        most * (1000 + 4 * found.vectors[0].nbytes),
        f"The {name} differences of {len(found.labels):,} rows",
        "Compare fewer, or use hypothesis='reference'.",
    )
    pairs = [(shared, *pair) for shared, rows in families for pair in _DIFFERENCES[name](rows)]
    if not pairs:
        raise ModelError(
            f"hypothesis={name!r} has no two rows to compare. Pass by=, or name in across= the "
            "columns in which they differ."
        )
    texts = [_row_text(label, found.across) for label in found.labels]
    labels = [shared | {"hypothesis": f"{texts[b]} - {texts[a]}"} for shared, a, b in pairs]
    first, second = found.vectors[np.transpose([(a, b) for _, a, b in pairs])]
    vectors = summed(found.uncertainty, [second, -first], found.precision)
    return Quantities(labels, vectors, found.uncertainty, ["hypothesis"])


def _equation_text(weights: np.ndarray, value: float) -> str:
    """Its left side less its right."""
    terms = [(weights[j], f" * b{j}") for j in np.flatnonzero(weights)] + [(-value, "")] * bool(
        value
    )
    text = "".join(f" {'-' if w < 0 else '+'} {abs(w):.6g}{name}" for w, name in terms)
    text = text.replace(" 1 * ", " ")
    return text[3:] if text[1] == "+" else f"-{text[3:]}"


def _equations(found: Quantities, hypothesis: RowHypothesis) -> Quantities:
    count, uncertainty = len(found.labels), found.uncertainty
    names = [("main", f"b{j}") for j in range(count)]
    if isinstance(hypothesis, str) and hypothesis.isalpha():
        hint = suggestion(hypothesis, _DIFFERENCES)
        raise ModelError(f"hypothesis={hypothesis!r} is not available. {hint}")
    # Equations that are listed apart may follow from each other, since each has its own test.
    is_several = isinstance(hypothesis, list | tuple | np.ndarray) and any(
        isinstance(item, str | Iterable) for item in hypothesis
    )
    labels: list[Label] = []
    vectors = []
    for item in hypothesis if is_several else [hypothesis]:  # type: ignore[union-attr]
        try:
            matrix, values = read_hypothesis(item, None, names)  # type: ignore[arg-type]
        except ModelError as error:
            raise ModelError(
                f"hypothesis= could not read {item!r}. It takes linear equations in the table's "
                f"{count} rows, b0 to b{count - 1}, such as 'b0 = b1'; a weight for each row; or a "
                "function of their estimates."
            ) from error
        for weights, value in zip(matrix, values, strict=True):
            terms = [weights[j] * found.vectors[[j]] for j in np.flatnonzero(weights)]
            terms.append(uncertainty.constants(np.array([-value])))
            vectors.append(summed(uncertainty, terms, found.precision))
            labels.append({"hypothesis": _equation_text(weights, value)})
    return Quantities(labels, np.concatenate(vectors), uncertainty, ["hypothesis"])


def _joint_test(uncertainty: Uncertainty, vectors: Vectors) -> dict[str, float]:
    vectors = vectors[(vectors != 0).any(axis=1)]  # what the formulas fix at 0 restricts nothing
    df, statistic = len(vectors), np.nan
    if 0 < df <= uncertainty.error_df and np.all(uncertainty.errors(vectors) > 0):
        values, covariance = uncertainty.values(vectors), uncertainty.covariance(vectors)
        statistic = float(quadratic_form(values, covariance))
    if (tail := uncertainty.tail_probability(vectors, statistic)) is not None:
        return {"df": df, "statistic": statistic, "tail_probability": tail}
    if np.isnan(statistic):
        return {"df": df, "statistic": np.nan, "p_value": np.nan}
    statistic, law = Reference.of_wald(statistic, df, uncertainty.error_df)
    return {"df": df, "statistic": statistic, "p_value": float(law.p_value(statistic))}


def _joint_tests(found: Quantities) -> pd.DataFrame:
    families = _families(found)
    tests = pd.DataFrame([_joint_test(found.uncertainty, found.vectors[r]) for _, r in families])
    if lost := (tests["statistic"].isna() & (tests["df"] > 0)).sum():
        warn(
            f"{lost} of these sets have no joint test. Some of their quantities follow from the "
            "others or have no standard error, or there are too few clusters for so many."
        )
    columns = {str(name): column.to_numpy() for name, column in tests.items()}
    return labelled_table([shared for shared, _ in families], columns)


@dataclass(frozen=True)
class EffectsRequest:
    """What a user asked to see of some quantities."""

    level: float
    hypothesis: RowHypothesis | None = None
    across: str | Iterable[str] | None = None
    joint: bool = False

    def __post_init__(self) -> None:
        check_flag("joint", self.joint)
        if check_level(self.level) != 0.95 and self.joint:
            raise ModelError("joint=True gives tests without intervals, so level= cannot apply.")
        is_by_labels = self.joint if self.hypothesis is None else self._compares
        if self.across is not None and not is_by_labels:
            raise ModelError(
                "across= goes with hypothesis='pairwise', 'reference' or 'sequential', or with "
                "joint=True alone."
            )

    @property
    def _compares(self) -> bool:
        return isinstance(self.hypothesis, str) and self.hypothesis in _DIFFERENCES

    def table(self, found: Quantities) -> pd.DataFrame:
        if self.across is not None:
            is_one = isinstance(self.across, str) or not isinstance(self.across, Iterable)
            found = replace(found, across=[self.across] if is_one else list(self.across))  # type: ignore[list-item]
            for name in found.across:
                check_choice("across", name, found.labels[0])
        if self._compares:
            # All three say that the rows are equal, and "reference" says it without repetition.
            found = _differences(found, "reference" if self.joint else str(self.hypothesis))
        elif callable(self.hypothesis):
            index = pd.RangeIndex(len(found.labels))
            found = derived(self.hypothesis, found.uncertainty, found.vectors, index)
            labels = [{"hypothesis": next(iter(label.values()))} for label in found.labels]
            found = replace(found, labels=labels, across=["hypothesis"])
        elif self.hypothesis is not None:
            found = _equations(found, self.hypothesis)
        return _joint_tests(found) if self.joint else found.table(self.level)
