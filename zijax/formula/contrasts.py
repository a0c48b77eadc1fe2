"""The contrasts that code a factor, by the names that R and patsy give them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Float

from zijax.errors import FormulaError, check_choice, check_integer

Level = str | float
"""A level, as a formula writes it."""

KINDS = ("treatment", "sum", "poly", "helmert")
ORDERED = ("poly", "helmert")
"""These follow the order of the levels, and have no reference."""


@dataclass(frozen=True)
class Contrast:
    """What a formula asks for. It is checked against the levels when those are learned."""

    kind: str = "treatment"
    reference: Level | None = None
    """The level that gets no column."""
    scores: tuple[float, ...] = ()
    """Where the levels lie, for polynomials. Without them the spacing is equal."""
    count: int | None = None
    """The number of levels, which R's functions take."""

    def __post_init__(self) -> None:
        if self.reference is not None and self.kind in ORDERED:
            raise FormulaError(
                f"the {self.kind!r} contrast has no reference level. Order the levels with levels=."
            )
        if self.scores and self.kind != "poly":
            raise FormulaError("scores= applies only to the 'poly' contrast.")

    def with_options(self, reference: Level | None, scores: object) -> "Contrast":
        if None not in (reference, self.reference):
            raise FormulaError("it gives the reference level twice.")
        if scores is not None and self.scores:
            raise FormulaError("it gives the scores twice.")
        reference = self.reference if reference is None else reference
        return replace(self, reference=reference, scores=self.scores or _scores(scores))


def _scores(given: object) -> tuple[float, ...]:
    if given is None:
        return ()
    is_list = isinstance(given, list) and all(
        np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf" for value in given
    )
    scores = np.array(given if is_list else [], float)
    if not (np.isfinite(scores).all() and 1 < len(scores) == len(set(scores))):
        raise FormulaError("scores must be distinct numbers, one for each level, as in c(1, 2, 4).")
    return tuple(scores.tolist())


def _treatment(reference: Level | None = None) -> Contrast:
    return Contrast("treatment", reference)


def _sum(omit: Level | None = None) -> Contrast:
    return Contrast("sum", omit)


def _poly(scores: list[float] | None = None) -> Contrast:
    return Contrast("poly", scores=_scores(scores))


def _helmert() -> Contrast:
    return Contrast("helmert")


def _of_r(
    kind: str, n: int | None = None, scores: object = None, *others: object, **options: object
) -> Contrast:
    if others or options or (scores is not None and kind != "poly"):
        takes = " and scores=" if kind == "poly" else ""
        remedy = "" if kind in ORDERED else " Name a level with reference= in C()."
        raise FormulaError(f"contr.{kind} takes only the number of levels{takes}.{remedy}")
    return Contrast(kind, None, _scores(scores), None if n is None else check_integer("n", n, 2))


CONTRASTS: dict[str, Callable[..., Contrast]] = {
    "Treatment": _treatment,
    "Sum": _sum,
    "Poly": _poly,
    "Helmert": _helmert,
    **{f"contr.{kind}": partial(_of_r, kind) for kind in KINDS},
}
OTHER_CONTRASTS = ("Diff", "contr.SAS", "contr.sdif")
"""They are recognized, so that their refusal can say what there is."""


def is_name(text: str) -> bool:
    return text in KINDS or text in CONTRASTS


def as_contrast(given: str | Contrast) -> Contrast:
    if isinstance(given, Contrast):
        return given
    if isinstance(given, str) and given in CONTRASTS:
        return CONTRASTS[given]()
    check_choice("contrast", given, KINDS)
    return Contrast(given)


def _without_rounding(values: Float[np.ndarray, " levels"]) -> Float[np.ndarray, " levels"]:
    """Make equal the sizes that differ by rounding, which the scaling could take for a spread."""
    sizes = np.sort(np.r_[0, np.abs(values)])
    distinct = sizes[np.diff(sizes, prepend=-1) > 1e-14]
    return np.sign(values) * distinct[np.searchsorted(distinct, np.abs(values), "right") - 1]


def polynomials(scores: Sequence[float]) -> Float[np.ndarray, "degrees levels"]:
    """Orthonormal over the levels, from degree 0 up, and each with a positive leading term."""
    x = (np.array(scores) - np.mean(scores)) / np.ptp(scores)
    basis = np.full((len(x), len(x)), len(x) ** -0.5)
    for degree in range(1, len(x)):
        column, lower = x * basis[degree - 1], basis[:degree]
        for _ in range(2):  # once would lose orthogonality at high degrees
            column -= lower @ column @ lower
        basis[degree] = column / np.linalg.norm(column)
    return np.array([_without_rounding(column) for column in basis])
