"""The files that some paths, folders and patterns name."""

import glob
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

from zijax.errors import DataError

_TABLE_FORMATS = {
    "_delta_log": ("a Delta table", "polars.scan_delta(path)"),
    "metadata/*.metadata.json": ("an Iceberg table", "polars.scan_iceberg(table)"),
    ".hoodie": ("a Hudi table", "a snapshot of it"),
    "_spark_metadata": ("the output of a Spark stream", "a copy that Spark has written"),
}


def _natural_order(path: Path) -> list[int | str]:
    """So that part.2 precedes part.10."""
    return [int(run) if k % 2 else run for k, run in enumerate(re.split(r"([0-9]+)", str(path)))]


def _root_of(path: Path) -> Path:
    """The deepest folder that holds all that a path or a pattern names."""
    if path.exists():
        return path if path.is_dir() else path.parent
    return next((parent for parent in path.parents if not glob.has_magic(str(parent))), path)


def _is_shown(file: Path, root: Path) -> bool:
    return not any(name[0] in "._" and "=" not in name for name in file.relative_to(root).parts)


def _files_at(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    found = [path] if path.is_dir() else list(map(Path, glob.glob(str(path), recursive=True)))
    found += [inner for folder in found if folder.is_dir() for inner in folder.rglob("*")]
    if not (shown := {f for f in found if not f.is_dir() and _is_shown(f, _root_of(path))}):
        raise DataError(f"There is no Parquet file, CSV file or Arrow file at {str(path)!r}.")
    _refuse_tables(shown)
    return sorted(shown, key=lambda file: (_natural_order(file), file))


def _refuse_tables(files: Collection[Path]) -> None:
    """Their folders keep files that are no longer part of the table, or not yet."""
    for folder in sorted({parent for file in files for parent in file.absolute().parents}):
        for mark, (kind, reader) in _TABLE_FORMATS.items():
            if any(folder.glob(mark)):
                raise DataError(
                    f"{str(folder)!r} is {kind}, whose files also hold deleted or unfinished rows. "
                    f"Pass {reader}, or a list of the files that count."
                )


@dataclass(frozen=True)
class Listing:
    given: list[Path]
    paths: list[Path]

    @classmethod
    def of(cls, named: Sequence[str | os.PathLike]) -> "Listing":
        given = [Path(one).expanduser() for one in named]
        paths = [file for one in given for file in _files_at(one)]
        if len({os.path.realpath(path) for path in paths}) < len(paths):
            raise DataError("The data name one file twice, so its rows would count twice.")
        for path in (path for path in paths if path.exists() and not path.is_file()):
            raise DataError(
                f"{str(path)!r} is a pipe or a device, which can be read only once. Save it as a "
                "file, or pass an Arrow reader of it."
            )
        return cls(given, paths)

    @property
    def folders(self) -> list[tuple[str, ...]]:
        """For each file, those between it and what all the given paths have in common."""
        root = os.path.commonpath([_root_of(one).absolute() for one in self.given])
        return [file.absolute().relative_to(root).parts[:-1] for file in self.paths]

    def would_hold(self, path: Path) -> bool:
        path = path.resolve()
        for given in self.given:
            root = _root_of(given)
            pattern = str(root.resolve() / given.relative_to(root))
            inside = path.is_relative_to(root.resolve()) and _is_shown(path, root.resolve())
            if inside and any(fnmatch(str(one), pattern) for one in (path, *path.parents)):
                return True
        return path in (file.resolve() for file in self.paths)
