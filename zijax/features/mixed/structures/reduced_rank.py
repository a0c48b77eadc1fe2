"""`rr`, reduced rank: the effects are loadings times a few independent latent factors."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from zijax.errors import DataError, FormulaError, check_integer
from zijax.features.mixed.relation import Relation
from zijax.features.mixed.structures.base import Covariance, Parameter, Parameters, Root, SeenRows
from zijax.features.mixed.structures.scaled import require_several
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.results.archive import Stored


@dataclass(frozen=True)
class ReducedRank(Covariance):
    """Its parameters are the loadings, factor by factor. The first k effects load on k factors.

    That fixes the rotation. A factor's sign is fixed only after the fit, since a bound at zero
    would stop a loading that has to change its sign.
    """

    d: int = 2

    name = "rr"
    options = ("d",)

    def __post_init__(self) -> None:
        check_integer("rr's d", self.d)

    def for_effects(self, parts: tuple[str, ...], labels: tuple[str, ...]) -> Covariance:
        require_several(self.name, labels)
        if self.d > len(labels):
            raise FormulaError(
                f"rr() has d={self.d} factors for {len(labels)} effects, whose covariance cannot "
                f"have a rank above {len(labels)}. Choose a smaller d."
            )
        return self

    def stored(self) -> Stored:
        return {"d": self.d}

    @classmethod
    def restored(cls, stored: Stored) -> Self:
        return cls(stored["d"])

    def places(self, size: int) -> tuple[Int[np.ndarray, " parameters"], ...]:
        """Each loading's effect and factor."""
        return np.nonzero(np.arange(self.d)[:, None] <= np.arange(size))[::-1]

    def parameters(self, size: int) -> list[Parameter]:
        return [
            Parameter(name := f"loading_{factor + 1}", name, (int(effect),))
            for effect, factor in zip(*self.places(size), strict=True)
        ]

    def rank(self, size: int) -> int:
        return self.d

    def root(self, parameters: Parameters, size: int) -> Root:
        return xp.set_at(xp.zeros((size, self.d), parameters.dtype), self.places(size), parameters)

    def by_parameters(self, parameters: Parameters, by_root: Root) -> Parameters:
        return by_root[self.places(len(by_root))]

    def start(self, root: Root, relation: Relation | None) -> Parameters:
        effects, factors = self.places(len(root))
        return xp.linalg.norm(root, axis=1)[effects] * (effects % self.d == factors)

    def reported(self, parameters: Parameters, size: int) -> Parameters:
        return parameters

    def signs(self, parameters: Parameters, size: int) -> Parameters:
        """Each factor's first loading is positive."""
        firsts = xp.diagonal(self.root(parameters, size))
        return xp.where(firsts < 0, -1, 1)[self.places(size)[1]].astype(parameters.dtype)

    def from_factors(self, loadings: Float[Array, "effects factors"]) -> Parameters:
        """Those with the same covariance, by Gram and Schmidt's rotation of the first rows."""
        columns = []
        for k in range(self.d):
            axis = loadings[k] / xp.maximum(xp.linalg.norm(loadings[k]), 1e-30)
            columns.append(loadings @ axis)
            loadings = loadings - columns[-1][:, None] * axis
        return xp.stack(columns, axis=1)[self.places(len(loadings))]

    def check_seen(self, seen: SeenRows) -> None:
        size = len(seen.effects)
        if seen.count < self.d:
            raise DataError(
                f"rr() has d={self.d} factors, and {seen.group!r} only {seen.count} levels to show "
                "them. Choose a smaller d."
            )
        if seen.together.all():
            return
        anywhere = np.random.default_rng(0).normal(size=len(self.parameters(size)))
        if seen.unidentified(self, anywhere).any():
            i, j = np.argwhere(~seen.together)[0]
            raise DataError(
                f"Too few of the effects in rr() meet in a level of {seen.group!r} to identify "
                f"d={self.d} factors: {seen.effects[i]!r} and {seen.effects[j]!r}, for example, "
                "never do. Choose a smaller d, or use diag()."
            )
