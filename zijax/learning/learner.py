"""What a fit offers whose predictors are not all linear."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from zijax.compilation.host import host
from zijax.errors import check_flag, check_integer
from zijax.formula.columns import Column, Numbers
from zijax.formula.inputs import TableLike
from zijax.formula.recipe import Cases
from zijax.formula.table import as_table
from zijax.hypotheses.vuong import row_logliks
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import At, Data, NumbersOrName
from zijax.inference.linear_target import Target
from zijax.inference.prediction import AtEstimate, predict
from zijax.inference.row_weights import weights_of
from zijax.inference.target import observed_target, target_of
from zijax.parallel.seeds import resolve_seed
from zijax.problem.operations import Operation
from zijax.simulation.responses import as_simulated, draw_for


def log_score(
    fitted: Fitted,
    data: Data,
    weights: NumbersOrName | Column | None,
    adjusted: Callable[[Target], Target] = lambda target: target,
) -> float:
    """The mean log-likelihood of the complete rows."""
    problem = fitted.problem
    rows = adjusted(observed_target(problem, data, weights)).rows
    shares = np.asarray(rows.weights)
    with host():
        found = row_logliks(problem.model, rows, fitted.maximum.coef)
    return float(np.average(np.where(shares > 0, found, 0), weights=shares))


class Learner(ABC):
    _fitted: Fitted
    """Of the linear terms."""

    @abstractmethod
    def _additions(self, cases: Cases) -> Mapping[str, Numbers]:
        """To the linear predictors of these rows."""

    @abstractmethod
    def _write(self, path: str | os.PathLike, data: bool) -> None: ...

    def save(self, path: str | os.PathLike, *, data: bool = True) -> None:
        """Write it to a file that `zijax.load` opens. With `data=False` the file holds no row."""
        check_flag("data", data)
        self._fitted.problem.features.require(Operation.SAVING)
        self._write(path, data)

    def _adjusted(self, target: Target) -> Target:
        offsets, cases = target.rows.offsets, target.cases or self._fitted.problem.cases
        added = self._additions(cases) if cases.size else {}
        offsets = offsets | {part: offsets.get(part, 0) + values for part, values in added.items()}
        return replace(target, rows=target.rows.replace(offsets=offsets))

    def predict(
        self,
        data: TableLike | None = None,
        kind: str = "mean",
        *,
        at: At | None = None,
        part: str | None = None,
        trials: NumbersOrName | None = None,
    ) -> np.ndarray:
        """As `Fit.predict`."""
        return predict(AtEstimate(self._fitted, None, self._adjusted), data, kind, at, part, trials)

    def simulate(
        self,
        n: int = 1,
        seed: int | None = None,
        *,
        data: TableLike | None = None,
        trials: NumbersOrName | None = None,
    ) -> np.ndarray:
        """As `Fit.simulate`."""
        target = self._adjusted(target_of(self._fitted.problem, data, trials))
        draws = draw_for(
            self._fitted, target, check_integer("n", n), resolve_seed(seed), "conditional"
        )
        return as_simulated(self._fitted.problem, target, draws)

    def log_score(self, data: TableLike, weights: NumbersOrName | None = None) -> float:
        """The mean log-likelihood of some rows with their responses; higher is better.

        `weights` are as in `Fit.effects`.
        """
        table = as_table(data)
        given = weights_of(self._fitted.problem, table, weights)
        return log_score(self._fitted, table, given, self._adjusted)
