"""A study's design and the results so far: all that a checkpoint holds."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.results.archive import Stored
from zijax.studies.parameters import Level

Results = dict[str, np.ndarray]
"""By "kind/name", as in "estimate/model", with a row for each replicate."""
Indices = Int[np.ndarray, " some"]
Shard = tuple[int, int]
"""Its number from 0, and how many there are."""


def unit_of(key: str) -> str:
    """The analysis, test or statistic that gives this result. Each can be run without the rest."""
    kind, name = key.split("/", 1)
    return key if kind in ("test", "statistic") else f"analysis/{name}"


def units_in(design: Stored) -> dict[str, object]:
    """Each with what the design says of it."""
    return (
        {f"analysis/{own['name']}": own for own in design["analyses"]}
        | {f"test/{own[0]}": own for own in design["tests"]}
        | {f"statistic/{name}": name for name in design["statistics"]}
    )


def as_objects(values: Sequence[object]) -> np.ndarray:
    """One for each replicate, though they be tuples."""
    return np.fromiter(values, object, len(values))


@dataclass
class Cell:
    """One sample size at one point of the grid."""

    size: int
    point: list[Level]
    truths: dict[str, Float[np.ndarray, " coefficients"]]
    """By analysis."""
    targets: Float[np.ndarray, "estimands 2"]
    """The true value of each estimand, and its standard error."""
    count: int
    """The replicates that are asked for, over all shards."""
    shard: Shard | None
    has: dict[str, Bool[np.ndarray, " replicates"]]
    """By unit. There may be room for more replicates than `count`."""
    results: Results = field(default_factory=dict)

    @property
    def room(self) -> int:
        return len(next(iter(self.has.values())))

    @property
    def wanted(self) -> Bool[np.ndarray, " replicates"]:
        (number, shards), wanted = self.shard or (0, 1), np.zeros(self.room, bool)
        wanted[number : self.count : shards] = True
        return wanted

    @property
    def done(self) -> Bool[np.ndarray, " replicates"]:
        return np.all([self.wanted, *self.has.values()], axis=0)

    def add(self, indices: Indices, piece: Results) -> None:
        inside = indices < self.room
        for key, values in piece.items():
            if key not in self.results:
                self.results[key] = np.zeros((self.room, *values.shape[1:]), values.dtype)
            self.results[key][indices[inside]] = values[inside]
        for unit in {*map(unit_of, piece)}:
            self.has[unit][indices[inside]] = True

    def piece(self, indices: Indices, units: Iterable[str]) -> Results:
        own = set(units)
        return {key: values[indices] for key, values in self.results.items() if unit_of(key) in own}

    def missing(self) -> Iterator[tuple[Indices, list[str]]]:
        wanted = self.wanted
        return by_pattern({unit: wanted & ~has for unit, has in self.has.items()})


def by_pattern(
    marks: dict[str, Bool[np.ndarray, " replicates"]],
) -> Iterator[tuple[Indices, list[str]]]:
    """Replicates that have the same units marked, with those units."""
    left = np.any([*marks.values()], axis=0)
    while left.any():
        first = np.argmax(left)
        alike = np.all([own == own[first] for own in marks.values()], axis=0)
        yield np.flatnonzero(alike), [unit for unit, own in marks.items() if own[first]]
        left &= ~alike


@dataclass
class Record:
    design: Stored
    """Plain JSON. Two studies with the same design and the same functions are one study."""
    code: Stored
    """The functions' fingerprints ("digests") by cell and unit; the "versions" of zijax and JAX."""
    cells: list[Cell] = field(default_factory=list)
    first_design: Stored | None = None
    """Of a stored study whose folder has files of format version 1."""

    @property
    def shard(self) -> Shard | None:
        return self.cells[0].shard

    @property
    def wanted(self) -> int:
        return int(sum(cell.wanted.sum() for cell in self.cells))

    @property
    def finished(self) -> int:
        return int(sum(cell.done.sum() for cell in self.cells))

    def place(self, cell: Cell) -> dict[str, Level]:
        return {"n": cell.size} | dict(zip(dict(self.design["grid"]), cell.point, strict=True))

    def key(self, cell: Cell) -> str:
        """It names a cell whatever the others are."""
        return json.dumps(self.place(cell), sort_keys=True)

    def new_cell(
        self, size: int, point: list[Level], count: int, room: int, shard: Shard | None
    ) -> Cell:
        has = {unit: np.zeros(room, bool) for unit in units_in(self.design)}
        self.cells.append(Cell(size, point, {}, np.empty((0, 2)), count, shard, has))
        return self.cells[-1]


def criteria_of(
    design: Stored,
    cell: Cell,
    names: Iterable[str],
    chosen: Indices | Bool[np.ndarray, " replicates"],
) -> dict[str, dict[str, Float[np.ndarray, " some"]]]:
    """AIC and BIC of those analyses that have a likelihood. NaN where their rows differ."""
    described, results = {own["name"]: own for own in design["analyses"]}, cell.results
    found: dict[str, dict[str, np.ndarray]] = {"aic": {}, "bic": {}}
    names = [name for name in names if f"loglik/{name}" in results]

    def own(kind: str, name: str, usual: float) -> np.ndarray:
        loglik = results[f"loglik/{name}"][chosen]
        return results[key][chosen] if (key := f"{kind}/{name}") in results else usual + 0 * loglik

    rows = {name: own("rows", name, cell.size) for name in names}
    same = np.fmax.reduce([*rows.values()]) == np.fmin.reduce([*rows.values()]) if rows else True
    for name in names:
        df = own("df", name, described[name]["redundant"].count(False))
        deviance = np.where(same, -2 * results[f"loglik/{name}"][chosen], np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            found["aic"][name], found["bic"][name] = (
                deviance + 2 * df,
                deviance + np.log(rows[name]) * df,
            )
    return found
