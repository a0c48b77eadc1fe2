"""A study on disk: a header, and files of finished replicates that are never rewritten.

The keys below and those of `Record.design` are the format: renaming one is a new version.

Version 1 numbers its cells, analyses, tests and statistics. Version 2 names them, so that a study
can grow. A folder that began as version 1 keeps its old files, and their design in its header.
"""

import hashlib
import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from zijax.errors import FileFormatError, ModelError
from zijax.results import archive
from zijax.results.archive import Stored
from zijax.studies.agreement import FIXED, differing, has_functions_of, lacking
from zijax.studies.record import (
    Cell,
    Indices,
    Record,
    Results,
    Shard,
    as_objects,
    by_pattern,
    unit_of,
    units_in,
)

VERSION = 2
_HEADER_KIND, _PIECE_KIND = "zijax study", "zijax study's replicates"
_HEADERS = ("study.zijax", "study-copy.zijax")
"""The replicates cannot be read without a header, so it is kept twice."""

T = TypeVar("T")


class StoredReplicates(NamedTuple):
    """The content of one file."""

    cell: int
    indices: Indices
    results: Results


class LostHeader(FileFormatError):
    """The folder has replicates, and no header that can be read."""


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _identity(design: Stored, units: Iterable[str]) -> str:
    described = units_in(design)
    return _digest([[design.get(key) for key in FIXED], {k: described.get(k) for k in units}])


def _read_header(path: Path) -> Record:
    def build(content: Stored, version: int) -> Record:
        design, code = content["design"], content["code"]
        record = Record(design, code if version > 1 else code | {"digests": {}})
        record.first_design = content["first design"] if version > 1 else design
        shard = tuple(content["shard"]) if version > 1 and content["shard"] else None
        for own in content["cells"]:
            count = own["replicates"] if version > 1 else content["replicates"]
            cell = record.new_cell(own["n"], own["point"], count, count, shard)
            record.key(cell)  # which fails unless the cell lies on the grid
            if version > 1:
                cell.truths, cell.targets = own["truths"], own["targets"]
            else:
                names = (analysis["name"] for analysis in design["analyses"])
                cell.truths = dict(zip(names, own["truths"], strict=True))
        return record

    return archive.read(path, _HEADER_KIND, VERSION, build)


def _from_version_1(content: Stored, design: Stored) -> tuple[str, Results]:
    axes = {"n": design["sample sizes"]} | dict(design["grid"])
    point = [*itertools.product(*axes.values())][content["cell"]]
    names = {"test": [own[0] for own in design["tests"]], "statistic": design["statistics"]}
    analyses, results = [own["name"] for own in design["analyses"]], {}
    for key, values in content["results"].items():
        kind, number = key.split("/")
        results[f"{kind}/{names.get(kind, analyses)[int(number)]}"] = values
    return json.dumps(dict(zip(axes, point, strict=True)), sort_keys=True), results


def _messages(stored: list[list[list[str]]]) -> np.ndarray:
    return as_objects([(*map(tuple, own),) for own in stored])


def _same_truths(one: Record | None, other: Record) -> bool:
    pairs = zip(one.cells, other.cells, strict=True) if one else ()
    return all(np.array_equal(a.targets, b.targets, equal_nan=True) for a, b in pairs)


class Checkpoint:
    def __init__(self, folder: str | os.PathLike):
        if not isinstance(folder, str | os.PathLike):
            raise ModelError(f"A checkpoint is the path of a folder, not {folder!r}.")
        self.folder, self.name = Path(folder), repr(os.fspath(folder))
        if self.folder.exists() and not self.folder.is_dir():
            raise ModelError(f"The checkpoint {self.name} is a file; it must be a folder.")

    @property
    def exists(self) -> bool:
        return any((self.folder / name).exists() for name in _HEADERS) or bool(self._pieces())

    @property
    def shards(self) -> list["Checkpoint"]:
        return [Checkpoint(own) for own in sorted(self.folder.glob("shard-*-of-*")) if own.is_dir()]

    def for_shard(self, shard: Shard | None) -> "Checkpoint":
        """Each has a folder of its own inside, so that no two jobs write one file."""
        return Checkpoint(self.folder / f"shard-{shard[0]}-of-{shard[1]}") if shard else self

    def _pieces(self) -> list[Path]:
        return sorted(self.folder.glob("replicates-*.zijax"))

    def refuse(self, reason: str) -> ModelError:
        return ModelError(
            f"The checkpoint {self.name} belongs to another study: {reason}. It is untouched; "
            "choose another folder."
        )

    def header(self) -> Record:
        """The stored study, without its results."""
        faults = []
        for path in filter(Path.exists, (self.folder / name for name in _HEADERS)):
            try:
                return _read_header(path)
            except archive.NewerFormat:
                raise
            except FileFormatError as error:
                faults.append(str(error))
        fault = faults[0] if faults else f"The folder {self.name} holds no {_HEADERS[0]}."
        remedy = "The same call of study(), with the same seed, recovers its replicates."
        raise (
            LostHeader(f"{fault} {remedy}")
            if self._pieces()
            else FileFormatError(f"{fault} It is no study.")
        )

    def has_same_functions(self, record: Record) -> bool:
        """Whether the fingerprints prove it. A study of another design is refused.

        Fingerprints that differ prove nothing, since they also cover the code of zijax and JAX
        that the functions run through. The stored replicates must then be compared.
        """
        try:
            stored = self.header()
        except LostHeader:
            return False
        if reason := lacking(record, stored):
            raise self.refuse(reason)
        return has_functions_of(record, stored)

    def require_same_results(
        self, stored: StoredReplicates, indices: Indices, new: Results, same_functions: bool
    ) -> None:
        rows = np.searchsorted(stored.indices, indices)
        old = {key: values[rows] for key, values in stored.results.items()}
        if not (found := differing(old, new, same_functions)):
            return
        kind, name = unit_of(found[0]).split("/", 1)
        reason = f"replicate {indices[found[1]]} now gives other results for the {kind} {name!r}"
        if not same_functions:
            reason += (
                ", so their covariates, curves, statistics, estimators, functions= or families "
                "differ, or an upgrade of zijax or JAX has changed the results"
            )
        elif f"messages/{name}" in new:
            reason += ". If that draws random numbers, let it draw them from its argument rng"
        raise self.refuse(reason)

    def require_part_of(self, record: Record) -> None:
        """Before finished results are saved here, when no replicate can be run again."""
        if not self.exists or self.has_same_functions(record):
            return
        for stored in self.stored_replicates(record):
            cell, indices, units = (
                record.cells[stored.cell],
                stored.indices,
                {*map(unit_of, stored.results)},
            )
            if indices[-1] >= cell.room or not all(cell.has[unit][indices].all() for unit in units):
                raise self.refuse("its functions may differ, and it has replicates that this lacks")
            self.require_same_results(stored, indices, cell.piece(indices, units), False)

    def _stored(self, paths: Iterable[Path]) -> Iterator[Record | None]:
        for path in paths:
            try:
                yield _read_header(path)
            except (FileFormatError, FileNotFoundError):
                yield None

    def _first_design(self, record: Record) -> Stored | None:
        """That of any files of version 1. Without a header, they can only be of this design."""
        headers = filter(None, self._stored(self.folder / name for name in _HEADERS))
        return next(
            (own.first_design for own in headers), record.design if self._pieces() else None
        )

    def begin(self, record: Record) -> None:
        """Write each header that is damaged, has less than this study or has other fingerprints.

        The caller has made sure that any replicates in the folder belong to this study.
        """
        paths = [self.folder / name for name in _HEADERS]
        stored = [*self._stored(paths)]
        counts = [
            {own.key(cell): cell.count for cell in own.cells} if own else {} for own in stored
        ]
        most = {
            key: max(cell.count, *(own.get(key, 0) for own in counts))
            for cell in record.cells
            if (key := record.key(cell))
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        content = {
            "design": record.design,
            "first design": self._first_design(record),
            "code": record.code,
            "shard": record.shard,
            "cells": [
                {
                    "n": cell.size,
                    "point": cell.point,
                    "replicates": most[record.key(cell)],
                    "truths": cell.truths,
                    "targets": cell.targets,
                }
                for cell in record.cells
            ],
        }
        for path, own, count in zip(paths, stored, counts, strict=True):
            is_same = own is not None and (own.design, own.code) == (record.design, record.code)
            if not (is_same and count == most and _same_truths(own, record)):
                archive.write(path, _HEADER_KIND, VERSION, content)

    def write(self, record: Record, cell: Cell, indices: Indices, units: list[str]) -> None:
        results = cell.piece(indices, units)
        content = {
            "study": _identity(record.design, units),
            "cell": record.key(cell),
            "indices": indices,
            "results": {k: v for k, v in results.items() if v.dtype != object},
            "messages": {k: v.tolist() for k, v in results.items() if v.dtype == object},
        }
        tag = _digest([content["cell"], sorted(units), indices.tolist()])[:12]
        name = f"replicates-{indices[0]:09d}-{indices[-1]:09d}-{tag}.zijax"
        archive.write(self.folder / name, _PIECE_KIND, VERSION, content)

    def write_all(self, record: Record) -> None:
        for cell in record.cells:
            for indices, units in by_pattern(cell.has):
                self.write(record, cell, indices, units)

    def _read_pieces(self, record: Record, use: Callable[[StoredReplicates], T]) -> Iterator[T]:
        first = self._first_design(record)
        numbers = {record.key(cell): number for number, cell in enumerate(record.cells)}

        def build(path: Path, content: Stored, version: int) -> T:
            key, results = None, {}
            if version > 1:
                results = content["results"] | {
                    k: _messages(v) for k, v in content["messages"].items()
                }
                if content["study"] == _identity(record.design, map(unit_of, results)):
                    key = content["cell"]
            elif first is not None and content["study"] == _digest(first):
                key, results = _from_version_1(content, first)
            if key not in numbers:
                raise FileFormatError(f"{os.fspath(path)!r} belongs to another study.")
            return use(StoredReplicates(numbers[key], content["indices"], results))

        for path in self._pieces():
            try:
                yield archive.read(path, _PIECE_KIND, VERSION, partial(build, path))
            except FileFormatError as error:
                remedy = "Without that file, the study would run its replicates again."
                raise FileFormatError(f"{error} {remedy}") from error

    def stored_replicates(self, record: Record) -> Iterator[StoredReplicates]:
        """All of them, even those beyond the number that `record` asks for."""
        return self._read_pieces(record, lambda piece: piece)

    def fill(self, record: Record) -> Record:
        def add(piece: StoredReplicates) -> None:
            record.cells[piece.cell].add(piece.indices, piece.results)

        for _ in self._read_pieces(record, add):
            pass
        return record

    def read(self) -> Record:
        if not self.exists and (shards := self.shards):
            raise FileFormatError(
                f"The folder {self.name} holds {len(shards)} shard(s) of a study. Open them with "
                "zijax.merge_shards."
            )
        return self.fill(self.header())
