"""Rows to predict, with their fixed effects."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
from jaxtyping import Int

from zijax.errors import DataError, ModelError
from zijax.formula.columns import Numbers, joined, level_labels, ranks
from zijax.formula.recipe import Cases
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.models.reparameterized import Reparameterized
from zijax.problem.problem import Problem


class AbsorbedTarget(Target):
    def predictors(self, fitted: Fitted) -> dict[str, Numbers]:
        model = fitted.problem.model
        assert isinstance(model, Reparameterized)
        return {k: np.asarray(v) for k, v in model.inner(super().predictors(fitted)).items()}

    def _refuse(self, *_: object) -> NoReturn:
        raise ModelError(
            "The error of a prediction or of an average effect is not available with absorb=, "
            "which keeps no covariance of the fixed effects. Use predict() or ratios(), or write "
            "the factors into the formula."
        )

    gradients = summed_gradient = predictor_covariances = _refuse  # type: ignore[assignment]


def levels_in(
    problem: Problem, factor: Sequence[str], fitted: Int[np.ndarray, " fitted"], cases: Cases
) -> Int[np.ndarray, " rows"]:
    """The codes of new rows, given those of the `fitted` ones."""
    examples = np.empty(fitted.max() + 1, np.intp)
    examples[fitted] = np.arange(len(fitted))
    both = ranks(*(joined(problem.columns[name][examples], cases.columns[name]) for name in factor))
    known = np.full(both.max() + 1, -1)
    known[both[: len(examples)]] = np.arange(len(examples))
    codes = known[both[len(examples) :]]
    if (codes < 0).any():
        row = int(np.argmin(codes))
        own = [cases.columns[name][row : row + 1] for name in factor]
        raise DataError(
            f"{':'.join(factor)!r} has the level {level_labels(own, np.zeros(1, int))[0]!r} in "
            f"{cases.row_name(row)}, which the fitted data did not have, so its effect is unknown."
        )
    return codes
