"""The numbers that rounded floats stand for."""

from typing import cast

import numpy as np
from jaxtyping import Float

from zijax.numerics.arrays import SameArray, aligned_empty, namespace

Numbers = Float[np.ndarray, "*each"]

_LONG = 2**19


def widened(values: SameArray) -> SameArray:
    """A float64 copy, in which a float32 or float16 is the short decimal that it was made from.

    The float32 nearest to 0.2 is larger than 0.2, which matters to a comparison and to a level.
    """
    own = namespace(values)
    with np.errstate(invalid="ignore"):  # a signalling NaN
        if own is np and values.size >= _LONG and values.dtype.kind in "biuf":
            wide = cast(SameArray, aligned_empty(*values.shape))
            own.copyto(wide, values, casting="unsafe")
        else:
            wide = own.array(values, np.float64)
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return wide
    # Decimals with so many places lie further apart than the floats do, so at most one fits.
    info = np.finfo(values.dtype)
    exponents = np.arange(info.minexp - info.nmant, info.maxexp + 1)
    places = np.floor((info.nmant + 1 - exponents) * np.log10(2))
    places -= places < 0  # a whole number must be rounder than that to be taken for another
    with np.errstate(all="ignore"):
        index = own.frexp(wide)[1] - exponents[0]
        up, down = (own.asarray(10.0 ** np.maximum(side * places, 0))[index] for side in (1, -1))
        short = own.rint(wide * up / down) * down / up
        return own.where(short.astype(values.dtype) == values, short, wide)


def as_decimal(value: float) -> float:
    """The same for one number."""
    return widened(np.array([value])).item()


def as_whole(values: Numbers) -> Numbers:
    """With those that are only a rounding error from a whole number, even of float32, at it."""
    whole, sizes = np.rint(values), np.abs(values)
    allowed = np.maximum(np.clip(3e-7 * sizes, 1e-9, 1e-3), 1e-15 * sizes)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(values - whole) <= allowed, whole + 0.0, values)
