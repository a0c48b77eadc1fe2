"""Read what an estimator returns. Workers import this, so it must not load JAX."""

import math
from collections.abc import Callable, Collection, Mapping

import numpy as np

from zijax.errors import ModelError

FIELDS = ("estimate", "std_error", "conf_low", "conf_high", "p_value", "df")
"""They are the checkpoint's format. An estimand that is not reported has a `df` of NaN."""
_IMPOSSIBLE = {"conf_low": math.inf, "conf_high": -math.inf, "p_value": -1.0, "df": 0.0}
"""These stand for a NaN that was given, which Wald's interval or test must not replace."""


def _is_number(value: object) -> bool:
    if isinstance(value, bool | int | float):
        return True
    kind = getattr(getattr(value, "dtype", None), "kind", "O")
    return kind in "biuf" and getattr(value, "shape", None) == ()


def _fields(entry: object, what: str, where: Callable) -> dict[str, object]:
    if isinstance(entry, tuple) and len(entry) == 2:
        entry = dict(zip(FIELDS, entry, strict=False))
    own = dict(entry.items()) if hasattr(entry, "items") else {"estimate": entry}
    if "estimate" not in own or not set(own) <= set(FIELDS):
        raise ModelError(f"{what} has the keys {list(own)}. It needs 'estimate', of {FIELDS}.")
    if ("conf_low" in own) != ("conf_high" in own):
        raise ModelError(f"{what} needs both conf_low and conf_high, or neither.")
    if wrong := [value for value in own.values() if not _is_number(value)]:
        shape = getattr(wrong[0], "shape", None)
        found = f"an array of shape {shape}" if shape else f"a {type(wrong[0]).__name__}"
        raise ModelError(
            f"{what} holds {found}. Give a number, a tuple (estimate, standard error), or a dict "
            "of single numbers."
        )
    marked = {k: where(v != v, _IMPOSSIBLE[k], v) for k, v in own.items() if k in _IMPOSSIBLE}
    return {"df": math.inf} | own | marked


def read_report(
    found: object, estimands: Collection[str], what: str, where: Callable = np.where
) -> tuple[list[list], object]:
    """The fields of each estimand, and whether the estimator converged."""
    if not (isinstance(found, Mapping) and set(found) - {"converged"}):
        raise ModelError(
            f"{what} must return a dict by estimand, such as "
            f"{{{next(iter(estimands))!r}: (estimate, standard_error)}}."
        )
    if unknown := [name for name in found if name not in (*estimands, "converged")]:
        raise ModelError(f"{what} reports {unknown[0]!r}, but the estimands are {[*estimands]}.")
    if not _is_number(converged := found.get("converged", True)):
        raise ModelError(f"{what} must give 'converged' as True or False.")
    entries = [
        _fields(found[k], f"{what}: its {k!r}", where) if k in found else {} for k in estimands
    ]
    return [[entry.get(key, math.nan) for key in FIELDS] for entry in entries], converged
