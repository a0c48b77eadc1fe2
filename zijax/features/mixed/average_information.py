"""A quick way to the maximum of a sparse model, from which Newton's method has only to confirm it.

The exact Hessian costs a factorization for each coefficient. In its place stands the average
information of Gilmour, Thompson and Cullis (1995), which costs a solve. The log-likelihood and its
gradient are exact, and so the maximum is the same. Near it, the gradient's changes correct that
matrix, which would otherwise converge only linearly.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from zijax.features.mixed.expansion import Expansion
from zijax.features.mixed.field import Field
from zijax.features.mixed.latent import PART
from zijax.features.mixed.layout import LastLayout
from zijax.features.mixed.modes import find_mode
from zijax.features.mixed.precision import Effects
from zijax.features.mixed.sparse_factor import SparseFactor
from zijax.features.mixed.sparse_field import SparseField
from zijax.features.mixed.sparse_latent import SparseLatent
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.complex_step import slopes_along
from zijax.numerics.groups import look_up
from zijax.numerics.library import block_diagonal
from zijax.numerics.module import static
from zijax.solvers.derivatives import Matrix, Quadratic
from zijax.solvers.joint import ByPredictors
from zijax.solvers.taylor import Stack, Taylor

_NEAR = 4.0
"""The squared length of a step in standard errors, over which the curvature hardly changes."""
_RESOLVED = 1e-10


class _Visit(NamedTuple):
    coef: Coefficients
    gradient: Coefficients
    correction: Matrix
    """What was added to the average information."""


def _corrected(average: Matrix, coef: Coefficients, gradient: Coefficients, last: _Visit) -> Matrix:
    """The BFGS update of the average information, with its earlier corrections."""
    step, change, matrix = coef - last.coef, last.gradient - gradient, average + last.correction
    if not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix)[0] <= 0:
        matrix = average
    expected, found = step @ (image := matrix @ step), step @ change
    if not (0 < expected < _NEAR and 0 < found < _NEAR):
        return average
    if found < _RESOLVED:
        return matrix
    return matrix - np.outer(image, image) / expected + np.outer(change, change) / found


class AverageInformation(SparseLatent):
    last_mode: list[Effects] = static(default_factory=list)
    """Not standardized. Only a start may depend on its path like this."""
    last_visit: list[_Visit] = static(default_factory=list)

    @property
    def approximation(self) -> "AverageInformation | None":
        cheaper = [block.covariance.approximation(block.count) for block in self.blocks]
        if not any(cheaper):
            return None
        pairs = zip(self.blocks, cheaper, strict=True)
        blocks = tuple(dataclasses.replace(b, covariance=c or b.covariance) for b, c in pairs)
        return dataclasses.replace(
            self, blocks=blocks, last=LastLayout(), last_mode=[], last_visit=[]
        )

    def mode(self, field: Field, expand: Callable[[Stack], Taylor]) -> Effects:
        start: Effects | None = None
        roots = [link.root for link in field.links]
        for last in self.last_mode if all(np.isfinite(root).all() for root in roots) else ():
            start = [np.linalg.pinv(root) @ own for root, own in zip(roots, last, strict=True)]
        found = find_mode(field, expand, start)
        if all(np.isfinite(own).all() for own in found):
            self.last_mode[:] = [[root @ own for root, own in zip(roots, found, strict=True)]]
        return found

    def _working_variates(
        self, field: SparseField, parameters: list[Coefficients], mode: Effects
    ) -> Iterator[Stack]:
        """For each parameter, the shift by dG G⁻¹ b, where G is the covariance of the effects b."""
        for k, (block, link) in enumerate(zip(self.blocks, field.links, strict=True)):
            if not block.width:
                continue
            slopes = slopes_along(block.root, np.asarray(parameters[k]), np.eye(block.width))
            changes = field.related[k].changes(np.asarray(mode[k])) if k in field.related else {}
            for j, slope in enumerate(slopes / self._units_of(block)[:, None]):
                effects = (slope + link.root @ (np.linalg.pinv(link.root) @ slope).T) @ mode[k]
                effects = effects + link.root @ changes[j] if j in changes else effects
                enters = np.equal.outer(range(field.parts), link.places)
                yield [*enters @ (link.slopes * look_up(effects, link.codes))]

    def _information(self, own: ByPredictors, expansion: Expansion) -> Matrix:
        """Without the terms between the coefficients and the parameters, whose mean is about 0."""
        field, places = (
            self.field(own.rows, own.coef),
            [*map(expansion.parts.index, expansion.random)],
        )
        span, count = own.rows.spans(self)[PART], len(own.jacobian)
        fixed = count - (span.stop - span.start)
        moves = own.jacobian[:, : span.start].reshape(count, len(expansion.parts), -1).copy()
        variates = self._working_variates(field, self.parameters(own.coef[span]), expansion.mode)
        for move, variate in zip(moves[fixed:], variates, strict=True):
            move[places] = variate
        weighted = -np.einsum("abr,kbr->kar", np.array(expansion.local.second), moves)
        found = moves.reshape(count, -1) @ weighted.reshape(count, -1).T
        assert isinstance(expansion.factor, SparseFactor)
        pulls = [field.gradient(field.zeros(), line[places]) for line in weighted]
        found = found - expansion.factor.products(pulls)
        found = (found + found.T) / 2
        return block_diagonal(found[:fixed, :fixed], found[fixed:, fixed:] / 2)

    def expansion(self, rows: Rows, coef: Coefficients, single: bool = False) -> Quadratic:
        own = ByPredictors.of(self, rows, coef)
        prepared = own.rows.prepared_for(self)
        expansion = self.expand(prepared, own.coef)
        by_unit, gradient = self.gradient_from(expansion, prepared, own.coef)(own.coef)
        value, gradient = self.copies(rows) @ by_unit, own.jacobian @ gradient
        if not np.isfinite(value):
            return Quadratic(value, gradient, np.full((coef.size, coef.size), np.nan))
        information = average = self._information(own, expansion)
        for last in self.last_visit:
            information = _corrected(average, coef, gradient, last)
        self.last_visit[:] = [_Visit(coef, gradient, information - average)]
        return Quadratic(value, gradient, information)
