"""What a user can add to a fit on arrays: penalties and random effects."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from zijax.core.arrays import as_dense
from zijax.errors import ModelError, check_choice, check_integer
from zijax.numerics.arrays import is_traced
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array

ColumnsLike = slice | Iterable[int]


def _as_array(values: ArrayLike) -> Array:
    """Known values stay NumPy's, so that they can be checked even inside `jit`."""
    is_listed = isinstance(values, list | tuple)
    if is_traced(values) or (is_listed and any(map(is_traced, values))):  # type: ignore[arg-type]
        return jnp.asarray(values)
    return np.asarray(values)


def _strength(given: ArrayLike) -> Array:
    strength = _as_array(given)
    if not is_traced(strength) and not (
        strength.dtype.kind in "iuf" and np.all((strength >= 0) & (strength < np.inf))
    ):
        raise ModelError(f"A penalty's strength must be finite and not negative, not {given!r}.")
    return 1.0 * strength


class _OnColumns(Module):
    part: str = static()
    _listed: tuple[int, ...] | None = static()
    _bounds: tuple[int | None, ...] = static()
    """Of a slice, which not every Python can hash."""

    def __init__(self, part: str, columns: ColumnsLike):
        self.part, self._listed, self._bounds = part, None, ()
        if isinstance(columns, slice):
            self._bounds = columns.start, columns.stop, columns.step
            return
        given = np.asarray([*columns] if isinstance(columns, Iterable) else None)
        if given.ndim != 1 or given.dtype.kind not in "iu":
            raise ModelError(
                f"columns must be a slice or a list of column numbers, not {columns!r}."
            )
        self._listed = tuple(map(operator.index, given))

    def _places(self, spans: Mapping[str, slice]) -> Int[np.ndarray, " columns"]:
        """Among all the coefficients."""
        check_choice("part", self.part, spans)
        own = np.arange(spans[self.part].start, spans[self.part].stop)
        if self._listed is None:
            found = own[slice(*self._bounds)]
            is_inside = all(abs(end or 0) <= len(own) for end in self._bounds[:2])
        else:
            is_inside = all(-len(own) <= column < len(own) for column in self._listed)
            found = own[list(self._listed)] if is_inside else own
        if not (is_inside and 0 < len(found) == len(set(found))):
            named = slice(*self._bounds) if self._listed is None else list(self._listed)
            raise ModelError(
                f"A {type(self).__name__} needs one or more different columns among the "
                f"{len(own)} of the {self.part} part, and it names {named}."
            )
        return found


class Ridge(_OnColumns):
    """The penalty strength / 2 × bᵀ S b on the log-likelihood, where b are some coefficients.

    Args:
        part: whose coefficients they are.
        columns: of its design, as a slice or a list. They are not standardized.
        strength: a number, or None to estimate it as a smoothing parameter.
        matrix: S, which must be positive semidefinite, or its diagonal; by default the identity.
    """

    strength: Float[Array, ""] | None
    matrix: Float[Array, "*columns columns"] | None

    def __init__(
        self,
        part: str,
        columns: ColumnsLike,
        strength: ArrayLike | None = None,
        matrix: ArrayLike | None = None,
    ):
        super().__init__(part, columns)
        self.strength = None if strength is None else _strength(strength)
        self.matrix = None if matrix is None else 1.0 * _as_array(matrix)
        if self.strength is not None and self.strength.ndim:
            raise ModelError("A Ridge has one strength. Give a weight for each column as matrix=.")


class Lasso(_OnColumns):
    """The penalty Σ strength × |b| on the log-likelihood. With a `Ridge`, it is an elastic net.

    Args:
        part: whose coefficients they are.
        columns: of its design, as a slice or a list. They are not standardized.
        strength: a number, or one for each of those columns. It is glmnet's λ times the number
            of observations.
    """

    strength: Float[Array, "*columns"]

    def __init__(self, part: str, columns: ColumnsLike, strength: ArrayLike):
        super().__init__(part, columns)
        self.strength = _strength(strength)


class Random(Module):
    """Normal random effects of one grouping factor.

    Their entries in `coef["random"]` are the log standard deviations, and then the atanh of each
    correlation. From a third correlated effect on, those are partial correlations.

    Args:
        groups: each row's level, as an integer from 0.
        levels: a bound on their number. It is needed only if `groups` is traced.
        designs: by part, the rows × effects matrix that a level's effects multiply, or None for an
            intercept. The default is an intercept in `main`. The effects are in this order.
        correlation: which effects may be correlated: "within_parts", "all" or "none".
    """

    groups: Int[Array, " rows"]
    levels: int = static()
    parts: tuple[str, ...] = static()
    designs: tuple[Float[Array, "rows effects"] | None, ...]
    correlation: str = static()

    def __init__(
        self,
        groups: ArrayLike,
        levels: int | None = None,
        designs: Mapping[str, ArrayLike | None] | None = None,
        correlation: str = "within_parts",
    ):
        check_choice("correlation", correlation, ("within_parts", "all", "none"))
        self.groups, self.correlation = _as_array(groups), correlation
        if self.groups.ndim != 1 or self.groups.dtype.kind not in "iu" or not self.groups.size:
            raise ModelError(
                "groups must be a vector of integer codes, such as "
                "np.unique(labels, return_inverse=True)[1]."
            )
        if levels is None and is_traced(self.groups):
            raise ModelError("These groups are traced, so give the number of their levels=.")
        self.levels = check_integer(
            "levels", self.groups.max() + 1 if levels is None else levels, 2
        )
        designs = {"main": None} if designs is None else designs
        if not (isinstance(designs, Mapping) and designs):
            raise ModelError("designs must map parts to matrices, such as {'main': matrix}.")
        self.parts = tuple(designs)
        self.designs = tuple(None if own is None else as_dense(own) for own in designs.values())


PenaltyFunction = Callable[[dict[str, Array]], ArrayLike]
_Term = Ridge | Lasso | PenaltyFunction
Penalties = _Term | Sequence[_Term | Sequence[_Term]] | None
Randoms = Random | Sequence[Random] | None


def _flattened(given: object) -> Iterator[object]:
    if isinstance(given, list | tuple):
        yield from (term for own in given for term in _flattened(own))
    elif given is not None:
        yield given


def listed_effects(random: Randoms) -> list[Random]:
    found = [term for term in _flattened(random) if isinstance(term, Random)]
    if len(found) < len([*_flattened(random)]):
        raise ModelError("random must be a core.Random, or a list of them.")
    return found


class SortedPenalties(NamedTuple):
    ridges: list[Ridge]
    lassos: list[Lasso]
    functions: list[PenaltyFunction]
    criterion: str | None
    """Of the smoothing parameters, if there is any use for one."""

    @classmethod
    def of(cls, penalty: Penalties, smoothing: str | None) -> "SortedPenalties":
        found = cls([], [], [], smoothing)
        for term in _flattened(penalty):
            if isinstance(term, Ridge):
                found.ridges.append(term)
            elif isinstance(term, Lasso):
                found.lassos.append(term)
            elif callable(term):
                found.functions.append(term)
            else:
                raise ModelError(
                    "penalty must be a core.Ridge, a core.Lasso, a function of the coefficients, "
                    f"or a list of those, not {term!r}."
                )
        if smoothing is None and any(ridge.strength is None for ridge in found.ridges):
            found = found._replace(criterion="laplace")
        if found.criterion is not None and not found.ridges:
            raise ModelError("smoothing= needs a Ridge among the penalties to apply to.")
        if found.criterion is not None and (found.lassos or found.functions):
            raise ModelError(
                "Smoothing parameters cannot be estimated beside a Lasso or a penalty function. "
                "Give each Ridge its strength, and leave smoothing= out."
            )
        return found

    @property
    def is_present(self) -> bool:
        return bool(self.ridges or self.lassos or self.functions)
