"""What a fit of a series has beyond the others."""

import pandas as pd

from zijax.formula.inputs import NumbersLike, TableLike
from zijax.parallel.seeds import resolve_seed
from zijax.results.fit import BaseFit


def forecast(
    self: BaseFit,
    ahead: int | TableLike = 1,
    *,
    level: float = 0.95,
    paths: int = 4000,
    seed: int | None = None,
    trials: str | NumbersLike | None = None,
) -> pd.DataFrame:
    """The mean (`estimate`), `median`, interval and `prob_zero` of later responses.

    They come from simulated `paths`, which take the coefficients as known.

    Args:
        ahead: a number of times after the end of each series, or a table of the future rows.
    """
    from zijax.features.series.forecasts import forecast

    return forecast(self._fitted, ahead, level, paths, resolve_seed(seed), trials)
