"""One smooth term's columns, combined so that every penalty is a weighted sum of squares.

Diagonal penalties make the prior's determinant exact at any smoothing parameters, and tell the
penalized columns from the rest, which alone can be redundant.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zijax.features.additive.bases import Basis, ThinPlate
from zijax.numerics.arrays import namespace
from zijax.numerics.pieces import Columns, Pieces, Points
from zijax.results.archive import Stored

_LEAST_SIZE = 1e-7  # of a column that the data hardly reach, beside the largest


class Spline(NamedTuple):
    margins: list[Pieces | ThinPlate]
    """One for s(), and one for each covariate of te()."""
    mix: Float[np.ndarray, "columns products"]
    centres: Float[np.ndarray, " columns"]
    roughness: Float[np.ndarray, "penalties columns"]

    def __call__(self, points: Points) -> Columns:
        groups = [points] if len(self.margins) == 1 else points[:, None]
        products = reduce(
            lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), points.shape[1]),
            [margin(group) for margin, group in zip(self.margins, groups, strict=True)],
        )
        return namespace(products).matmul(self.mix, products) - self.centres[:, None]

    def centred(self, means: np.ndarray) -> "Spline":
        """Without the constant, which is the first column."""
        return Spline(self.margins, self.mix[1:], means[1:], self.roughness[:, 1:])

    def stored(self) -> Stored:
        """The keys are the file format."""
        return {
            "margins": list(map(_stored_margin, self.margins)),
            "mix": self.mix,
            "centres": self.centres,
            "roughness": self.roughness,
        }

    @classmethod
    def restored(cls, stored: Stored) -> "Spline":
        margins = list(map(_restored_margin, stored["margins"]))
        return cls(margins, stored["mix"], stored["centres"], stored["roughness"])


def _stored_margin(margin: Pieces | ThinPlate) -> Stored:
    if isinstance(margin, Pieces):
        return {"starts": margin.starts, "series": margin.series, "period": margin.period}
    return {
        "centre": margin.centre,
        "scale": margin.scale,
        "knots": margin.knots,
        "weights": margin.weights,
    }


def _restored_margin(stored: Stored) -> Pieces | ThinPlate:
    if "series" in stored:
        return Pieces(stored["starts"], stored["series"], stored.get("period"))
    return ThinPlate(stored["centre"], stored["scale"], stored["knots"], stored["weights"])


def _axes(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal combinations, the flat ones first, with the roughness of each."""
    axes, count = np.linalg.qr(basis.flat, "complete")[0], basis.flat.shape[1]
    flat, rest = axes[:, :count], axes[:, count:]
    sizes, turn = np.linalg.eigh(rest.T @ basis.roughness @ rest)
    sizes = np.maximum(sizes, 1e-15 * sizes[-1])
    return np.hstack([flat, rest @ turn]), np.r_[np.zeros(count), sizes]


def _normalized(margins: list, mix: np.ndarray, roughness: np.ndarray, sample: Points) -> Spline:
    """With columns of size 1 that end on the positive side, whichever sign the algebra gave."""
    columns = Spline(margins, mix, np.zeros(len(mix)), roughness)(sample)
    sizes = np.sqrt(np.mean(columns**2, axis=1))
    sizes = np.maximum(sizes, _LEAST_SIZE * sizes[roughness.any(axis=0)].max() * roughness.any(0))
    signs = np.where(columns @ np.linspace(0.1, 1, sample.shape[1]) ** 8 < 0, -1, 1)
    return Spline(margins, mix * (signs / sizes)[:, None], np.zeros(len(mix)), roughness / sizes**2)


def single(basis: Basis, sample: Points) -> Spline:
    """Columns that are orthogonal on the sample, from the smoothest on (Demmler and Reinsch)."""
    (axes, roughness), values = _axes(basis), basis.functions(sample).T
    count = basis.flat.shape[1]
    flat = basis.flat @ np.linalg.inv(np.linalg.qr(values @ basis.flat, "r"))
    rest = axes[:, count:] / np.sqrt(roughness[count:])
    rest = rest - flat @ ((values @ flat).T @ (values @ rest))
    rest = rest @ np.linalg.svd(values @ rest, full_matrices=False)[2].T
    return _normalized(
        [basis.functions], np.hstack([flat, rest]).T, 1.0 * (roughness > 0)[None], sample
    )


def tensor(margins: list[tuple[Basis, np.ndarray]], sample: Points) -> Spline:
    """All products of the margins, with a penalty along each (Wood, 2006).

    Each margin is given in terms of its values at some points, with the way to its coefficients.
    """
    axes, sizes = zip(*(_axes(basis) for basis, _ in margins), strict=True)
    mix = reduce(np.kron, [back @ turn for (_, back), turn in zip(margins, axes, strict=True)])
    roughness = np.array([grid.ravel() for grid in np.meshgrid(*sizes, indexing="ij")])
    return _normalized([basis.functions for basis, _ in margins], mix.T, roughness, sample)
