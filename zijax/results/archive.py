"""A versioned container of JSON and arrays: a zip file, written atomically, that holds no code."""

import io
import json
import os
import zipfile
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from zijax._version import __version__
from zijax.errors import FileFormatError, ModelError
from zijax.numerics.types import Array
from zijax.streaming.files import replacing

Result = TypeVar("Result")
Stored = dict[str, Any]
"""JSON, with arrays among its values."""

_HEADER = "header.json"


class WrongFamily(ModelError):
    """The caller's `family=`, or a network's module, does not suit a sound file."""


class NewerFormat(FileFormatError):
    """The file is sound, and a later release wrote it."""


def write(path: str | os.PathLike, kind: str, version: int, content: Stored) -> None:
    """`content` is JSON but for its arrays. The old file stays whole until the new one is."""
    arrays: list[np.ndarray] = []

    def set_aside(value: Array | np.generic) -> object:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(np.asarray(value))
        return {"$array": f"{len(arrays) - 1}.npy"}

    header = {"format": kind, "version": version, "written_by": __version__, "content": content}
    text = json.dumps(header, default=set_aside)
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, text)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)


def read(
    path: str | os.PathLike, kind: str, newest: int, build: Callable[[Stored, int], Result]
) -> Result:
    """Call `build(content, version)`. Whatever it trips over is reported as damage."""
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:

                def fetch(item: Stored) -> Stored | np.ndarray:
                    if item.keys() != {"$array"} or not isinstance(item["$array"], str):
                        return item
                    # Reading the whole entry verifies its checksum before anything is parsed.
                    entry = io.BytesIO(archive.read(item["$array"]))
                    array = np.lib.format.read_array(entry, allow_pickle=False)
                    if array.dtype.kind not in "biuf":
                        raise TypeError(f"{item['$array']} holds {array.dtype}")
                    return array

                text = archive.read(_HEADER)
                header = json.loads(text)
                if header["format"] != kind:
                    raise FileFormatError(f"{name} holds a {header['format']!r}, not a {kind!r}.")
                if header["version"] > newest:
                    raise NewerFormat(
                        f"{name} has format version {header['version']}, from zijax "
                        f"{header.get('written_by')}; this is {__version__}, which reads up to "
                        f"version {newest}. Upgrade zijax."
                    )
                return build(json.loads(text, object_hook=fetch)["content"], header["version"])
        except (FileFormatError, WrongFamily):
            raise
        except Exception as error:  # each layer of a broken file fails in its own way
            raise FileFormatError(
                f"{name} is damaged, or is not a {kind} ({type(error).__name__}: {error})."
            ) from error


def kind_of(path: str | os.PathLike) -> str | None:
    """None if the file does not say; `read` then tells what is wrong with it."""
    try:
        with zipfile.ZipFile(path) as archive:
            return json.loads(archive.read(_HEADER))["format"]
    except Exception:
        return None
