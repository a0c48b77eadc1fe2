"""An order of places from coarse to fine, and each one's nearest among those before it."""

import numpy as np
from jaxtyping import Float, Int

from zijax.formula.columns import ranks

Points = Float[np.ndarray, "places axes"]
Neighbours = Int[np.ndarray, "places neighbours"]


def nearest(points: Points, among: Points, count: int) -> Neighbours:
    from scipy.spatial import KDTree

    return np.reshape(KDTree(among).query(points, count)[1], (len(points), count))


def coarse_to_fine(points: Points, before: Points) -> Int[np.ndarray, " places"]:
    """Nearly the maximin order (Guinness, 2018), in which each is the farthest from all before it.

    A round takes many at once: of those that are still far, the most central in each cell.
    """
    from scipy.spatial import KDTree

    left, rounds = np.arange(len(points)), []
    gaps = np.full(len(points), 2 * np.ptp(np.r_[before, points], axis=0).max())
    while len(left):
        if len(before):
            gaps = np.minimum(gaps, KDTree(before).query(points[left])[0])
        if (size := gaps.max()) <= 1e-12 * np.abs(points).max():
            break
        far = np.flatnonzero(gaps >= size / 2)
        cells, within = np.divmod((points[left[far]] - points.min(axis=0)) / size, 1)
        central = np.argsort(np.sum((within - 0.5) ** 2, axis=1), kind="stable")
        taken = far[central[np.unique(ranks(*cells[central].T), return_index=True)[1]]]
        rounds.append(left[taken[np.argsort(-gaps[taken], kind="stable")]])
        before, left, gaps = points[rounds[-1]], np.delete(left, taken), np.delete(gaps, taken)
    return np.concatenate([*rounds, left])


def nearest_earlier(points: Points, first: int, count: int) -> Neighbours:
    """Of each place from the `first` on, which has at least `count` before it."""
    found, start = np.empty((len(points) - first, count), np.intp), first
    while start < len(points):
        stop = min(len(points), start + start // 2 + 1)
        waiting, tried = np.arange(start, stop), count
        while len(waiting):
            near = nearest(points[waiting], points[:stop], tried := min(stop, 2 * tried))
            is_earlier = near < waiting[:, None]
            done = is_earlier.sum(axis=1) >= count
            chosen = is_earlier & (is_earlier.cumsum(axis=1) <= count) & done[:, None]
            found[waiting[done] - first], waiting = near[chosen].reshape(-1, count), waiting[~done]
        start = stop
    return found
