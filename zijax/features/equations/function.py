"""Call the user's estimating function on some rows, and differentiate it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np

from zijax.compilation.users_code import trace_text
from zijax.compilation.users_faults import call_users, place_of
from zijax.errors import ModelError, suggestion
from zijax.families import Family
from zijax.families.kernels import Kernel, Unprepared
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.module import Module, static
from zijax.solvers.row_derivatives import RowDerivatives, density_derivatives

Terms = tuple[dict[str, Values], dict[str, dict[str, Values]]]
"""By part, each row's term of the equation; and by part again, the slopes of all those terms."""


@dataclass(frozen=True)
class EquationRow:
    """What the function is given."""

    law: Family
    y: Values
    eta: Predictors
    loglik: Values
    score: dict[str, Values]

    @cached_property
    def mean(self) -> Values:
        return self.law.mean(self.eta)

    @cached_property
    def variance(self) -> Values:
        return self.law.variance(self.eta)


class RowEquation(Module):
    """It is all that a kernel knows of the model, so one compilation serves every formula."""

    law: Family
    function: Callable[[EquationRow], Values | Mapping[str, Values]] = static()

    @property
    def said(self) -> str:
        return f"Your equation ({place_of(self.function)})"

    def values(
        self, y: Values, eta: Predictors, loglik: Values, score: dict[str, Values]
    ) -> dict[str, Values]:
        row, parts = EquationRow(self.law, y, {**eta}, loglik, {**score}), self.law.parts
        found = call_users("Your equation", self.function, row)
        found = found if isinstance(found, Mapping) else {"main": found}
        for part, own in found.items():
            if part not in parts:
                hint = suggestion(part, parts)
                raise ModelError(f"{self.said} names the unknown part {part!r}. {hint}")
            if getattr(own, "shape", None) != y.shape:
                raise ModelError(
                    f"{self.said} must return an array with one number for each row, or a dict of "
                    "such arrays by part."
                )
        return score | {part: own.astype(y.dtype) for part, own in found.items()}

    def terms(self, y: Values, eta: Predictors) -> Terms:
        """On the host. The likelihood's derivatives come from the law's own kernels."""
        return _kernel(self, y, eta, density_derivatives(self.law, Unprepared(y), eta))

    @property
    def _is_closed_form(self) -> bool:
        return self.law._is_closed_form

    @property
    def _runs_users_code(self) -> bool:
        return True

    def _traces(self) -> str:
        parts, ones = self.law.parts, np.ones(2)
        eta = dict.fromkeys([*parts, *["trials"] * self.law.has_trials], ones)
        pairs = combinations_with_replacement(parts, 2)
        likelihood = RowDerivatives(ones, dict.fromkeys(parts, ones), dict.fromkeys(pairs, ones))
        return trace_text(_terms, self, ones, eta, likelihood)


def _terms(equation: RowEquation, y: Values, eta: Predictors, likelihood: RowDerivatives) -> Terms:
    loglik, score, second = likelihood
    second = second | {(b, a): own for (a, b), own in second.items()}

    def along(part: str) -> tuple[dict[str, Values], dict[str, Values]]:
        """It is elementwise, so moving a whole predictor by 1 gives each row's own slopes."""
        return jax.jvp(
            lambda own, *rest: equation.values(y, {**eta, part: own}, *rest),
            (eta[part], loglik, score),
            (jnp.ones_like(y), score[part], {other: second[other, part] for other in score}),
        )

    found = {part: along(part) for part in equation.law.parts}
    return found["main"][0], {part: slopes for part, (_, slopes) in found.items()}


_kernel = Kernel(_terms)
