"""The statistic of a penalized likelihood-ratio test, for a replicate that the host has fitted."""

from typing import NamedTuple

import numpy as np

from zijax.errors import ModelError
from zijax.families import Family
from zijax.hypotheses.nesting import Nesting, columns_of, fixed_predictors
from zijax.models.rows import Coefficients, Rows
from zijax.problem.problem import Problem
from zijax.solvers.maximum import Maximum
from zijax.solvers.newton import Scalar
from zijax.solvers.penalty import Directions, LikelihoodPenalty
from zijax.solvers.status import Status


class PenalizedNull(NamedTuple):
    """A null hypothesis as a plane in the full model's coefficients, which keeps that penalty."""

    penalty: LikelihoodPenalty
    origin: Coefficients
    directions: Directions
    """Orthonormal."""

    @classmethod
    def of(cls, null: Problem, full: Problem, nesting: Nesting) -> "PenalizedNull | None":
        if (penalty := full.likelihood_penalty) is None:
            return None
        if nesting.limits:
            raise ModelError(
                f"The null model puts the {min(nesting.limits)} part at infinity, which the "
                "penalty rules out. Test that with two models that have no penalty."
            )
        fixed, pieces = fixed_predictors(null, full), []
        for part in full.model.parts:  # the point at which the null's own coefficients are zero
            design, offset = columns_of(full, part)
            wanted = fixed[part] if part in fixed else columns_of(null, part)[1]
            gaps = np.broadcast_to(wanted - offset, design.shape[1])
            pieces.append(np.linalg.lstsq(design.T, gaps, rcond=None)[0])
        return cls(penalty, np.concatenate(pieces), np.linalg.qr(nesting.kept)[0])

    def ratio(self, model: Family, rows: Rows, full: Maximum) -> Scalar:
        """NaN unless the full fit is a maximum, and none higher is found under the null."""
        if full.status != Status.CONVERGED:
            return np.array(np.nan)
        penalty, origin, directions = self
        start = origin + directions @ ((full.coef - origin) @ directions)
        held = penalty.highest_along(model, rows, start, directions)
        statistic = 2 * (penalty.at(model, rows, full.coef).value - held.value)
        return np.where(statistic < -1e-3, np.nan, np.maximum(statistic, 0))
