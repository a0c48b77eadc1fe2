"""A problem's coefficients: their names, and how the solver's coordinates become the user's."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from zijax.families.base import Family
from zijax.formula.coding import Layout
from zijax.formula.columns import Numbers
from zijax.formula.recipe import Recipe
from zijax.formula.scaling import Scaling
from zijax.formula.wide import transform_of, wide_of
from zijax.models.rows import spans_of
from zijax.numerics.types import Array
from zijax.problem.feature import Feature
from zijax.problem.specification import Features, first_answer
from zijax.solvers.independent import dependence_of
from zijax.solvers.polyhedron import Axes, Polyhedron, split_axes
from zijax.solvers.restriction import Restriction

_HELD = 1e-8
"""A function with a smaller share outside the held directions has only rounding there."""


def fixed_in(features: Features, part: str) -> dict[str, float]:
    """By term, the values of this part's coefficients that are not estimated."""
    given = (item for feature in features for item in feature.fixed_values.items())
    return {term: value for (own, term), value in given if own == part}


def with_fixed_offset(
    offsets: Mapping[str, Numbers], features: Features, part: str, layout: Layout, design: Numbers
) -> dict[str, Numbers]:
    """With what the fixed coefficients add to the predictor, given the unscaled design."""
    if not (fixed := fixed_in(features, part)):
        return {**offsets}
    values = np.array([fixed.get(name, 0) for name in layout.names])
    return {**offsets, part: offsets.get(part, 0) + values @ design}


@dataclass(frozen=True)
class ParameterMap:
    model: Family
    spans: dict[str, slice]
    """Of each part, among the solver's coefficients."""
    names: dict[str, list[str]]
    scalings: dict[str, Scaling]
    recipe: Recipe
    features: Features
    restriction: Restriction | None

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        return [(part, name) for part in self.model.parts for name in self.names[part]]

    @cached_property
    def transform(self) -> Float[np.ndarray, "coefficients kept"]:
        """From the solver's coefficients to the user's. A fixed one has a row of zeros."""
        blocks = {part: self.scalings[part].transform for part in self.model.parts}
        blocks |= {
            part: np.eye(len(own)) for part, own in dependence_of(self.model).own_designs(0).items()
        }
        for part, (added, derived) in self.restricted_widths.items():
            free = blocks[part]
            blocks[part] = np.pad(free, ((0, added), (0, added + derived)))
            blocks[part][len(free) :, free.shape[1] :] = np.eye(added, added + derived)
        down, across = (spans_of({p: b.shape[axis] for p, b in blocks.items()}) for axis in (0, 1))
        whole = np.zeros(np.sum([block.shape for block in blocks.values()], axis=0))
        for part, block in blocks.items():
            whole[down[part], across[part]] = block
        return whole

    @cached_property
    def _fixed(self) -> dict[tuple[str, str], float]:
        return {k: v for feature in self.features for k, v in feature.fixed_values.items()}

    @cached_property
    def fixed(self) -> Bool[np.ndarray, " coefficients"]:
        """Which were given a value. The solver has no coordinate for them."""
        return np.array([label in self._fixed for label in self.labels], bool)

    @cached_property
    def fixed_values(self) -> Float[np.ndarray, " coefficients"]:
        """What must be added to `transform @ coef`: those values, and 0 for the others."""
        return np.array([self._fixed.get(label, 0.0) for label in self.labels])

    @cached_property
    def estimated(self) -> Bool[np.ndarray, " coefficients"]:
        """Which are neither redundant nor fixed, and so can have an error."""
        return ~(self.redundant | self.fixed | self.determined)

    @cached_property
    def constraints(self) -> Polyhedron | None:
        """On the user's coefficients."""
        return first_answer(feature.constraints(self.labels) for feature in self.features)

    @cached_property
    def region(self) -> Polyhedron:
        """The same on the solver's."""
        if self.constraints is None:
            return Polyhedron.everywhere(max(span.stop for span in self.spans.values()))
        return self.constraints.through(self.transform)

    @cached_property
    def tight(self) -> Bool[np.ndarray, " constraints"]:
        """Which constraints are equations, or hold as such at the estimate."""
        active = [place for feature in self.features for place in feature.active_constraints]
        return self.region.is_equation | np.isin(np.arange(len(self.region.values)), active)

    @cached_property
    def held_axes(self) -> Axes:
        """Orthonormal directions in which those let the estimate make no error."""
        normals = self.region.normals[self.tight]
        return split_axes(normals)[0] if len(normals) else normals

    @property
    def has_active_bound(self) -> bool:
        return self.constraints is not None and len(self.held_axes) > self.region.rank

    def is_held(self, gradients: Axes, axes: Axes | None = None) -> Bool[np.ndarray, " axes"]:
        """Which linear functions of the solver's coefficients the tight constraints determine."""
        if not len(axes := self.held_axes if axes is None else axes):
            return np.zeros(len(gradients), bool)
        free = np.linalg.norm(gradients - gradients @ axes.T @ axes, axis=1)
        return free < _HELD * np.linalg.norm(gradients, axis=1)

    def holds_any_of(self, equations: Axes) -> bool:
        """Whether they determine some combination of these orthonormal functions."""
        if not len(axes := self.held_axes):
            return False
        return bool(np.linalg.svd(equations - equations @ axes.T @ axes)[1].min() < _HELD)

    @cached_property
    def pinned(self) -> Bool[np.ndarray, " coefficients"]:
        """Which the tight constraints leave no freedom."""
        if self.constraints is None:
            return np.zeros(len(self.labels), bool)
        return self.is_held(self.transform)

    @cached_property
    def determined(self) -> Bool[np.ndarray, " coefficients"]:
        """Those among them that the equations alone fix."""
        if self.constraints is None:
            return self.pinned
        axes = split_axes(self.region.normals[self.region.is_equation])[0]
        return self.is_held(self.transform, axes)

    def on_bounds(self, coef: Float[np.ndarray, " labels"]) -> Float[np.ndarray, " labels"]:
        """Without the rounding that would leave a coefficient just beyond its bound."""
        if self.constraints is None:
            return coef
        coef, (normals, values, _) = coef.copy(), self.constraints
        for place in np.flatnonzero(self.tight & (np.count_nonzero(normals, axis=1) == 1)):
            coef[normals[place] != 0] = values[place] / normals[place].sum() + 0.0
        return coef

    @property
    def is_wide(self) -> bool:
        """Whether some design is sparse."""
        return any(map(wide_of, self.scalings.values()))

    @property
    def _is_huge(self) -> bool:
        """Whether `transform` is best left unbuilt."""
        return self.is_wide or any(own.is_blockwise for own in self.scalings.values())

    def work_ahead(self) -> None:
        """Compute what every result needs, while the device is busy."""
        for name in ["redundant", "in_smooth", *["transform"] * (not self._is_huge)]:
            getattr(self, name)

    def for_user(self, coef: Float[Array, "kept *each"]) -> Float[np.ndarray, "coefficients *each"]:
        """`transform @ coef`, without that matrix if a wide factor would make it huge."""
        if not self._is_huge or self.restriction or dependence_of(self.model).own_designs(0):
            return self.transform @ coef
        pieces = (transform_of(self.scalings[p]) @ coef[span] for p, span in self.spans.items())
        return np.concatenate([*pieces])

    @property
    def restricted_widths(self) -> dict[str, tuple[int, int]]:
        return {} if self.restriction is None else self.restriction.widths

    @property
    def count(self) -> int:
        width = max(span.stop for span in self.spans.values())
        width -= 0 if self.constraints is None else self.region.rank
        return width - sum(derived for _, derived in self.restricted_widths.values())

    def varies(self, part: str) -> bool:
        """Whether its predictor can differ between rows."""
        return bool(self.recipe.parts[part].expressions) or part in self.restricted_widths

    def _marked(self, columns: Callable[[Feature, str], list[int]]) -> Bool[np.ndarray, " labels"]:
        found = {part: np.zeros(len(self.names[part]), bool) for part in self.model.parts}
        for feature, part in itertools.product(self.features, found):
            found[part][columns(feature, part)] = True
        return np.concatenate(list(found.values()))

    @cached_property
    def in_smooth(self) -> Bool[np.ndarray, " coefficients"]:
        """Which coefficients are those of a basis, and mean nothing alone."""
        return self._marked(lambda feature, part: feature.basis_columns(self.recipe, part))

    @cached_property
    def penalized(self) -> Bool[np.ndarray, " coefficients"]:
        """Which of those have a penalty."""
        return self._marked(lambda feature, part: feature.penalized_columns(self.recipe, part))

    @cached_property
    def redundant(self) -> Bool[np.ndarray, " coefficients"]:
        found = {part: np.zeros(len(self.names[part]), bool) for part in self.model.parts}
        for part, own in found.items():
            own[list(self.scalings[part].redundant)] = True
        return np.concatenate(list(found.values()))
