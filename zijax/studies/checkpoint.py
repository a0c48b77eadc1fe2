"""A study on disk: a header, and files of finished replicates that are never rewritten.

The keys below and those of `Record.design` are the format: renaming one is a new version.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from zijax.errors import FileFormatError, ModelError
from zijax.results import archive
from zijax.results.archive import Stored
from zijax.solvers.status import Status
from zijax.studies.record import Cell, Record, Results

VERSION = 1
_HEADER_KIND, _PIECE_KIND = "zijax study", "zijax study's replicates"
_HEADERS = ("study.zijax", "study-copy.zijax")
"""The replicates cannot be read without a header, so it is kept twice."""

T = TypeVar("T")


class StoredReplicates(NamedTuple):
    """The content of one file."""

    cell: int
    indices: np.ndarray
    results: Results


class LostHeader(FileFormatError):
    """The folder has replicates, and no header that can be read."""


def _identity(record: Record) -> str:
    return hashlib.sha256(json.dumps(record.design, sort_keys=True).encode()).hexdigest()


def _read_header(path: Path) -> Record:
    def build(content: Stored, version: int) -> Record:
        cells = [
            Cell(c["n"], c["point"], c["truths"], np.zeros(content["replicates"], bool))
            for c in content["cells"]
        ]
        return Record(content["design"], content["code"], cells)

    return archive.read(path, _HEADER_KIND, VERSION, build)


def _is_current(path: Path, record: Record, replicates: int) -> bool:
    try:
        stored = _read_header(path)
    except (FileFormatError, FileNotFoundError):
        return False
    return stored.replicates >= replicates and stored.code["digests"] == record.code["digests"]


def _differing(old: Results, new: Results, kinds: tuple[str, ...]) -> np.ndarray:
    """For each replicate, whether a result of these kinds differs by more than rounding."""
    statuses = [values for key, values in old.items() if key.startswith("status/")]
    is_interior = np.all(np.array(statuses) == Status.CONVERGED, axis=0)
    differs = np.zeros(len(is_interior), bool)
    for key, values in new.items():
        kind, number = key.split("/")
        if kind not in kinds:
            continue
        if key not in old or old[key].shape != values.shape:
            return ~np.zeros_like(differs)
        before, now = old[key].reshape(len(differs), -1), values.reshape(len(differs), -1)
        # Where the solver stops on its way to a boundary is arbitrary, but its likelihood is not.
        relative = np.where(is_interior | (kind == "loglik"), 1e-5, 1e-2)[:, None]
        scale = 1 + np.abs(now)
        if kind == "estimate":
            scale = np.abs(now) + 10 * old[f"se/{number}"]
        with np.errstate(invalid="ignore"):
            is_close = np.isfinite(now) & (np.abs(now - before) <= relative * scale)
        is_close |= (now == before) | (np.isnan(now) & np.isnan(before))
        if kind == "estimate":  # on a ridge, rounding decides which coefficient runs off
            is_close |= ~is_interior[:, None] & ~np.isfinite(now) & ~np.isfinite(before)
        differs |= ~is_close.all(axis=1)
    return differs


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
        if different := [
            key for key in record.design if record.design[key] != stored.design.get(key)
        ]:
            raise self.refuse(f"they differ in their {different[0]}")
        return record.code["digests"] == stored.code["digests"]

    def require_same_results(
        self, indices: np.ndarray, old: Results, new: Results, same_functions: bool
    ) -> None:
        kinds = ("loglik", "test") + ("estimate", "statistic") * (not same_functions)
        if not (differs := _differing(old, new, kinds)).any():
            return
        reason = f"replicate {indices[np.argmax(differs)]} now gives other results"
        if not same_functions:
            reason += (
                ", so their covariates, curves, statistics, functions= or families differ, or an "
                "upgrade of zijax or JAX has changed the results"
            )
        raise self.refuse(reason)

    def require_part_of(self, record: Record) -> None:
        """Before finished results are saved here, when no replicate can be run again."""
        if not self.exists or self.has_same_functions(record):
            return
        for number, indices, old in self.stored_replicates(record):
            cell = record.cells[number]
            if not np.isin(indices, np.flatnonzero(cell.done)).all():
                raise self.refuse("its functions may differ, and it has replicates that this lacks")
            new = {key: values[indices] for key, values in cell.results.items()}
            self.require_same_results(indices, old, new, same_functions=False)

    def begin(self, record: Record) -> None:
        """Write each header that is damaged, has fewer replicates or has other fingerprints.

        The caller has made sure that any replicates in the folder belong to this study.
        """
        replicates = record.replicates
        if self.exists:
            with suppress(LostHeader):
                replicates = max(replicates, self.header().replicates)
        self.folder.mkdir(parents=True, exist_ok=True)
        content = {
            "design": record.design,
            "code": record.code,
            "replicates": replicates,
            "cells": [{"n": c.size, "point": c.point, "truths": c.truths} for c in record.cells],
        }
        for path in (self.folder / name for name in _HEADERS):
            if not _is_current(path, record, replicates):
                archive.write(path, _HEADER_KIND, VERSION, content)

    def write(self, record: Record, number: int, indices: np.ndarray) -> None:
        if not len(indices):
            return
        results = {key: values[indices] for key, values in record.cells[number].results.items()}
        content = {
            "study": _identity(record),
            "cell": number,
            "indices": indices,
            "results": results,
        }
        name = f"replicates-{number:04d}-{indices[0]:09d}-{indices[-1]:09d}.zijax"
        archive.write(self.folder / name, _PIECE_KIND, VERSION, content)

    def _read_piece(self, path: Path, identity: str, use: Callable[[StoredReplicates], T]) -> T:
        def build(content: Stored, version: int) -> T:
            if content["study"] != identity:
                raise FileFormatError(f"{os.fspath(path)!r} belongs to another study.")
            return use(StoredReplicates(content["cell"], content["indices"], content["results"]))

        try:
            return archive.read(path, _PIECE_KIND, VERSION, build)
        except FileFormatError as error:
            remedy = "Without that file, the study would run its replicates again."
            raise FileFormatError(f"{error} {remedy}") from error

    def stored_replicates(self, record: Record) -> Iterator[StoredReplicates]:
        """All of them, even those beyond the number that `record` asks for."""
        identity = _identity(record)
        return (self._read_piece(path, identity, lambda piece: piece) for path in self._pieces())

    def fill(self, record: Record) -> Record:
        def add(piece: StoredReplicates) -> None:
            record.cells[piece.cell].add(piece.indices, piece.results)

        identity = _identity(record)
        for path in self._pieces():
            self._read_piece(path, identity, add)
        return record

    def read(self) -> Record:
        return self.fill(self.header())
