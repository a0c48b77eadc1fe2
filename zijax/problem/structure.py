"""Which columns say how the rows belong together, and the context that they give some rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from zijax.formula.columns import Column, Numbers, ranks
from zijax.models.rows import Context
from zijax.numerics.arrays import namespace
from zijax.numerics.types import Array


class Grouping(NamedTuple):
    """A factor whose levels each have effects of their own."""

    factor: tuple[str, ...]
    """The columns whose combinations are its levels."""
    designs: tuple[str, ...] = ()
    """The names of the designs that the effects multiply; none for one state at each time."""
    measured: tuple[str, ...] = ()
    """Those of the columns that are coordinates or times, and not labels."""
    positions: Callable[[Sequence[Column]], Float[Array, "axes rows"]] | None = None
    """From the columns, if it matters how the levels lie to each other."""

    @property
    def label(self) -> str:
        return ":".join(self.factor)


@dataclass(frozen=True)
class Structure:
    """Empty for independent rows."""

    time: str | None = None
    group: str | None = None
    groupings: tuple[Grouping, ...] = ()
    has_unique_times: bool = False
    """Whether a series can have only one row at each time."""

    def __bool__(self) -> bool:
        return bool(self.keys or self.groupings)

    @property
    def keys(self) -> list[str]:
        """The columns that place a row in its series."""
        return [name for name in (self.group, self.time) if name is not None]

    @property
    def factors(self) -> list[tuple[str, ...]]:
        """Those of the groupings, apart from times and coordinates."""
        found = ([n for n in g.factor if n not in g.measured] for g in self.groupings if g.designs)
        return [(*names,) for names in found if names]

    @property
    def grouping_columns(self) -> list[str]:
        return list(dict.fromkeys(n for g in self.groupings if g.designs for n in g.factor))

    @property
    def label_columns(self) -> list[str]:
        """Those whose values only tell groups apart."""
        measured = {self.time, *(name for own in self.groupings for name in own.measured)}
        return [name for name in self.columns if name not in measured]

    @property
    def columns(self) -> list[str]:
        """Those that say which rows belong together."""
        return list(dict.fromkeys([*self.keys, *self.grouping_columns]))


def places_of(structure: Structure, columns: Mapping[str, Column | Array], size: int) -> Context:
    """Each row's series and time, as far as the structure has them."""
    if not structure.keys:
        return Context()
    xp = namespace(*(columns[name] for name in structure.keys))
    series = (
        xp.zeros(size, np.int32) if structure.group is None else ranks(columns[structure.group])
    )
    if structure.time is None:
        return Context(series)
    return Context(series, cast(Array, columns[structure.time]))  # `check_times` refuses text


def context_of(
    structure: Structure, columns: Mapping[str, Column], designs: Mapping[str, Numbers], size: int
) -> Context:
    """On the host or on the device. `designs` are those that the groupings name."""
    codes, slopes = [], []
    for factor, names, *_ in structure.groupings:
        own = [designs[name] for name in names] or [np.ones((1, size))]
        codes.append(ranks(*(columns[name] for name in factor)))
        slopes.append(namespace(*own).concatenate(own))
    positions = tuple(
        own.positions and own.positions([columns[name] for name in own.factor])
        for own in structure.groupings
    )
    places = places_of(structure, columns, size)
    return places._replace(codes=(*codes,), slopes=(*slopes,), positions=positions)


def lies_within(inner: Int[np.ndarray, " rows"], outer: Int[np.ndarray, " rows"]) -> bool:
    """Whether rows of one inner level always share their outer level."""
    owners = np.zeros(inner.max() + 1, outer.dtype)
    owners[inner] = outer
    return np.array_equal(owners[inner], outer)


def effect_label(part: str, column: str) -> str:
    return column if part == "main" else f"{part}.{column}"
