"""Each row's expected information about its predictors, and the slopes of that, on the host.

With s the score and h the second derivatives of a row's log-density, the information is
W[a, b] = E(s[a] s[b]). Its slope by predictor c is E(h[a, c] s[b] + s[a] h[b, c] + s[a] s[b] s[c]).
So both come from the plain fit's kernel, evaluated at the responses that might have been.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zijax.families import Family
from zijax.families.kernels import Unprepared
from zijax.features.firth.nodes import ByRow, CountRule, Grid, LineRule, Places
from zijax.inference.probabilities import family_moments
from zijax.numerics.arrays import Values
from zijax.solvers.row_derivatives import density_derivatives

_MOST_NODES = 20_000
_LOST_MASS = 1e-6
_FADED = 1e-16
_ROWS_AT_ONCE = 1024


class RowInformation(NamedTuple):
    """NaN in a row whose probabilities did not add up to 1."""

    values: Float[np.ndarray, "rows parts parts"]
    slopes: Float[np.ndarray, "rows parts parts by"]


class _Expectations:
    """Over the responses that have been visited so far."""

    def __init__(self, model: Family, eta: dict[str, ByRow]):
        self.model, self.eta = model, eta
        size, count = len(eta["main"]), len(model.parts)
        self.mass = np.zeros(size)
        self.values = np.zeros((size, count, count))
        self.slopes = np.zeros((size, count, count, count))

    def add(self, rows: Places, y: Grid, weights: Grid) -> Grid:
        """It returns the densities, which are 0 where the weight is."""
        parts, count = self.model.parts, len(self.model.parts)
        eta = {name: np.repeat(values[rows], y.shape[1]) for name, values in self.eta.items()}
        value, first, second = density_derivatives(self.model, Unprepared(y.ravel()), eta)
        density = np.where(weights != 0, np.exp(value).reshape(y.shape), 0)
        mass = np.where(density != 0, density * weights, 0)

        def stacked(arrays: list[Values]) -> Float[np.ndarray, "chosen arrays nodes"]:
            return np.where(
                mass[:, None] != 0, np.stack([a.reshape(y.shape) for a in arrays], 1), 0
            )

        scores = stacked([first[part] for part in parts])
        weighted = np.swapaxes(scores * mass[:, None], 1, 2)
        self.mass[rows] += mass.sum(axis=1)
        self.values[rows] += scores @ weighted
        pairs = list(itertools.combinations_with_replacement(range(count), 2))
        # Half of the triple product goes with each of the two terms in h.
        halves = stacked(
            [second[parts[a], parts[c]] + 0.5 * first[parts[a]] * first[parts[c]] for a, c in pairs]
        )
        place = np.zeros((count, count), int)
        for k, (a, c) in enumerate(pairs):
            place[a, c] = place[c, a] = k
        by_acb = (halves @ weighted)[:, place]
        self.slopes[rows] += by_acb.transpose(0, 1, 3, 2) + by_acb.transpose(0, 3, 1, 2)
        return density


def _walk(sums: _Expectations, rule: CountRule | LineRule, special: tuple[float, ...]) -> None:
    """Upwards and then downwards from the centre, until the density has faded."""
    rows, example = np.flatnonzero(np.isfinite(rule.centre)), sums.model.support.example
    centre = np.nan_to_num(rule.centre).astype(int)
    start = np.where(centre - rule.first < 32, rule.first, centre).astype(int)
    seen = np.zeros(len(centre))
    for way, going in ((1, rows), (-1, rows[start[rows] > rule.first])):
        done = 0
        while len(going) and done < _MOST_NODES:
            length = int(np.clip(2048 // len(going), 12, max(32, done)))
            numbers = start[going, None] + way * (done + np.arange(length) + (way < 0))
            y, weights, spacing, is_past_end = rule.nodes(going, numbers)
            is_special = np.isin(y, special)
            skipped = is_past_end | is_special
            density = sums.add(going, np.where(skipped, example, y), np.where(skipped, 0, weights))
            masses = np.where(skipped, 0, density * spacing)
            seen[going] += masses.sum(axis=1)
            is_beyond = way * (numbers[:, -1] - centre[going]) > 0
            has_faded = ~(masses[:, -1] > _FADED * seen[going]) & ~is_special[:, -1] & is_beyond
            going, done = going[~(has_faded | is_past_end[:, -1])], done + length
        sums.mass[going] = np.nan


def _of_block(model: Family, eta: dict[str, ByRow], special: tuple[float, ...]) -> RowInformation:
    support, sums = model.support, _Expectations(model, eta)
    mean, variance = map(np.asarray, family_moments(model, eta))
    if support.discrete:
        top = eta.get("trials", np.full(len(mean), support.upper))
        origin = max((support.lower, *special))
        _walk(sums, CountRule.of(support, origin, top, mean, variance), special)
    else:
        _walk(sums, LineRule.of(support, mean, variance), special)
    if atoms := list(filter(support.has_mass_at, special)):
        y = np.tile(atoms, (len(mean), 1))
        sums.add(np.arange(len(mean)), y, np.ones_like(y))
    is_lost = ~(np.abs(sums.mass - 1) < _LOST_MASS)
    sums.values[is_lost] = sums.slopes[is_lost] = np.nan
    return RowInformation(sums.values, sums.slopes)


def row_information(
    model: Family, eta: dict[str, ByRow], special: tuple[float, ...]
) -> RowInformation:
    """`special` holds the values at which the law is not smooth: the inflated and the removed."""
    special = tuple(sorted({*special, *model.support.added, *model.support.removed}))
    blocks = [
        _of_block(model, {name: v[at : at + _ROWS_AT_ONCE] for name, v in eta.items()}, special)
        for at in range(0, len(eta["main"]), _ROWS_AT_ONCE)
    ]
    return RowInformation(*map(np.concatenate, zip(*blocks, strict=True)))
