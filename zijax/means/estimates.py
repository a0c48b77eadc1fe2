"""Functions of the coefficients, with what the delta method and a check of estimability need."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.inference.fitted import Fitted

Each = Float[np.ndarray, " estimates"]
Marks = Bool[np.ndarray, " estimates"]
Weights = Float[np.ndarray, "contrasts members"]
Groups = Int[np.ndarray, "groups members"]


@dataclass(frozen=True)
class Estimates:
    values: Each
    gradients: Float[np.ndarray, "estimates coefficients"]
    loadings: Float[np.ndarray, "estimates redundant"]
    """How each would change with the coefficients of redundant columns, which no data can give.

    Only linear functions have them. They can cancel, so a contrast may be estimable where its means
    are not.
    """
    slack: Float[np.ndarray, "estimates redundant"]
    """Loadings below this are rounding."""
    unknown: Marks
    """Not estimable, in a way that no contrast cancels."""
    at_limit: Marks
    """Held at the end of its range by separation, where a gradient says nothing of the error."""
    noise: float = 1e-9
    """The relative error of the gradients."""

    @property
    def inestimable(self) -> Marks:
        return self.unknown | (np.abs(self.loadings) > self.slack).any(axis=1)

    def combined(self, weights: Weights, groups: Groups) -> "Estimates":
        """The same weighted sums within each group."""

        def total(weights: Weights, array: np.ndarray) -> np.ndarray:
            found = weights @ array.reshape(len(array), array[0].size)[groups]
            return found.reshape(len(groups) * len(weights), *array.shape[1:])

        sizes = np.abs(weights)
        values, gradients = total(weights, self.values), total(weights, self.gradients)
        # A contrast that the formulas fix, such as an interaction that they lack, leaves only
        # rounding. Its test would be one rounding error over another.
        largest = np.abs(self.gradients).max(axis=1, initial=0)
        is_fixed = np.abs(gradients).max(axis=1, initial=0) <= self.noise * total(sizes, largest)
        is_zero = is_fixed & (np.abs(values) <= self.noise * total(sizes, np.abs(self.values)))
        return Estimates(
            np.where(is_zero, 0.0, values),
            np.where(is_fixed[:, None], 0.0, gradients),
            total(weights, self.loadings),
            total(sizes, self.slack),
            total(sizes, self.unknown) > 0,
            total(sizes, self.at_limit) > 0,
            self.noise,
        )

    def mapped(self, fitted: Fitted, values: Each, slopes: Each) -> "Estimates":
        """A nonlinear function of each, given its values and slopes."""
        is_finite, none = np.isfinite(values) & np.isfinite(slopes), np.zeros((len(values), 0))
        return Estimates(
            np.where(is_finite, values, 0),
            np.where(is_finite, slopes, 0)[:, None] * self.gradients,
            none,
            none,
            self.inestimable | ~is_finite,
            self.at_limit | np.asarray(fitted.maximum.undetermined(self.gradients)),
            self.noise,
        )

    def errors(self, fitted: Fitted) -> Each:
        return np.where(
            self.inestimable | self.at_limit, np.nan, fitted.errors_of(self.gradients.T)
        )

    def reported(self, fitted: Fitted) -> Each:
        """NaN where a value depends on how far the solver followed a diverging coefficient.

        A mean that has reached 0 no longer does, but its log does.
        """
        drift = np.sum(self.gradients @ fitted.maximum.flat * self.gradients, axis=1)
        is_arbitrary = np.asarray(fitted.maximum.undetermined(self.gradients)) & (drift > 1e-6)
        return np.where(self.inestimable | is_arbitrary, np.nan, self.values)
