"""The methods of a fit that test each of its terms."""

import pandas as pd

from zijax.hypotheses import wald
from zijax.results.fit import BaseFit


def term_tests(self: BaseFit, type: int | str | None = None) -> pd.DataFrame:
    """The Wald test of each term, in each part and jointly in "all" the parts that have it.

    The `statistic` is χ² on `df` degrees of freedom, or F if the fit's `error_df` is finite.

    Args:
        type: by default, the test is that the term's coefficients are zero as they are coded.
            2 or "II" tests a term on the assumption that the interactions that contain it are
            absent. 3 or "III" keeps them, and averages equally over the levels of their other
            factors, as sum-to-zero contrasts do. Neither depends on the fit's contrasts.
    """
    return wald.term_tests(self._fitted, type)


def drop_one(self: BaseFit) -> pd.DataFrame:
    """Refit without each term that no interaction contains, and test it as `lrt` does.

    A term leaves one part at a time, and then "all" the parts that have it. The first row is the
    fit itself. `df` counts the parameters that are lost, `statistic` is twice the fall in `loglik`,
    and `reference` is the law that gave `p_value`. `aic` and `status` are those of the refit.
    A survey or quasi-likelihood fit has no `loglik` and no `aic`.
    """
    from zijax.hypotheses import dropping

    return dropping.drop_one(self._fitted)
