"""The latent autoregressive state of a series."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Inexact

from zijax.errors import DataError
from zijax.features.mixed.bands import Bands
from zijax.features.mixed.chains import BELOW_ONE, Chains, Gaps
from zijax.features.mixed.options import AR, AR1
from zijax.features.mixed.relation import Point, Relation
from zijax.features.mixed.structures.base import Parameter, Parameters, Positions, Root, SeenRows
from zijax.features.mixed.structures.serial import gaps_seen, require_neighbours, series_and_times
from zijax.features.mixed.structures.unstructured import Unstructured
from zijax.formula.columns import Column, Factor
from zijax.numerics.autoregression import Autoregression
from zijax.numerics.library import xp
from zijax.numerics.partial_autocorrelations import Regressions
from zijax.numerics.types import Array


@dataclass(frozen=True)
class FirstOrderState(Unstructured):
    """Its parameters are the log of the standard deviation and the atanh of ρ.

    Its matrix is tridiagonal, so a fused program can fit it too.
    """

    sets: tuple[int, ...] = (0,)

    relates_levels = True

    def parameters(self, size: int) -> list[Parameter]:
        return [*super().parameters(size), Parameter("atanh_rho", "rho", (0,), -1, 1)]

    @staticmethod
    def correlation(parameters: Parameters) -> Inexact[Array, ""]:
        return BELOW_ONE * xp.tanh(parameters[-1])

    def start(self, root: Root, relation: Relation | None) -> Parameters:
        return xp.append(super().start(root, relation), 0.35)

    def reported(self, parameters: Parameters, size: int) -> Parameters:
        return xp.append(super().reported(parameters, size), self.correlation(parameters))

    def _correlations(self, parameters: Point, gaps: Gaps) -> Inexact[np.ndarray, " levels"]:
        return np.asarray(Autoregression.of(self.correlation(parameters), gaps.astype(int)).links)

    def relation(self, positions: Positions, seen: Bool[np.ndarray, " rows"]) -> Relation:
        series, time = np.asarray(positions)
        return Chains(series, time, self._correlations)


@dataclass(frozen=True)
class HigherOrderState(Unstructured):
    """After the log of the standard deviation come the atanh of the partial autocorrelations.

    It reports the autoregressive coefficients in their place.
    """

    sets: tuple[int, ...] = (0,)
    order: int = 2

    relates_levels = True

    def parameters(self, size: int) -> list[Parameter]:
        names = ["atanh_rho", *(f"atanh_partial_{lag}" for lag in range(2, self.order + 1))]
        found = [Parameter(n, f"phi_{k + 1}", (0,), is_alone=False) for k, n in enumerate(names)]
        # The last coefficient is the last partial autocorrelation.
        last = found.pop()._replace(low=-1, high=1, is_alone=True)
        return [*super().parameters(size), *found, last]

    def _regressions(self, parameters: Parameters) -> Regressions:
        partials = BELOW_ONE * xp.tanh(parameters[-self.order :])
        return Regressions.of(partials, (1 - partials) * (1 + partials))

    def start(self, root: Root, relation: Relation | None) -> Parameters:
        return xp.append(super().start(root, relation), 0.35 * (np.arange(self.order) == 0))

    def reported(self, parameters: Parameters, size: int) -> Parameters:
        slopes = self._regressions(parameters).slopes[-1]
        return xp.append(super().reported(parameters, size), slopes)

    def positions(self, columns: Sequence[Column]) -> Positions:
        *groups, time = columns
        assert not isinstance(time, Factor)  # `check_times` refuses text
        return series_and_times(groups, time)

    def relation(self, positions: Positions, seen: Bool[np.ndarray, " rows"]) -> Relation:
        series, time = np.asarray(positions)
        return Bands(series, time, self.order, self._regressions)

    def check_seen(self, seen: SeenRows) -> None:
        name = f"the AR({self.order}) state"
        require_neighbours(gaps_seen(seen, name), name, seen.group, "")
        series, time = np.unique(np.asarray(seen.positions), axis=1)
        lags = {
            lag
            for k in range(1, min(self.order + 1, len(time)))
            for lag in np.unique((time[k:] - time[:-k])[series[k:] == series[:-k]])
        }
        if len(lags) < self.order:
            raise DataError(
                f"The times within the series of {seen.group!r} lie only {len(lags)} different "
                f"distance(s) apart, which cannot identify {name}. Choose a lower order."
            )


def state_of(option: AR1 | AR) -> FirstOrderState | HigherOrderState:
    return HigherOrderState(order=option.order) if isinstance(option, AR) else FirstOrderState()
