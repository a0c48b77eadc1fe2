"""The coefficients that satisfy some linear equations and inequalities. It is for the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " coefficients"]
Axes = Float[np.ndarray, "axes coefficients"]

TIGHT = 1e-9
"""A constraint with less slack than this holds as an equation, in the solver's units."""


def split_axes(normals: Axes) -> tuple[Axes, Axes]:
    """Orthonormal bases of what these vectors span, and of the rest."""
    if not normals.size:
        return np.zeros((0, normals.shape[1])), np.eye(normals.shape[1])
    _, sizes, axes = np.linalg.svd(normals / np.linalg.norm(normals, axis=1, keepdims=True))
    rank = np.count_nonzero(sizes > 1e-10)
    return axes[:rank], axes[rank:]


class Polyhedron(NamedTuple):
    """`normals @ coef` is at least `values`, or equal to them."""

    normals: Float[np.ndarray, "constraints coefficients"]
    values: Float[np.ndarray, " constraints"]
    is_equation: Bool[np.ndarray, " constraints"]

    @classmethod
    def everywhere(cls, width: int) -> "Polyhedron":
        return cls(np.zeros((0, width)), np.zeros(0), np.zeros(0, bool))

    @property
    def rank(self) -> int:
        """How many dimensions its equations take away."""
        return len(split_axes(self.normals[self.is_equation])[0])

    def through(self, transform: Float[np.ndarray, "coefficients others"]) -> "Polyhedron":
        """For other coefficients, which `transform` takes to these. Its normals have length 1."""
        lengths = np.linalg.norm(normals := self.normals @ transform, axis=1)
        return self._replace(normals=normals / lengths[:, None], values=self.values / lengths)

    def with_equations(self, normals: Axes, point: Vector) -> "Polyhedron":
        """Its part that does not differ from the point along these normals."""
        added = normals, normals @ point, np.ones(len(normals), bool)
        return Polyhedron(*map(np.concatenate, zip(self, added, strict=True)))

    def slack(self, point: Vector) -> Float[np.ndarray, " constraints"]:
        return self.normals @ point - self.values

    def tight(self, point: Vector) -> Bool[np.ndarray, " constraints"]:
        return self.is_equation | (self.slack(point) < TIGHT)

    def on_face(self, held: Bool[np.ndarray, " constraints"], point: Vector) -> Vector:
        """The nearest point at which these constraints are equations."""
        if not held.any():
            return point
        return point - np.linalg.lstsq(self.normals[held], self.slack(point)[held], 1e-10)[0]

    def _holds(self, point: Vector) -> bool:
        slack = self.slack(point)
        return not np.any(np.where(self.is_equation, np.abs(slack), -slack) > TIGHT)

    def nearest(self, point: Vector) -> Vector | None:
        """Of its own points; None if it has none."""
        if self._holds(point := self.on_face(self.is_equation, point)):
            return point
        gaps = -self.slack(point)[~self.is_equation] - TIGHT / 1000  # rounding must not empty it
        if not np.any(gaps > 0):
            return None
        from scipy.optimize import nnls

        # The shortest move is a residual of nonnegative least squares (Lawson and Hanson, ch. 23).
        along = split_axes(self.normals[self.is_equation])[1]
        matrix = np.vstack([along @ self.normals[~self.is_equation].T, gaps / gaps.max()])
        target = np.eye(len(matrix))[-1]
        residual = matrix @ nnls(matrix, target, maxiter=100 * len(gaps))[0] - target
        if not residual[-1] < -1e-14:
            return None
        point = point - gaps.max() * residual[:-1] / residual[-1] @ along
        point = self.on_face(self.tight(point), point)
        return point if self._holds(point) else None

    def least(self, gradient: Vector) -> float:
        """Of `gradient @ coef` over its points."""
        from scipy.optimize import linprog

        equal = self.is_equation
        sides = -self.normals[~equal], -self.values[~equal], self.normals[equal], self.values[equal]
        if not np.abs(gradient).max(initial=0) > TIGHT:
            return 0.0
        found = linprog(np.where(np.abs(gradient) > TIGHT, gradient, 0), *sides, (None, None))
        return float(found.fun) if found.status == 0 else -np.inf
