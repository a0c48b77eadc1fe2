"""One count of a fitted pair."""

from zijax.errors import ModelError
from zijax.inference.fitted import Fitted
from zijax.means import method as means_method
from zijax.problem.response import response_texts
from zijax.results.fit import BaseFit
from zijax.results.row_results import RowResults


class Member(RowResults):
    """The marginal law of one count of a pair, from `Fit.member`. Its methods are the fit's."""

    means = means_method.means

    def __init__(self, fitted: Fitted, which: int | str):
        names = response_texts(fitted.problem.specification)
        if fitted.problem.specification.response_count == 1:
            raise ModelError("Only a fit of a pair of counts has members.")
        if isinstance(which, bool) or which not in (1, 2, *names):
            raise ModelError(f"A member is 1, 2, {names[0]!r} or {names[1]!r}, not {which!r}.")
        self._fitted = fitted.member(names.index(which) if isinstance(which, str) else which - 1)

    def __repr__(self) -> str:
        problem = self._fitted.problem
        name = response_texts(problem.specification)[problem.member or 0]
        return f"<Member {name} of {problem.specification.response}>"


def member(self: BaseFit, which: int | str) -> Member:
    """One count of a pair, 1 or 2 or its name, for its predictions, effects and frequencies."""
    return Member(self._fitted, which)
