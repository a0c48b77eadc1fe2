"""Whether one model's random effects are a special case of another's, and at which boundaries."""

from collections.abc import Hashable

import numpy as np

from zijax.features.mixed.blocks import NamedBlock
from zijax.features.mixed.structures.compound import CompoundSymmetry
from zijax.features.mixed.structures.scaled import ScaledCorrelation
from zijax.features.mixed.structures.toeplitz import Toeplitz
from zijax.features.mixed.structures.unstructured import Unstructured
from zijax.hypotheses.nesting import NestedPart, NotNested


def _freedom(named: NamedBlock) -> tuple[int, bool] | None:
    """How free its correlations are, from diagonal to unstructured, and whether its variances are."""
    own = named.covariance
    if type(own) is Unstructured:
        return {1: (3, True), len(own.sets): (0, True)}.get(len(set(own.sets)))
    if isinstance(own, ScaledCorrelation) and type(own) in (CompoundSymmetry, Toeplitz):
        return 1 + (type(own) is Toeplitz), not own.equal
    return None


def _is_simpler(small: NamedBlock, large: NamedBlock) -> bool:
    """Whether it is a curve in the inside of another structure, for the same effects."""
    labels = [(set(own.factor), [effect.label for effect in own.effects]) for own in (small, large)]
    less, more = _freedom(small), _freedom(large)
    if labels[0] != labels[1] or less is None or more is None or less == more:
        return False
    is_plain = all(isinstance(own.covariance, Unstructured) for own in (small, large))
    return not is_plain and all(a <= b for a, b in zip(less, more, strict=True))


def _components(blocks: list[NamedBlock]) -> list[tuple[Hashable, str]]:
    """The same for every model that has them."""
    return [
        (
            (frozenset(named.factor), named.covariance.identity),
            name.rsplit(" | ", 1)[0].replace("_partial", "_cor"),
        )
        for named in blocks
        for name in named.names
    ]


def nested_effects(null: list[NamedBlock], full: list[NamedBlock]) -> NestedPart:
    """Each variance that the null lacks is at a boundary."""
    richer = [next((own for own in full if _is_simpler(named, own)), named) for named in null]
    small, large = _components(richer), _components(full)
    if set(small) - set(large):
        has_structure = not all(isinstance(named.covariance, Unstructured) for named in null)
        raise NotNested(
            "the second lacks one of the first's random effects, or orders them otherwise"
            + ", or gives them another structure" * has_structure
        )
    variances = sum(name.startswith("log_sd") for _, name in set(large) - set(small))
    kept = np.eye(len(large))[:, [own in small for own in large]]
    if richer != null:
        kept = np.full((len(large), sum(len(named.names) for named in null)), np.nan)
    return NestedPart(kept, {f"variance {k + 1}": 1 for k in range(variances)})
