"""A study on disk: a header, and files of finished replicates that are never rewritten.

The keys below and those of `Record.design` are the format: renaming one is a new version.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from zijax.errors import FileFormatError, ModelError
from zijax.results import archive
from zijax.studies.record import Cell, Record

VERSION = 1
_HEADER, _HEADER_KIND, _PIECE_KIND = "study.zijax", "zijax study", "zijax study's replicates"


def _identity(record: Record) -> str:
    return hashlib.sha256(json.dumps(record.design, sort_keys=True).encode()).hexdigest()


class Checkpoint:
    def __init__(self, folder: Any):
        if not isinstance(folder, str | os.PathLike):
            raise ModelError(f"A checkpoint is the path of a folder, not {folder!r}.")
        self.folder, self.name = Path(folder), repr(os.fspath(folder))
        if self.folder.exists() and not self.folder.is_dir():
            raise ModelError(f"The checkpoint {self.name} is a file; it must be a folder.")

    @property
    def exists(self) -> bool:
        return (self.folder / _HEADER).exists() or bool(self._pieces())

    def _pieces(self) -> list[Path]:
        return sorted(self.folder.glob("replicates-*.zijax"))

    def refuse(self, reason: str) -> ModelError:
        return ModelError(
            f"The checkpoint {self.name} belongs to another study: {reason}. It is untouched; "
            "choose another folder."
        )

    def header(self) -> Record:
        """The stored study, without its results."""

        def build(content: Any, version: int) -> Record:
            cells = [
                Cell(c["n"], c["point"], c["truths"], np.zeros(content["replicates"], bool))
                for c in content["cells"]
            ]
            return Record(content["design"], content["code"], cells)

        if not (self.folder / _HEADER).exists():
            raise FileFormatError(f"The folder {self.name} holds no {_HEADER}, so it is no study.")
        return archive.read(self.folder / _HEADER, _HEADER_KIND, VERSION, build)

    def require_same(self, record: Record, stored: Record) -> None:
        if different := [
            key for key in record.design if record.design[key] != stored.design.get(key)
        ]:
            raise self.refuse(f"they differ in their {different[0]}")
        # Other versions may write the same function differently; rerunning a replicate judges then.
        if record.code["versions"] == stored.code["versions"] and record.code != stored.code:
            raise self.refuse("their covariates, curves or statistics differ")

    def begin(self, record: Record) -> None:
        """Write the header, unless one stands that asked for as many replicates."""
        if self.exists:
            self.require_same(record, stored := self.header())
            if stored.replicates >= record.replicates:
                return
        self.folder.mkdir(parents=True, exist_ok=True)
        content = {
            "design": record.design,
            "code": record.code,
            "replicates": record.replicates,
            "cells": [{"n": c.size, "point": c.point, "truths": c.truths} for c in record.cells],
        }
        archive.write(self.folder / _HEADER, _HEADER_KIND, VERSION, content)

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
