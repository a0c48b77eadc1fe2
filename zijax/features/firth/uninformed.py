"""Coefficients of the family on which only rows at an inflated value bear.

The inflation can explain those rows at any mean, while their expected information grows with the
mean. So there the penalty draws a coefficient out to infinity, and does not hold it back.
"""

import numpy as np

from zijax.models.rows import Rows


def uninformed_columns(rows: Rows, part: str, inflated: tuple[float, ...]) -> list[int]:
    """Those of the solver's columns that follow from earlier ones in the other rows."""
    others = (rows.weights > 0) & ~np.isin(rows.response, inflated)
    design = rows.designs[part]
    design = np.ones((1, rows.size)) if design is None else np.asarray(design)
    basis, found = np.zeros((0, others.sum())), []
    for place, column in enumerate(design):
        own = column[others]
        for _ in range(2):  # the second pass removes the rounding of the first
            own = own - (basis @ own) @ basis
        if (size := np.linalg.norm(own)) > 1e-7 * np.linalg.norm(column[others]) + 1e-9:
            basis = np.vstack([basis, own / size])
        else:
            found.append(place)
    return found
