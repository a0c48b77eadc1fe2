"""What the user says of a survey's design."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from zijax.errors import ModelError, check_choice, check_flag
from zijax.formula.inputs import ColumnLike, NumbersLike, TableLike
from zijax.problem.options import SurveyOption

LONELY_RULES = ("fail", "remove", "adjust", "average")
KINDS = ("bootstrap", "brr", "jackknife", "sdr", "other")


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey(SurveyOption):
    """The parts of a design other than `sampling_weights=`, `strata=` and `cluster=`.

    Attributes:
        domain: the rows to fit: a condition such as "age >= 65", or an array of booleans. The other
            rows still count in the design.
        population: for the finite-population correction, the number of primary units in the
            population of each row's stratum, or the fraction of them that was sampled: a number, a
            column name or an array.
        lonely: what a stratum with one primary unit adds to the variance. "fail" refuses it,
            "remove" adds nothing, "adjust" measures the unit from the whole sample's mean, and
            "average" adds the average of the other strata.
        replicates: the replicate weights, as a list of column names, a frame or a matrix with a
            column for each. They are whole weights, and not factors of the sampling weights.
        kind: of the R replicates. The variance is c Σ (θ_r − centre)², where c is 1 / (R − 1) for
            "bootstrap", 1 / (R (1 − fay)²) for "brr", (R − 1) / R for "jackknife" (unstratified),
            4 / R for "sdr" (successive differences), and `scales` for "other".
        fay: for "brr", the factor of the weights in the half that a replicate plays down.
        scales: for "other", c itself: one number, or one for each replicate.
        mse: whether the centre is the full sample's estimate, and not the replicates' mean.
        df: of the t and F laws. By default the primary units less the strata, or the rank of the
            replicate weights less one.
    """

    domain: str | ColumnLike | None = None
    population: float | str | ColumnLike | None = None
    lonely: str = "fail"
    replicates: Sequence[str] | TableLike | None = None
    kind: str | None = None
    fay: float = 0.0
    scales: NumbersLike | None = None
    mse: bool = False
    df: float | None = None

    def __post_init__(self) -> None:
        check_choice("lonely", self.lonely, LONELY_RULES)
        check_flag("mse", self.mse)
        if not (self.df is None or (isinstance(self.df, Real) and 0 < self.df <= math.inf)):
            raise ModelError(f"df must be a positive number, not {self.df!r}.")
        if not (isinstance(self.fay, Real) and 0 <= self.fay < 1):
            raise ModelError(f"fay must be a number from 0 to below 1, not {self.fay!r}.")
        if self.replicates is None:
            if self.kind is not None or self.fay or self.scales is not None or self.mse:
                raise ModelError("kind=, fay=, scales= and mse= apply only with replicates=.")
            return
        if self.population is not None or self.lonely != "fail":
            raise ModelError(
                "replicates= holds the whole design, so population= and lonely= cannot apply."
            )
        check_choice("kind", self.kind, KINDS)
        if self.fay and self.kind != "brr":
            raise ModelError("fay= applies only to kind='brr'.")
        if (self.scales is None) == (self.kind == "other"):
            raise ModelError("scales= and kind='other' go together.")
