"""A study on disk: a header, and files of finished replicates that are never rewritten.

The keys below and those of `Record.design` are the format: renaming one is a new version.
"""

import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from zijax.errors import FileFormatError, ModelError
from zijax.results import archive
from zijax.studies.record import Cell, Record

VERSION = 1
_HEADER_KIND, _PIECE_KIND = "zijax study", "zijax study's replicates"
_HEADERS = ("study.zijax", "study-copy.zijax")
"""The replicates cannot be read without a header, so it is kept twice."""


class LostHeader(FileFormatError):
    """The folder has replicates, and no header that can be read."""


def _identity(record: Record) -> str:
    return hashlib.sha256(json.dumps(record.design, sort_keys=True).encode()).hexdigest()


def _read_header(path: Path) -> Record:
    def build(content: Any, version: int) -> Record:
        cells = [
            Cell(c["n"], c["point"], c["truths"], np.zeros(content["replicates"], bool))
            for c in content["cells"]
        ]
        return Record(content["design"], content["code"], cells)

    return archive.read(path, _HEADER_KIND, VERSION, build)


def _holds(path: Path, replicates: int) -> bool:
    try:
        return _read_header(path).replicates >= replicates
    except (FileFormatError, FileNotFoundError):
        return False


class Checkpoint:
    def __init__(self, folder: Any):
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

    def header_for(self, record: Record) -> Record:
        """If it is lost, this study's own stands in, once the replicates prove to be its."""
        try:
            return self.header()
        except LostHeader:
            self.fill(
                replace(
                    record,
                    cells=[replace(c, done=c.done.copy(), results=None) for c in record.cells],
                )
            )
            # Without fingerprints of the functions, running a replicate again must judge them.
            return Record(
                record.design,
                {"versions": None},
                [replace(record.cells[0], done=np.zeros(0, bool))],
            )

    def require_same(self, record: Record, stored: Record) -> None:
        if different := [
            key for key in record.design if record.design[key] != stored.design.get(key)
        ]:
            raise self.refuse(f"they differ in their {different[0]}")
        # Other versions may write the same function differently; rerunning a replicate judges then.
        if record.code["versions"] == stored.code["versions"] and record.code != stored.code:
            raise self.refuse("their covariates, curves or statistics differ")

    def begin(self, record: Record) -> None:
        """Write each header that is not sound, or asked for fewer replicates."""
        if self.exists:
            self.require_same(record, stored := self.header_for(record))
            if stored.replicates >= record.replicates:
                record = stored
        self.folder.mkdir(parents=True, exist_ok=True)
        content = {
            "design": record.design,
            "code": record.code,
            "replicates": record.replicates,
            "cells": [{"n": c.size, "point": c.point, "truths": c.truths} for c in record.cells],
        }
        for path in (self.folder / name for name in _HEADERS):
            if not _holds(path, record.replicates):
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

    def fill(self, record: Record) -> Record:
        identity = _identity(record)

        def add(content: Any, version: int) -> None:
            if content["study"] != identity:
                raise FileFormatError(f"{os.fspath(path)!r} belongs to another study.")
            record.cells[content["cell"]].add(content["indices"], content["results"])

        for path in self._pieces():
            try:
                archive.read(path, _PIECE_KIND, VERSION, add)
            except FileFormatError as error:
                remedy = "Without that file, the study would run its replicates again."
                raise FileFormatError(f"{error} {remedy}") from error
        return record

    def read(self) -> Record:
        return self.fill(self.header())
