"""Whether vectors lie in the span of others."""

import numpy as np
from jaxtyping import Float


def coordinates_in(
    basis: Float[np.ndarray, "basis rows"], vectors: Float[np.ndarray, "vectors rows"]
) -> Float[np.ndarray, "basis vectors"]:
    """Each vector as a combination of the basis. One that is outside the span gets NaN.

    With an empty basis, that takes a row of its own.
    """
    found = np.linalg.lstsq(basis.T, vectors.T, rcond=None)[0]
    left = np.linalg.norm(vectors - found.T @ basis, axis=1)
    outside = left > 1e-7 * np.linalg.norm(vectors, axis=1) + 1e-12 * np.sqrt(vectors.shape[1])
    return np.where(outside, np.nan, found if len(basis) or not outside.any() else np.zeros((1, 1)))
