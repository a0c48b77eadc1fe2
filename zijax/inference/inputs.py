"""The types of the arguments that users give to `fit` and to the methods of a fit."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from zijax.formula.inputs import ColumnLike, NumbersLike, TableLike
from zijax.formula.table import Table

Data = TableLike | Table
"""A user's table, or one that has been read already."""
NumbersOrName = NumbersLike | str
"""A number, a number for each row, or the name of a column of numbers."""
LabelsOrName = ColumnLike | str
"""A label for each row, or the name of a column of labels."""
At = NumbersOrName | tuple[NumbersOrName, NumbersOrName]
"""Where a pmf, cdf or quantile is evaluated. A pair's pmf takes an entry for each count."""
Setting = Mapping[str, Hashable]
"""A number or a level for each of some variables."""
Grid = Mapping[str, Hashable | ColumnLike]
"""One value or several for each of some variables."""
StartLike = Mapping[str, NumbersLike] | pd.Series
"""Coefficients by part, or the `coef` of another fit."""
FixedLike = Mapping[tuple[str, str], float] | pd.Series
"""Values of some coefficients, by (part, term)."""
SmoothingLike = str | Mapping[tuple[str, str], NumbersLike] | pd.Series
"""The name of a criterion, or the smoothing parameters by (part, term)."""
EquationWeights = Mapping[tuple[str, str], float] | pd.Series
"""The left side of one linear equation, by (part, term)."""
HypothesisLike = (
    str
    | EquationWeights
    | Sequence[str | EquationWeights]
    | Sequence[float | Sequence[float]]
    | np.ndarray
    | pd.DataFrame
)
"""Linear equations in the coefficients: as text, as weights by name, or as a matrix."""
