"""The precision of a field from its correlations, exactly or by Vecchia's (1988) approximation.

The joint density is that of some first levels, times that of each later level given a few earlier
ones. It is exact if all levels are among the first. Levels that are added at the end leave the
distribution of the others as it was.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zijax.features.mixed.neighbours import Neighbours
from zijax.features.mixed.relation import ByLevel, Point, Precision, Relation

if TYPE_CHECKING:
    from scipy import sparse

Correlations = Float[np.ndarray, "1+varying entries"]
"""At the entries of the precision, and then their derivative by each varying parameter."""
Shares = tuple[Float[np.ndarray, "1+varying pairs"], Float[np.ndarray, "1+varying levels"]]
"""What some levels add to the precision and to its log-determinant, with the derivatives."""

_BATCH = 2**19
"""Numbers in the matrices that are solved at once."""


class _Conditionals(NamedTuple):
    """Some levels that have equally many neighbours."""

    members: Int[np.ndarray, "levels members"]
    """Each one's neighbours, and then itself."""
    slots: Int[np.ndarray, "levels pairs"]
    """The entry of each pair of members."""

    def matrices(self, values: Float[np.ndarray, " entries"]) -> np.ndarray:
        pairs = np.zeros(2 * self.members.shape[1:], np.intp)
        rows, columns = np.tril_indices(len(pairs))
        pairs[rows, columns] = pairs[columns, rows] = np.arange(len(rows))
        return values.take(self.slots).take(pairs, axis=1)

    def weights(self, correlations: Correlations) -> Float[np.ndarray, "1+varying levels members"]:
        """Of the sum of the members that is the level's standardized innovation."""
        own, last = self.matrices(correlations[0]), np.eye(self.members.shape[1])[None, :, -1:]
        column = np.linalg.solve(own, last)
        weights = column / np.sqrt(column[:, -1:])
        if len(correlations) > 1:
            pushed = np.concatenate([self.matrices(v) @ weights for v in correlations[1:]], axis=2)
            halves = np.sum(weights * pushed, axis=1, keepdims=True) / 2
            slopes = halves * weights - np.linalg.solve(own, pushed)
            weights = np.concatenate([weights, slopes], axis=2)
        return np.ascontiguousarray(weights.transpose(2, 0, 1))

    def shares(self, correlations: Correlations) -> Shares:
        weights = self.weights(correlations)
        left, right = (weights.take(end, axis=2) for end in np.tril_indices(weights.shape[2]))
        products, own = left * right[0], weights[..., -1]
        products[1:] += left[0] * right[1:]
        return products.reshape(len(own), -1), 2 * np.vstack([np.log(own[0]), own[1:] / own[0]])


def _upper(values: Float[np.ndarray, " pairs"], size: int) -> Float[np.ndarray, "size size"]:
    """A triangle of a symmetric matrix, laid out for LAPACK to overwrite."""
    matrix = np.zeros((size, size))
    matrix[np.tri(size, dtype=bool)] = values
    return matrix.T


def _root(values: Float[np.ndarray, " pairs"], size: int) -> Float[np.ndarray, "size size"]:
    from scipy.linalg import cholesky

    return cholesky(_upper(values, size), overwrite_a=True, check_finite=False).T


def _joint_shares(correlations: Correlations, size: int) -> Shares:
    from scipy.linalg import lapack

    root, lower = _root(correlations[0], size), np.tri(size, dtype=bool)
    inverse = lapack.dtrtri(root.T)[0]
    values, log_sizes = [lapack.dlauum(inverse)[0].T[lower]], [-2 * np.log(root.diagonal())]
    for slope in correlations[1:]:
        # Through the root and back. Products with the whole precision would lose more digits.
        change = lapack.dsygst(_upper(-slope, size), root.T, overwrite_a=1)[0]
        log_sizes.append(change.diagonal().copy())
        values.append(lapack.dsygst(change, inverse, itype=2, overwrite_a=1)[0].T[lower])
    return np.array(values), np.array(log_sizes)


class Vecchia(Relation):
    """The first `joint` levels keep their exact distribution, and the others have `neighbours`."""

    def __init__(self, joint: int, neighbours: Sequence[Neighbours]):
        from zijax.numerics.sparse.cholesky import distinct_entries

        self.joint = self.count = joint
        groups = []
        for own in neighbours:
            members = np.column_stack([own, self.count + np.arange(len(own))]).astype(np.int32)
            step = max(1, _BATCH // members.shape[1] ** 2)
            groups += [members[at : at + step] for at in range(0, len(own), step)]
            self.count += len(own)
        # Each batch drops its own repeats first, so that the pairs never stand in one array.
        pieces: list[tuple[np.ndarray, ...]] = [(*np.tril_indices(joint), np.arange(0))]
        for members in groups:
            ends = (members.take(end, 1).ravel() for end in np.tril_indices(members.shape[1]))
            *distinct, slots = distinct_entries(self.count, *ends)
            pieces.append((*distinct, slots.astype(np.int32)))
        self.rows, self.columns, slots = distinct_entries(
            self.count, *(np.concatenate([own[end] for own in pieces]) for end in (0, 1))
        )
        tables = np.split(slots.astype(np.int32), np.cumsum([len(own[0]) for own in pieces]))
        self._first = slice(len(tables[0]))  # the entries are sorted by row
        self._later = [
            _Conditionals(members, table[own[2]].reshape(len(members), -1))
            for members, table, own in zip(groups, tables[1:], pieces[1:], strict=False)
        ]

    @abstractmethod
    def correlations(self, parameters: Point) -> Correlations: ...

    def _log_sizes(self, correlations: Correlations, values: Correlations) -> Iterator[np.ndarray]:
        """It adds up the `values` on the way."""
        values[:, self._first], log_sizes = _joint_shares(correlations[:, self._first], self.joint)
        yield log_sizes
        for batch in self._later:
            products, log_sizes = batch.shares(correlations)
            for total, own in zip(values, products, strict=True):
                np.add.at(total, batch.slots.ravel(), own)
            yield log_sizes

    def _with_slopes(self, parameters: Point) -> Precision:
        with np.errstate(all="ignore"):
            values = np.zeros_like(correlations := self.correlations(parameters))
            try:
                return Precision(values, np.hstack([*self._log_sizes(correlations, values)]))
            except np.linalg.LinAlgError:
                return Precision(np.nan * values, np.full((len(values), self.count), np.nan))

    def precision(self, parameters: Point) -> Precision:
        return Precision(*(own[0] for own in self._last("both", parameters, self._with_slopes)))

    def slopes(self, parameters: Point) -> Precision:
        return Precision(*(own[1:] for own in self._last("both", parameters, self._with_slopes)))

    def _innovations(self, parameters: Point) -> tuple[np.ndarray, "sparse.csr_array"]:
        """The root of the first levels, and a triangle that takes the later ones to their noise."""
        from scipy import sparse

        correlations, lines = (
            self.correlations(parameters)[:1],
            [sparse.eye_array(self.joint, self.count)],
        )
        for batch in self._later:
            count, width = batch.members.shape
            starts = width * np.arange(count + 1, dtype=np.int32)
            arrays = batch.weights(correlations).ravel(), batch.members.ravel(), starts
            lines.append(sparse.csr_array(arrays, shape=(count, self.count)))
        return _root(correlations[0, self._first], self.joint), sparse.vstack(lines, "csr")

    def spread(self, parameters: Point, noise: Float[np.ndarray, "standardized levels"]) -> ByLevel:
        from scipy.sparse.linalg import spsolve_triangular

        root, triangle = self._last("innovations", parameters, self._innovations)
        given = np.hstack([noise[:, : self.joint] @ root.T, noise[:, self.joint :]])
        return spsolve_triangular(triangle, given.T).T if self._later else given

    def solve(self, parameters: Point, effects: ByLevel) -> ByLevel:
        """The transpose of `spread` and then itself, which needs no sparse factorization."""
        from scipy.sparse.linalg import spsolve_triangular

        root, triangle = self._last("innovations", parameters, self._innovations)
        back = spsolve_triangular(triangle.T, effects.T, lower=False).T if self._later else effects
        return self.spread(
            parameters, np.hstack([back[:, : self.joint] @ root, back[:, self.joint :]])
        )
