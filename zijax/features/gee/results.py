"""What a GEE fit has beyond the others."""

import pandas as pd

from zijax.errors import ModelError, if_available
from zijax.features.gee.feature import EstimatingEquations, correlations_of
from zijax.results.fit import BaseFit


@if_available
def working_correlation(self: BaseFit) -> pd.Series:
    """Of a GEE, by part."""
    if self._fitted.problem.features.find(EstimatingEquations) is None:
        raise ModelError("Only a fit with dependence=GEE() has a working correlation.")
    return correlations_of(self._fitted)
