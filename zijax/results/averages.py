"""The methods that a fit and a posterior share: effects, margins and functions of coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import ClassVar

import pandas as pd

from zijax.errors import ModelError, check_choice, check_flag
from zijax.formula.inputs import TableLike
from zijax.hypotheses.of_effects import EffectsRequest, RowHypothesis
from zijax.inference import marginal_effects, quantities
from zijax.inference.averaging import Averaging, AveragingInBatches, averaged
from zijax.inference.functions import Function
from zijax.inference.inputs import Grid, NumbersOrName, Setting
from zijax.inference.prediction import KINDS
from zijax.inference.quantities import Uncertainty, Vectors
from zijax.inference.row_groups import By


def _kind_for(kind: str | None, split: bool) -> str | None:
    check_flag("split", split)
    if split and kind not in (None, "mean"):
        raise ModelError(
            f"split=True divides an effect on the mean, so kind={kind!r} cannot apply."
        )
    return "mean" if split else kind


class AverageResults(ABC):
    _effects_name_their_kind: ClassVar[bool] = True

    @abstractmethod
    def _averager(
        self,
        data: TableLike | None,
        kind: str | None,
        part: str | None,
        at: float | None,
        trials: NumbersOrName | None,
        level: float,
        weights: NumbersOrName | None,
        by: By | None,
    ) -> Averaging | AveragingInBatches: ...

    @abstractmethod
    def _coefficients(self) -> tuple[Uncertainty, Vectors, pd.Index]:
        """As quantities, with their labels."""

    def effects(
        self,
        variables: str | Iterable[str] | None = None,
        kind: str | None = None,
        *,
        by: By | None = None,
        slope: str = "dydx",
        split: bool = False,
        hypothesis: RowHypothesis | None = None,
        across: str | Iterable[str] | None = None,
        joint: bool = False,
        data: TableLike | None = None,
        at: float | None = None,
        part: str | None = None,
        trials: NumbersOrName | None = None,
        level: float = 0.95,
        weights: NumbersOrName | None = None,
    ) -> pd.DataFrame:
        """Average marginal effects, over the rows used or those of `data`.

        A numeric variable's effect is a slope. That of a factor, or of a variable with two values,
        is the change from its reference level to each other level. A fit integrates over its random
        effects. In a posterior the rows keep their own latent values, and the probability that an
        effect is `positive` takes the place of its test.

        Args:
            variables: columns of the data; by default all that the terms use.
            kind: as in `predict`, with `at` and `part`. By default the mean and, for an inflated
                fit that is not Bayesian, the conditional mean and each mixing probability.
            by: a column's name, a label for each row, or a list of those. Each group of rows is
                averaged apart.
            slope: "dydx" is dy/dx, "eyex" the elasticity d log y / d log x, and "eydx" and "dyex"
                the semi-elasticities d log y / dx and dy / d log x. Each is computed for every
                row, and then averaged. Between two levels, "eydx" is the change in log y.
            split: divides the effect on the mean into the parts that pass `through` the inflation
                and through the conditional mean, which add up to the total.
            hypothesis: gives a table of comparisons of the rows. It is "pairwise", "reference" or
                "sequential"; equations such as "b0 = b1", where b0 is the first row; a weight for
                each row, or a matrix of them; or a function of the Series of estimates.
            across: the columns in which the rows of a comparison or a joint test differ. By
                default those of `by`, or else the variable and the change.
            joint: gives Wald tests that the rows, or their comparisons, are all zero.
            weights: of the rows of `data`: a column name, an array, or 1 for equal ones. By default
                the fit's, if `data` has their column or is the table that was fitted.
        """
        report, kind = EffectsRequest(level, hypothesis, across, joint), _kind_for(kind, split)
        averager = self._averager(data, kind, part, at, trials, level, weights, by)
        names = variables if variables is None or isinstance(variables, str) else list(variables)
        found = averaged(averager, lambda own: marginal_effects.effects(own, names, slope, split))
        if not self._effects_name_their_kind:
            labels = [{k: v for k, v in own.items() if k != "kind"} for own in found.labels]
            found = replace(found, labels=labels)
        return report.table(found)

    def contrast(
        self,
        before: Setting,
        after: Setting,
        kind: str | None = None,
        *,
        by: By | None = None,
        split: bool = False,
        hypothesis: RowHypothesis | None = None,
        across: str | Iterable[str] | None = None,
        joint: bool = False,
        data: TableLike | None = None,
        at: float | None = None,
        part: str | None = None,
        trials: NumbersOrName | None = None,
        level: float = 0.95,
        weights: NumbersOrName | None = None,
    ) -> pd.DataFrame:
        """The change in the average prediction between two settings, such as {"x": 0} and {"x": 1}.

        Variables that a setting leaves out keep each row's own value. The rest is as in `effects`.
        """
        report, kind = EffectsRequest(level, hypothesis, across, joint), _kind_for(kind, split)
        averager = self._averager(data, kind, part, at, trials, level, weights, by)
        found = averaged(averager, lambda own: marginal_effects.contrast(own, before, after, split))
        return report.table(found)

    def margins(
        self,
        values: Grid | None = None,
        kind: str = "mean",
        *,
        by: By | None = None,
        hypothesis: RowHypothesis | None = None,
        across: str | Iterable[str] | None = None,
        joint: bool = False,
        data: TableLike | None = None,
        at: float | None = None,
        part: str | None = None,
        trials: NumbersOrName | None = None,
        level: float = 0.95,
        weights: NumbersOrName | None = None,
    ) -> pd.DataFrame:
        """The average prediction at each combination of `values`, such as {"x": [0, 1, 2]}.

        The other variables keep each row's own value. The rest is as in `effects`, except that
        without `by`, rows are compared `across` the variables of `values`.
        """
        check_choice("kind", kind, KINDS)
        report = EffectsRequest(level, hypothesis, across, joint)
        averager = self._averager(data, kind, part, at, trials, level, weights, by)
        return report.table(averaged(averager, lambda own: marginal_effects.margins(own, values)))

    def derived(
        self, function: Function, *, joint: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """Any function of the coefficients, by the delta method or over a posterior's draws.

        `Bootstrap.confint(function=)` takes the same function.

        Args:
            function: takes a Series like `coef`, and returns a number, an array, a Series or a dict
                of numbers. It may use NumPy, pandas or JAX, and runs in float64.
            joint: gives the Wald test that those numbers are all zero.
        """
        report = EffectsRequest(level, joint=joint)
        return report.table(quantities.derived(function, *self._coefficients()))
