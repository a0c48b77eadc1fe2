"""Rows to predict. They give the law its own predictors, and so share a linear fit's kernels."""

import numpy as np
from jaxtyping import Float

from zijax.compilation.host import host
from zijax.errors import warn
from zijax.features.nonlinear.model import NonlinearModel, Rates, through
from zijax.formula.columns import Numbers
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.numerics.arrays import Predictors


class NonlinearTarget(Target):
    def _linearized(self, fitted: Fitted) -> tuple[Predictors, Rates]:
        model = fitted.problem.model
        assert isinstance(model, NonlinearModel)
        with host():
            return model.linearized(super().predictors(fitted))[:2]

    def _slopes(self, fitted: Fitted, by_part: Predictors) -> Predictors:
        with host():
            return through(by_part, self._linearized(fitted)[1])

    def predictors(self, fitted: Fitted) -> dict[str, Numbers]:
        eta = {name: np.asarray(own) for name, own in self._linearized(fitted)[0].items()}
        for part in (part for part, own in eta.items() if np.isnan(own).any()):
            warn(
                f"The nonlinear formula of the {part} part has no value in some of these rows. A "
                "slope needs one on both sides of a row, so at the end of a range use contrast()."
            )
        return eta

    def gradients(
        self, fitted: Fitted, by_part: Predictors
    ) -> Float[np.ndarray, "coefficients rows"]:
        return super().gradients(fitted, self._slopes(fitted, by_part))

    def summed_gradient(
        self, fitted: Fitted, by_part: Predictors, shares: Numbers
    ) -> Float[np.ndarray, " coefficients"]:
        return super().summed_gradient(fitted, self._slopes(fitted, by_part), shares)

    def predictor_covariances(self, fitted: Fitted) -> Float[np.ndarray, "rows parts parts"]:
        rates, zeros = self._linearized(fitted)[1], np.zeros(self.rows.size)
        parts = fitted.problem.law.parts
        slopes = np.array([[own.get(part, 0) + zeros for own in rates.values()] for part in parts])
        return np.einsum("asn,nst,btn->nab", slopes, super().predictor_covariances(fitted), slopes)
