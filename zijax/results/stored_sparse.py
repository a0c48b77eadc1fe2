"""The saved form of sparse columns, and of how a sparse design is scaled."""

from typing import TYPE_CHECKING, cast

import numpy as np

from zijax.formula.blockwise import Blockwise
from zijax.formula.coding import Layout
from zijax.formula.columns import Numbers
from zijax.formula.indicators import Gathered, Indexed
from zijax.formula.scaling import Scaling
from zijax.formula.wide import Maker, Wide, WideScaling, narrow_places, unscaled_makers, wide_of
from zijax.results.archive import Stored

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray


def write_sparse(matrix: "sparray") -> Stored:
    own = matrix.tocsr()
    return {"entries": own.data, "places": own.indices, "ends": own.indptr, "shape": own.shape}


def read_sparse(stored: Stored) -> "csr_array":
    from scipy.sparse import csr_array

    found = csr_array((stored["entries"], stored["places"], stored["ends"]), tuple(stored["shape"]))
    found.check_format()  # SciPy would else follow a damaged index out of its arrays
    return found


def _write_maker(maker: Maker) -> Stored:
    if isinstance(maker, Gathered):
        return {"texts": maker.texts, "scales": maker.scales}
    return {
        "factors": maker.factors,
        "numbers": maker.numbers,
        "columns": maker.columns,
        "scales": maker.scales,
        "centres": maker.centres,
        "width": maker.width,
    }


def _read_maker(stored: Stored) -> Maker:
    if "texts" in stored:
        return Gathered(tuple(stored["texts"]), stored["scales"])
    factors, numbers = (tuple(map(tuple, stored[key])) for key in ("factors", "numbers"))
    columns, width = stored["columns"], int(stored["width"])
    if columns.min() < 0 or columns.max() >= width:
        raise ValueError("a level has no column")
    return Indexed(factors, numbers, columns, stored["scales"], stored["centres"], width)


def _write_transform(transform: Numbers | Blockwise) -> Numbers | Stored:
    if not isinstance(transform, Blockwise):
        return transform
    blocks = [*transform.blocks.items()]
    return {"scales": transform.scales, "blocks": blocks, "shifts": transform.shifts}


def read_transform(stored: Numbers | Stored) -> Numbers:
    if not isinstance(stored, dict):
        return stored
    return cast(Numbers, Blockwise(stored["scales"], dict(stored["blocks"]), stored["shifts"]))


def write_scaling(scaling: Scaling) -> Stored:
    """If its design is sparse, "transform" is that of the dense columns alone."""
    if not (wide := wide_of(scaling)):
        own = {
            "transform": _write_transform(scaling.transform),
            "relations": scaling.relations,
            "wide": (),
        }
        return own | {"redundant": scaling.redundant}
    described = {
        "blocks": wide.blocks,
        "makers": [*map(_write_maker, wide.makers)],
        "transform": write_sparse(wide.transform),
        "relations": write_sparse(wide.relations),
    }
    return {"transform": wide.narrow, "redundant": scaling.redundant, "wide": described}


def _of_lone_factors(stored: Stored, layout: Layout) -> WideScaling:
    """Up to version 9, "wide" named factors, and the rest described the other columns."""
    from scipy import sparse

    blocks = [
        k for k, (term, _) in enumerate(layout.blocks) if [*term] in ([t] for t in stored["wide"])
    ]
    makers, places, _ = zip(*unscaled_makers(layout, blocks), strict=True)
    others, identity = narrow_places(layout, blocks), sparse.eye_array(layout.width, format="csc")
    narrow, relations = (
        identity[:, others] @ sparse.csc_array(stored[key]) for key in ("transform", "relations")
    )
    transform = sparse.hstack([narrow, identity[:, np.concatenate(places)]], "csc")
    wide = Wide(blocks, stored["transform"], makers, transform, relations)
    return WideScaling(wide, tuple(others[list(stored["redundant"])].tolist()))


def read_wide_scaling(stored: Stored, layout: Layout) -> WideScaling:
    if isinstance(own := stored["wide"], list):
        return _of_lone_factors(stored, layout)
    transform, relations = (read_sparse(own[key]).tocsc() for key in ("transform", "relations"))
    makers = tuple(map(_read_maker, own["makers"]))
    wide = Wide([*map(int, own["blocks"])], stored["transform"], makers, transform, relations)
    return WideScaling(wide, tuple(stored["redundant"]))
