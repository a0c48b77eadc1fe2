"""Everything that a saved file says, for the tests of what it must not say."""

import io
import json
import zipfile

import numpy as np


def unpacked(path):
    """The text of its header, and every number in that and in its arrays."""
    with zipfile.ZipFile(path) as archive:
        text, numbers = archive.read("header.json").decode(), []
        json.loads(text, parse_float=numbers.append, parse_int=numbers.append)
        arrays = [name for name in archive.namelist() if name != "header.json"]
        arrays = [np.load(io.BytesIO(archive.read(name))).ravel() for name in arrays]
    return text, np.concatenate([np.array(numbers, float), *arrays])


def found_in(path, values):
    """Those of these numbers or labels that it holds."""
    text, numbers = unpacked(path)
    values = np.unique(values)
    if values.dtype.kind != "f":
        return [label for label in values if str(label) in text]
    numbers = np.sort(numbers[np.isfinite(numbers)])
    margin = 1e-12 * np.abs(values)
    is_held = np.searchsorted(numbers, values - margin) < np.searchsorted(numbers, values + margin)
    return values[is_held].tolist()
