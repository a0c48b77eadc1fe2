"""Refuse a model that is too wide for the memory, before anything large is made."""

from collections.abc import Mapping

from zijax.formula.coding import Layout
from zijax.formula.syntax import parse_expression
from zijax.parallel.memory import ALWAYS_FITS, require_memory

_BYTES_A_COEFFICIENT = 1000
"""Its name and label, and the vectors of L-BFGS."""
_MANY = 20
_NOT_AVAILABLE = "that is not available"


def _widest(layouts: Mapping[str, Layout]) -> tuple[str, str | None]:
    """A description of the widest term, if one stands out; and its label, if it has factors."""
    widths = {
        term: (Layout([(term, block)], own.codings).width, own.codings)
        for own in layouts.values()
        for term, block in own.blocks
    }
    term = max(widths, key=lambda term: widths[term][0])
    width, codings = widths[term]
    label = ":".join(parse_expression(text).label for text in term)
    if width <= _MANY:
        return "", None
    if len(term) == 1 and (levels := len(codings[term[0]].levels)):
        return f"The factor {label!r} has {levels:,} levels. ", label
    has_factor = any(codings[text].levels for text in term)
    return f"The term {label!r} has {width:,} columns. ", label if has_factor else None


def _fewer_columns(factor: str | None) -> str:
    if factor is None:
        return "use fewer columns, or let a penalty= choose among them"
    return "move it to absorb=, which gives it no columns, or merge some levels"


def ruled_out_by(feature: str | None) -> str | None:
    """The `cause` of dense columns, from a feature's label."""
    return feature and f"{_NOT_AVAILABLE} {feature}"


def dense_remedy(layouts: Mapping[str, Layout], size: int, cause: str | None) -> str:
    """`cause` says why the widest term is not kept sparse."""
    subject, factor = _widest(layouts)
    if subject and cause:
        subject += f"It cannot be kept sparse, since {cause}. "
    if cause and cause.startswith(_NOT_AVAILABLE):  # the feature may rule out the remedies too
        return (
            f"{subject}Use fewer {'columns' if factor is None else 'levels'} or rows. A plain "
            "model could also take factors in absorb=, or read its data from files in chunks."
        )
    remedies = ["use fewer columns" if factor is None else _fewer_columns(factor)]
    if size > 16 * sum(own.width for own in layouts.values()):  # the rows take most of the room
        remedies.insert(factor is not None, "pass the data as files, which are read in chunks")
    elif factor is None:
        remedies.append("pass columns that are mostly zero as a sparse matrix")
    return subject + ". Or ".join([remedies[0].capitalize(), *remedies[1:]]) + "."


def require_room_for_hessian(layouts: Mapping[str, Layout], width: int) -> None:
    if (needed := 128 * width**2) > ALWAYS_FITS:
        subject, factor = _widest(layouts)
        remedy = (
            f"{subject}Use method='lbfgs' with cov='none', which needs no Hessian. "
            f"Or {_fewer_columns(factor)}."
        )
        require_memory(needed, f"The Hessian of {width:,} columns", remedy)


def require_room_for_coefficients(layouts: Mapping[str, Layout], hessian: bool) -> None:
    """However their columns are stored."""
    width = sum(own.width for own in layouts.values())
    if (needed := _BYTES_A_COEFFICIENT * width) > ALWAYS_FITS:
        subject, factor = _widest(layouts)
        remedy = f"{subject}{_fewer_columns(factor).capitalize()}."
        require_memory(needed, f"A model of {width:,} coefficients", remedy)
    if hessian:
        require_room_for_hessian(layouts, width)
