"""The latent AR(1) state of a series."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Inexact

from zijax.features.mixed.chains import Chains, Gaps
from zijax.features.mixed.relation import Point, Relation
from zijax.features.mixed.structures.base import Parameter, Parameters, Positions, Root
from zijax.features.mixed.structures.unstructured import Unstructured
from zijax.numerics.autoregression import Autoregression
from zijax.numerics.library import xp
from zijax.numerics.types import Array

BELOW_ONE = 1 - 1e-7
"""Keeps the precision finite."""


@dataclass(frozen=True)
class FirstOrderState(Unstructured):
    """Its parameters are the log of the standard deviation and the atanh of ρ.

    Its matrix is tridiagonal, so a fused program can fit it too.
    """

    sets: tuple[int, ...] = (0,)

    relates_levels = True

    def parameters(self, size: int) -> list[Parameter]:
        return [*super().parameters(size), Parameter("atanh_rho", "rho", (0,), -1, 1)]

    @staticmethod
    def correlation(parameters: Parameters) -> Inexact[Array, ""]:
        return BELOW_ONE * xp.tanh(parameters[-1])

    def start(self, root: Root, relation: Relation | None) -> Parameters:
        return xp.append(super().start(root, relation), 0.35)

    def reported(self, parameters: Parameters, size: int) -> Parameters:
        return xp.append(super().reported(parameters, size), self.correlation(parameters))

    def _correlations(self, parameters: Point, gaps: Gaps) -> Inexact[np.ndarray, " levels"]:
        return np.asarray(Autoregression.of(self.correlation(parameters), gaps.astype(int)).links)

    def relation(self, positions: Positions, seen: Bool[np.ndarray, " rows"]) -> Relation:
        series, time = np.asarray(positions)
        return Chains(series, time, self._correlations)
