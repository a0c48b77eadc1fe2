"""The methods of a fit that ask whether it fits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from zijax.diagnostics import frequencies, residuals, saturated
from zijax.errors import check_flag, check_integer
from zijax.inference.fitted import Fitted
from zijax.parallel.seeds import resolve_seed

if TYPE_CHECKING:
    from zijax.simulation import cross_validation


class RowDiagnostics:
    """Those that need only each row's fitted law."""

    _fitted: Fitted

    def residuals(self, kind: str = "pearson", seed: int | None = None) -> np.ndarray:
        """A residual for each row used, whatever its weight; for a pair, one for each count.

        Args:
            kind: "response" is y - mean; "pearson" divides that by the standard deviation;
                "quantile" is standard normal if the model is right (Dunn and Smyth, 1996);
                "deviance" is the signed root of twice the row's shortfall in log-likelihood;
                "anscombe" is on the scale that makes the family most nearly symmetric.
            seed: makes the result repeatable; only quantile residuals are random.
        """
        return residuals.residuals(self._fitted, kind, resolve_seed(seed))

    def frequencies(
        self, top: int | None = None, *, edges: Any = None, pool: bool = True
    ) -> frequencies.Frequencies:
        """Observed against expected frequencies, with their absolute error and Pearson's χ².

        Args:
            top: the count at which the tail begins; by default the last with five observations
                from it upwards. Amounts, and counts that range beyond 100, are binned.
            edges: instead, the upper end of each bin before the tail.
            pool: if False, the last cell is `top` alone, or the last bin, and the tail is dropped.
        """
        return frequencies.frequencies(self._fitted, top, edges, pool)

    def inflated_values(self, level: float = 0.95) -> pd.DataFrame:
        """The commonest counts, those that look most inflated first.

        A count is `inflated` if it is more frequent than expected, and more so than its neighbours
        on each side are. `p_value` allows for looking at every count (Holm, 1979).
        """
        return frequencies.inflated_values(self._fitted, level)


class Diagnostics(RowDiagnostics):
    def check(
        self,
        replicates: int = 999,
        seed: int | None = None,
        *,
        level: float = 0.95,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The number of zeros and the dispersion, against data simulated from the fit and refitted.

        The dispersion is the mean square of the Pearson residuals. `expected`, `low` and `high`
        are the simulations' median and central interval, and `p_value` is two-sided.
        """
        from zijax.simulation import checks

        check_flag("progress", progress, optional=True)
        count = check_integer("replicates", replicates)
        return checks.check(self._fitted, count, resolve_seed(seed), level, progress)

    def influence(self, part: str | None = None) -> pd.DataFrame:
        """How much each row used, or one copy of it, moves all coefficients or those of `part`.

        `cooks_distance` is Δ' V⁻¹ Δ / p, where Δ is one Newton step without the row and V the
        fit's covariance. `curvature` is the local influence of its weight, and `direction` its
        share in the most influential change of all weights (Cook, 1986).
        """
        from zijax.diagnostics import influence

        return influence.influence(self._fitted, part)

    def r_squared(self, adjusted: bool = True) -> float:
        """The share of the deviance explained, for zero-inflated counts (Roemmele, 2019).

        It is 1 - (S - loglik + df + 0.5) / (S - B), where S is the saturated log-likelihood and B
        that of the family at the overall mean, both at the fitted dispersion.
        `adjusted=False` leaves out df + 0.5.
        """
        check_flag("adjusted", adjusted)
        return saturated.r_squared(self._fitted, adjusted)

    def cross_validate(
        self, folds: int = 10, seed: int | None = None, *, progress: bool | None = None
    ) -> cross_validation.CrossValidation:
        """The mean log-likelihood of held-out observations. Clusters are held out whole."""
        from zijax.simulation import cross_validation

        check_flag("progress", progress, optional=True)
        return cross_validation.cross_validate(self._fitted, folds, resolve_seed(seed), progress)
